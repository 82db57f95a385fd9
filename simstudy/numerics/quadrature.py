"""Quadrature rules: for a normal density, and for a sum over the integers."""

import math
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import NDArray

from simstudy.numerics.special import log

# The spacing of `integer_rule` leaves 1 over a few nodes, this far from an end.
_BEND_AT, _BEND_WIDTH = 4.0, 1.1


@cache
def gauss_hermite(n: int) -> tuple[NDArray, NDArray]:
    """Nodes and weights for the mean of a function of one standard normal variable."""
    nodes, weights = hermegauss(n)
    return nodes, weights / weights.sum()


def integer_rule(low: Array, high: Array, n: int, end: Array | None = None) -> tuple[Array, Array]:
    """`n` nodes and weights, on a new first axis, for the sum of f(t) from t = low to high.

    If that is at most `n` terms, the nodes are `low`, `low + 1`, ... with weights of one.
    Otherwise f must extend smoothly to real t, and the rule is the trapezoid rule after a change
    of variable. That starts as the identity, so that the first terms of the sum are kept, and
    goes on geometrically. With `end`, the largest possible t, both ends are treated so.
    """
    k = np.arange(n, dtype=float).reshape(-1, *[1] * low.ndim)
    if end is not None and n <= 2 * _BEND_AT + 1:  # too few to bend: they must hold every term
        return jnp.minimum(low + k, end), jnp.where(low + k > end + 0.5, 0.0, 1.0)
    progress, speed = _ramp(k)
    if end is not None:
        late, slowing = _ramp(k - (n - 1 - 2 * _BEND_AT))
        progress, speed = progress - late, speed - slowing
    progress, speed = progress / progress[-1], speed / progress[-1]

    def stretched(t: Array) -> Array:
        return t + _BEND_AT if end is None else (t + _BEND_AT) / (end - t + _BEND_AT)

    span = log(stretched(high) / stretched(low))
    even = stretched(low) * jnp.exp(span * progress)
    rate = even * span * speed
    if end is not None:
        whole = end + 2 * _BEND_AT
        even, rate = whole * even / (1 + even), whole * rate / (1 + even) ** 2
    skipped = jnp.maximum(1 - (n - 1) / jnp.maximum(high - low, 1), 0)
    nodes, weights = low + k + skipped * (even - _BEND_AT - low), 1 + skipped * rate
    if end is None:
        return nodes, weights
    return jnp.minimum(nodes, end), jnp.where(nodes > end + 0.5, 0, weights)


def _ramp(k: NDArray) -> tuple[NDArray, NDArray]:
    """max(k - _BEND_AT, 0) made smooth, and its derivative."""
    z = (k - _BEND_AT) / _BEND_WIDTH
    below = np.vectorize(math.erfc)(-z / np.sqrt(2)) / 2  # SciPy's would slow each worker's start
    return _BEND_WIDTH * (z * below + np.exp(-z * z / 2) / np.sqrt(2 * np.pi)), below
