"""The likelihood methods of the GLMM studies, through the engine."""

from itertools import product

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import simstudy
from simstudy.errors import SimstudyError
from tests.models.generalized.random_intercept import literal

FAMILIES = {"poisson": "poisson", "bernoulli": "binomial", "negbin": "negbin"}


@pytest.fixture
def run(tmp_path):
    def in_new_store(scenario, **values):
        out = tmp_path / str(len(list(tmp_path.iterdir())))
        return simstudy.run(scenario, **{"workers": 1, "out": out} | values)

    return in_new_store


def sample_of(family, data, y=None):
    arrays = (data.y if y is None else y), data.x, data.cluster, data.offset, data.trials
    return literal.Sample(FAMILIES.get(family, family), *map(np.asarray, arrays))


@pytest.mark.parametrize("family", FAMILIES)
def test_the_oracle_covers_and_its_mcse_is_the_spread_over_seeds(run, family):
    seeds = 40
    summary = run(f"glmm_{family}", methods=["oracle"], replicates=500, seed=[*range(seeds)])
    rows = summary.summary().query("target == 'w'").groupby("measure")
    coverage = rows.get_group("coverage")
    assert coverage.estimate.mean() == pytest.approx(
        0.95, abs=3.5 * coverage.mcse.mean() / seeds**0.5
    )
    for measure in ("coverage", "width", "bias", "mse", "interval_score"):
        each = rows.get_group(measure)
        ratio = each.estimate.var() / (each.mcse**2).mean()
        assert 1e-4 < stats.chi2.cdf((seeds - 1) * ratio, seeds - 1) < 1 - 1e-4, measure


def test_records_do_not_depend_on_workers_chunks_or_the_sweeps_order(run):
    def records(**values):
        table = run("glmm_poisson", methods=["quadrature"], replicates=2500, **values).records()
        return table.sort_values(["sigma", "replicate"], kind="stable", ignore_index=True)

    pd.testing.assert_frame_equal(
        records(sigma=[0.2, 0.4]), records(sigma=[0.4, 0.2], chunk=700, workers=2), check_exact=True
    )


def test_a_replicates_intervals_are_as_defined(run):
    methods = {"bp_naive": 0, "bp": 1, "bp_2tr": 2}
    cell = {"sigma": 1.2, "level": 0.9}
    result = run("glmm_bernoulli", methods=["quadrature", *methods], replicates=1, **cell)
    sample, lam, delta = sample_of("bernoulli", result.replay(0)[0]), np.ones((10, 1)), np.eye(10)
    theta = literal.maximum_likelihood(sample, np.ones(2))
    estimate, m1, m2 = literal.best_predictor(sample, theta, lam, delta)
    expected = {name: (estimate, m1 + times * m2) for name, times in methods.items()}
    expected["quadrature"] = literal.booth_hobert(sample, theta, "quadrature", lam, delta)
    for (name, (centre, mse)), target in product(expected.items(), ("w", "mu")):
        limits = np.array(stats.norm.interval(0.9, centre, np.sqrt(mse)))
        ours = result.records(method=name, target=target)[["lower", "upper"]].T
        assert_allclose(ours, limits if target == "w" else sample.mean(limits), atol=2e-3)


def test_degenerate_data_are_counted_and_never_silent(run):
    result = run("glmm_poisson", beta=[1, -20], sigma=0, methods=["quadrature"], replicates=200)
    zeros, flat = (result.records(target="w", beta=beta) for beta in (-20, 1))
    assert set(zeros.status) == {"not_converged"}
    assert zeros.message.str.contains("all 0").all()
    assert 0.4 < (flat.status == "boundary").mean() < 0.8
    assert np.isfinite(flat[["estimate", "lower", "upper"]]).all(axis=None)


@pytest.mark.parametrize("effects", ["normal", "t", "skewed", "bimodal", "uniform"])
def test_the_simulator_draws_the_stated_design(run, effects):
    design = {"sizes": (2, 3), "slope": 0.5, "treatment": -1.0, "offset": (0, 1), "m": 4}
    targets = {"lam": (0, 0, 1), "delta": (-1, 1), "extra_targets": ("w_new", "y")}

    def pearson(data, truth):
        w = truth["w"][data.cluster] + 0.5 * data.x[:, 1] + data.offset
        statistic = ((data.y - jnp.exp(w)) ** 2 / jnp.exp(w)).mean()
        return {
            "w": simstudy.Interval(1 - np.arange(4) % 2),
            "linear": simstudy.Interval(truth["w"][1] - truth["w"][0]),
            "beta": simstudy.Interval(statistic),
        }

    settings = {"methods": [simstudy.batched(pearson)], "replicates": 4000, "effects": effects}
    summary = run("glmm_poisson", **design, **targets, **settings).summary()
    summary = summary.set_index(["target", "measure"])
    assert summary.estimate["linear", "mse"] < 1e-20
    for row, expected in [(("w", "bias"), 0), (("w", "mse"), 0.16), (("beta", "bias"), 0)]:
        assert summary.estimate[row] == pytest.approx(expected, abs=3.5 * summary.mcse[row])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"sigma": -1}, "sigma must be at least 0"),
        ({"m": 1}, "m must be at least 2"),
        ({"level": 95}, "level"),
        ({"kappa": 2}, "kappa"),
        ({"methods": ["bp_bot"]}, "Did you mean 'bp_boot'"),
        ({"m": 10**7, "n": 10**5}, "memory"),
        ({"beta": 40}, "too large to fit"),
        ({"lam": (1, 2)}, "lam takes at most 1"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(run, tmp_path, values, message):
    with pytest.raises(SimstudyError, match=message):
        run("glmm_poisson", **values)
    assert not list(tmp_path.iterdir())


@pytest.mark.long
def test_check_simulates_a_fitted_glmm_on_its_own_design():
    rng, g = np.random.default_rng(2), np.repeat(range(8), [3, 5] * 4)
    data = pd.DataFrame({"g": g, "x": rng.normal(size=len(g))})
    data["y"] = rng.poisson(np.exp(1 + 0.3 * data.x + rng.normal(0, 0.2, 8)[g]))
    settings = {"methods": ["recommended", "bp_naive"], "replicates": 300, "workers": 1}
    findings = simstudy.check("y ~ x + (1 | g)", data, family="poisson", **settings)
    assert set(findings.best.values()) >= {"recommended"}
    assert "fails" in set(findings.verdicts.query("method == 'bp_naive'")["verdict"])
