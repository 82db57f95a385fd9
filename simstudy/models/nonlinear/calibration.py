"""A group's random effects from its own measurements (Huang, Meng and Yang 2013, section 3)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from simstudy.models.nonlinear import modes
from simstudy.models.nonlinear.panel import Panel, totals
from simstudy.models.nonlinear.parts import Mean, Population, Series
from simstudy.numerics import linalg

_MAX_STEPS = 60
_SETTLED = 1e-3  # standard deviations; Newton's method then finishes
_MAX_EVALUATIONS = 200
_ABSURD = 8.0  # standard deviations of the misfit


class Calibration(NamedTuple):
    """`expansion` is u*: zero under FO, and the effects themselves under FOCE."""

    effects: Float[Array, "q groups"]
    expansion: Float[Array, "q groups"]
    converged: Bool[Array, " groups"]


def whitened(
    mean: Mean,
    series: Series,
    random: tuple[int, ...],
    whitening: Float[Array, "groups n"] | Float[Array, "groups n n"] | None,
) -> Panel:
    """The model times W, where W'W = σ² R⁻¹, so that its errors are independent and equal.

    A diagonal W is given by its diagonal.
    """
    panel = Panel.of(mean, series, random)
    if whitening is None:
        return panel

    def times(weights: Array, values: Array) -> Array:
        return weights * values if weights.ndim == 2 else (weights * values).sum(1)

    def white_mean(phi: Any, x: Any) -> Array:
        return times(x[1], mean(phi, x[0]))

    weights = jnp.moveaxis(whitening, 0, -1)
    y = times(weights, jnp.where(panel.observed, panel.y, 0))
    return panel._replace(mean=white_mean, x=(panel.x, weights), y=y)


def cross_products(left: list[Array], right: list[Array]) -> Float[Array, "left right groups"]:
    sums = totals([a * b for a in left for b in right])
    return jnp.stack(sums).reshape(len(left), len(right), -1)


def step(
    panel: Panel, population: Population, spherical: Float[Array, "q groups"]
) -> Float[Array, "q groups"]:
    """û = D Z'(Z D Z' + R)⁻¹ [y - f(b, u) + Z u], equation [24], in terms of v = L⁻¹ u."""
    factor = modes.relative_factor(population)
    effects = linalg.matvec(factor[..., None], spherical)
    phi = panel.at(population.coef, effects)
    z = [panel.derivative(phi, k) for k in panel.random]
    sums = cross_products(z, [*z, panel.residual(phi)])
    zz, zr = sums[:, :-1], sums[:, -1]
    right = linalg.matvec(factor.T[..., None], zr + linalg.matvec(zz, effects))
    return linalg.solve(modes.spherical_curvature(factor, zz), right)


def calibrate(panel: Panel, population: Population, conditional: bool) -> Calibration:
    """FO takes one step from zero, [16]. FOCE repeats it until it settles, [25] to [32].

    Where that iteration cycles, or ends at an absurd fit, damped steps from several starts look
    for the best solution of the same equation.
    """
    factor, variance = modes.relative_factor(population), population.residual_variance
    zero = jnp.zeros((len(factor), panel.y.shape[1]))
    if not conditional:
        effects = linalg.matvec(factor[..., None], step(panel, population, zero))
        return Calibration(effects, zero, jnp.isfinite(effects).all(0))

    def iterate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        steps, old, settled = carry
        new = step(panel, population, old)
        small = (jnp.abs(new - old) < _SETTLED * jnp.sqrt(variance)).all(0)
        return steps + 1, jnp.where(settled, old, new), settled | small

    _, start, settled = jax.lax.while_loop(
        lambda carry: (carry[0] < _MAX_STEPS) & ~carry[2].all(),
        iterate,
        (jnp.array(0), zero, zero[0] > 0),
    )
    # Starting again from zero leaves no trace of where a cycle was cut off.
    start = jnp.where(settled, start, 0)
    r = panel.residual(panel.at(population.coef, linalg.matvec(factor[..., None], start)))
    misfit = modes.misfit((r * r).sum(0) + (start**2).sum(0), panel.observed.sum(0), variance)
    trusted = settled & (misfit < _ABSURD)
    others = modes.restarts(len(factor), far=True) * ~trusted.all()
    known = population.coef, factor, variance
    end, _ = modes.explore(panel, known, start, others, 1e-12, _MAX_EVALUATIONS, ~trusted)
    effects = linalg.matvec(factor[..., None], end.spherical)
    return Calibration(effects, effects, end.converged)
