"""`recommended` and `hpd` through the engine, and the scenario and tables of Yang (2013)."""

import numpy as np
import pytest

import simstudy
from simstudy.engine.request.build import build_request
from simstudy.errors import SimstudyError


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    """A cell of the grid, and one whose counts are all zero."""
    cells = {"family": "poisson", "m": 10, "n": 5, "beta": [1, -20], "sigma": 0.4}
    settings = {"methods": ["recommended", "hpd"], "replicates": 160, "hpd_draws": 2000}
    return simstudy.run("yang2013", out=tmp_path_factory.mktemp("y"), workers=1, **cells | settings)


@pytest.mark.long
def test_recommended_covers(result):
    summary = result.summary().query("method == 'recommended' and beta == 1")
    coverage = summary.set_index(["target", "measure"]).loc["w", "coverage"]
    assert coverage.n_failed == 0
    assert coverage.estimate == pytest.approx(0.95, abs=3 * coverage.mcse)


@pytest.mark.long
def test_each_scale_gets_its_own_shortest_interval(result):
    w, mu = (result.records(method="hpd", target=target, beta=1) for target in ("w", "mu"))
    for own, other, to_scale in (w, mu, np.log), (mu, w, np.exp):
        excess = to_scale(other.upper) - to_scale(other.lower) - (own.upper - own.lower)
        assert excess.min() > -1e-9
        assert excess.mean() > 1e-3


@pytest.mark.long
def test_unmixed_chains_are_those_whose_diagnostics_say_so(result):
    records = result.records(method="hpd", target="w", beta=1)
    mixed = (records.rhat <= 1.05) & (records.effective_size >= 100)
    assert list(records.status == "ok") == list(mixed)
    assert mixed.mean() > 0.9
    assert records.acceptance.between(0.2, 0.6).all()


@pytest.mark.long
def test_all_zero_counts_get_an_upper_limit_from_recommended_and_a_reason_from_hpd(result):
    records = result.records(method="recommended", target="mu", beta=-20)
    assert set(records.status) == {"ok"}
    assert records.upper.between(1 / 50, 3 / 5).all()  # one event in all; three in the cluster
    assert result.records(method="hpd", beta=-20).message.str.contains("improper").all()


def test_too_many_draws_to_keep_are_refused(tmp_path):
    with pytest.raises(SimstudyError, match="hpd_draws=4000 draws of each of m=20000"):
        simstudy.run("glmm_poisson", m=20_000, methods=["hpd"], out=tmp_path)


def test_the_scenario_is_the_whole_study(tmp_path):
    goals = build_request("yang2013", {"out": tmp_path}).goals
    families = [goal.cell.parameters["family"] for goal in goals]
    assert [families.count(name) for name in ("negbin", "poisson", "bernoulli")] == [48, 32, 32]
    assert [len(goals[k].series) for k in (0, -1)] == [17, 18]
    options = {series.method: series.options for series in goals[0].series}
    assert options["bp_boot"]["bootstrap"] == 1000
