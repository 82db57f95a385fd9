"""Pseudo-likelihood (Wolfinger and O'Connell, 1993; Yang, 2013, section 2.1).

The method alternates between forming the pseudo-data v = eta + g'(mu) (y - mu) and fitting the
linear mixed model v ~ N(X beta, V), V = W^-1 + sigma^2 Z Z', by maximum likelihood with no further
scale parameter. W^-1 = g'(mu)^2 Var(y | s), so it holds 1 / kappa as an additive term. Where the
alternation comes to rest, the effects are the conditional modes and the linear model's scores
vanish. Those equations are solved here directly, by Newton's method.

Yang's (2.2) as printed is the profile likelihood of Var(v) = phi V, with phi = r' V^-1 r / N. It
changes only the score of sigma^2.
"""

from typing import NamedTuple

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
from simstudy.numerics.lanes import cross_product, guarded_inverse


class Spread(NamedTuple):
    """What phi needs beyond the totals. `scatter` is Σ y² / trials - total² / size in each row."""

    scatter: Array
    observations: Array


def equations(
    model: Arrays, total: Rows, scatter: Rows | None, spread: Spread | None, vector: Array
) -> Objective:
    """The scores, with a value of zero. `scatter` is the sum of squares of y within each row.

    With `spread`, phi is profiled out. That is for families with no dispersion of their own.
    """
    family, size = model.family, model.sizes

    def scores(theta: Theta, mode: AtMode) -> Array:
        weight = family.weight(mode.eta, theta.dispersion)
        information = model.by_cluster(size * weight)
        shrinkage = 1 / (1 + theta.variance * information)
        phi: Array | float = 1.0
        if spread is not None:
            pearson = (spread.scatter + mode.rows.first**2 / jnp.maximum(size, 1)) / weight
            phi = (pearson.sum(0) + (mode.score * mode.effect).sum(0)) / spread.observations
        parts = [
            x_transposed_times(model, mode.rows.first),
            (mode.score**2 / phi - information * shrinkage).sum(0, keepdims=True) / 2,
        ]
        if scatter is not None:
            rest = family.shares(mode.eta, theta.dispersion)[2]
            squares = scatter * rest**2 + mode.rows.first**2 / jnp.maximum(size, 1)
            trace = size * weight * (1 - weight * model.to_rows(theta.variance * shrinkage))
            parts.append((squares - trace).sum(0, keepdims=True) / 2)
        return jnp.concatenate(parts)

    _, values, jacobian = differentiate(scores, model, total, vector)
    return Objective(jnp.zeros_like(values[0]), values, jacobian)


def mixed_model_solution(model: Arrays, total: Rows, theta: Theta) -> tuple[Effects, Array]:
    """The inverse of H1 in (2.3), in blocks: the effects, and (X' V^-1 X)^-1 for beta."""
    mode = at_mode(model, total, theta)
    weight = model.sizes * model.family.weight(mode.eta, theta.dispersion)
    x = model.x[..., None]
    information = model.by_cluster(weight)
    shrinkage = 1 / (1 + theta.variance * information)
    centre = model.by_cluster(x * weight[:, None]) / (information[:, None] + 1e-300)
    within = x - model.to_rows(centre)
    precision = cross_product(within * weight[:, None], within)
    precision += cross_product(centre * (information * shrinkage)[:, None], centre)
    variance = theta.variance * shrinkage
    slope = -(variance * information)[:, None] * centre
    return Effects(mode.effect, variance, slope), guarded_inverse(precision)
