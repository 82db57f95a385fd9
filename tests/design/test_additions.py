"""A method or a family that is added in one place works in every verb."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import simstudy
from simstudy.families import FAMILIES
from simstudy.families.family import Family, Support
from simstudy.families.links import Log
from simstudy.intervals.hypotheses import t_tests
from simstudy.methods import registry
from simstudy.methods.method import Method
from simstudy.models.abilities import SmallSample
from simstudy.numerics.arrays import special
from simstudy.numerics.bulk_random import uniform64
from tests.design.examples import DATA, EVERY_MODEL, LIMITS, fitted


def cauchy_test(analysis, level):
    estimates = analysis.estimates
    return analysis.tested(t_tests(*analysis.contrasts_at(estimates), 1.0, level), estimates)


def give_or_take_one(analysis):
    mean = analysis.model.family.mean(analysis.prediction(analysis.estimates).at)
    return {
        name: simstudy.Interval(mean[:, x.place], mean[:, x.place] - 1, mean[:, x.place] + 1)
        for name, x in analysis.question.quantities.items()
        if x.scale == "mean"
    }


TOYS = [
    Method("cauchy", cauchy_test, "A t test on one degree of freedom."),
    Method("or_so", give_or_take_one, "The mean, give or take 1.", targets=("mean",)),
    Method("linear_only", cauchy_test, "For linear models.", needs=(SmallSample,)),
]


@EVERY_MODEL
def test_a_toy_method_works_in_every_verb(name, tmp_path, monkeypatch):
    before = fitted(name)
    monkeypatch.setattr(registry, "REGISTRY", [*registry.REGISTRY, *TOYS])
    fit = before.refit(DATA)
    is_linear = fit.family == "gaussian" and name != "nonlinear"
    assert ("linear_only" in fit.tests) == is_linear
    assert_allclose(fit.confint("cauchy")["upper"], fit.coef + stats.cauchy.ppf(0.975) * fit.se)
    new = pd.DataFrame({"g": [99], "x": [2.0], "half": [0]})
    predicted = fit.predict(new, target="mean", method="or_so")
    assert_allclose(predicted["upper"] - predicted["lower"], 2)

    keys = {"methods": ["cauchy", "or_so"], "replicates": 16, "workers": 1}
    summaries = [simstudy.run(simstudy.mixed_study(fit), out=tmp_path, **keys).summary()]
    if fit.groups:
        summaries.append(simstudy.check(fit, leave_out=0, **keys).summary())
    for summary in summaries:
        assert set(summary.query("method == 'or_so' and measure == 'width'").estimate.round(9)) == {
            2
        }
        assert set(summary.query("method == 'cauchy' and measure == 'coverage'").estimate) == {1}


@dataclass(frozen=True)
class TruncatedPoisson(Family):
    name = "truncated"
    title = "zero-truncated Poisson"
    links = (Log(),)
    support = Support.COUNT
    takes = "a count of 1 or more"

    def refuses(self, y):
        return y < 1

    def mean(self, at):
        rate = self.link.inverse(at.eta)
        return rate / (1 - self.link.inverse(-rate))

    def variance(self, at, trials=1.0):
        return self.mean(at) * (1 + self.link.inverse(at.eta) - self.mean(at))

    def log_likelihood(self, y, at, trials):
        rate = jnp.exp(at.eta)
        return y * at.eta - rate - jnp.log(-jnp.expm1(-rate))

    def log_constant(self, y, trials):
        return -special(y).gammaln(y + 1.0)

    def sample(self, keys, at, trials, most_trials):
        counts, uniform = jnp.arange(1.0, 40), uniform64(keys, at.eta.shape[keys.ndim :], 0)
        density = jnp.exp(self.log_density(counts, at.with_eta(at.eta[..., None]), 1.0))
        return 1.0 + (density.cumsum(-1) < uniform[..., None]).sum(-1)

    def distribution(self, y, at, trials):
        rate = np.exp(at.eta)
        return np.maximum(stats.poisson.cdf(y, rate) - np.exp(-rate), 0) / -np.expm1(-rate)


def truncated_mean(eta):
    return np.exp(eta) / -np.expm1(-np.exp(eta))


@pytest.fixture
def truncated(monkeypatch):
    """With rates near 1, where the mean is far from the inverse link."""
    monkeypatch.setitem(FAMILIES, "truncated", TruncatedPoisson)
    rng, g = np.random.default_rng(2), np.repeat(np.arange(20), 10)
    rate = np.exp(rng.normal(0, 0.5, 20)[g])
    y = stats.poisson.ppf(rng.uniform(np.exp(-rate), 1), rate)
    return pd.DataFrame({"g": g, "y": y})


def test_a_toy_family_has_the_mean_and_the_error_of_the_sample(truncated):
    fit, y = simstudy.fit("y ~ 1", truncated, "truncated"), truncated["y"]
    eta = optimize.brentq(lambda eta: truncated_mean(eta) - y.mean(), -3, 3)
    variance = y.mean() * (1 + np.exp(eta) - y.mean())
    assert fit.coef.iloc[0] == pytest.approx(eta, abs=1e-5)
    assert_allclose(fit.fitted(), y.mean(), rtol=1e-5)
    mean = fit.predict(truncated[:1], target="mean").iloc[0]
    assert_allclose(mean[["estimate", "se"]], [y.mean(), np.sqrt(variance / len(y))], rtol=1e-3)
    assert fit.predict(truncated[:1], target="response")["lower"].iloc[0] == 1
    drawn = fit.simulate(100).to_numpy()
    assert drawn.min() == 1
    assert abs(drawn.mean() - y.mean()) < 4 * np.sqrt(variance / drawn.size)
    with pytest.raises(simstudy.SimstudyError, match="a count of 1 or more"):
        fit.refit(truncated.assign(y=y - 1))


@pytest.mark.long
def test_a_toy_family_is_right_with_random_effects_in_every_verb(truncated, tmp_path):
    fit = simstudy.fit("y ~ 1 + (1|g)", truncated, "truncated", "laplace")
    for method in "laplace", "recommended", "laplace_uboot":
        link, mean = (fit.predict(target=x, method=method)[LIMITS] for x in ("link", "mean"))
        assert_allclose(mean, truncated_mean(link))
    keys = {"methods": ["recommended"], "replicates": 200, "workers": 1}
    result = simstudy.run(simstudy.mixed_study(fit), out=tmp_path, **keys)
    truth = result.replay(0)[1]
    assert_allclose(truth["mu"], truncated_mean(truth["w"]))
    summary = result.summary().query("target in ['(Intercept)', 'mu', 'mu_new']")
    coverage, bias = (summary[summary["measure"] == x] for x in ("coverage", "bias"))
    assert list(coverage["estimate"].between(0.91, 0.99)) == [True] * 3
    assert (bias["estimate"].abs() < 0.1).all()
    checked = simstudy.check(fit, methods=["laplace"], leave_out=5, replicates=64, workers=1)
    assert checked.adequate


@pytest.mark.parametrize("raised", ["method", "model", "parent"])
def test_a_revision_of_anything_that_a_method_rests_on_computes_it_again(
    raised, tmp_path, monkeypatch
):
    def run():
        study = simstudy.mixed_study(pilot)
        return simstudy.run(study, methods=["cauchy"], replicates=2, out=tmp_path, workers=1)

    pilot, calls = fitted("lm"), []

    def counting(analysis, level):
        calls.append(level)
        return cauchy_test(analysis, level)

    toy = replace(TOYS[0], answer=counting)
    monkeypatch.setattr(registry, "REGISTRY", [*registry.REGISTRY, toy])
    run()
    calls.clear()
    run()
    assert not calls
    if raised == "method":
        registry.REGISTRY[-1] = replace(toy, revision=2)
    else:
        kind = type(pilot._model) if raised == "model" else SmallSample
        monkeypatch.setattr(kind, "revision", 9)
    assert len(run().records()) == 2 * len(pilot.coef)
    assert calls
