"""Logarithms of gamma functions for likelihoods that JAX differentiates up to three times.

Each derivative is a closed form. JAX's own would be several times as long to compile and to run.
"""

from functools import partial
from math import factorial, perm, pi
from math import log as scalar_log

import jax
import jax.numpy as jnp
from jax import Array

from simstudy.numerics.compile.barrier import unfused
from simstudy.numerics.special import log, log_antidifference

_SHIFT = 6
_STIRLING = {1: 1 / 12, 3: -1 / 360, 5: 1 / 1260, 7: -1 / 1680, 9: 1 / 1188}  # of x^-k


def log_gamma(x: Array) -> Array:
    """log Gamma(x) for x > 0, to about 1e-11."""
    return _log_gamma(jnp.asarray(x, float), 0)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
@partial(jax.jit, static_argnums=1)
def _log_gamma(x: Array, order: int) -> Array:
    """The derivative of that order: Stirling's series at x + `_SHIFT`, less the steps between."""
    t, steps = x + _SHIFT, [x + k for k in range(_SHIFT)]
    r, sign = 1 / t, (-1) ** order
    series = jnp.zeros(())
    for power, coefficient in reversed(_STIRLING.items()):
        series = series * r * r + coefficient * perm(power + order - 1, order)
    series *= sign * r ** (order + 1)
    if order == 0:
        between = log(steps[0] * r * (steps[1] * r) * (steps[2] * r))
        between += log(steps[3] * r * (steps[4] * r) * (steps[5] * r))
        return (x - 0.5) * log(t) - t + scalar_log(2 * pi) / 2 + series - between
    series += sign * factorial(order - 1) * (r**order / 2 + sum(1 / s**order for s in steps))
    return series + (log(t) if order == 1 else sign * factorial(order - 2) * r ** (order - 1))


@_log_gamma.defjvp
def _next_log_gamma(order: int, at: tuple[Array], change: tuple[Array]) -> tuple[Array, Array]:
    return _log_gamma(at[0], order), _log_gamma(at[0], order + 1) * change[0]


def log_rising(y: Array, a: Array) -> Array:
    """`special.log_rising`, to be differentiated in a alone."""
    y, a = jnp.asarray(y, float), jnp.asarray(a, float)
    if a.size < y.size:
        return _antidifference(y, a, 0) - _antidifference(jnp.zeros(()), a, 0)
    y = jnp.broadcast_to(y, jnp.broadcast_shapes(y.shape, a.shape))
    upper, lower = _antidifference(jnp.stack([y, 0 * y]), a, 0)  # one copy to compile
    return upper - lower


@partial(jax.custom_jvp, nondiff_argnums=(2,))
@partial(jax.jit, static_argnums=2)
def _antidifference(y: Array, a: Array, order: int) -> Array:
    if order <= 2:
        return unfused(log_antidifference(y, a)[order])
    if order > 3:
        raise NotImplementedError("log_rising has three derivatives.")
    return unfused(jax.jvp(lambda at: log_antidifference(y, at)[2], (a,), (jnp.ones_like(a),))[1])


@_antidifference.defjvp
def _next_antidifference(
    order: int, at: tuple[Array, Array], change: tuple[Array, Array]
) -> tuple[Array, Array]:
    return _antidifference(*at, order), _antidifference(*at, order + 1) * change[1]
