"""Equal-tailed intervals of mixtures of normal distributions. In NumPy."""

import numpy as np
from numpy.typing import NDArray

from simstudy.numerics.arrays import special
from simstudy.study import Interval

_MOST_STEPS = 40
_TOLERANCE = 3e-3  # on the probit of the probability, before a last step


def mixture_interval(
    weights: NDArray, means: NDArray, variances: NDArray, level: float
) -> Interval:
    """`means` and `variances` are [components, targets]. The estimate is the mixture's mean."""
    ndtr, ndtri = special().ndtr, special().ndtri
    mean, sds = weights @ means, np.sqrt(np.maximum(variances, 1e-300))
    se = np.sqrt(weights @ (variances + (means - mean) ** 2))
    limits = []
    for goal in ndtri([(1 - level) / 2, (1 + level) / 2]):
        each = means + goal * sds
        low, high = each.min(0, initial=np.inf), each.max(0, initial=-np.inf)
        limit, active = np.clip(mean + goal * se, low, high), np.flatnonzero(high > low)
        for _ in range(_MOST_STEPS):  # Newton's steps against the probit, within a bracket
            if not len(active):
                break
            at, sd = limit[active], sds[:, active]
            z = (at - means[:, active]) / sd
            probit = ndtri(weights @ ndtr(z))
            slope = weights @ (np.exp(-z * z / 2) / sd) * np.exp(probit**2 / 2)
            below, above = np.where(probit < goal, [at, high[active]], [low[active], at])
            trial = at + (goal - probit) / slope
            limit[active] = np.where(
                (below <= trial) & (trial <= above), trial, (below + above) / 2
            )
            low[active], high[active] = below, above
            active = active[np.abs(goal - probit) > _TOLERANCE]
        limits.append(limit)
    return Interval(mean, limits[0], limits[1], se)


def two_sided_p(weights: NDArray, means: NDArray, variances: NDArray) -> NDArray:
    """Twice the smaller of the probabilities on either side of 0."""
    z, ndtr = means / np.sqrt(variances), special().ndtr
    return 2 * np.minimum(weights @ ndtr(z), weights @ ndtr(-z))
