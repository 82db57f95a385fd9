import numpy as np
import pytest
from scipy import optimize, special, stats

from simstudy.numerics import cumulants
from simstudy.numerics.compile.kernel import compiled
from simstudy.numerics.cumulants import Cumulants

quantile, of_log_gamma, pooled, mixture_quantiles = (
    compiled(getattr(cumulants, name), once=True)
    for name in ("quantile", "of_log_gamma", "pooled", "mixture_quantiles")
)


def cumulants_of(distribution):
    mean, variance, skewness = distribution.stats("mvs")
    return Cumulants(*map(np.asarray, (mean, variance, skewness * variance**1.5)))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("exact", [stats.norm(2, 3), stats.lognorm(0.7, -1, 2)])
def test_normal_and_log_normal_quantiles_are_exact(exact, sign):
    matched = cumulants_of(exact).times(sign)
    expected = sign * exact.ppf(0.02 if sign > 0 else 0.98)
    assert quantile(matched, 0.02) == pytest.approx(expected, abs=1e-5)


def test_log_gamma_cumulants_are_polygamma_functions():
    shape = np.array([0.01, 0.5, 1, 7, 1e3, 1e9])
    for order, value in enumerate(of_log_gamma(np.asarray(shape))):
        np.testing.assert_allclose(value, special.polygamma(order, shape), rtol=1e-6)


@pytest.mark.parametrize("events", [1.0, 3.0, 20.0])
def test_tails_of_a_log_gamma_variable_are_close(events):
    limits = quantile(of_log_gamma(np.asarray(events)), np.r_[0.025, 0.975])
    np.testing.assert_allclose(stats.loggamma(events).cdf(limits), [0.025, 0.975], atol=0.003)


def test_pooling_gives_the_moments_of_the_mixture():
    parts, weights = [stats.gamma(2), stats.norm(5, 2)], np.array([0.3, 0.7])
    first, second, third = (weights @ [part.moment(k) for part in parts] for k in (1, 2, 3))
    stacked = Cumulants(*map(np.stack, zip(*map(cumulants_of, parts), strict=True)))
    expected = first, second - first**2, third - 3 * first * second + 2 * first**3
    np.testing.assert_allclose(pooled(weights, stacked), expected)


def test_mixture_quantiles_survive_spikes_and_gaps():
    means = np.array([[0.0, 0.0, 0.0], [0.0, 50.0, 1.0]])
    sds = np.array([[1e-3, 1.0, 1.0], [10.0, 1.0, 2.0]])
    weights, wanted = np.array([0.9, 0.1]), np.array([0.025, 0.6, 0.975])
    found = mixture_quantiles(weights, Cumulants(means, sds**2, 0 * means), wanted)
    for level, target in np.ndindex(3, 3):
        parts, p = stats.norm(means[:, target], sds[:, target]), wanted[level]
        exact = optimize.brentq(lambda x, parts=parts, p=p: weights @ parts.cdf(x) - p, -99, 99)
        assert found[level, target] == pytest.approx(exact, abs=1e-4)
