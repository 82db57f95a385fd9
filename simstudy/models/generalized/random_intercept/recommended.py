"""`recommended`: the posterior interval under the weak prior, by nested quadrature.

From the outside in:

1. log sigma, by the trapezoid rule on nodes that thin out away from its mode.
2. Given sigma, beta and log kappa, by Gauss-Hermite rules along each principal axis of their
   posterior. The axes' contributions are added, so the cost is linear in their number.
3. Given all parameters, each cluster's effect, by adaptive Gauss-Hermite quadrature.

Steps 2 and 3 give a target's first three cumulants at each sigma. The interval's limits are
quantiles of the mixture, over sigma, of distributions with those cumulants.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from simstudy.models.generalized.random_intercept.arrays import Arrays, Counts, Targets
from simstudy.models.generalized.random_intercept.posterior import Effects, Peak, Point, Posterior
from simstudy.numerics.cumulants import Cumulants, mixture_quantiles, pooled
from simstudy.numerics.quadrature import gauss_hermite

NOT_CONVERGED = "the quadrature over the posterior did not converge"

# With several coefficients, adding up the axes errs by more than five nodes do.
_AXIS_NODES, _AXIS_NODES_WITH_COVARIATES = 7, 5
# Nodes for log sigma lie 0.9 sd apart at the mode and reach 9.6 sd, but never as far as this.
_SIGMA_STEPS = 0.33 * np.arange(-6, 7)
_SIGMA_SPREAD = 2.7
_FARTHEST_LOG_SIGMA = 4.5
_MOST_AT_ONCE = 100_000  # observations and targets, times the nodes on all axes
_NEGLIGIBLE_MASS = 0.005
_NEGLIGIBLE_SLICE = 1e-4  # of the slice at the mode, by Laplace's approximation


class Recommended(NamedTuple):
    """Posterior medians, limits and standard deviations, and the posterior mean of 1 / kappa."""

    estimate: Float[Array, "*sets targets"]
    lower: Float[Array, "*sets targets"]
    upper: Float[Array, "*sets targets"]
    se: Float[Array, "*sets targets"]
    dispersion: Float[Array, "*sets"]
    converged: Bool[Array, "*sets"]


class _Slice(NamedTuple):
    """The posterior at one sigma."""

    log_mass: Float[Array, ""]
    targets: Cumulants
    dispersion: Float[Array, ""]
    found: Bool[Array, ""]


def recommended(
    model: Arrays,
    counts: Counts,
    count: ArrayLike,
    targets: Targets,
    level: ArrayLike,
    below: Array | None = None,
) -> Recommended:
    """Intervals on the link scale, for the first `count` data sets on the first axis.

    `below` is the probability under each lower limit, if the tails are not equal.
    """
    lower = jnp.full(len(targets.offset), (1 - level) / 2) if below is None else below
    wanted = jnp.stack([jnp.full(len(lower), 0.5), lower, lower + level])

    def next_set(index: Array, found: Recommended) -> Recommended:
        one = _of_one_set(model, jax.tree.map(lambda part: part[index], counts), targets, wanted)
        return jax.tree.map(lambda kept, new: kept.at[index].set(new), found, one)

    sets = len(counts.total)
    nowhere = jnp.zeros((sets, len(targets.offset)))
    start = Recommended(nowhere, nowhere, nowhere, nowhere, jnp.zeros(sets), jnp.zeros(sets, bool))
    return jax.lax.fori_loop(0, count, next_set, start)


def _of_one_set(
    model: Arrays, counts: Counts, targets: Targets, probabilities: Array
) -> Recommended:
    posterior = Posterior(model, counts)
    slices = _over_sigma(posterior, targets)
    weights = jax.nn.softmax(slices.log_mass)
    median, lower, upper = mixture_quantiles(weights, slices.targets, probabilities)
    se = jnp.sqrt(pooled(weights[:, None], slices.targets).variance)
    dispersion = weights @ slices.dispersion if model.family.dispersed else jnp.zeros(())
    doubtful = weights @ ~slices.found + _mass_beyond(weights) + _mass_beyond(weights[::-1])
    return Recommended(median, lower, upper, se, dispersion, doubtful < _NEGLIGIBLE_MASS)


def _mass_beyond(weights: Array) -> Array:
    """Past the last node, if the weights go on falling as the last two do."""
    return weights[-1] ** 2 / jnp.maximum(weights[-2] - weights[-1], weights[-1] / 100 + 1e-300)


def _over_sigma(posterior: Posterior, targets: Targets) -> _Slice:
    """The slices at the nodes for log sigma, with the nodes' spacing in their mass.

    A first turn of the loop only finds sigma's mode, so that the search is compiled once.
    """
    zero, nowhere = jnp.zeros(()), jnp.zeros(len(targets.offset))
    nothing = _Slice(zero - jnp.inf, Cumulants(nowhere, nowhere, nowhere), zero, jnp.asarray(False))

    def turn(state: tuple, node: tuple) -> tuple[tuple, _Slice]:
        (point, mode, sd, top), (first, step) = state, node
        fraction = jnp.tanh(_SIGMA_SPREAD * jnp.sinh(step) * sd / _FARTHEST_LOG_SIGMA)
        log_spacing = jnp.log((1 - fraction**2) * jnp.cosh(step))
        point = point._replace(log_sigma=mode + _FARTHEST_LOG_SIGMA * fraction)
        peak = posterior.peak(point, free_sigma=first)
        height = peak.log_density + peak.log_volume + log_spacing
        at_mode = (peak.point.log_sigma, peak.log_sigma_sd, jnp.where(peak.found, height, -jnp.inf))
        mode, sd, top = jax.tree.map(partial(jnp.where, first), at_mode, (mode, sd, top))
        skipped = first | peak.found & (height < top + np.log(_NEGLIGIBLE_SLICE))
        part = jax.lax.cond(
            skipped, lambda: nothing, lambda: _integrate_axes(posterior, peak, targets)
        )
        return (peak.point, mode, sd, top), part._replace(log_mass=part.log_mass + log_spacing)

    steps = np.append(0, _SIGMA_STEPS)
    start = (posterior.start, posterior.start.log_sigma, zero, zero)
    _, turns = jax.lax.scan(turn, start, (np.arange(len(steps)) == 0, steps))
    return jax.tree.map(lambda part: part[1:], turns)


def _integrate_axes(posterior: Posterior, peak: Peak, targets: Targets) -> _Slice:
    model, count = posterior.model, len(peak.axes.b)
    z, rule = gauss_hermite(_AXIS_NODES if model.p == 1 else _AXIS_NODES_WITH_COVARIATES)
    numbers = count * len(z) * (max(len(model.row), len(model.size)) + len(targets.offset))
    together = count if numbers < _MOST_AT_ONCE else 1
    # Axes that are taken together share their middle node. `place` is [node, axis].
    lengths, place = np.unique(np.kron(z[:, None], np.eye(together)), axis=0, return_inverse=True)
    place, middle = place.reshape(len(z), together), len(lengths) // 2

    def at_node(axes: Point, length: Array) -> tuple[Array, Cumulants, Array]:
        point = peak.point.moved(jax.tree.map(lambda axis: length @ axis, axes))
        effects = posterior.effects(point)
        given = _given_parameters(posterior, point, effects, targets)
        return effects.log_density, given, jnp.exp(point.log_dispersion)

    def along(total: tuple, axes: Point) -> tuple[tuple, Array]:
        found = jax.vmap(partial(at_node, axes))(jnp.asarray(lengths))
        centre = jax.tree.map(lambda part: part[middle], found[:2])
        log_densities, given, dispersion = jax.tree.map(lambda part: part[place], found)
        heights = log_densities - centre[0] + (z**2 / 2 + np.log(rule))[:, None]
        weights = jax.nn.softmax(heights, axis=0)
        averaged = (centre[0] + jax.nn.logsumexp(heights, 0), pooled(weights[..., None], given))
        first, sums = total
        sums = jax.tree.map(lambda s, a, c: s + first * c + (a - c).sum(0), sums, averaged, centre)
        return (jnp.asarray(False), sums), weights[:, -1] @ dispersion[:, -1]

    groups = jax.tree.map(lambda part: part.reshape(-1, together, *part.shape[1:]), peak.axes)
    nowhere = jnp.zeros(len(targets.offset))
    start = (jnp.asarray(True), (jnp.zeros(()), Cumulants(nowhere, nowhere, nowhere)))
    (_, (log_mass, cumulants)), dispersions = jax.lax.scan(along, start, groups)
    return _Slice(log_mass + peak.log_volume, cumulants, dispersions[-1], peak.found)


def _given_parameters(
    posterior: Posterior, point: Point, effects: Effects, targets: Targets
) -> Cumulants:
    """Given the parameters the effects are independent, so their cumulants add."""
    mean, variance, third = effects.cumulants
    new_cluster = targets.fresh**2 * jnp.exp(2 * point.log_sigma)
    return Cumulants(
        targets.value(posterior.beta(point), mean),
        jnp.sum(targets.weight**2 * variance[targets.cluster], -1) + new_cluster,
        jnp.sum(targets.weight**3 * third[targets.cluster], -1),
    )
