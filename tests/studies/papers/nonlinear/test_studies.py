"""The report's worked tables, the volume-age simulation, and `check` on a nonlinear fit."""

import pandas as pd
import pytest

import simstudy
from simstudy.cli.main import main
from tests.fitting.test_nonlinear_fit import fit_case

pytestmark = pytest.mark.long


def test_the_worked_tables_agree_with_the_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["tables", "huang2013", "--out", "tables"]) == 0
    comparison = pd.read_csv("tables/comparison.csv", dtype={"table": str})
    verdicts = comparison.dropna(subset="published").groupby(["table", "verdict"]).size()
    counts = {"4": 112, "6": 70, "7": 165, "9": 80, "10": 83}
    assert verdicts.to_dict() == {(table, "agree"): count for table, count in counts.items()}


@pytest.fixture(scope="module")
def summary(tmp_path_factory):
    settings = {"methods": ["nls", "fo", "foce", "oracle"], "replicates": 48, "workers": 1}
    result = simstudy.run("volume_age", out=tmp_path_factory.mktemp("volume"), **settings)
    return result.summary().set_index(["measure", "target", "method"]).sort_index()


@pytest.mark.parametrize("target", ["from_1", "from_2", "from_3"])
def test_the_oracle_covers_and_a_plots_own_measurements_help(summary, target):
    oracle = summary.loc["coverage", target, "oracle"]
    assert oracle.estimate == pytest.approx(0.95, abs=3.5 * oracle.mcse)
    score = summary.loc["interval_score", target]["estimate"]
    assert score["foce"] < score["nls"] / 2


@pytest.mark.parametrize("parameter", ["b1", "var_u2"])
def test_fo_is_more_biased_than_foce(summary, parameter):
    fo, foce = (summary.loc["bias", parameter, method] for method in ("fo", "foce"))
    assert abs(fo.estimate) - abs(foce.estimate) > 2 * (fo.mcse**2 + foce.mcse**2) ** 0.5


def test_a_fit_starts_from_the_data_and_finds_a_distant_truth(tmp_path):
    truth = {"b1": 0.04, "b2": 2.9, "var_u1": 4e-6, "cov_u12": 0.0, "var_u2": 1e-3}
    result = simstudy.run(
        "volume_age", methods=["foce"], replicates=16, workers=1, out=tmp_path, **truth
    )
    for name in "b1", "b2":
        records = result.records(target=name)
        assert (abs(records["estimate"] - truth[name]) < 4.5 * records["se"]).all()


def test_no_fit_runs_away(tmp_path):
    """A mode that the first steps do not reach can throw a fit to where the mean is flat."""
    result = simstudy.run("volume_age", methods=["foce"], replicates=800, workers=1, out=tmp_path)
    variance = result.records(target="residual_variance")
    assert (variance["status"] != "ok").sum() <= 1
    assert variance["estimate"].between(25, 70).all()


def test_check_finds_that_a_true_model_covers():
    findings = simstudy.check(fit_case("decay"), replicates=192, methods=["normal"], workers=1)
    coverage = findings.summary().query("measure == 'coverage' and target == 'response'")
    assert len(coverage) == 3
    assert coverage["estimate"].between(0.91, 0.97).all()
    assert findings.held_out["coverage"].item() > 0.85
