from fractions import Fraction
from math import ceil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simstudy.intervals.residual_quantiles import residual_limits


def literal(residuals, level, shortest):
    """In exact fractions, from the empirical distribution function (9)."""
    ordered, n = sorted(residuals), len(residuals)
    if not n:
        return np.nan, np.nan
    if shortest:
        span = min(ceil(n * level), n - 1)
        return min(zip(ordered, ordered[span:], strict=False), key=lambda pair: pair[1] - pair[0])
    return [
        next(x for x in ordered if Fraction(sum(r <= x for r in ordered), n) >= share)
        for share in ((1 - level) / 2, (1 + level) / 2)
    ]


@pytest.mark.parametrize("shortest", [False, True])
@given(seed=st.integers(0, 999), percent=st.integers(1, 99), digits=st.sampled_from([0, 9]))
def test_against_the_definition_with_ties_and_empty_submodels(shortest, seed, percent, digits):
    rng = np.random.default_rng(seed)
    residuals = np.round(5 * rng.exponential(size=60), digits)
    submodel = rng.choice(4, 60, p=rng.dirichlet(np.full(4, 0.4)))
    blocks = np.stack([-residuals, residuals]), np.stack([submodel[::-1], submodel])
    for count in (1, 3):
        labels = np.minimum(blocks[1], count)
        ours = residual_limits(blocks[0], labels, count, percent / 100, shortest=shortest)
        expected = [
            literal(residuals[submodel == k], Fraction(percent, 100), shortest)
            for k in range(count)
        ]
        np.testing.assert_array_equal(np.array(ours)[:, 1].T, expected)
