"""Covariance structures: maps from unconstrained parameters theta to a positive definite matrix.

Theta holds the log standard deviations (one, or one a visit) and then the correlation parameters.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Vector = Float[Array, " k"]
Matrix = Float[Array, "visits visits"]


def _correlation(free: Array) -> Array:
    return free * jax.lax.rsqrt(1 + free**2)


def _odds(free: Array) -> Array:
    """exp, capped so that a wild draw of theta cannot round a correlation to its limit."""
    return jnp.exp(jnp.clip(free, -25.0, 25.0))


def _place(values: Vector, index: np.ndarray) -> Matrix:
    """values[index], and zero where the index is negative. A product differentiates cheaply."""
    return jnp.asarray(index[..., None] == np.arange(len(values)), float) @ values


def _unstructured(free: Vector, distance: Matrix) -> Matrix:
    """L L' for a unit lower triangular L, so its diagonal exceeds one: mmrm's parameters."""
    visits = len(distance)
    index = np.full((visits, visits), -1)
    index[np.tril_indices(visits, -1)] = np.arange(len(free))
    factor = _place(free, index) + np.eye(visits)
    return factor @ factor.T


def _compound_symmetry(free: Vector, distance: Matrix) -> Matrix:
    """One correlation in (-1 / (visits - 1), 1)."""
    visits = len(distance)
    rho = 1 - visits / (_odds(free[0]) + visits - 1)
    return jnp.where(np.eye(visits, dtype=bool), 1.0, rho)


def _autoregressive(free: Vector, distance: Matrix) -> Matrix:
    """rho^lag."""
    return _antedependent(jnp.broadcast_to(free, (len(distance) - 1,)), distance)


def _antedependent(free: Vector, distance: Matrix) -> Matrix:
    """The product of the correlations between successive visits, from one visit to the other."""
    passed = np.arange(len(distance))[:, None] > np.arange(len(free))
    return jnp.where(passed[:, None] != passed, _correlation(free), 1.0).prod(-1)


def _toeplitz(free: Vector, distance: Matrix) -> Matrix:
    """One correlation a lag, by the Durbin-Levinson recursion from partial autocorrelations.

    Any partial autocorrelations give a positive definite matrix; any correlations would not.
    """

    def extend(state: tuple[Array, ...], step: tuple[Array, Array]) -> tuple[tuple, None]:
        (rho, forward, backward, variance), (partial, lag) = state, step
        return (
            rho + lag * ((backward * rho).sum() + partial * variance),
            forward + partial * (lag - backward),
            jnp.append(partial, (backward - partial * forward)[:-1]),
            variance * (1 - partial**2),
        ), None

    zero, visit = jnp.zeros_like(free), np.arange(len(distance))
    steps = _correlation(free), jnp.eye(len(free))
    (rho, *_), _ = jax.lax.scan(extend, (zero, zero, zero, jnp.ones(())), steps)
    return _place(rho, np.abs(visit[:, None] - visit) - 1) + np.eye(len(visit))


def _exponential(free: Vector, distance: Matrix) -> Matrix:
    """exp(-distance / range)."""
    return jnp.exp(-distance * _odds(-free[0]))


class Structure(NamedTuple):
    shape: Callable[[Vector, Matrix], Matrix]
    n_correlations: Callable[[int], int]
    heterogeneous: bool
    algebraic: bool = True  # False where the correlation parameter is a logarithm

    def n_scales(self, visits: int) -> int:
        return visits if self.heterogeneous else 1

    def covariance(self, theta: Vector, distance: Matrix) -> Matrix:
        """Only a spatial structure reads more of `distance` than its size."""
        n_scales = self.n_scales(len(distance))
        sd = jnp.exp(theta[:n_scales])
        return sd[:, None] * sd * self.shape(theta[n_scales:], distance)

    def start(self, covariance: Matrix) -> Vector:
        """The theta of an unstructured `covariance`; otherwise its variances, uncorrelated."""
        if self.shape is _unstructured:
            factor = jnp.linalg.cholesky(covariance)
            scales, below = jnp.diag(factor), np.tril_indices(len(factor), -1)
            return jnp.append(jnp.log(scales), (factor / scales[:, None])[below])
        variances = jnp.diag(covariance) if self.heterogeneous else jnp.diag(covariance).mean()
        return jnp.append(jnp.log(variances) / 2, jnp.zeros(self.n_correlations(len(covariance))))


def _one(visits: int) -> int:
    return 1


def _one_a_step(visits: int) -> int:
    return visits - 1


def _one_a_pair(visits: int) -> int:
    return visits * (visits - 1) // 2


SPATIAL = "sp_exp"
STRUCTURES = {
    "us": Structure(_unstructured, _one_a_pair, heterogeneous=True),
    "cs": Structure(_compound_symmetry, _one, heterogeneous=False, algebraic=False),
    "csh": Structure(_compound_symmetry, _one, heterogeneous=True, algebraic=False),
    "ar1": Structure(_autoregressive, _one, heterogeneous=False),
    "ar1h": Structure(_autoregressive, _one, heterogeneous=True),
    "toep": Structure(_toeplitz, _one_a_step, heterogeneous=False),
    "toeph": Structure(_toeplitz, _one_a_step, heterogeneous=True),
    "ad": Structure(_antedependent, _one_a_step, heterogeneous=False),
    "adh": Structure(_antedependent, _one_a_step, heterogeneous=True),
    SPATIAL: Structure(_exponential, _one, heterogeneous=False, algebraic=False),
}
