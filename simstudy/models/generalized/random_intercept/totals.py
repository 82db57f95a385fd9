"""The distribution of a cluster's total, over the effect as well as the observations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import Float

from simstudy.families.pooled import PooledFamily
from simstudy.models.generalized.random_intercept.arrays import Arrays, Theta
from simstudy.models.generalized.random_intercept.quadrature import Integral, integrate_from
from simstudy.numerics.compile.barrier import unfused
from simstudy.numerics.lanes import map_lanes
from simstudy.numerics.quadrature import integer_rule
from simstudy.numerics.special import log, log_rising, log_rising_derivatives

ByNode = Float[Array, "nodes clusters lanes"]

_TAIL = 4.6  # standard deviations covered, of the effect and then again of the total
_LARGEST_TOTAL = 1e13  # beyond it, rounding swamps a log-probability
_NODES, _NODES_FOR_QUANTILES = 32, 128


class Totals(NamedTuple):
    """Sum `probability * f(value)` over the first axis for the mean of a smooth f.

    `given` holds the posterior at each value, with derivatives in (eta, sigma^2[, 1 / kappa]).
    Its score is that of the total's own distribution.
    """

    value: ByNode
    probability: ByNode
    given: Integral


def nodes_for(model: Arrays) -> int:
    return min(_NODES, model.largest_size + 1) if model.family.bounded else _NODES


def total_distribution(
    family: PooledFamily,
    eta: Float[Array, "clusters lanes"],
    size: Float[Array, "clusters #lanes"],
    variance: Float[Array, " lanes"],
    dispersion: Float[Array, " lanes"],
    nodes: int,
) -> Totals:
    """For `size` observations with the linear predictor eta + s, where s ~ N(0, variance).

    The sum is exact where the likely totals are no more than `nodes`; see `integer_rule`.
    """
    low, high = _likely_range(family, eta, size, variance, dispersion)
    value, weight = unfused(integer_rule(low, high, nodes, size if family.bounded else None))

    def as_rows(array: Array) -> Array:
        return jnp.broadcast_to(array, (nodes, *array.shape[-2:])).reshape(-1, array.shape[-1])

    m = nodes * len(eta)
    index = jnp.arange(m)
    model = Arrays(
        jnp.ones((m, 1)), jnp.zeros(m), as_rows(size), index, index, family, m, 0, False, 1
    )
    theta = Theta(jnp.zeros(()), variance, dispersion)
    fixed, total = unfused((as_rows(eta), as_rows(value)))
    integral, _ = integrate_from(model, fixed, total, theta)
    given = Integral._make([*integral[:-1], None])
    given = jax.tree.map(lambda array: array.reshape(nodes, len(eta), *array.shape[1:]), given)

    log_mass = given.loglik - unfused(log_rising(value, 1.0))
    log_mass += -log_rising(size - value, 1.0) if family.bounded else value * log(size)
    if family.dispersed:
        rising, slope, _ = log_rising_derivatives(value, dispersion / size)
        log_mass += rising
        given = given._replace(score=given.score.at[:, :, -1].add(slope / size))
    mass = weight * jnp.exp(log_mass - log_mass.max(0))
    return Totals(value, mass / mass.sum(0), given)


def _likely_range(
    family: PooledFamily, eta: Array, size: Array, variance: Array, dispersion: Array
) -> tuple[Array, Array]:
    reach = _TAIL * jnp.sqrt(variance)
    low, high = size * family.link.inverse(eta - reach), size * family.link.inverse(eta + reach)
    if family.dispersed:
        # The gamma mixing variable's quantiles, after Wilson and Hilferty.
        ninth = dispersion / size / 9
        low *= jnp.maximum(1 - ninth - _TAIL * jnp.sqrt(ninth), 0) ** 3
        high *= (1 + _TAIL * jnp.sqrt(ninth)) ** 3

    def noise(mean: Array) -> Array:
        variance = mean * (1 - mean / size) if family.bounded else mean
        return _TAIL * jnp.sqrt(jnp.maximum(variance, 0)) + 5  # rounding can make it negative

    high = jnp.minimum(jnp.ceil(high + noise(high)), size if family.bounded else _LARGEST_TOTAL)
    return jnp.clip(jnp.floor(low - noise(low)), 0, high), high


def count_limits(
    family: PooledFamily,
    lower: Array,
    upper: Array,
    trials: Array,
    dispersion: Array,
    level: Array | float,
) -> Float[Array, "counts 2"]:
    """Limits for a future count, from limits for its linear predictor w at the same level.

    They are the equal-tailed quantiles of the count when w is normal with those limits. Counts
    are discrete, so they hold more than `level` of that distribution.
    """
    tail = (1 - level) / 2

    def quantiles(lower: Array, upper: Array, trials: Array, dispersion: Array) -> Array:
        variance = ((upper - lower) / (2 * ndtri(tail))) ** 2
        value, probability, _ = total_distribution(
            family,
            (lower + upper)[None] / 2,
            trials[None],
            variance,
            dispersion,
            _NODES_FOR_QUANTILES,
        )
        value, cumulative = value[:, 0], probability[:, 0].cumsum(0)
        # A node stands for the integers up to half way to the next.
        ends = (
            value + jnp.append(jnp.maximum(value[1:], value[:-1] + 1), value[-1:] + 1, 0) - 1
        ) / 2
        ends, cumulative = jnp.vstack([value[0] - 1, ends]), jnp.vstack([0 * lower, cumulative])
        invert = jax.vmap(jnp.interp, in_axes=(None, 1, 1), out_axes=1)
        return jnp.ceil(invert(jnp.array([tail, 1 - tail]), cumulative, ends) - 1e-6) + 0.0

    return map_lanes(quantiles, lower, upper, trials, dispersion, numbers_each=_NODES_FOR_QUANTILES)
