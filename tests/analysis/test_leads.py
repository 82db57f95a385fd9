"""Each kind of report begins with the answer to its own question."""

import base64
import re

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.special import ndtr, ndtri
from selenium.webdriver.common.by import By

import simstudy
from simstudy import plots
from simstudy.analysis.advice import plain
from simstudy.analysis.report.content import content
from tests.checking.trial import FORMULA, trial

in_numpy = simstudy.batched(compiled=False, size=4096)


@in_numpy
def simulate(key, n, effect):
    se = np.full(len(key), n**-0.5)
    estimate = effect + se * ndtri((key[:, 0] + 0.5) / 2**32)
    return (estimate, se), {"effect": np.full(len(key), effect)}


def z_test(share):
    @in_numpy
    def test(data):
        estimate, se = data[0], share * data[1]
        limits, p_value = (
            (estimate - 1.96 * se, estimate + 1.96 * se),
            2 * ndtr(-abs(estimate) / se),
        )
        return {"effect": simstudy.Interval(estimate, *limits, p_value=p_value)}

    return test


METHODS = {"liberal": z_test(0.7), "timid": z_test(1.3), "exact": z_test(1)}
STUDY = simstudy.Study(simulate, METHODS, parameters={"n": [32, 8], "effect": [0.0, 0.5]}, name="z")


@pytest.fixture(scope="module")
def power_study(tmp_path_factory):
    return simstudy.run(STUDY, replicates=4000, out=tmp_path_factory.mktemp("power"))


def plan(out, **keys):
    usual = {"vary": "n", "values": range(4, 100, 4), "method": "exact", "effect": 0.52}
    return simstudy.plan(STUDY, power=0.8, out=out, **usual | keys)


def lead_at_each_width(browser, page):
    """The highlighted text. It is on the first screen, and the page does not scroll sideways."""
    texts = set()
    for width, height in [(1280, 720), (390, 800)]:
        screen = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 500}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        browser.get(page.as_uri())
        (lead,) = browser.find_elements(By.CLASS_NAME, "advice")
        assert lead.rect["y"] + lead.rect["height"] < height
        assert browser.execute_script("return document.documentElement.scrollWidth") <= width
        assert all(browser.execute_script("return [...document.images].map(x => x.naturalWidth)"))
        texts.add(lead.text)
    assert browser.get_log("browser") == []
    (text,) = texts
    return text


def test_a_power_study_leads_with_the_tests_that_keep_their_level(power_study, browser):
    lead = lead_at_each_width(browser, simstudy.report(power_study))
    assert lead.startswith("exact and timid keep the 5% level. The power of exact, which has most,")
    assert lead.endswith("liberal rejects a true null too often.")
    powers = [float(share) / 100 for share in re.findall(r"([\d.]+)% at", lead)]
    assert powers == pytest.approx(ndtr(0.5 * np.sqrt([8, 32]) - 1.96), abs=0.025)
    assert " ".join(str(power_study).split()).startswith(f"Tests of effect: {lead}")
    assert "n = 8, 32" in browser.find_element(By.ID, "study").text


def test_without_a_true_null_the_level_is_judged_by_coverage(tmp_path):
    result = simstudy.run(STUDY, n=8, effect=0.5, replicates=3000, out=tmp_path)
    assert "exact and timid keep the 5% level" in " ".join(str(result).split())
    assert "liberal rejects a true null too often" in " ".join(str(result).split())


def test_a_study_whose_tests_always_reject_leads_with_its_intervals(tmp_path):
    result = simstudy.run(STUDY, n=8, effect=9, replicates=3000, out=tmp_path)
    page = content(result, None)
    assert not page["tests_lead"]
    assert plain(page["verdicts"][0]["sentences"][0]).startswith("Use exact")


def test_a_plan_leads_with_its_answer(browser, tmp_path):
    found = plan(tmp_path)
    lead = lead_at_each_width(browser, simstudy.report(found))
    assert lead.startswith("n=32 is the smallest value that gives 80% power")
    assert " ".join(str(found).split()).startswith(lead)
    headings = [heading.text for heading in browser.find_elements(By.TAG_NAME, "h2")]
    assert headings[:3] == ["The curve", "The level at the answer", "For a protocol"]
    assert browser.find_element(By.TAG_NAME, "blockquote").text == found.paragraph
    curve = browser.find_element(By.TAG_NAME, "img").get_property("src").partition(",")[2]
    assert all(x in base64.b64decode(curve).decode() for x in ("goal: 0.8", "n = 32 gives"))
    assert "fails" not in browser.find_element(By.TAG_NAME, "main").text.replace("that fails", "")


@pytest.mark.long
def test_a_check_leads_with_whether_the_model_suits_the_data(browser, tmp_path):
    data = trial()
    data["y"] += (data["x"] - 2.5) ** 2  # which the formula lacks
    simstudy.check(FORMULA, data, methods=["normal"], replicates=16, leave_out=0, out=tmp_path)
    lead = lead_at_each_width(browser, simstudy.report(tmp_path))
    assert "reject" in lead
    assert "Use " not in lead
    headings = [heading.text for heading in browser.find_elements(By.TAG_NAME, "h2")]
    assert headings.index("What to do") < headings.index("Simulations")


def test_a_later_run_in_a_plans_folder_is_not_hidden(tmp_path):
    plan(tmp_path, replicates=200)
    assert not content(simstudy.load(tmp_path), None)["with_runs"]
    simstudy.run(STUDY, n=5, effect=0.1, methods=["timid"], replicates=20, out=tmp_path)
    assert content(simstudy.load(tmp_path), None)["with_runs"]


def test_a_method_has_one_colour_in_every_plot(tmp_path):
    simstudy.run(STUDY, effect=0, methods=["liberal"], replicates=20, out=tmp_path)
    simstudy.run(STUDY, methods=["exact"], replicates=20, out=tmp_path)
    page = content(simstudy.load(tmp_path), None)
    power = base64.b64decode(page["test_plots"][0].source.partition(",")[2]).decode()
    first, second = "#0072b2", "#d55e00"
    assert second in power
    assert first not in power


def test_tick_labels_do_not_run_together(tmp_path):
    sizes = [28, 30, 32, 34, 36, 100]
    result = simstudy.run(STUDY, n=sizes, effect=0, replicates=20, out=tmp_path)
    figure = Figure((5.4, 3.3), layout="constrained")
    ax = plots.power(result, ax=figure.subplots())
    figure.draw_without_rendering()
    edges = np.ravel([label.get_window_extent().intervalx for label in ax.get_xticklabels()])
    assert len(edges) >= 4
    assert (np.diff(edges) > 0).all()
