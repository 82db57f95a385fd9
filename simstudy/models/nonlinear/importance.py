"""Importance samples of each group's parameters A = alpha + L v, where Σ = L L'.

The draws are of v, whose prior is standard normal, so Σ may be singular.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from simstudy.models.nonlinear.linearized import linearized
from simstudy.models.nonlinear.modes import conditional_modes
from simstudy.models.nonlinear.panel import lower_triangle, symmetric
from simstudy.models.nonlinear.parts import Covariates, Mean, Population, Series
from simstudy.numerics import bulk_random, linalg

# The logistic law closest to the standard normal. Its heavier tails keep the weights bounded.
_LOGISTIC_SCALE = 0.58


class Sample(NamedTuple):
    """The mean weight estimates a group's likelihood. Groups may share one row of draws."""

    spherical: Float[Array, "q #groups draws"]
    rss: Float[Array, "groups draws"]
    log_weight: Float[Array, "groups draws"]


class Frame(NamedTuple):
    """Each group's posterior by Laplace's approximation, along its axes from widest to tightest."""

    axes: Float[Array, "q q groups 1"]
    mode: Float[Array, "q groups 1"]
    sd: Float[Array, "q groups 1"]


def parameters(population: Population, spherical: Float[Array, "q *shape"]) -> tuple[Array, ...]:
    """A, as a mean function takes it."""
    root = linalg.semidefinite_cholesky(population.cov)
    return tuple(population.coef[k] + linalg.dot(root[k], spherical) for k in range(len(root)))


def normalized(log_weight: Float[Array, "*groups draws"]) -> tuple[Array, Array]:
    """Weights that sum to one, and the logarithm of the sum that they had."""
    top = log_weight.max(-1, keepdims=True)
    weight = jnp.exp(log_weight - top)
    # Fused with a sum, exp would not be vectorised.
    total = weight @ jnp.ones(weight.shape[-1])
    return weight * (1 / total)[..., None], top[..., 0] + jnp.log(total)


def effective_size(weight: Float[Array, "*groups draws"]) -> Float[Array, "*groups"]:
    """Kish's 1 / Σ w², of weights that sum to one."""
    return 1 / jnp.vecdot(weight, weight)


def from_prior(
    key: PRNGKeyArray, mean: Mean, series: Series, population: Population, draws: int
) -> Sample:
    """Walker's (1996) proposal: one set of draws from N(alpha, Σ), which all groups share."""
    spherical = bulk_random.normal(key, (len(population.coef), 1, draws)).astype(float)
    phi = parameters(population, spherical)
    if all(jnp.ndim(covariate) < 2 for covariate in jax.tree.leaves(series.x)):
        rss = _squares_on_common_design(mean, series, population.coef, phi)
    else:
        rss = sums_of_squares(mean, series, phi)
    return _weighted(series, population, spherical, rss, 0.0)


def frame_at_modes(mean: Mean, series: Series, population: Population) -> Frame:
    effects = conditional_modes(mean, series, population).effects
    root = linalg.semidefinite_cholesky(population.cov)
    spherical = linalg.solve_lower(root + jnp.diag(jnp.diag(root) == 0), effects.T)
    xx = linearized(mean, series, population.coef + effects).xx
    values, axes = jnp.linalg.eigh(root.T @ xx @ root / population.residual_variance)
    # A fixed sign makes the draws a smooth function of the parameters.
    axes = jnp.moveaxis(jnp.where(axes.sum(1, keepdims=True) < 0, -axes, axes), 0, -1)
    mode = linalg.matvec(linalg.transpose(axes), spherical)
    return Frame(axes[..., None], mode[..., None], jax.lax.rsqrt(1 + values.T)[..., None])


def around_modes(
    key: PRNGKeyArray, mean: Mean, series: Series, population: Population, frame: Frame, draws: int
) -> Sample:
    """The adaptive proposal: draw along one axis of the frame after another.

    A nonlinear mean bends the posterior into a thin curved sheet, which an ellipsoid misses. So
    after each draw a Gauss-Newton step finds the centre and scale of the remaining axes anew.
    They depend only on the earlier draws, and so the proposal's density is their product.
    """
    q, variance = len(population.coef), population.residual_variance
    root = linalg.semidefinite_cholesky(population.cov)
    directions = linalg.matmul(root[..., None, None], frame.axes)
    uniform = bulk_random.uniform(key, (q, len(series.y), draws))
    left, right = jnp.log(uniform).astype(float), jnp.log(1 - uniform).astype(float)

    def at(position: Array) -> tuple[Array, ...]:
        return parameters(population, linalg.matvec(frame.axes, position))

    position = jnp.broadcast_to(frame.mode, uniform.shape)
    scales = jnp.ones(uniform.shape[1:])
    for axis in range(q):
        sd = frame.sd[axis]
        if axis:
            xx, xr = _normal_equations(mean, series, at(position), directions[:, axis:])
            cov = linalg.inverse(linalg.identity_like(xx) + xx / variance)
            step = linalg.matvec(cov, xr / variance - position[axis:])
            finite = jnp.isfinite(step[0])
            position = position.at[axis:].add(jnp.where(finite, step, 0))
            sd = jnp.where(finite, jnp.sqrt(cov[0, 0]), sd)
        position = position.at[axis].add(_LOGISTIC_SCALE * sd * (left[axis] - right[axis]))
        scales *= _LOGISTIC_SCALE * sd

    log_prior = -(linalg.dot(position, position) + q * jnp.log(2 * jnp.pi)) / 2
    log_proposal = sum(left + right) - jnp.log(scales)
    rss = sums_of_squares(mean, series, at(position))
    spherical = linalg.matvec(frame.axes, position)
    return _weighted(series, population, spherical, rss, log_prior - log_proposal)


def sums_of_squares(
    mean: Mean, series: Series, phi: Sequence[Array]
) -> Float[Array, "groups draws"]:
    return _sum_over_observations(series, lambda x, y: [(y - mean(phi, x)) ** 2])[0]


def _weighted(
    series: Series, population: Population, spherical: Array, rss: Array, log_ratio: Array | float
) -> Sample:
    """A draw at which the mean is not finite has no weight."""
    variance = population.residual_variance
    constant = series.observed.sum(-1, keepdims=True) * jnp.log(2 * jnp.pi * variance)
    log_weight = log_ratio - constant / 2 - rss * (0.5 / variance)
    finite = jnp.isfinite(log_weight)
    return Sample(spherical, jnp.where(finite, rss, 0), jnp.where(finite, log_weight, -jnp.inf))


def _squares_on_common_design(
    mean: Mean, series: Series, coef: Array, phi: Sequence[Array]
) -> Float[Array, "groups draws"]:
    """|y - f|² = y'y - 2 y'f + f'f: one curve a draw, and a matrix product for all groups."""
    x = jax.tree.map(lambda covariate: jnp.asarray(covariate)[..., None], series.x)
    centre = mean(tuple(coef), x)
    curves = mean(phi, x) - centre
    y = jnp.where(series.observed, series.y - centre.T, 0)
    own = jax.lax.cond(
        series.observed.all(),
        lambda: jnp.broadcast_to(jnp.ones(len(curves)) @ curves**2, (len(y), curves.shape[1])),
        lambda: series.observed.astype(float) @ curves**2,
    )
    return jnp.vecdot(y, y)[:, None] - 2 * y @ curves + own


def _normal_equations(
    mean: Mean, series: Series, phi: tuple[Array, ...], directions: Float[Array, "q k groups 1"]
) -> tuple[Float[Array, "k k groups draws"], Float[Array, "k groups draws"]]:
    """X'X and X'r, for the derivatives X along `directions`."""
    k = directions.shape[1]

    def products(x: Covariates, y: Array) -> list[Array]:
        value, along = jax.linearize(lambda point: mean(point, x), phi)
        slopes = [
            along(tuple(jnp.broadcast_to(entry, phi[0].shape) for entry in directions[:, j]))
            for j in range(k)
        ]
        return [s * (y - value) for s in slopes] + [
            slopes[i] * slopes[j] for i, j in lower_triangle(k)
        ]

    sums = _sum_over_observations(series, products)
    return symmetric(sums[k:], k), jnp.stack(sums[:k])


def _sum_over_observations(
    series: Series, terms: Callable[[Covariates, Array], list[Array]]
) -> list[Array]:
    """One observation at a time, so that memory does not grow with the series' length."""
    columns = jax.tree.map(lambda a: jnp.broadcast_to(a, series.y.shape).T[..., None], series)

    def add(totals: list[Array], column: Any) -> tuple[list[Array], None]:
        new = terms(column.x, column.y)
        return [
            t + jnp.where(column.observed, n, 0) for t, n in zip(totals, new, strict=True)
        ], None

    first = jax.tree.map(lambda a: a[0], columns)
    zeros = [jnp.zeros(term.shape) for term in jax.eval_shape(terms, first.x, first.y)]
    return jax.lax.scan(add, zeros, columns)[0]
