"""A minimiser for functions with exact gradients, as a step for `lanes.iterate_lanes`.

It is BFGS that starts and ends with a Hessian from differences of the gradient. The first sets the
scales, and the last proves convergence and gives the covariance. Either way a step asks for one
value and gradient, so the objective is compiled once, and each lane may be at any stage.
Parameters are on the first axis, and should be of order one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from simstudy.numerics.lanes import guarded_inverse

RUNNING, CONVERGED, GAVE_UP = 0, 1, 2

PROBE = 1e-4  # the length of a difference
_TOLERANCE = 1e-8  # on the Newton decrement g' H^-1 g
_STALLED = 1e-4  # a decrement that rounding in the objective may hide from the line search
_SHORTEST = 1e-5  # the smallest fraction of a step that is tried
_RIDGE = 1e-6
_MOST_STEPS = 300


class Search(NamedTuple):
    x: Array  # the best point so far
    value: Array
    gradient: Array
    hessian: Array  # at x, once the search has converged
    inverse: Array  # BFGS's
    step: Array
    fraction: Array  # of the step, for the next trial
    probe: Array  # the row of the Hessian that is next, or -1
    age: Array  # steps taken since the last Hessian
    steps: Array
    outcome: Array


def begin(x: np.ndarray) -> Search:
    """For starting points [problems, parameters]."""
    zero, square = np.zeros(len(x)), np.zeros((*x.shape, x.shape[1]))
    counters = zero + 1, zero - 1, zero, zero, zero
    return Search._make([x, zero + np.inf, 0 * x, square, square, 0 * x, *counters])


def trial(search: Search) -> Array:
    """Where the objective is wanted next."""
    probed = jnp.arange(len(search.x))[:, None] == search.probe
    return search.x + jnp.where(search.probe < 0, search.fraction * search.step, PROBE * probed)


def advance(search: Search, value: Array, gradient: Array) -> tuple[Search, Array]:
    """The search after the objective at `trial`, and whether it moved there."""
    size, probing = len(search.x), search.probe >= 0
    x, first = trial(search), jnp.isinf(search.value)
    moved, change = x - search.x, gradient - search.gradient
    finite, slope = jnp.isfinite(value + gradient.sum(0)), (moved * search.gradient).sum(0)
    accepted = ~probing & finite & (value < search.value + 1e-4 * slope)

    probed = jnp.arange(size)[:, None, None] == search.probe
    hessian = jnp.where(probed, change / PROBE, search.hessian)
    complete = search.probe == size - 1
    symmetric = (hessian + hessian.swapaxes(0, 1)) / 2 + _RIDGE * jnp.eye(size)[..., None]
    inverse = jnp.where(
        complete, guarded_inverse(symmetric), _bfgs(search.inverse, moved, change, accepted)
    )
    x, gradient = jnp.where(accepted, x, search.x), jnp.where(accepted, gradient, search.gradient)
    step = -(inverse * gradient).sum(1)
    decrement = jnp.abs((step * gradient).sum(0))
    step /= jnp.maximum((jnp.abs(step) / (1 + jnp.abs(x) / 4)).max(0), 1)

    # After a failed trial, go to the least of the parabola through what is known.
    parabola = jnp.clip(-slope / (2 * (value - search.value - slope)), 0.1, 0.5)
    shorter = search.fraction * jnp.where(finite, parabola, 0.2)
    fraction = jnp.where(accepted | probing, 1.0, shorter)
    age, steps = jnp.where(probing, 0, search.age + accepted), search.steps + ~probing
    stalled = (fraction < _SHORTEST) | (~accepted & ~probing & (decrement < 100 * _TOLERANCE))
    renew = stalled | (accepted & ((decrement < _TOLERANCE) | (age > 8 + 2 * size)))
    probe = jnp.where(probing & ~complete, search.probe + 1, jnp.where(renew, 0, -1))

    stuck = stalled & (age == 0)
    converged = (complete & (decrement < 10 * _TOLERANCE)) | (stuck & (decrement < _STALLED))
    hopeless = stuck | (steps > _MOST_STEPS) | ((first | probing) & ~finite)
    outcome = jnp.where(converged & ~first, CONVERGED, jnp.where(hopeless, GAVE_UP, RUNNING))
    value = jnp.where(accepted, value, search.value)
    found = Search(x, value, gradient, hessian, inverse, step, fraction, probe, age, steps, outcome)
    return Search(*(array.astype(float) for array in found)), accepted


def _bfgs(inverse: Array, moved: Array, change: Array, wanted: Array) -> Array:
    """The update, or where the function bends downward, longer steps in the same direction."""
    bend, image = (moved * change).sum(0), (inverse * change).sum(1)
    weight = (1 + (image * change).sum(0) / bend) / 2
    half = (weight * moved - image) / bend
    updated = inverse + half[:, None] * moved + moved[:, None] * half
    return jnp.where(wanted, jnp.where(bend > 0, updated, 2 * inverse), inverse)
