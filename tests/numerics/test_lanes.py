import numpy as np
import pytest

from simstudy.numerics.lanes import sum_runs


@pytest.mark.parametrize("length", [1, 2, 4, 5])
@pytest.mark.parametrize("shape", [(20,), (20, 3, 2)])
def test_short_and_long_runs_of_rows_are_summed(length, shape):
    values = np.random.default_rng(1).integers(0, 99, shape)
    expected = np.add.reduceat(values, np.arange(0, 20, length))
    np.testing.assert_array_equal(sum_runs(values, length), expected)
