"""Distributions known by their first three cumulants, and mixtures of them.

Each is represented by the shifted log-normal with those cumulants (Johnson's S_L curve):

    (X - mean) / sd = (exp(b Z - b²/2) - 1) / a,    Z ~ N(0, 1),

where a³ + 3a is the skewness, b² = log(1 + a²) and b has the sign of a. Unlike an Edgeworth or
Cornish-Fisher series it is a distribution at any skewness, and it is close to the log of a gamma
variable, which is the shape of a likelihood from few events.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array, ArrayLike, Float

_LEAST_BEND = 1e-7
_TOLERANCE = 1e-4
_MOST_STEPS = 60
_SERIES_FROM = 6


class Cumulants(NamedTuple):
    mean: Array
    variance: Array
    third: Array

    def plus(self, other: "Cumulants") -> "Cumulants":
        """Of the sum of two independent variables."""
        return Cumulants(*(a + b for a, b in zip(self, other, strict=True)))

    def times(self, factor: ArrayLike) -> "Cumulants":
        return Cumulants(self.mean * factor, self.variance * factor**2, self.third * factor**3)


def pooled(weights: Float[Array, "parts ..."], parts: Cumulants) -> Cumulants:
    """Of a mixture along the first axis, by the law of total cumulance."""
    mean = jnp.sum(weights * parts.mean, 0)
    gap = parts.mean - mean
    variance = jnp.sum(weights * (parts.variance + gap**2), 0)
    third = jnp.sum(weights * (parts.third + 3 * gap * parts.variance + gap**3), 0)
    return Cumulants(mean, variance, third)


def of_log_gamma(shape: Array) -> Cumulants:
    """Of log G with G ~ Gamma(shape, 1): the digamma function and its two derivatives."""
    near = [1 / (shape + k) for k in range(_SERIES_FROM)]
    r = 1 / (shape + _SERIES_FROM)
    return Cumulants(
        -jnp.log(r) - r / 2 - r**2 / 12 + r**4 / 120 - r**6 / 252 - sum(near),
        r + r**2 / 2 + r**3 / 6 - r**5 / 30 + r**7 / 42 + sum(t**2 for t in near),
        -(r**2) - r**3 - r**4 / 2 + r**6 / 6 - r**8 / 6 - 2 * sum(t**3 for t in near),
    )


class _Curve(NamedTuple):
    mean: Array
    sd: Array
    a: Array
    b: Array

    def at_normal_score(self, z: Array) -> Array:
        return self.mean + self.sd * jnp.expm1(self.b * (z - self.b / 2)) / self.a

    def cdf_and_density(self, x: Array) -> tuple[Array, Array]:
        stretch = jnp.maximum(1 + self.a * (x - self.mean) / self.sd, 1e-100)
        z = jnp.log(stretch) / self.b + self.b / 2
        slope = self.a / (self.b * self.sd * stretch)
        return erfc(-z / 2**0.5) / 2, slope * jnp.exp(-(z**2) / 2) / (2 * jnp.pi) ** 0.5


def _curve(cumulants: Cumulants) -> _Curve:
    sd = jnp.sqrt(jnp.maximum(cumulants.variance, 1e-100))
    skewness = cumulants.third / sd**3
    root = jnp.cbrt(jnp.abs(skewness) / 2 + jnp.sqrt(1 + skewness**2 / 4))
    a = jnp.maximum(root - 1 / root, _LEAST_BEND)
    sign = jnp.where(skewness < 0, -1.0, 1.0)
    return _Curve(cumulants.mean, sd, sign * a, sign * jnp.sqrt(jnp.log1p(a**2)))


def quantile(cumulants: Cumulants, probability: ArrayLike) -> Array:
    return _curve(cumulants).at_normal_score(ndtri(probability))


def mixture_quantiles(
    weights: Float[Array, "parts"],
    parts: Cumulants,
    probabilities: Float[Array, "levels *targets"],
) -> Float[Array, "levels targets"]:
    """Quantiles of mixtures whose `parts` have the shape (parts, targets).

    Newton's method, kept between the parts' own quantiles by bisection.
    """
    curve = _curve(Cumulants(*(field[:, None] for field in parts)))
    weights, wanted = weights[:, None, None], probabilities.reshape(len(probabilities), -1)
    own = curve.at_normal_score(ndtri(wanted))
    tolerance = _TOLERANCE * jnp.sum(weights * curve.sd, 0)

    def improve(state: tuple) -> tuple:
        x, low, high, _, steps = state
        below, density = (jnp.sum(weights * part, 0) for part in curve.cdf_and_density(x))
        low, high = jnp.where(below < wanted, x, low), jnp.where(below < wanted, high, x)
        newton = x + (wanted - below) / density
        moved = jnp.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        return moved, low, high, jnp.any(jnp.abs(moved - x) > tolerance), steps + 1

    start = (jnp.sum(weights * own, 0), own.min(0), own.max(0), True, 0)
    return jax.lax.while_loop(lambda state: state[3] & (state[4] < _MOST_STEPS), improve, start)[0]
