"""Intervals from Student's t, at fractional degrees of freedom, in NumPy or in JAX."""

from statistics import NormalDist
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike

from simstudy.numerics.arrays import namespace, special
from simstudy.study import Interval


def _constants(n: Array) -> tuple[Array, Array, Array, Array]:
    a = 1 / (n - 0.5)
    b = 48 / a**2
    c = ((20700 * a / b - 98) * a - 16) * a + 96.36
    return a, b, c, ((94.5 / (b + c) - 3) / b + 1) * (a * np.pi / 2) ** 0.5 * n


def t_multiplier(level: ArrayLike, df: ArrayLike) -> Array:
    """t with P(|T| < t) = level, by Hill's series. `df` may be infinite; under 1 counts as 1.

    The relative error is under 2e-5 at levels of 0.8 or more, and under 4e-5 at any level from
    2.5 degrees of freedom up.
    """
    xp = namespace(level, df)
    n, tails = xp.clip(df, 1.0, 1e12), 1 - xp.asarray(level)
    a, b, c, _ = _constants(n)
    # d is a ratio of gamma functions, whose series is poor below 3: step down to n by recurrence.
    d = _constants(n + 2)[-1] * (n + 1) / (n + 2)
    y = (d * tails) ** (2 / n)

    # One level needs no SciPy, which is slow to import.
    one_level = xp is np and not tails.ndim
    x = NormalDist().inv_cdf(tails / 2) if one_level else special(tails).ndtri(tails / 2)
    c += xp.where(n < 5, 0.3 * (n - 4.5) * (x + 0.6), 0.0)
    c = c + (((0.05 * d * x - 5) * x - 7) * x - 2) * x + b
    deviate = (((((0.4 * x**2 + 6.3) * x**2 + 36) * x**2 + 94.5) / c - x**2 - 3) / b + 1) * x
    near_normal = xp.expm1(a * deviate**2)

    series = 1 / (((n + 6) / (n * y) - 0.089 * d - 0.822) * (n + 2) * 3) + 0.5 / (n + 4)
    far_tail = (series * y - 1) * (n + 1) / (n + 2) + 1 / y
    return xp.sqrt(n * xp.where(y > 0.05 + a, near_normal, far_tail))


def t_interval(estimate: Any, variance: Any, level: ArrayLike, df: ArrayLike) -> Interval:
    """estimate +- t sqrt(variance). An infinite `df` gives the normal interval."""
    se = namespace(variance).sqrt(variance)
    half_width = t_multiplier(level, df) * se
    return Interval(estimate, estimate - half_width, estimate + half_width, se)
