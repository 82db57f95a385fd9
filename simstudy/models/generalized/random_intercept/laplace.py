"""The Laplace approximation, and the conditional MSE of Booth and Hobert (1998).

    log f(y_i) = l_i(s) - s^2 / (2 sigma^2) - log(1 - sigma^2 l_i''(s)) / 2    at the mode s,

where l_i is the cluster's log-likelihood given its effect. See Yang (2013), section 2.2.
"""

import jax.numpy as jnp
from jax import Array

from simstudy.models.generalized.random_intercept.arrays import Arrays, Effects, Theta
from simstudy.models.generalized.random_intercept.modes import (
    AtMode,
    Objective,
    Rows,
    at_mode,
    differentiate,
    x_transposed_times,
)
from simstudy.numerics.special import log


def objective(model: Arrays, total: Rows, vector: Array) -> Objective:
    family, size = model.family, model.sizes

    def gradient(theta: Theta, mode: AtMode) -> Array:
        rows, sums = mode.rows, mode.sums
        half_variance = theta.variance * mode.shrinkage / 2
        # The log-determinant changes with theta directly, and through the mode.
        through_mode = 2 * half_variance**2 * sums.third

        def by_row(own: Array, first: Array, second: Array) -> Array:
            return own + model.to_rows(through_mode) * first + model.to_rows(half_variance) * second

        curvature = sums.second + theta.variance * sums.third * mode.score * mode.shrinkage
        parts = [
            x_transposed_times(model, by_row(*rows)),
            (mode.score**2 + curvature * mode.shrinkage).sum(0, keepdims=True) / 2,
        ]
        if family.dispersed:
            rate, _, rest = family.shares(mode.eta, theta.dispersion)
            own, _ = family.dispersion_derivatives(
                family.link.inverse(mode.eta), total, size, theta.dispersion
            )
            change = by_row(own, -rate * rows.first, -rate * (total * rest + 2 * rows.second))
            parts.append(change.sum(0, keepdims=True))
        return jnp.concatenate(parts)

    mode, slope, hessian = differentiate(gradient, model, total, vector)
    kernel = family.log_kernel(mode.eta, total, size, Theta.unpack(vector, model.p).dispersion)
    value = kernel.sum(0) + (log(mode.shrinkage) - mode.effect * mode.score).sum(0) / 2
    return Objective(value, slope, hessian)


def conditional_modes(model: Arrays, total: Rows, theta: Theta) -> Effects:
    """The modes, their variances (2.6), and their derivatives for (2.7)."""
    mode = at_mode(model, total, theta)
    variance = theta.variance * mode.shrinkage
    slopes = [
        variance[:, None] * model.by_cluster(model.x[..., None] * mode.rows.second[:, None]),
        (mode.score * mode.shrinkage)[:, None],
    ]
    if model.family.dispersed:
        rate = model.family.weight(mode.eta, theta.dispersion)
        slopes.append(-(variance * model.by_cluster(rate * mode.rows.first))[:, None])
    return Effects(mode.effect, variance, jnp.concatenate(slopes, axis=1))
