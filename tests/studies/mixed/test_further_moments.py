"""Ratings, hurdles, a changing dispersion and structured effects are drawn as their models say."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.linalg import toeplitz

import simstudy
from simstudy.numerics.threefry import from_seed, split

pytestmark = pytest.mark.long

SETS = 20_000
X = np.array([0.0, 1, 2])
ETA = 0.3 + 0.4 * X
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def drawn(formula, family, **keywords):
    """[sets, rows], of the first of two groups."""
    given = {"design": {"g": 2, "x": X.tolist()}, "coef": [0.3, 0.4]} | keywords
    y = (
        simstudy.mixed_study(formula, family, **given)
        .simulate(split(from_seed(1), SETS)[:, 0])[0]
        .y
    )
    return y[:, : y.shape[1] // 2]


def assert_means(values, expected):
    errors = (values.mean(0) - expected) / (values.std(0) / np.sqrt(SETS))
    assert_allclose(errors, 0, atol=4)


@pytest.mark.parametrize(
    ("link", "latent"),
    [("logit", stats.logistic), ("probit", stats.norm), ("cloglog", stats.gumbel_l)],
)
def test_ratings(link, latent):
    thresholds = np.array([-1, 0.2, 1.5])
    y = drawn("y ~ x + (1|g)", "ordinal", link=link, coef=[0.4], thresholds=thresholds, sd=0.8)
    below = latent.cdf(thresholds[:, None, None] - 0.4 * X[:, None] - 0.8 * NODES)
    for category, expected in enumerate(below, 1):
        assert_means(y <= category, expected @ WEIGHTS)
    assert_means((y[:, 0] <= 2) & (y[:, 2] <= 3), below[1, 0] * below[2, 2] @ WEIGHTS)


@pytest.mark.parametrize(
    ("family", "truth", "counts"),
    [
        ("poisson", {}, stats.poisson),
        ("negbin", {"kappa": 2}, lambda mean: stats.nbinom(2, 2 / (2 + mean))),
    ],
)
def test_hurdles_with_an_offset_and_effects_in_both_parts(family, truth, counts):
    hurdle, sd = "~ offset(x / 2) + (1|g)", {"g": [0.5, 0.9]}
    y = drawn("y ~ x + (1|g)", family, hurdle=hurdle, zero_coef=[-0.7], sd=sd, **truth)
    passes = special.expit(0.7 - X[:, None] / 2 - 0.9 * NODES)
    plain = counts(np.exp(ETA[:, None] + 0.5 * NODES))
    mean, square = (each / plain.sf(0) for each in (plain.mean(), plain.moment(2)))
    assert_means(y > 0, passes @ WEIGHTS)
    assert_means(y, (passes @ WEIGHTS) * (mean @ WEIGHTS))
    assert_means(y**2, (passes @ WEIGHTS) * (square @ WEIGHTS))
    together = (passes[0] * passes[1] @ WEIGHTS) * (mean[0] * mean[1] @ WEIGHTS)
    assert_means(y[:, 0] * y[:, 1], together)


@pytest.mark.parametrize(
    ("family", "inverse", "variance"),
    [
        ("gaussian", np.positive, lambda mean, sd: sd**2),
        ("negbin", np.exp, lambda mean, kappa: mean + mean**2 / kappa),
        ("negbin1", np.exp, lambda mean, phi: mean * (1 + phi)),
        ("gamma", np.exp, lambda mean, shape: mean**2 / shape),
        ("beta", special.expit, lambda mean, precision: mean * (1 - mean) / (1 + precision)),
    ],
)
def test_a_dispersion_that_follows_a_formula(family, inverse, variance):
    y = drawn("y ~ x", family, dispersion="~ x", dispersion_coef=[0.5, 0.6])
    assert_means(y, inverse(ETA))
    assert_means((y - inverse(ETA)) ** 2, variance(inverse(ETA), np.exp(0.5 + 0.6 * X)))


def test_successes_with_a_precision_that_follows_a_formula():
    design = {"g": np.repeat([1, 2], 3), "x": np.tile(X, 2), "n": np.full(6, 9)}
    given = {"design": pd.DataFrame(design), "dispersion": "~ x", "dispersion_coef": [0.5, 0.6]}
    y = drawn("cbind(y, n - y) ~ x", "betabinomial", **given)
    share, precision = special.expit(ETA), np.exp(0.5 + 0.6 * X)
    expected = stats.betabinom(9, share * precision, (1 - share) * precision)
    assert_means(y, expected.mean())
    assert_means(y**2, expected.moment(2))


@pytest.mark.parametrize(
    ("structure", "sd", "corr", "by_lag"),
    [
        ("ar1", 0.5, -0.6, [1, -0.6, 0.36]),
        ("cs", [0.3, 0.5, 0.6], 0.4, [1, 0.4, 0.4]),
        ("toep", [0.3, 0.5, 0.6], [0.6, 0.1], [1, 0.6, 0.1]),
        ("diag", [0.0, 0.5, 0.6], None, [1, 0, 0]),
    ],
)
def test_counts_with_structured_effects(structure, sd, corr, by_lag):
    y = drawn(f"y ~ x + {structure}(0 + x|g)", "poisson", sd={"g": sd}, corr=corr)
    covariance = np.outer(sd, sd) * toeplitz(by_lag)
    mean = np.exp(ETA + np.diag(covariance) / 2)
    assert_means(y, mean)
    assert_means(
        y[:, None] * y[..., None], np.outer(mean, mean) * np.exp(covariance) + np.diag(mean)
    )
