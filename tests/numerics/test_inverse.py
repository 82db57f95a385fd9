import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from simstudy.numerics.inverse import inverse_and_logdet


@pytest.mark.parametrize("size", [1, 4, 17])
def test_values_and_slopes_against_numpy(size):
    root, change = np.random.default_rng(1).normal(size=(2, 3, size, size))
    a, change = root @ root.mT + np.eye(size), change + change.mT
    a[2] *= -1
    values, slopes = jax.jit(lambda a: jax.jvp(inverse_and_logdet, (a,), (change,)))(a)
    assert np.isnan(values[1][2])
    exact = (np.linalg.inv, lambda a: np.linalg.slogdet(a)[1])
    for value, slope, function in zip(values, slopes, exact, strict=True):
        difference = (function(a + 1e-6 * change) - function(a - 1e-6 * change)) / 2e-6
        assert_allclose(np.asarray(value)[:2], function(a)[:2], atol=1e-12)
        assert_allclose(np.asarray(slope)[:2], difference[:2], atol=1e-7)
