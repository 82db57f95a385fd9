import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz

from simstudy.models.gaussian.repeated.structures import STRUCTURES

VISITS = 5
LAG = toeplitz(np.arange(VISITS))


def antedependent(r):
    steps = np.diag(r, 1)
    return [[steps[min(i, j) : max(i, j)].prod() for j in range(VISITS)] for i in range(VISITS)]


FORMS = {
    "us": (10, lambda r: r),
    "cs": (1, lambda r: r[0, 1] ** np.minimum(LAG, 1)),
    "ar1": (1, lambda r: r[0, 1] ** LAG),
    "toep": (4, lambda r: toeplitz(r[0])),
    "ad": (4, antedependent),
    "sp_exp": (1, lambda r: r[0, 1] ** LAG),
}


@pytest.mark.parametrize("name", STRUCTURES)
def test_any_theta_gives_a_positive_definite_matrix_of_the_right_form(name):
    (n_correlations, form), structure = FORMS[name.removesuffix("h")], STRUCTURES[name]
    heterogeneous = name == "us" or name.endswith("h")
    size = n_correlations + (VISITS if heterogeneous else 1)
    assert structure.n_scales(VISITS) + structure.n_correlations(VISITS) == size
    thetas = np.random.default_rng(1).normal(size=(20, size))
    matrices = np.asarray(jax.jit(jax.vmap(lambda t: structure.covariance(t, 1.0 * LAG)))(thetas))
    assert np.linalg.eigvalsh(matrices).min() > 0
    for matrix in matrices:
        sd = np.sqrt(np.diag(matrix))
        correlation = matrix / np.outer(sd, sd)
        assert_allclose(correlation, form(correlation), atol=1e-12)
        assert (np.ptp(sd) > 1e-9) == heterogeneous
    assert (matrices[:, 0, 1].min() < 0) == (name != "sp_exp")
