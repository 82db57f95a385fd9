"""Intervals of mixtures of normal distributions. In NumPy."""

import numpy as np
from numpy.typing import NDArray

from simstudy.numerics.arrays import special
from simstudy.study import Interval

_MOST_STEPS = 40
_TOLERANCE = 3e-3  # on the probit of the probability, before a last step


@np.errstate(divide="ignore", invalid="ignore")
def mixture_interval(
    weights: NDArray, means: NDArray, variances: NDArray, level: float, below: NDArray | None = None
) -> Interval:
    """`means` and `variances` are [components, targets]. The estimate is the mixture's mean.

    `below` is the probability under each lower limit, if the tails are not equal.
    """
    mean = weights @ means
    below = np.full(len(mean), (1 - level) / 2) if below is None else below
    away = means - mean
    squares = away * away
    se = np.sqrt(weights @ (variances + squares))
    # Cornish and Fisher's expansion is mostly near enough for one step to finish.
    skew = weights @ (away * (squares + 3 * variances)) / se**3
    excess = weights @ (squares * (squares + 6 * variances) + 3 * variances**2) / se**4 - 3
    sds, limits = np.sqrt(np.maximum(variances, 1e-300)), []
    for goal in special().ndtri([below, below + level]):
        shift = skew * (goal**2 - 1) / 6 + excess * goal * (goal**2 - 3) / 24
        guess = mean + se * (goal + np.clip(np.nan_to_num(shift), -0.3, 0.3))
        limits.append(_quantile(weights, means, sds, goal, guess))
    return Interval(mean, limits[0], limits[1], se)


def _quantile(
    weights: NDArray, means: NDArray, sds: NDArray, goal: NDArray, guess: NDArray
) -> NDArray:
    """Where the probit of the probability is `goal`, by Newton's steps within a bracket."""
    each = means + goal * sds
    low, high = each.min(0, initial=np.inf), each.max(0, initial=-np.inf)
    limit, active = np.clip(guess, low, high), np.flatnonzero(high > low)
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        at, sd, wanted = limit[active], sds.take(active, 1), goal[active]
        z = (at - means.take(active, 1)) / sd
        probit = special().ndtri(weights @ special().ndtr(z))
        slope = weights @ (np.exp(-z * z / 2) / sd) * np.exp(probit**2 / 2)
        below, above = np.where(probit < wanted, [at, high[active]], [low[active], at])
        trial = at + (wanted - probit) / slope
        limit[active] = np.where((below <= trial) & (trial <= above), trial, (below + above) / 2)
        low[active], high[active] = below, above
        active = active[np.abs(wanted - probit) > _TOLERANCE]
    return limit


def two_sided_p(weights: NDArray, means: NDArray, variances: NDArray) -> NDArray:
    """Twice the smaller of the probabilities on either side of 0."""
    z, ndtr = means / np.sqrt(variances), special().ndtr
    return 2 * np.minimum(weights @ ndtr(z), weights @ ndtr(-z))
