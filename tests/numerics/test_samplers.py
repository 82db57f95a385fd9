"""Each sampler against SciPy's distribution function, on both sides of its switch of method."""

import jax
import numpy as np
import pytest
from scipy import stats

from simstudy.numerics import bulk_random, samplers
from simstudy.numerics.compile.kernel import compiled

DRAWS = 20_000
# Kolmogorov's bound for a false alarm once in ten thousand.
LARGEST_GAP = 2.23 / DRAWS**0.5


def keys(count):
    return jax.random.split(jax.random.key(3), count)


def assert_distributed(draws, distribution):
    at = np.unique(np.quantile(draws, np.linspace(0, 1, 200), method="lower"))
    below = np.searchsorted(np.sort(draws), at, side="right") / len(draws)
    assert np.abs(below - distribution.cdf(at)).max() < LARGEST_GAP


@pytest.mark.parametrize(
    ("sampler", "reference", "cases"),
    [
        (samplers.poisson, stats.poisson, [[0], [0.01], [7], [299], [301], [1e5], [1e12]]),
        (
            samplers.negative_binomial,
            lambda mu, a: stats.nbinom(1 / a, 1 / (1 + a * mu)) if a else stats.poisson(mu),
            [[3, 0], [3, 0.5], [70, 1], [80, 1], [400, 0], [1e6, 0.01], [5, 40]],
        ),
        (samplers.binomial, stats.binom, [[1, 0.3], [10, 0.97], [7, 0], [7, 1], [5000, 0.6]]),
    ],
    ids=["poisson", "negbin", "binomial"],
)
def test_counts_have_their_distribution_whatever_the_other_rows_hold(sampler, reference, cases):
    sample = compiled(sampler, once=True)
    parameters = np.array(cases, float).T[..., None].repeat(DRAWS, -1)
    draws = sample(keys(len(cases)), *parameters)
    for row, case in zip(draws, cases, strict=True):
        assert_distributed(row, reference(*case))
    parameters[:, 2:] = parameters[:, :1]
    np.testing.assert_array_equal(sample(keys(len(cases)), *parameters)[:2], draws[:2])


def test_the_generator_is_jaxs_own():
    key, data = keys(2), jax.random.key_data
    ours = compiled(
        lambda k: (bulk_random.bits(k[0], (2, 3)), data(bulk_random.split(k, 3))), once=True
    )
    bits, children = ours(key)
    np.testing.assert_array_equal(bits, jax.random.bits(key[0], (2, 3), "uint32"))
    np.testing.assert_array_equal(children[:, 1], data(jax.random.split(key[1], 3)))


@pytest.mark.parametrize(
    ("draw", "distribution"),
    [(bulk_random.uniform64, stats.uniform), (bulk_random.normal64, stats.norm)],
)
def test_keys_and_streams_are_independent(draw, distribution):
    sample = compiled(lambda key, stream: draw(key, (DRAWS,), stream), once=True)
    draws = np.concatenate([sample(keys(2), stream) for stream in (1, 2)])
    for row in draws:
        assert_distributed(row, distribution)
    assert np.abs(np.corrcoef(draws) - np.eye(4)).max() < 4 / DRAWS**0.5
