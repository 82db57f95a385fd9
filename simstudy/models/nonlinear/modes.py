"""Conditional modes of the random effects.

With D = σ² L L' and u = L v, a group's mode minimises |y - f(β + L v)|² + |v|², which is (3.16)
of Emdadi Fard (2018) and solves [24] of Huang, Meng and Yang (2013). D may be singular.
"""

from collections.abc import Iterable, Sequence
from functools import partial, reduce
from operator import add, mul, sub
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from simstudy.models.nonlinear.panel import Panel, lower_triangle, symmetric, totals
from simstudy.models.nonlinear.parts import Mean, Population, Series
from simstudy.numerics import linalg
from simstudy.numerics.compile.barrier import unfused

# Changes in the objective, in units of σ².
TOLERANCE = 1e-8
_NEWTON_BELOW = 1.0
_BETTER_BY = 0.02
_FAR_BETTER_BY = 10.0

_RESTART_EVALUATIONS = 10  # from zero, and twice as many from far out

# Standard deviations.
_FAR_OUT = (2.5, 6.0)
IMPLAUSIBLE = 4.0


class Modes(NamedTuple):
    """`cov` is (Z'Z/σ² + D⁻¹)⁻¹ at the mode: the posterior covariance of the linearised model."""

    effects: Float[Array, "groups q"]
    cov: Float[Array, "groups q q"]
    converged: Bool[Array, " groups"]


class Descent(NamedTuple):
    """`sharpness` is |I + L'Z'Z L|."""

    spherical: Float[Array, "q groups"]
    objective: Float[Array, " groups"]
    sharpness: Float[Array, " groups"]
    step: Float[Array, "q groups"]
    converged: Bool[Array, " groups"]


def conditional_modes(
    mean: Mean, series: Series, population: Population, random: tuple[int, ...] | None = None
) -> Modes:
    """Each group's mode at known parameters, by descent from u = 0."""
    panel = Panel.of(mean, series, random or range(len(population.coef)))
    coef, factor, variance = population.coef, relative_factor(population), population[2]
    zero = jnp.zeros((len(factor), panel.y.shape[1]))
    end = descend(panel, coef, factor, variance, zero)
    effects = linalg.matvec(factor[..., None], end.spherical)
    z = [panel.derivative(panel.at(coef, effects), k) for k in panel.random]
    zz = symmetric(totals([z[i] * z[j] for i, j in lower_triangle(len(z))]), len(z))
    cov = variance * posterior_covariance(factor, zz)
    return Modes(effects.T, jnp.moveaxis(cov, -1, 0), end.converged)


def relative_factor(population: Population) -> Float[Array, "q q"]:
    return linalg.semidefinite_cholesky(population.cov / population.residual_variance)


def spherical_curvature(
    factor: Float[Array, "q q"], zz: Float[Array, "q q groups"]
) -> Float[Array, "q q groups"]:
    """I + L'Z'Z L."""
    wide = factor[..., None]
    return linalg.identity_like(zz) + linalg.matmul(linalg.transpose(wide), linalg.matmul(zz, wide))


def posterior_covariance(
    factor: Float[Array, "q q"], zz: Float[Array, "q q groups"]
) -> Float[Array, "q q groups"]:
    """L (I + L'Z'Z L)⁻¹ L', in units of σ²."""
    root = linalg.solve_lower(linalg.cholesky(spherical_curvature(factor, zz)), factor.T[..., None])
    return linalg.matmul(linalg.transpose(root), root)


def misfit(objective: Array, count: Array, variance: Array) -> Float[Array, " groups"]:
    """The objective at a mode is about σ² χ²(n); this is its normal score (Wilson-Hilferty)."""
    spread = 2 / (9 * jnp.maximum(count, 1))
    return (jnp.cbrt(objective / variance * 4.5 * spread) - 1 + spread) / jnp.sqrt(spread)


def restarts(q: int, *, far: ArrayLike) -> Array:
    """How many other starts `explore` tries: zero alone, or far out along each axis too."""
    return jnp.where(far, 2 * q * len(_FAR_OUT) + 1, 1)


def explore(
    panel: Panel,
    known: tuple[Float[Array, " p"], Float[Array, "q q"], Float[Array, ""]],
    start: Float[Array, "q groups"],
    others: ArrayLike,
    tolerance: Array | float,
    evaluations: Array | int,
    among: ArrayLike = True,
) -> tuple[Descent, Bool[Array, " groups"]]:
    """Each group's mode at `known` = (β, L, σ²), and whether another start than `start` found it.

    A mean that is not monotone in a parameter can give a group several modes. The groups `among`
    take the one with the most probability by Laplace's approximation: the highest one may be a
    narrow spike.
    """
    q, variance = len(start), known[2]
    axes = np.vstack([distance * np.eye(q) for distance in _FAR_OUT])
    origins = np.vstack([np.zeros((2, q)), axes, -axes]) * jnp.sqrt(variance)

    def cost(end: Descent) -> Array:
        return end.objective / variance + jnp.log(end.sharpness)

    def try_start(k: Array, carry: tuple[Descent, Array]) -> tuple[Descent, Array]:
        best, moved = carry
        begin = jnp.where(k == 0, start, origins[k][:, None])
        fewest = _RESTART_EVALUATIONS * jnp.minimum(k, 2)
        end = descend(panel, *known, begin, tolerance, jnp.maximum(evaluations, fewest))
        margin = jnp.where(end.converged, _BETTER_BY, _FAR_BETTER_BY)
        better = (k > 0) & among & (cost(end) < cost(best) - margin)
        return jax.tree.map(partial(jnp.where, better | (k == 0)), end, best), moved | better

    no = jnp.zeros(start.shape[1], bool)
    nothing = Descent(start, start[0], start[0], start, no)
    return jax.lax.fori_loop(0, 1 + others, try_start, (nothing, no))


def descend(
    panel: Panel,
    coef: Float[Array, " p"],
    factor: Float[Array, "q q"],
    variance: Float[Array, ""],
    start: Float[Array, "q groups"],
    tolerance: Array | float = TOLERANCE,
    max_evaluations: Array | int = 200,
) -> Descent:
    """Find v by Gauss-Newton steps, and Newton's near the end; halve any step that goes uphill.

    `tolerance` bounds the fall that the last step promises, in units of σ².
    """
    q, pairs = len(factor), lower_triangle(len(factor))

    # Vectors and matrices are lists of their entries here: XLA does not vectorise a stack.
    def turned(vector: Sequence[Array]) -> list[Array]:
        return [_total(factor[i, j] * vector[i] for i in range(j, q)) for j in range(q)]

    def curvature(lower: Sequence[Array]) -> list[list[Array]]:
        entry = dict(zip(pairs, lower, strict=True))
        half = [turned([entry[max(i, j), min(i, j)] for j in range(q)]) for i in range(q)]
        whole = [turned(column) for column in zip(*half, strict=True)]
        return [[*whole[i][:i], whole[i][i] + 1] for i in range(q)]

    def try_step(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        evaluations, state = carry
        trial = [v + step for v, step in zip(state.spherical, state.step, strict=True)]
        effects: Any = [_total(factor[i, j] * trial[j] for j in range(i + 1)) for i in range(q)]
        phi = panel.at(coef, effects)
        r = panel.residual(phi)
        z = [panel.derivative(phi, k) for k in panel.random]
        bend = [panel.derivative(phi, panel.random[i], panel.random[j]) for i, j in pairs]
        zz = [z[i] * z[j] for i, j in pairs]
        rr, *sums = totals([r * r, *(r * c for c in z), *zz, *(r * c for c in bend)])
        zr, zz, rb = sums[:q], sums[q : -len(pairs)], sums[-len(pairs) :]

        objective = rr + _total(v * v for v in trial)
        downhill = list(map(sub, turned(zr), trial))
        gauss, determinant = linalg.solve_entries(curvature(zz), downhill)
        newton, _ = linalg.solve_entries(curvature(list(map(sub, zz, rb))), downhill)
        near = _total(map(mul, newton, downhill)) < _NEWTON_BELOW * variance
        step = [jnp.where(near, a, b) for a, b in zip(newton, gauss, strict=True)]
        fall = _total(map(mul, step, downhill))

        # Rounding alone can make the last tiny steps look uphill.
        level = state.objective * (1 + 1e-12) + TOLERANCE * variance
        better = unfused((objective <= level) & jnp.isfinite(fall))
        done = fall <= tolerance * variance + 1e-13 * objective
        new: Any = trial, objective, determinant, step, done
        shorter = state._replace(step=[step / 2 for step in state.step])
        return evaluations + 1, jax.tree.map(partial(jnp.where, better), Descent(*new), shorter)

    # If the mean is not finite at `start`, halving this first step leads back to v = 0.
    unknown = jnp.full(start.shape[1], jnp.finfo(float).max / 2)
    first: Any = [jnp.zeros_like(unknown)] * q, unknown, unknown, list(start), unknown < 0
    _, end = jax.lax.while_loop(
        lambda carry: (carry[0] < max_evaluations) & ~carry[1].converged.all(),
        try_step,
        (jnp.array(0), Descent(*first)),
    )
    spherical, step = jnp.stack(end.spherical), jnp.stack(end.step)
    return end._replace(spherical=spherical + jnp.where(end.converged, step, 0), step=step)


def _total(terms: Iterable[Array]) -> Array:
    return reduce(add, terms)
