"""Special functions for count likelihoods, accurate down to a dispersion of exactly zero.

XLA's float64 logarithms are scalar library calls. The ones here vectorise, and take a quarter of
the time. They are for positive, finite, normal arguments, and give NaN for others.
"""

import math
from collections.abc import Sequence
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MILLS_SCALE = 5.0
_SERIES_BELOW = 0.01
_SHIFT = 4
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
_MANTISSA_BITS = 52


def _polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    value = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        value = value * x + coefficient
    return value


@jax.custom_jvp
@jax.jit
def log_of(x: Array, x_minus_one: Array) -> Array:
    """log x, given x - 1 as well, so that it is accurate near both 0 and 1.

    With x = 2^e (1 + f), it is e log 2 + 2 artanh(f / (2 + f)).
    """
    bits = lax.bitcast_convert_type(jnp.asarray(x, jnp.float64), jnp.int64)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64)
    f = jnp.where(exponent == 0, x_minus_one, mantissa - 1)
    s = f / (2 + f)
    value = exponent * math.log(2) + s * _polynomial(s * s, [2 / k for k in range(1, 21, 2)])
    return jnp.where((x > 0) & (x < jnp.inf), value, jnp.nan)


log_of.defjvps(lambda tangent, _, x, __: tangent / x, None)


def log(x: Array) -> Array:
    return log_of(x, x - 1)


def log1p(u: Array) -> Array:
    return log_of(1 + u, u)


def cos_pi(v: Array) -> Array:
    """cos(pi v) for v in [0, 1], as the series of sin(pi (1/2 - v))."""
    x = math.pi * (0.5 - v)
    return x * _polynomial(x * x, [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)])


def expm1_given(x: Array, exp_x: Array) -> Array:
    """exp(x) - 1, where exp(x) is already known."""
    series = x * _polynomial(x, [1 / math.factorial(k) for k in range(1, 10)])
    return jnp.where(jnp.abs(x) < 0.05, series, exp_x - 1)


def normal_density(x: Array) -> Array:
    return jnp.exp(-x * x / 2) / math.sqrt(2 * math.pi)


@jax.custom_jvp
def normal_tail(x: Array) -> Array:
    """P(Z > x), to 12 digits far into the upper tail. XLA's erfc takes several times as long."""
    scaled = 1 / (jnp.abs(x) + _MILLS_SCALE)
    ratio = scaled * _polynomial(1 - 2 * _MILLS_SCALE * scaled, _mills_coefficients())
    beyond = normal_density(x) * ratio
    return jnp.where(x < 0, 1 - beyond, beyond)


normal_tail.defjvps(lambda tangent, _, x: -tangent * normal_density(x))


@cache
def _mills_coefficients() -> list[float]:
    """Of (x + c) P(Z > x) / density, in t = (x - c) / (x + c), for x from 0 to 36."""

    def exact(t: float) -> float:
        x = _MILLS_SCALE * (1 + t) / (1 - t)
        ratio = math.erfc(x / math.sqrt(2)) * math.exp(x * x / 2) * math.sqrt(math.pi / 2)
        return (x + _MILLS_SCALE) * ratio

    series = np.polynomial.Chebyshev.interpolate(np.vectorize(exact), 20, [-1, 0.756])
    return np.real(series.convert(kind=np.polynomial.Polynomial).coef).tolist()


def log1p_ratio(u: Array) -> Array:
    """log(1 + u) / u, which is 1 at u = 0. Its derivatives are accurate there too."""
    return log1p_ratio_derivatives(u)[0]


def log1p_ratio_derivatives(u: Array) -> tuple[Array, Array, Array]:
    """log(1 + u) / u with its first and second derivative."""
    small = jnp.abs(u) < _SERIES_BELOW
    safe = jnp.where(small, 1.0, u)
    over_u, over_one_plus = 1 / safe, 1 / (1 + safe)
    value = log1p(safe) * over_u
    first = (over_one_plus - value) * over_u
    second = -(over_one_plus**2 + 2 * first) * over_u

    def series(order: int) -> Array:
        return _polynomial(u, [(-1) ** k * math.perm(k, order) / (k + 1) for k in range(order, 9)])

    return (
        jnp.where(small, series(0), value),
        jnp.where(small, series(1), first),
        jnp.where(small, series(2), second),
    )


def log_rising(y: Array | float, a: Array | float) -> Array:
    """log[1 (1 + a) ... (1 + (y - 1) a)] = log Gamma(y + 1/a) - log Gamma(1/a) + y log a.

    Stirling's series after a shift, to about 1e-8 for real y >= 0 and a >= 0. It is log y! at
    a = 1, and 0 at a = 0, where the gamma functions cancel catastrophically.
    """
    return log_rising_derivatives(y, a)[0]


def log_rising_derivatives(y: Array | float, a: Array | float) -> tuple[Array, Array, Array]:
    """`log_rising` with its first and second derivative in a."""
    y, a = jnp.asarray(y, float), jnp.asarray(a, float)
    upper, lower = log_antidifference(y, a), log_antidifference(jnp.zeros(()), a)
    return upper[0] - lower[0], upper[1] - lower[1], upper[2] - lower[2]


def log_rising_from(start: float, y: Array, a: Array) -> tuple[Array, Array, Array]:
    """`log_rising_derivatives` at y less that at `start`, both at least 4. It is cheaper."""
    upper, lower = _stirling(y, a), _stirling(jnp.asarray(start, float), a)
    return upper[0] - lower[0], upper[1] - lower[1], upper[2] - lower[2]


@jax.jit
def log_antidifference(y: Array, a: Array) -> tuple[Array, Array, Array]:
    """A function of y whose forward difference is log(1 + y a), and its derivatives in a."""
    value, first, second = _stirling(y + _SHIFT, a)
    shifted = jnp.ones(())
    for k in range(_SHIFT):
        factor = 1 + (y + k) * a
        share = (y + k) / factor
        shifted, first, second = shifted * factor, first - share, second + share**2
    return value - log(shifted), first, second


@jax.jit
def _stirling(t: Array, a: Array) -> tuple[Array, Array, Array]:
    """`log_antidifference` for t of at least 4."""
    u = t * a
    ratio, slope, bend = log1p_ratio_derivatives(u)
    rest = 1 / (1 + u)
    r = a * rest
    stirling = {1: 1 / 12, 3: -1 / 360, 5: 1 / 1260, 7: -1 / 1680}
    tail = r * _polynomial(r * r, list(stirling.values()))
    tail_slope = _polynomial(r * r, [k * c for k, c in stirling.items()])
    tail_bend = r * _polynomial(r * r, [k * (k - 1) * c for k, c in stirling.items()][1:])
    value = ratio * (t + (t - 0.5) * u) - t + tail
    first = t * t * (ratio + (1 + u) * slope) - t * rest / 2 + tail_slope * rest**2
    second = t**3 * (2 * slope + (1 + u) * bend) + (t * rest) ** 2 / 2
    second += (tail_bend * rest - 2 * t * tail_slope) * rest**3
    return value, first, second
