import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz

from simstudy.numerics.patterns import STRUCTURED, Pattern

WIDTH = 6


def from_partials(partials):
    """Each autocorrelation, by solving the Yule-Walker equations of the order before."""
    rho = [1.0]
    for partial in partials:
        ahead = np.linalg.solve(toeplitz(rho[:-1]), rho[1:]) if rho[1:] else np.zeros(0)
        rho.append(ahead @ rho[:0:-1] + partial * (1 - ahead @ rho[1:]))
    return toeplitz(rho)


@pytest.mark.parametrize("name", STRUCTURED)
def test_a_root_gives_the_structures_covariance(name):
    pattern = Pattern.named(name, WIDTH)
    theta = np.random.default_rng(1).uniform(-3, 3, pattern.size)
    cosines = np.cos(np.arcsinh(theta[pattern.n_sds :]))
    correlation = np.eye(WIDTH)
    if pattern.correlation == "ar1":
        correlation = toeplitz(cosines ** np.arange(WIDTH))
    elif pattern.correlation == "cs":  # from -1 / (WIDTH - 1) to 1
        correlation = np.where(correlation, 1, (WIDTH * (1 + cosines) / 2 - 1) / (WIDTH - 1))
    elif pattern.correlation == "toep":
        correlation = from_partials(cosines)
    sd = np.abs(pattern.sds(theta)) * np.ones(WIDTH)
    root = pattern.root(np.stack([theta, theta]))[1]
    assert_allclose(root @ root.T, np.outer(sd, sd) * correlation, atol=1e-12)
    assert_allclose(jax.jit(pattern.root)(theta), root, atol=1e-12)


@pytest.mark.parametrize("name", ["us", *STRUCTURED])
def test_any_root_of_a_covariance_gives_back_parameters_for_it(name):
    pattern, rng = Pattern.named(name, WIDTH), np.random.default_rng(2)
    theta = rng.uniform(-3, 3, (20, pattern.size))
    theta[0, pattern.is_angle] = 0  # correlations of 1
    root = pattern.root(theta) @ np.linalg.qr(rng.normal(size=(WIDTH, WIDTH)))[0]
    again = pattern.root(pattern.parameters(root))
    assert_allclose(again @ again.mT, root @ root.mT, atol=1e-5)
