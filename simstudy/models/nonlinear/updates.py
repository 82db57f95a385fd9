"""Steps in θ = (β, L) towards a stationary point of the approximate deviance."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from simstudy.models.nonlinear.deviance import Point, pack, unpack
from simstudy.models.nonlinear.working_model import random_columns
from simstudy.numerics import linalg

Square = Float[Array, "k k"]


class Step(NamedTuple):
    """A change in θ, its length in standard errors, and the fall in deviance that it promises.

    `full_fall` is what it would promise without a bound on its length.
    """

    change: Float[Array, " k"]
    length: Float[Array, ""]
    fall: Float[Array, ""]
    full_fall: Float[Array, ""]


def regular_inverse(a: Square) -> Square:
    """The inverse of a matrix that may be only semidefinite."""
    return linalg.inverse(a + 1e-12 * jnp.diag(jnp.diag(a)))


def restricted(a: Square, diagonal: bool) -> Square:
    return jnp.diag(jnp.diag(a)) if diagonal else a


class Basis(NamedTuple):
    """The entries of θ that are `free`, and as many `directions` in θ, as columns."""

    free: np.ndarray
    directions: Float[Array, "k free"]


def standard_errors(point: Point, random: Sequence[int], count: Array, diagonal: bool) -> Basis:
    """Directions that are about uncorrelated and one standard error long."""
    marginal = point.marginal
    coef = linalg.cholesky(regular_inverse(marginal.gram[:-1, :-1] * count / marginal.rss))
    precision = restricted(random_columns(marginal.cross, random).sum(-1), diagonal)
    factor = linalg.cholesky(regular_inverse(precision))
    rows, columns = np.tril_indices(len(random))
    directions = block_diag(coef, factor[np.ix_(rows, rows)] * (columns[:, None] == columns))
    free = np.flatnonzero(np.append(np.ones(len(coef)), (rows == columns) | (not diagonal)))
    return Basis(free, directions[:, free] if diagonal else directions)


def scoring(
    point: Point, random: Sequence[int], count: Array, length: Array, diagonal: bool
) -> Step:
    """Generalised least squares for β, and a rescaling of L that is sound far from the optimum.

    At the optimum Σ v v' / σ² equals Σ L'Z'V⁻¹Z L, so L is multiplied by the ratio of their
    Cholesky factors. Here σ² is the squared residuals over the degrees of freedom left to them.
    """
    _, factor = unpack(point.theta, len(random))
    gram, cross = point.marginal.gram, point.marginal.cross
    change = regular_inverse(gram[:-1, :-1]) @ gram[:-1, -1]
    score = linalg.matvec(cross, jnp.append(-change, 1.0)[:, None])
    expected = factor.T @ random_columns(cross, random).sum(-1) @ factor
    seen = factor.T @ linalg.outer(score, score).sum(-1) @ factor
    expected, seen = restricted(expected, diagonal), restricted(seen, diagonal)
    rss = point.marginal.rss - change @ gram[:-1, -1]
    variance = (rss - jnp.trace(seen)) / (count - jnp.trace(expected))
    root = linalg.cholesky(seen / variance + 0.05 * expected)
    ratio = linalg.solve_lower_transposed(linalg.cholesky(expected), root.T).T
    unknown = jnp.array(jnp.inf)
    return Step(pack(change, factor @ ratio - factor), length, unknown, unknown)


def newton(point: Point, missing: Square, basis: Basis, radius: Array) -> Step:
    """Newton's step, with negative curvature reflected and no component beyond `radius`."""
    directions = basis.directions
    curvatures, axes = jnp.linalg.eigh(directions.T @ (point.hessian + missing) @ directions)
    axes = directions @ axes
    slopes, curvatures = point.gradient @ axes, jnp.maximum(jnp.abs(curvatures), 1e-6)
    moves = jnp.clip(-slopes / curvatures, -radius, radius)
    fall = -moves @ (slopes + curvatures * moves / 2)
    return Step(axes @ moves, jnp.abs(moves).max(), fall, slopes @ (slopes / curvatures) / 2)


def learn_curvature(missing: Square, old: Point, new: Point, basis: Basis) -> Square:
    """A symmetric rank-one update of what the working model's Hessian leaves out."""
    step = new.theta - old.theta
    miss = new.gradient - old.gradient - ((old.hessian + new.hessian) / 2 + missing) @ step
    in_basis = linalg.solve_lower(basis.directions[basis.free], step[basis.free])
    size = jnp.linalg.norm(miss @ basis.directions) * jnp.linalg.norm(in_basis)
    update = jnp.outer(miss, miss) / (miss @ step)
    return jnp.where(jnp.abs(miss @ step) > 0.1 * size, missing + update, missing)
