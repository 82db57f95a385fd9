"""Swamy's estimator, Liski and Nummi's EM and both forms of Monte Carlo EM."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from simstudy import Status
from simstudy.models.nonlinear import liski_nummi, mcem, swamy, walker
from simstudy.models.nonlinear.importance import Sample
from simstudy.models.nonlinear.information import pack
from simstudy.models.nonlinear.linearized import linearized
from simstudy.models.nonlinear.parts import MixedFit, Population, Series
from simstudy.numerics.compile.options import STANDARD, UNOPTIMISED
from tests.methods.papers.emdadi2018 import literal

GROUPS = 30
_RNG = np.random.default_rng(2)
X = _RNG.uniform(-1.5, 1.5, (GROUPS, 7))
_COEFS = _RNG.multivariate_normal([2, -1], [[1, 0.3], [0.3, 0.8]], GROUPS)
Y = _COEFS[:, :1] + _COEFS[:, 1:] * X + 0.7 * _RNG.standard_normal(X.shape)
OBSERVED = np.arange(7) < np.append(_RNG.integers(4, 8, GROUPS - 1), 3)[:, None]
SERIES = Series(X, np.where(OBSERVED, Y, 1e6), OBSERVED)
DENSE = [(np.c_[np.ones(o.sum()), x[o]], y[o]) for x, y, o in zip(X, Y, OBSERVED, strict=True)]
POOR = Population(np.array([1.0, 0.0]), 3 * np.eye(2), np.array(1.5))


def line(phi, x):
    return phi[0] + phi[1] * x


def decay(phi, x):
    return phi[0] * jnp.exp(-phi[1] * x)


def start(population=POOR):
    return MixedFit(*population, np.eye(2), np.zeros((GROUPS, 2)), 0.0, 0, 0)


def run(function, *arguments, options=UNOPTIMISED):
    return jax.device_get(jax.jit(function, compiler_options=options)(*arguments))


@cache
def exact():
    return Population(*literal.maximum_likelihood(DENSE, np.eye(2), 0.5))


def shortfall(fit):
    return literal.loglik(DENSE, *exact()) - literal.loglik(DENSE, *fit.population)


@pytest.mark.parametrize("missing", [None, np.array([1.0, 6.0])])
def test_em_reaches_the_maximum_wherever_the_missing_value_lies(missing):
    def fit(series):
        return liski_nummi.liski_nummi(
            linearized(line, series, jnp.zeros((GROUPS, 2))), POOR, missing
        )

    refit = run(fit, SERIES)
    assert refit.fit.status == Status.OK
    assert_allclose(pack(refit.fit.population), pack(exact()), atol=2e-3)
    assert shortfall(refit.fit) < 1e-6
    assert_allclose(refit.fit.loglik, literal.loglik(DENSE, *refit.fit.population))

    # The expected information is tr(V⁻¹ dV V⁻¹ dV) / 2.
    _, cov, variance = refit.fit.population
    information = np.zeros((4, 4))
    for x, _ in DENSE:
        a, b = x.T
        slopes = np.outer(a, a), np.outer(a, b) + np.outer(b, a), np.outer(b, b), np.eye(len(x))
        turned = np.linalg.inv(literal.marginal(x, cov, variance)) @ np.array(slopes)
        information += np.einsum("aij,bji->ab", turned, turned) / 2
    assert_allclose(refit.parameter_cov[2:, 2:], np.linalg.inv(information), rtol=1e-6)
    assert_allclose(refit.fit.coef_cov, literal.gls(DENSE, cov, variance)[1])


def test_swamy_on_unbalanced_series_and_its_failures():
    fit = jax.jit(
        lambda series: swamy.swamy(line, series, start()).fit, compiler_options=UNOPTIMISED
    )
    coefs, variances = zip(*(literal.least_squares(*one) for one in DENSE), strict=True)
    variance = np.average(variances, weights=OBSERVED.sum(1) - 2)
    noise = variance * np.mean([np.linalg.inv(x.T @ x) for x, _ in DENSE], 0)
    expected = Population(np.mean(coefs, 0), np.cov(np.transpose(coefs)) - noise, variance)
    assert_allclose(pack(fit(SERIES).population), pack(expected))

    short = fit(SERIES._replace(observed=OBSERVED & (np.arange(7) < 2)))
    assert short.status == Status.ERROR
    assert swamy.reasons(short)[swamy.TOO_SHORT]
    alike = fit(SERIES._replace(y=Y - _COEFS[:, 1:] * X - _COEFS[:, :1]))
    assert swamy.reasons(alike)[swamy.INDEFINITE]
    assert np.linalg.eigvalsh(alike.cov).min() > -1e-12


def test_adaptive_mcem_reaches_the_maximum_on_a_linear_mean():
    fit = jax.jit(partial(mcem.mcem, mean=line), compiler_options=STANDARD)
    refit = jax.device_get(fit(jax.random.key(0), series=SERIES, start=start()))
    assert refit.fit.status == Status.OK
    assert shortfall(refit.fit) < 0.02
    assert abs(refit.fit.loglik - literal.loglik(DENSE, *exact())) < 0.2
    assert refit.draws == 1280
    assert refit.ess.min() > 0.85 * refit.draws

    lost = start(POOR._replace(coef=np.array([np.inf, 0.0])))
    failed = fit(jax.random.key(0), series=SERIES, start=lost).fit
    assert mcem.reasons(failed)["the likelihood is not finite at the starting fit"]


def test_adaptive_mcem_reaches_the_maximum_on_a_curved_mean():
    rng, x = np.random.default_rng(5), np.array([0, 0.3, 0.7, 1.2, 2.0])
    truth = Population(np.array([5.0, 1.2]), np.diag([1.0, 0.16]), np.array(0.16))
    a, b = rng.multivariate_normal(*truth[:2], GROUPS).T[..., None]
    y = a * np.exp(-b * x) + 0.4 * rng.standard_normal((GROUPS, 5))
    series = Series(x, y, np.ones_like(y, bool))
    fit = run(lambda key: mcem.mcem(key, decay, series, start(truth)).fit, jax.random.key(0))

    grid = np.stack(np.meshgrid(np.linspace(0, 10, 70), np.linspace(-1, 4, 110)), -1).reshape(-1, 2)
    squares = ((y[:, None] - grid[:, :1] * np.exp(-grid[:, 1:] * x)) ** 2).sum(-1)

    def deviance(free):
        root, variance = np.array([[free[2], 0], free[3:5]]), free[5] ** 2
        log_joint = stats.multivariate_normal(free[:2], root @ root.T).logpdf(grid)
        log_joint = log_joint - squares / (2 * variance) - 2.5 * np.log(2 * np.pi * variance)
        return -2 * (special.logsumexp(log_joint, 1) + np.log(10 / 69 * 5 / 109)).sum()

    root = np.linalg.cholesky(fit.cov)[np.tril_indices(2)]
    ours = np.r_[fit.coef, root, np.sqrt(fit.residual_variance)]
    best = optimize.minimize(deviance, ours, options={"gtol": 0.1})
    assert deviance(ours) - best.fun < 0.04
    assert abs(fit.loglik + best.fun / 2) < 0.2


def test_the_thesis_mcem_reaches_the_maximum_on_short_series():
    def fit(key):
        partly = walker.PartlyObserved(3, jnp.array(1.0), 40)
        return walker.walker(
            key, line, SERIES, start(), partly, draws=300, max_draws=3000, patience=25
        )

    refit = run(fit, jax.random.key(0), options=STANDARD)
    assert refit.fit.status == Status.OK
    assert shortfall(refit.fit) < 0.3  # it starts 30 short
    assert refit.fit.iterations > 25
    assert refit.draws > 300


def test_gibbs_and_sir_draw_from_the_posterior():
    population, partly = exact(), walker.PartlyObserved(3, jnp.array(1.0), 200)
    chain = partial(walker.gibbs_sir, mean=line, series=SERIES, partly=partly, draws=10_000)
    sample = run(lambda key, at: chain(key, population=at), jax.random.key(1), population)
    draws = population.coef + sample.spherical[:, 0].T @ np.linalg.cholesky(population.cov).T

    (x, y), (coef, cov, variance) = DENSE[-1], population
    spread = np.linalg.inv(x.T @ x / variance + np.linalg.inv(cov))
    centre = coef + spread @ x.T @ (y - x @ coef) / variance
    batch_means = draws.reshape(25, -1, 2).mean(1)
    assert (np.abs(draws.mean(0) - centre) < 4 * stats.sem(batch_means)).all()
    assert_allclose(np.cov(draws.T), spread, atol=0.1 * spread.max())
    squares = ((y - x @ centre) ** 2).sum() + np.trace(x @ spread @ x.T) + variance
    assert_allclose(sample.rss.mean(), squares, rtol=0.05)


def test_booth_and_hobert_region_holds_a_fixed_point_three_times_in_four():
    """With no information in the data, the exact update is the old value."""
    rng, shape = np.random.default_rng(0), (1000, 4, 200)
    spherical, rss = rng.standard_normal((shape[0], 2, *shape[1:])), rng.chisquare(5, shape)

    def swamped(sample, variance):
        return mcem.swamped(
            mcem.expect(sample, np.full(4, 5), 200), POOR._replace(residual_variance=variance)
        )

    test = jax.jit(jax.vmap(swamped, (0, None)), compiler_options=UNOPTIMISED)
    samples = Sample(spherical, rss, np.zeros(shape))
    assert abs(np.mean(test(samples, 1.0)) - 0.75) < 0.05
    assert np.mean(test(samples, 1.2)) == 0
