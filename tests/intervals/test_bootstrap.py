import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from simstudy.intervals.bootstrap import draw_tallies, pivots, studentized_limits
from tests.models.generalized.random_intercept import literal


def limits_of(mse, *drawn, level):
    return studentized_limits(np.ones(2), mse, pivots(*drawn), level)


@given(st.integers(0, 99), st.sampled_from([0.5, 0.9, 0.999]))
def test_limits_rest_on_the_draws_that_have_a_pivot(seed, level):
    rng = np.random.default_rng(seed)
    error, fitted = rng.normal(size=(60, 2)).round(1), rng.random(60) < 0.8
    mse = rng.exponential(size=(60, 2)) * (rng.random((60, 2)) < 0.7)
    lower, upper, too_few = limits_of(np.array([4.0, 0]), error, mse, fitted, level=level)
    expected = literal.algorithm_1(1, 4, error[fitted, 0], mse[fitted, 0], level)
    np.testing.assert_allclose([lower[0], upper[0]], expected, atol=1e-12)
    assert (lower[1], upper[1], too_few.any()) == (1, 1, False)


def test_too_few_pivots_are_reported_unless_the_interval_is_a_point():
    mse = np.ones((60, 2)) * (np.arange(60) < 9)[:, None]
    found = limits_of(np.array([4.0, 0]), mse, mse, np.ones(60, bool), level=0.9)
    assert found.too_few.tolist() == [True, False]


def test_a_failed_draw_is_counted_only_as_failed():
    variance, fitted = np.array([0, 0, 1, 0.0]), np.array([True, False, True, True])
    tallies = draw_tallies(np.column_stack([variance, variance + 1]), fitted, variance)
    assert {name: count.tolist() for name, count in tallies.items()} == {
        "draws_failed": 1,
        "draws_sigma_zero": 2,
        "draws_zero_mse": [2, 0],
    }


def test_an_unknown_mse_gives_no_limits_and_not_a_point():
    drawn = np.linspace(-2, 2, 99)[:, None]
    assert np.isnan(studentized_limits(np.ones(1), np.full(1, np.nan), drawn, 0.9)[:2]).all()
