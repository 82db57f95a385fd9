import runpy
from pathlib import Path

import pytest

pytestmark = pytest.mark.long

EXAMPLES = Path(__file__).parents[1] / "examples"
CHECKED = {
    "binomial_proportion",
    "statsmodels_method",
    "against_yang",
    "few_clusters",
    "keep_it_maximal",
    "three_analyses",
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


@pytest.mark.parametrize("name", sorted({p.stem for p in EXAMPLES.glob("*.py")} - CHECKED))
def test_the_other_examples_run_and_show_something(run, name, capsys, tmp_path):
    run(name)
    assert capsys.readouterr().out or any(tmp_path.iterdir())
