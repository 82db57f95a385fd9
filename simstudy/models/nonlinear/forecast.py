"""Forecasts for a group from its own measurements (Huang, Meng and Yang 2013, Table 5).

    FO:    ŷ₀ = f(x₀, b, 0) + Z₀ û + c'Ψ⁻¹ ê        FOCE:    ŷ₀ = f(x₀, b, û) + c'Ψ⁻¹ ê

Past errors have covariance σ² Ψ, and σ² c with the future one. The report gives no intervals.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from simstudy.models.nonlinear import modes
from simstudy.models.nonlinear.calibration import calibrate, cross_products, whitened
from simstudy.models.nonlinear.parts import (
    Covariates,
    Mean,
    Population,
    Series,
    group_parameters,
    linearize,
)
from simstudy.numerics import linalg


class Past(NamedTuple):
    """`whitening` is W, with W'W = Ψ⁻¹: None for the identity, or only the diagonal."""

    series: Series
    whitening: Float[Array, "groups n"] | Float[Array, "groups n n"] | None = None


class Future(NamedTuple):
    """The rows to forecast.

    fresh: the variance, over σ², of the part of the error that the past does not tell. With zero,
        and no `link`, the forecast is of the group's curve.
    link: W c.
    """

    x: Covariates
    group: Int[Array, " rows"]
    fresh: Float[Array, " rows"]
    link: Float[Array, "rows n"] | None = None


class Forecast(NamedTuple):
    """`variance` is that of the forecast's error, and `from_coef` its part from estimating β."""

    estimate: Float[Array, " rows"]
    variance: Float[Array, " rows"]
    from_coef: Float[Array, " rows"]
    effects: Float[Array, "groups q"]
    effects_cov: Float[Array, "groups q q"]
    converged: Bool[Array, " groups"]


def forecast(
    mean: Mean,
    random: tuple[int, ...],
    conditional: bool,
    population: Population,
    coef_cov: Float[Array, "p p"],
    past: Past,
    future: Future,
) -> Forecast:
    """The forecast, with its error variance in the model linearised as the method does it:

    σ² (z'P z + fresh) + d' Cov(β̂) d,    P = (Z'Ψ⁻¹Z + σ² D⁻¹)⁻¹,
    z = Z₀' - Z'Ψ⁻¹c,                    d = X₀' - X'Ψ⁻¹c - X'Ψ⁻¹Z P z.
    """
    coef, group = population.coef, future.group
    panel = whitened(mean, past.series, random, past.whitening)
    found = calibrate(panel, population, conditional)
    phi = panel.at(coef, found.expansion)
    x = [panel.derivative(phi, k) for k in range(len(coef))]
    z = [x[k] for k in random]
    xz = cross_products(x, z)
    zz = jnp.stack([xz[k] for k in random])
    posterior = modes.posterior_covariance(modes.relative_factor(population), zz)

    value, x0 = linearize(mean, group_parameters(coef, found.expansion[:, group], random), future.x)
    if future.link is not None:
        value += (future.link.T * panel.residual(phi)[:, group]).sum(0)
        x0 -= (future.link.T * jnp.stack(x)[..., group]).sum(1)
    z0 = jnp.stack([x0[k] for k in random])
    spread = linalg.matvec(posterior[..., group], z0)
    d = x0 - linalg.matvec(xz[..., group], spread)
    from_coef = linalg.dot(d, linalg.matvec(coef_cov[..., None], d))
    variance = population.residual_variance
    return Forecast(
        value + linalg.dot(z0, (found.effects - found.expansion)[:, group]),
        variance * (linalg.dot(z0, spread) + future.fresh) + from_coef,
        from_coef,
        found.effects.T,
        variance * jnp.moveaxis(posterior, -1, 0),
        found.converged,
    )
