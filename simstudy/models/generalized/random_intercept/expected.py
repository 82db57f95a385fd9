"""The expectations in the best predictor's MSE (Yang, 2013, equation 3.13), at given theta.

They are exact sums over the cluster totals where those carry the posterior: with one row a
cluster, and for any Poisson design. Otherwise, or on request, they come from Algorithm 2.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from simstudy.families.links import capped_exp
from simstudy.models.generalized.random_intercept.arrays import Arrays, Theta
from simstudy.models.generalized.random_intercept.count_terms import tally, with_count_terms
from simstudy.models.generalized.random_intercept.modes import Objective
from simstudy.models.generalized.random_intercept.pooling import pool_poisson
from simstudy.models.generalized.random_intercept.quadrature import integrate
from simstudy.models.generalized.random_intercept.simulate import draw_counts
from simstudy.models.generalized.random_intercept.totals import nodes_for, total_distribution
from simstudy.numerics.bulk_random import as_keys
from simstudy.numerics.lanes import (
    cross_product,
    from_lanes,
    guarded_inverse,
    map_lanes,
    to_lanes,
    width_for,
)
from simstudy.numerics.quadrature import gauss_hermite
from simstudy.numerics.special import log1p_ratio_derivatives

DEFAULT_DRAWS = 1000


class Expected(NamedTuple):
    """Means over data drawn at theta, with d_i = dE(s_i | y) / dtheta."""

    variance: Float[Array, "sets m"]  # E Var(s_i | y)
    slope: Float[Array, "sets m parameters"]  # E d_i
    scatter: Float[Array, "sets m"]  # tr[Cov(d_i) B]
    covariance: Float[Array, "sets parameters parameters"]  # B, the inverse Fisher information


def has_exact_sums(model: Arrays) -> bool:
    return model.one_row_each or model.family.multiplicative


def exact_sums(model: Arrays, copies: Float[Array, " m"], theta: Theta) -> Expected:
    """The design has `copies` of each of the model's clusters."""
    kernel = partial(_exact, model, copies[:, None])
    return map_lanes(kernel, theta, numbers_each=nodes_for(model) * model.m)


def by_simulation(keys: Array, model: Arrays, theta: Theta, draws: int) -> Expected:
    """Algorithm 2, with K = draws."""
    return lax.map(lambda one: _algorithm_2(model, draws, *one), (as_keys(keys), theta))


def _exact(model: Arrays, copies: Array, theta: Theta) -> Expected:
    family, p = model.family, model.p
    eta, size, x = model.predictor(theta.beta), jnp.maximum(model.sizes, 1), model.x[..., None]
    information = jnp.zeros((model.n_parameters, model.n_parameters, len(theta.variance)))
    if not model.one_row_each:
        cluster = pool_poisson(model, eta)
        within = cluster.information(jnp.exp(cluster.log_mean + theta.variance / 2))
        information = information.at[:p, :p].set(within)
        eta, size, x = cluster.log_mean * model.present, jnp.ones((model.m, 1)), cluster.centre
    _, probability, given = total_distribution(family, eta, size, *theta[1:], nodes_for(model))

    def in_theta(local: Array) -> Array:
        return jnp.concatenate([x * local[..., :1, :], local[..., 1:, :]], axis=-2)

    score = (in_theta(given.score) * jnp.sqrt(copies * probability)[:, :, None]).reshape(
        -1, *information.shape[1:]
    )
    information += cross_product(score, score)
    if family.dispersed:
        information = information.at[-1, -1].add(_information_within(eta, size, copies, theta))
    covariance = guarded_inverse(information)
    slope = in_theta(given.slope)
    mean_slope = (probability[:, :, None] * slope).sum(0)
    scatter = (probability * _quadratic_form(slope - mean_slope, covariance)).sum(0)
    return Expected((probability * given.variance).sum(0), mean_slope, scatter, covariance)


def _quadratic_form(vectors: Array, matrix: Array) -> Array:
    """v' M v for vectors [..., parameters, lanes]."""
    if len(matrix) > 3:
        return (jnp.einsum("...il,ijl->...jl", vectors, matrix) * vectors).sum(-2)
    pairs = np.ndindex(matrix.shape[:2])
    return jnp.asarray(
        sum(vectors[..., i, :] * matrix[i, j] * vectors[..., j, :] for i, j in pairs)
    )


def _information_within(eta: Array, size: Array, copies: Array, theta: Theta) -> Array:
    """What the observations say about 1 / kappa beyond their total, given the effect."""
    z, weight = gauss_hermite(9)
    mean = capped_exp(eta + jnp.sqrt(theta.variance) * z[:, None, None])
    single = _dispersion_information(mean, theta.dispersion)
    pooled = _dispersion_information(size * mean, theta.dispersion / size)
    return (weight[:, None, None] * copies * (size * single - pooled / size**2)).sum((0, 1))


def _dispersion_information(mean: Array, a: Array) -> Array:
    """Fisher's information on a = 1 / kappa in one negative binomial count.

    With r = mean / (1 + a mean) and t = (1 - exp(-a x)) / a, it is the integral over x > 0 of
    r^2 exp(-x) t Q(a^2 r t), where Q(u) = [-log(1 - u) - u] / u^2: Fisher's series, summed.
    """
    step = 0.8
    x = np.exp(np.arange(-6.0, 3.0, step)).reshape(-1, *[1] * mean.ndim)
    a = a + 1e-100
    t = -jnp.expm1(-a * x) / a
    r = mean / (1 + a * mean)
    u = jnp.minimum(a * a * r * t, 1 - 1e-12)
    ratio, slope, _ = log1p_ratio_derivatives(-u)
    return r**2 * (step * x * np.exp(-x) * t * (ratio + (1 - u) * slope)).sum(0)


def _algorithm_2(model: Arrays, draws: int, key: Array, theta: Theta) -> Expected:
    """Average Var(s | y), d d' and the observed information over data sets drawn at theta."""
    width = width_for(draws, len(model.size))
    repeated = jax.tree.map(lambda part: jnp.broadcast_to(part, (width, *part.shape)), theta)

    def sums(group: Array) -> tuple[Array, ...]:
        number = group * width + jnp.arange(width)
        keys = jax.vmap(partial(jax.random.fold_in, key))(number)
        counts = to_lanes(draw_counts(keys, model, repeated))
        given = integrate(model, counts.total, to_lanes(repeated))
        observed = Objective(given.loglik.sum(0), given.score.sum(0), given.hessian)
        hessian = with_count_terms(observed, tally(counts.y), repeated.dispersion).hessian
        parts = (
            given.variance,
            given.slope,
            given.slope[:, None] * given.slope[:, :, None],
            -hessian,
        )
        return tuple(part @ ((number < draws) / draws) for part in parts)

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(sums, jnp.asarray(0)))
    variance, slope, squares, information = lax.fori_loop(
        0, -(-draws // width), lambda group, kept: jax.tree.map(jnp.add, kept, sums(group)), zeros
    )
    covariance = from_lanes(guarded_inverse(information[..., None]))[0]
    scatter = ((squares - slope[:, None] * slope[:, :, None]) * covariance).sum((1, 2))
    return Expected(variance, slope, scatter, covariance)
