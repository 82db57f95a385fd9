"""The parts of the growth intervals that the thesis's methods do not show by themselves."""

from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from simstudy.intervals.conformal import jackknife_plus
from simstudy.methods.papers.emdadi2018 import quantile_intervals, regression_intervals
from simstudy.methods.papers.emdadi2018.regression_intervals import Curves
from simstudy.models.nonlinear.information import pack
from simstudy.models.nonlinear.parts import Population, Series
from simstudy.numerics.adaptive_metropolis import adaptive_metropolis
from simstudy.numerics.compile.options import UNOPTIMISED
from tests.methods.papers.emdadi2018 import literal

quick = partial(jax.jit, compiler_options=UNOPTIMISED)
calibrated = quick(regression_intervals.calibrated_regression)
OLD, SEEN = 19, 6
POPULATION = Population(np.array([2.0, -1.0]), np.array([[1, 0.3], [0.3, 0.8]]), np.array(0.5))


def walks(rng, new=3):
    """Random walks with skewed steps, each at its own pace."""
    steps = rng.lognormal(0, 0.3, (OLD + new, 1)) * rng.gamma(4, size=(OLD + new, 20))
    times = steps.cumsum(1)
    return Curves(times[:OLD, :SEEN], times[:OLD, [SEEN, -1]], times[OLD:, :SEEN]), times[OLD:, -1]


def averaged_ridge(features, y, rows, at):
    """From the rows given: the prediction at one curve, and its variance in units of σ²."""
    predictions, variances, evidence = [], [], []
    for candidate in features:
        x = np.c_[np.ones(len(candidate)), candidate]
        precision = x[rows].T @ x[rows] + np.diag([0, 1, 1, 1])
        coef = np.linalg.solve(precision, x[rows].T @ y[rows])
        squares = y[rows] @ (y[rows] - x[rows] @ coef)
        evidence.append(-np.linalg.slogdet(precision)[1] - (len(rows) - 1) * np.log(squares))
        predictions.append(x[at] @ coef)
        variances.append(1 + x[at] @ np.linalg.solve(precision, x[at]))
    weight = special.softmax(np.array(evidence) / 2)
    return weight @ predictions, weight @ variances


def test_recommended_equals_refitting_without_each_curve():
    curves, _ = walks(np.random.default_rng(0))
    features = np.asarray(
        quick(regression_intervals._features, static_argnums=1)(
            np.vstack([curves.past, curves.new]), OLD
        )
    )
    y, everyone = curves.future[:, 1] - curves.past[:, -1], np.arange(OLD)
    estimate, variance = averaged_ridge(features, y, everyone, -1)
    without, reach = np.zeros((2, OLD))
    for i in everyone:
        others = np.delete(everyone, i)
        own, own_variance = averaged_ridge(features, y, others, i)
        without[i] = averaged_ridge(features, y, others, -1)[0]
        reach[i] = abs(y[i] - own) * np.sqrt(variance / own_variance)
    # At 90% of 19 curves, the ranks are 2 and 18.
    plus = np.sort(without - reach)[1], np.sort(without + reach)[17]
    student = stats.t.interval(0.9, OLD - 2, estimate, np.sqrt(np.mean(reach**2)))
    expected = curves.new[-1, -1] + np.array([estimate, *np.mean([plus, student], 0)])
    assert_allclose([field[-1, 1] for field in calibrated(curves, 0.9)[:3]], expected, rtol=1e-5)


@settings(max_examples=10)
@given(st.permutations(range(OLD)), st.floats(-1e3, 1e3), st.floats(1e-4, 1e6))
def test_recommended_ignores_order_and_units(order, shift, scale):
    curves, _ = walks(np.random.default_rng(1))
    moved = Curves(curves.past[order], curves.future[order], curves.new)
    moved = Curves(*(scale * (times + shift) for times in moved))
    expected = np.array(calibrated(curves, 0.9)[:3])
    assert_allclose(np.array(calibrated(moved, 0.9)[:3]) / scale - shift, expected, rtol=1e-7)


@pytest.mark.parametrize("level", [0.5, 0.9, 0.98])
def test_recommended_covers_skewed_random_walks(level):
    rng, hits = np.random.default_rng(2), []
    for _ in range(400):
        curves, truth = walks(rng)
        _, lower, upper = jax.device_get(calibrated(curves, level)[:3])
        hits.append(np.mean((lower[:, 1] <= truth) & (truth <= upper[:, 1])))
    assert abs(np.mean(hits) - level) < 3.5 * stats.sem(hits)


def test_jackknife_plus_widens_beyond_the_highest_rank():
    limits = partial(quick(jackknife_plus), np.zeros(9), np.arange(1.0, 10))
    assert_allclose(limits(0.9), (-9, 9))
    assert_allclose(limits(0.75), (-7.5, 7.5))
    assert_allclose(limits(0.99)[1], 9 * stats.t.ppf(0.995, 7) / stats.t.ppf(0.95, 7), rtol=1e-3)


def test_the_random_walk_finds_a_well_scaled_posterior():
    x, y = np.array([-1.0, 0, 2]), np.array([2.5, 2, -1])
    past, rows = Series(x, y[None], np.ones((1, 3), bool)), np.c_[np.ones(3), x]
    coef, cov, variance = POPULATION
    spread = np.linalg.inv(rows.T @ rows / variance + np.linalg.inv(cov))
    centre = coef + spread @ rows.T @ (y - rows @ coef) / variance

    def interval(key):
        given = lambda a, x: a[0] + a[1] * x, POPULATION, None, past, coef, np.array([3.0])
        return quantile_intervals.chain_union(key, *given, 0.9, 50_000)

    row = np.array([1, 3.0])
    expected = stats.norm.interval(0.9, row @ centre, np.sqrt(row @ spread @ row))
    assert_allclose(np.ravel(quick(interval)(jax.random.key(0))[1:3]), expected, atol=0.1)


@pytest.mark.parametrize("steps", [100, 600])
def test_the_random_walk_mixes_as_the_literal_one_does(steps):
    """In 100 steps the first proposal is never updated."""
    sd, chains = np.array([0.3, 5, 0.01]), 80
    precision = np.linalg.inv((0.1 * np.eye(3) + 0.9) * sd * sd[:, None])

    def log_density(x):
        return -x @ precision @ x / 2

    def walk(key):
        return adaptive_metropolis(key, log_density, np.zeros(3), np.zeros(3), steps)

    ours = jax.device_get(quick(jax.vmap(walk))(jax.random.split(jax.random.key(0), chains)))
    rng = np.random.default_rng(0)
    slow = [literal.random_walk(rng, log_density, np.zeros(3), sd, steps) for _ in range(chains)]
    paths, rates = map(np.array, zip(*slow, strict=True))
    assert stats.ttest_ind(ours[1], rates).pvalue > 0.002
    assert (stats.ttest_ind(ours[0].std(1), paths.std(1)).pvalue > 0.002).all()


def test_confidence_sets_are_filled_evenly():
    sd = 1e-4 * np.arange(1.0, 7)

    def offsets(draw):
        points = quick(draw, static_argnums=4)(
            jax.random.key(0), POPULATION, np.diag(sd**2), 0.9, 500
        )
        return np.asarray(jax.vmap(pack)(points) - pack(POPULATION)) / sd

    volume = ((offsets(quantile_intervals.in_ellipsoid) ** 2).sum(1) / stats.chi2.ppf(0.9, 6)) ** 3
    assert stats.kstest(volume, "uniform").pvalue > 0.01
    box = offsets(quantile_intervals.in_bonferroni_box) / stats.norm.isf(0.05 / 5)
    assert stats.kstest(box[:, :5].ravel(), "uniform", (-1, 2)).pvalue > 0.01
    assert_allclose(box[:, 5], 0, atol=1e-9)
