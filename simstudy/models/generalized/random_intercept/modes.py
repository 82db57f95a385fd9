"""The conditional modes of the cluster effects, which every fitter starts from.

Data sets are on the last axis. Nothing divides by sigma^2, so sigma = 0 is an ordinary point.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from simstudy.families.pooled import Derivatives
from simstudy.models.generalized.random_intercept.arrays import Arrays, Theta
from simstudy.numerics.special import log

Rows = Float[Array, "rows lanes"]
Clusters = Float[Array, "m lanes"]
Lanes = Float[Array, " lanes"]

_MAX_STEPS = 200
_LAST_STEP = 2e-3  # Halley's method leaves about a twelfth of its cube


class Objective(NamedTuple):
    """A log-likelihood without its constants, and its derivatives in theta."""

    value: Lanes
    gradient: Float[Array, "parameters lanes"]
    hessian: Float[Array, "parameters parameters lanes"]


class AtMode(NamedTuple):
    """log f(y, s) expanded about the mode s. `sums` adds up `rows` within each cluster."""

    effect: Clusters
    eta: Rows
    rows: Derivatives
    sums: Derivatives
    shrinkage: Clusters  # the conditional variance (2.6) over sigma^2
    score: Clusters  # effect / sigma^2


def empirical_link(model: Arrays, total: Array, size: Array) -> Array:
    """The link of a mean, with half a count added to keep it finite."""
    return log((total + 0.5) / (size - total + 0.5 if model.family.bounded else size))


def find_modes(
    model: Arrays, fixed: Rows, total: Rows, variance: Array, dispersion: Array
) -> Clusters:
    """Maximise log f(y, s) over each s_i, given the fixed part of the linear predictor.

    In every family the third derivative is at most the second in size. A Newton step d shortened
    to d / (1 + |d| / 2) therefore never overshoots (Bach, 2010). Near the mode, Halley's step.
    """
    size = model.sizes
    cluster_size = model.by_cluster(size)
    at_least_one = jnp.maximum(cluster_size, 1)
    alone = empirical_link(model, model.by_cluster(total), at_least_one)
    signal = variance * cluster_size * model.family.weight(alone, dispersion)
    start = (alone - model.by_cluster(size * fixed) / at_least_one) * signal / (1 + signal)

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        effect, far, count = state
        rows = model.family.derivatives(fixed + model.to_rows(effect), total, size, dispersion)
        first, second, third = map(model.by_cluster, rows)
        shrinkage = 1 / (1 - variance * second)
        newton = (variance * first - effect) * shrinkage
        bend = jnp.where(jnp.abs(newton) < 0.8, -newton * variance * third * shrinkage, abs(newton))
        # A mode that has converged stays put, so that it does not depend on the other lanes.
        step = jnp.where(far, newton, 0) / (1 + bend / 2)
        # Were the step itself kept, XLA would compute it in place, and then not vectorise.
        return effect + step, jnp.abs(step) > _LAST_STEP, count + 1

    def moving(state: tuple[Array, Array, Array]) -> Array:
        return state[1].any() & (state[2] < _MAX_STEPS)

    return lax.while_loop(moving, improve, (start, jnp.ones(start.shape, bool), jnp.asarray(0)))[0]


def expand(
    model: Arrays, fixed: Rows, total: Rows, variance: Array, dispersion: Array, effect: Clusters
) -> AtMode:
    eta = fixed + model.to_rows(effect)
    rows = model.family.derivatives(eta, total, model.sizes, dispersion)
    sums = Derivatives(*map(model.by_cluster, rows))
    shrinkage = 1 / (1 - variance * sums.second)
    return AtMode(
        effect, eta, rows, sums, shrinkage, (sums.first - sums.second * effect) * shrinkage
    )


def at_mode(model: Arrays, total: Rows, theta: Theta) -> AtMode:
    problem = (model, model.predictor(theta.beta), total, theta.variance, theta.dispersion)
    return expand(*problem, find_modes(*problem))


def differentiate(
    equations: Callable[[Theta, AtMode], Array], model: Arrays, total: Rows, vector: Array
) -> tuple[AtMode, Array, Array]:
    """Evaluate `equations` at the modes, with their Jacobian in theta as the modes move along."""
    found = at_mode(model, total, Theta.unpack(vector, model.p)).effect

    def evaluate(vector: Array) -> tuple[Array, AtMode]:
        theta = Theta.unpack(vector, model.p)
        problem = (model, model.predictor(theta.beta), total, theta.variance, theta.dispersion)
        # One more Newton step has the derivative of the mode itself.
        near = expand(*problem, found)
        step = (theta.variance * near.sums.first - found) * lax.stop_gradient(near.shrinkage)
        mode = expand(*problem, found + step)
        return equations(theta, mode), mode

    def along(direction: Array) -> tuple[Array, Array, AtMode]:
        tangent = jnp.broadcast_to(direction[:, None], vector.shape)
        return jax.jvp(evaluate, (vector,), (tangent,), has_aux=True)

    values, jacobian, mode = jax.vmap(along, out_axes=(None, 1, None))(jnp.eye(len(vector)))
    return mode, values, jacobian


def x_transposed_times(model: Arrays, values: Rows) -> Float[Array, "p lanes"]:
    return (model.x * values).sum(0, keepdims=True) if model.p == 1 else model.x.T @ values
