import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import simstudy

pytestmark = pytest.mark.long

EXAMPLES = Path(__file__).parents[1] / "examples"
CHECKED = {
    "binomial_proportion",
    "statsmodels_method",
    "against_yang",
    "few_clusters",
    "keep_it_maximal",
    "three_analyses",
    "non_inferiority",
    "subjects_and_items",
    "maas_and_hox",
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name: runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")


def measure(result, name, keys):
    return result.summary().query("measure == @name").set_index(keys)[["estimate", "mcse"]]


def test_simulated_binomial_coverage_is_the_exact_one(run):
    table = run("binomial_proportion")["table"]
    assert len(table) == 12
    assert (abs(table["estimate"] - table["exact"]) < 3.5 * table["mcse"]).all()
    # Wald's interval covers p = 0.05 of n = 20 just when there are 1 to 4 successes.
    assert table["exact"].iloc[0] == pytest.approx(0.63894, abs=1e-5)


def test_the_classical_interval_is_exact_until_the_noise_grows(run):
    coverage = measure(run("statsmodels_method")["result"], "coverage", ["growth", "method"])
    estimate, mcse = coverage.loc[0, "classical"]
    assert estimate == pytest.approx(0.95, abs=3.5 * mcse)
    assert coverage["estimate"][1, "classical"] < 0.7 < coverage["estimate"][1, "sandwich"]


def test_a_new_method_is_scored_on_the_built_in_methods_data(run):
    result = run("against_yang")["result"]
    truths = [result.records(method=name, target="w")["truth"] for name in ("bp", "unpooled")]
    assert truths[0].tolist() == truths[1].tolist()
    width = measure(result, "width", ["target", "method"])["estimate"]
    assert width["w", "bp"] < width["w", "unpooled"]
    assert measure(result, "coverage", ["target", "method"])["estimate"]["w", "unpooled"] > 0.93


def test_walds_z_rejects_too_often_with_six_clusters(run):
    rates = measure(run("few_clusters")["result"], "type_i_error", ["target", "method"])["estimate"]
    assert rates["arm", "wald"] == pytest.approx(0.16, abs=0.025)
    assert rates["arm", "between_within"] < 0.08


def test_of_three_kinds_of_analysis_only_the_plain_sandwich_rejects_far_too_often(run):
    result = run("three_analyses")["result"]
    rates = measure(result, "type_i_error", ["method"])["estimate"]
    assert rates.pop("gee.wald") > 0.09
    assert rates.between(0.03, 0.07).all()
    truth = result.records(effect=1.0).groupby("method", observed=True)["truth"].first()
    assert truth["gee.cr2"] < 0.95 < truth["gee.cluster_means"] == truth["mixed.between_within"]


def test_intercepts_alone_reject_too_often_when_slopes_vary(run):
    rates = measure(run("keep_it_maximal")["result"], "type_i_error", ["target", "method"])
    assert rates["estimate"]["x", "maximal.satterthwaite"] < 0.07
    assert rates["estimate"]["x", "intercepts.satterthwaite"] > 0.15


def shortened(monkeypatch, verb, **changes):
    """The example's calls get `changes`, and their results are kept in the list that is given."""
    whole, results = getattr(simstudy, verb), []

    def call(study, **keywords):
        results.append(whole(study, **keywords | changes))
        return results[-1]

    monkeypatch.setattr(simstudy, verb, call)
    return results


def test_non_inferiority_needs_what_the_information_with_dropout_says(run, monkeypatch, capsys):
    plans = shortened(monkeypatch, "plan", values=[460], power=0.7, replicates=600)
    run("non_inferiority")
    sd = np.array([5, 6, 6.5, 7])
    covariance, information = np.outer(sd, sd) * (0.6 + 0.4 * np.eye(4)), np.zeros((4, 4))
    for visits, share in enumerate([0.1, 0.09, 0.081, 0.729], 1):
        information[:visits, :visits] += share * np.linalg.inv(covariance[:visits, :visits])
    power = stats.norm.cdf(2 / np.sqrt(4 * np.linalg.inv(information)[-1, -1] / 460) - 1.96)
    assert plans[0].curve["estimate"][0] == pytest.approx(power, abs=0.05)
    assert "(230 with arm = old and 230 with arm = new)" in capsys.readouterr().out


def test_subjects_and_items_have_the_power_of_the_subjects_differences(run, monkeypatch):
    sizes = {"subjects": [44], "items": [36, 40]}
    plans = shortened(monkeypatch, "plan", vary=sizes, power=0.7, replicates=600)
    run("subjects_and_items")
    assert (plans[0].value, plans[0].cost) == ({"subjects": 44, "items": 36}, 44 * 38)
    power = stats.nct.sf(stats.t.isf(0.025, 42), 42, 0.4 / np.sqrt(4 * (0.09 + 4 / 36) / 44))
    assert plans[0].curve["estimate"][0] == pytest.approx(power, abs=0.05)


def test_walds_interval_for_a_variance_misses_more_with_few_groups(run, monkeypatch):
    shortened(monkeypatch, "run", size=30, replicates=500)
    missed = run("maas_and_hox")["ours"].map(lambda entry: float(entry.split()[0]))
    assert missed.loc["30", "variance"] > 0.075 > missed.loc["100", "slope"] > 0.035


@pytest.mark.parametrize("name", sorted({p.stem for p in EXAMPLES.glob("*.py")} - CHECKED))
def test_the_other_examples_run_and_show_something(run, name, capsys, tmp_path):
    run(name)
    assert capsys.readouterr().out or any(tmp_path.iterdir())
