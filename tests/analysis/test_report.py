import base64
import json
import shutil
import subprocess
import sys
from dataclasses import replace

import pandas as pd
import pytest
from matplotlib.image import imread
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

import simstudy
from simstudy.analysis.report import notebook_html, report_html
from simstudy.cli.main import main
from tests.analysis.normal_mean import study


@pytest.fixture(scope="module")
def written(sweep):
    """The report's path, and the modules that writing it imported."""
    code = "import sys; from simstudy.cli.main import main; main(sys.argv[1:]); print(*sys.modules)"
    command = [sys.executable, "-W", "error", "-c", code, "report", sweep.path]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return sweep.path / "report.html", output.split()


def test_writing_it_does_not_import_jax(written):
    assert "matplotlib" in written[1]
    assert "jax" not in written[1]


def test_it_works_in_a_browser(written, browser):
    address = written[0].as_uri()
    browser.get(address)
    verdict = browser.find_element(By.CSS_SELECTOR, "main > :first-child").text
    assert "Use student. It holds the 95% level in all 4 cells" in verdict
    assert "wald fails: short in" in verdict
    assert "<b>x</b> fails: short in 4 of 4 cells" in verdict
    assert "<script>alert('order')</script>" in browser.find_element(By.ID, "failures").text
    assert not browser.find_elements(By.TAG_NAME, "b")
    assert "n = 3, 10; sigma = 1, 2" in browser.find_element(By.ID, "study").text
    assert len(browser.find_elements(By.CSS_SELECTOR, "#results td.short")) >= 4 + 2

    table = browser.find_element(By.CSS_SELECTOR, "#results table")

    def widths():
        cells = table.find_elements(By.CSS_SELECTOR, "tr:not([hidden]) td:nth-child(5)")
        return [float(cell.text.split()[0]) for cell in cells]

    unsorted = widths()
    assert min(unsorted) < 2 < 10 < max(unsorted)  # so that text and numbers sort differently
    heading = table.find_element(By.XPATH, ".//th[.='width']")
    heading.click()
    assert widths() == sorted(unsorted) != unsorted
    heading.click()
    assert widths() == sorted(unsorted, reverse=True)

    sizes = browser.execute_script("return [...document.images].map(i => i.naturalWidth)")
    assert len(sizes) >= 8
    assert all(sizes)
    assert browser.get_log("browser") == []
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    requests = [
        event["params"]["request"]["url"]
        for event in events
        if event["method"] == "Network.requestWillBeSent"
        and event["params"]["documentURL"] == address
    ]
    assert {url for url in requests if not url.startswith("data:")} == {address}


def test_tables_and_figures_download(written, browser, sweep, tmp_path, needs):
    needs(shutil.which("pdflatex"), "pdflatex")
    behaviour = {"behavior": "allow", "downloadPath": str(tmp_path)}
    browser.execute_cdp_cmd("Browser.setDownloadBehavior", behaviour)
    browser.get(written[0].as_uri())
    for kind, name in {"csv": "mean", "tex": "mean", "png": "mean-1", "pdf": "mean-1"}.items():
        browser.find_element(By.CSS_SELECTOR, f"[data-file='{name}'] [data-as={kind}]").click()
        WebDriverWait(browser, 20, 0.1).until(lambda _, x=tmp_path / f"{name}.{kind}": x.exists())
    table = pd.read_csv(tmp_path / "mean.csv")
    rows = sweep.summary().query("target == 'mean' and measure == 'width'")
    assert table["method"].tolist() == rows["method"].tolist()
    assert table["width"].tolist() == pytest.approx(rows["estimate"].tolist())
    assert table["width MCSE"].tolist() == pytest.approx(rows["mcse"].tolist(), rel=1e-5)
    assert browser.execute_script("return csvField('=1+1') + csvField('-1')") == "'=1+1-1"
    assert imread(tmp_path / "mean-1.png")[..., :3].std() > 0.02
    assert (tmp_path / "mean-1.pdf").read_bytes().startswith(b"%PDF")
    page = r"\documentclass{article}\begin{document}\input{mean}\end{document}"
    (tmp_path / "page.tex").write_text(page)
    subprocess.run(["pdflatex", "-halt-on-error", "page"], cwd=tmp_path, check=True)
    assert "$<$b$>$x" in (tmp_path / "mean.tex").read_text()


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    """Many rows, and more columns than a page holds."""
    long_name = {"a_method_with_a_long_name_" * 2: study.methods["wald"]}
    return simstudy.report(
        simstudy.run(
            replace(study, methods=study.methods | long_name),
            n=[3, 10],
            sigma=[0.4, 1],
            replicates=30,
            out=tmp_path_factory.mktemp("wide") / "store",
            workers=1,
        )
    )


@pytest.mark.long
def test_the_filter_the_phone_and_the_paper(wide, browser, tmp_path, needs):
    needs(shutil.which("pdftotext"), "pdftotext")
    browser.get(wide.as_uri())

    def filtered(text=None):
        sheet = browser.find_element(By.CSS_SELECTOR, "#results .sheet")
        box = sheet.find_element(By.TAG_NAME, "input")
        if text is not None:
            box.clear()
            box.send_keys(text)
        shown = sheet.find_elements(By.CSS_SELECTOR, "tbody tr:not([hidden])")
        return box.get_property("value"), len(shown), sheet.find_element(By.TAG_NAME, "output").text

    assert filtered("sigma=.4")[1:] == (8, 'Filtered by "sigma=.4": 8 of 16 rows.')
    assert filtered("sigma 0.4, n 3")[1] == 4
    example = browser.find_element(By.CSS_SELECTOR, "#results input").get_property("placeholder")
    assert filtered(example.partition("as in ")[2])[1] == 4
    assert filtered("n = 10 stu")[1] == 2
    browser.get("data:text/plain,elsewhere")
    browser.back()
    WebDriverWait(browser, 5).until(lambda _: filtered()[:2] in [("", 16), ("n = 10 stu", 2)])

    filtered("sigma=1")
    printed = browser.execute_cdp_cmd("Page.printToPDF", {"paperWidth": 8.27})["data"]
    (tmp_path / "page.pdf").write_bytes(base64.b64decode(printed))
    subprocess.run(["pdftotext", "-raw", "page.pdf"], cwd=tmp_path, check=True)
    text = "".join((tmp_path / "page.txt").read_text().split())
    assert 'Filteredby"sigma=1":8of16rows.' in text
    every = "return [...document.querySelectorAll(arguments[0])].map(x => x.textContent)"
    rows = browser.execute_script(every, "#results tbody tr:not([hidden])")
    assert len(rows) > 50
    assert [row for row in rows if "".join(row.split()) not in text.replace("▼", "")] == []

    phone = {"width": 390, "height": 800, "deviceScaleFactor": 1, "mobile": True}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    assert browser.execute_script("return document.documentElement.scrollWidth") == 390
    boxes = "return [...document.querySelectorAll('figure .box')]"
    assert not any(browser.execute_script(f"{boxes}.map(x => x.scrollWidth > x.clientWidth)"))
    scales = "return [...document.images].map(x => x.width / x.naturalWidth)"
    smallest_text = 8 * 96 / 72  # pixels, at the image's own size
    WebDriverWait(browser, 5).until(
        lambda _: min(browser.execute_script(scales)) * smallest_text > 7
    )


@pytest.mark.long
def test_every_downloaded_table_fits_an_a4_page(wide, browser, tmp_path, needs):
    needs(shutil.which("pdflatex"), "pdflatex")
    browser.get(wide.as_uri())
    every = """return [...document.querySelectorAll('.sheet')].map(
        x => [x.dataset.file, asLatex(x.querySelector('table'), x.dataset.caption)])"""
    tables = dict(browser.execute_script(every))
    assert "intervals for mean" in tables["verdict-mean"]
    assert "standard errors are in brackets" in tables["verdict-mean"]
    rows = "document.querySelector('#results tbody')"
    browser.execute_script(f"{rows}.innerHTML = {rows}.innerHTML.repeat(40)")
    tables["long"] = dict(browser.execute_script(every))["mean"]
    body = "\n\\clearpage\n".join(tables.values())
    page = rf"\documentclass[a4paper]{{article}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "page.tex").write_text(page)
    subprocess.run(["pdflatex", "-halt-on-error", "page"], cwd=tmp_path, check=True)
    log = (tmp_path / "page.log").read_text(errors="replace")
    assert "Overfull" not in log
    assert "Float too large" not in log
    assert tables["long"].count("student") >= 40 * 4


def test_it_says_how_to_reproduce_the_results(written, sweep):
    section = written[0].read_text(encoding="utf-8").partition('id="reproduce"')[2]
    assert "replicates=600" in section
    assert "Seed: 1." in section
    assert f"numpy {sweep.provenance()['versions']['numpy']}" in section


def test_a_partial_store_is_marked(tmp_path, capsys):
    run = {"methods": ["wald"], "level": [0.8, 0.95], "replicates": 40, "chunk": 10}
    simstudy.run(study, **run, shard="1/2", out=tmp_path, workers=1)
    assert main(["report", str(tmp_path)]) == 0
    assert "Report (partial)" in capsys.readouterr().out
    assert "<strong>Partial.</strong>" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_an_unknown_target_is_named(sweep):
    with pytest.raises(simstudy.SimstudyError, match="Did you mean 'mean'"):
        report_html(sweep, "mena")


def test_a_folder_that_is_no_store_is_named(tmp_path, capsys):
    assert main(["report", str(tmp_path)]) == 2
    assert "is not a simstudy store" in capsys.readouterr().err


def test_a_notebook_shows_a_table_with_labels_as_text(sweep):
    page = notebook_html(sweep)
    assert page.partition("</table>")[0].count("<tr>") == 1 + 4 * 3 * 2
    assert "&lt;b&gt;x&lt;/b&gt;" in page
    assert "<b>" not in page
