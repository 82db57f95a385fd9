import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import yaml

from simstudy.analysis.measures import MEASURES
from simstudy.analysis.papers import latex
from simstudy.analysis.papers.comparison import regenerate
from simstudy.analysis.papers.evidence import Evidence
from simstudy.analysis.papers.keys import check_keys
from simstudy.analysis.papers.layout import load_paper, paper_names
from simstudy.cli.main import main
from simstudy.engine.results.documents import _keys_of_runs
from simstudy.resources import PAPERS
from tests.analysis.summaries import summary_of

STUDY = Path(__file__).with_name("normal_mean.py")
# The exact coverages of Wald's interval are 0.811 for n = 3 and 0.918 for n = 10.
LAYOUT = f"""
title: Nobody (2000), 100% of α & β_₁₂
published_replicates: 5000
runs:
  quick: ["'+scenario={STUDY}' n=[3,10] methods=[student,wald] replicates=20"]
where: {{target: mean, sigma: 1}}
tables:
  - name: "1"
    caption: Coverage of ȳ ± z σ̂²
    where: {{measure: coverage}}
    rows: {{n: {{n: [3, 10, 30]}}}}
    columns:
      Interval:
        t: {{method: student, scale: 100}}
        z: {{method: wald}}
        "[<b>|$]": {{method: <b>x</b>, published: false}}
    published: 95 0.95   95 92%   95 -
  - name: "2"
    caption: Square roots
    compute: {__name__}:roots
    rows: {{x: {{x: [2, 3, 5]}}}}
    columns: {{"": {{root: {{}}}}}}
    published: 1.414 1.733 2.24
  - {{name: "3", caption: Secrets, unavailable: The data are not public.}}
figures:
  - {{name: "1", caption: By n, x: n, measures: [coverage, width]}}
  - {{name: "2", caption: By method, where: {{n: 3}}}}
  - {{name: "3", caption: Not run, where: {{n: 30}}}}
"""  # noqa: RUF001


def roots():
    return pd.DataFrame({"x": [2, 3, 5], "estimate": np.sqrt([2, 3, 5])})


@pytest.fixture(scope="module")
def layout(tmp_path_factory):
    path = tmp_path_factory.mktemp("paper") / "nobody.yaml"
    path.write_text(LAYOUT, encoding="utf-8")
    return path


@pytest.fixture(scope="module")
def folder(layout, sweep):
    assert main(["tables", str(layout), str(sweep.path)]) == 0
    return sweep.path / "tables"


def without_figures(folder, old="", new=""):
    path = folder / "layout.yaml"
    path.write_text(LAYOUT.partition("figures:")[0].replace(old, new), encoding="utf-8")
    return str(path)


def compile_latex(path, needs):
    needs(shutil.which("pdflatex"), "pdflatex (texlive-latex-base)")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-draftmode", path.name]
    run = subprocess.run(command, cwd=path.parent, capture_output=True, errors="replace")
    assert run.returncode == 0, run.stdout[-1500:]


def test_each_value_gets_its_verdict(folder):
    rows = pd.read_csv(folder / "comparison.csv", dtype=str).set_index(["table", "row", "column"])
    assert rows["verdict"].dropna().to_dict() == {
        ("1", "n = 3", "t"): "agree",
        ("1", "n = 3", "z"): "differ",
        ("1", "n = 10", "t"): "agree",
        ("1", "n = 10", "z"): "agree",
        ("1", "n = 30", "t"): "missing",
        ("1", "n = 30", "[<b>|$]"): "missing",
        ("2", "x = 2", "root"): "agree",
        ("2", "x = 3", "root"): "differ",
        ("2", "x = 5", "root"): "agree",
    }


def test_tables_have_the_papers_layout_and_say_what_they_rest_on(folder, sweep):
    table = pd.read_csv(folder / "table_1.csv", dtype=str).set_index("n")
    query = "n == 3 and sigma == 1 and method == 'wald' and measure == 'coverage'"
    assert table.loc["3", "z"] == f"{sweep.summary().query(query)['estimate'].item():.2f}"
    assert table.loc["10", "z"].endswith("%")
    assert table.loc["30", "t"] == "missing"
    page = (folder / "tables.md").read_text(encoding="utf-8")
    assert "600 replicates (student, wald); 600 replicates, B = 9" in page
    assert "Not regenerated. The data are not public." in page
    assert r"[\<b>\|\$]" in page
    assert str(sweep.path) not in page


def test_figures_are_drawn_where_there_are_results(folder):
    assert sorted(path.name for path in folder.glob("*.png")) == ["figure_1.png", "figure_2.png"]
    assert "Missing" in (folder / "figures.md").read_text(encoding="utf-8").partition("Not run")[2]


def test_latex_compiles_whatever_the_labels(folder, needs):
    assert "?" not in (folder / "tables.tex").read_text(encoding="utf-8")
    compile_latex(folder / "tables.tex", needs)


def test_one_command_runs_the_study_and_writes_the_tables(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    path = without_figures(tmp_path)
    assert main(["tables", path]) == 0
    assert "--run quick" in capsys.readouterr().out
    assert main(["tables", path, "--run", "quick"]) == 0
    assert "20 replicates" in Path("runs/quick/normal_mean/tables/tables.md").read_text("utf-8")


def test_a_table_that_reproduces_seldom_differs_and_a_shifted_one_does(tmp_path):
    def differences(seed, shift):
        theirs, ours = (
            summary_of({"a": (share, 1)}, m=range(30), replicates=count, seed=seed + count)
            for share, count in [(0.95 - shift, 1000), (0.95, 200)]
        )
        published = " ".join(f"{x:.3f}" for x in theirs.query("measure == 'coverage'")["estimate"])
        table = {"name": 1, "caption": "", "published": published}
        table |= {"rows": {"m": {"m": [*range(30)]}}, "columns": {"": {"measure": ["coverage"]}}}
        spec = {"title": "", "published_replicates": 1000, "tables": [table]}
        (tmp_path / "p.yaml").write_text(yaml.safe_dump(spec))
        store = SimpleNamespace(summary=lambda: ours, levels=[0.95])
        store.provenance = lambda: {"options": {"a": {"level": 0.95}}}
        [table] = load_paper(str(tmp_path / "p.yaml")).tables
        return regenerate(table, Evidence([store], 0.95)).counts["differ"]

    assert sum(differences(seed, 0.0) > 0 for seed in range(40)) <= 5
    assert differences(0, 0.15) >= 28


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.733 ", "", "table 2 has 3 places but 2 published values"),
        ("1.733", "1,733", "'1,733' is not a number"),
        (", sigma: 1", "", "they differ in sigma"),
        ("title:", "name:", "Unknown key 'name'"),
        (":roots", ":root", "Cannot load"),
    ],
)
def test_a_faulty_layout_is_named(tmp_path, sweep, capsys, old, new, message):
    assert main(["tables", without_figures(tmp_path, old, new), str(sweep.path)]) == 2
    assert message in capsys.readouterr().err


def test_an_unknown_paper_is_named(capsys):
    assert main(["tables", "yang"]) == 2
    assert "Unknown paper 'yang'" in capsys.readouterr().err


@pytest.mark.parametrize("name", paper_names())
def test_each_papers_committed_latex_compiles(name, tmp_path, needs):
    assert load_paper(name).tables
    compile_latex(Path(shutil.copy(PAPERS / name / "regenerated/tables.tex", tmp_path)), needs)


def test_latex_escapes():
    assert latex.escape("Σ₁₂ 5% é") == r"$\Sigma$${}_{12}$ 5\% \'{e}"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("target: mean, sigma: 1", "target: mean, sigmaa: 1", "key 'sigmaa'. Did you mean 'sigma'"),
        ("{method: wald}", "{metod: wald}", "key 'metod'. Did you mean 'method'"),
        ("scale: 100", "scal: 100", "key 'scal'. Did you mean 'scale'"),
        ("{n: [3, 10, 30]}", "{size: [3, 10, 30]}", "table 1 of the layout: Unknown key 'size'"),
        ("{x: [2, 3, 5]}", "{y: [2, 3, 5]}", "table 2 of the layout: Unknown key 'y'"),
        ("measure: coverage", "measure: coverge", "measure 'coverge'. Did you mean 'coverage'"),
        ("published_replicates:", "published_replicate:", "Did you mean 'published_replicates'"),
        ("    where: {measure", "    were: {measure", "table 1: Unknown key 'were'"),
    ],
)
def test_an_unknown_key_in_a_layout_is_an_error(tmp_path, sweep, capsys, old, new, message):
    layout, out = without_figures(tmp_path, old, new), tmp_path / "out"
    assert main(["tables", layout, str(sweep.path), "--out", str(out)]) == 2
    assert message in capsys.readouterr().err
    assert not out.exists()


@pytest.mark.parametrize("name", paper_names())
def test_each_paper_uses_only_the_keys_of_its_scenarios(name):
    paper = load_paper(name)
    from_stores = paper._replace(tables=[table for table in paper.tables if not table.compute])
    keys = _keys_of_runs(paper)
    check_keys(from_stores, Evidence([], paper.level), lambda: keys)
    assert keys


def test_a_layout_may_name_any_measure_of_a_summary(sweep):
    found = {name for name in sweep.summary()["measure"] if not name.startswith("mean_")}
    assert {"coverage"} < found <= set(MEASURES)
