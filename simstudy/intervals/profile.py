"""Profile-likelihood intervals and tests, for any model that can be refitted under a constraint."""

from collections.abc import Callable

import numpy as np

from simstudy.intervals.hypotheses import ByContrast, Tests
from simstudy.numerics.arrays import special

Refit = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""(data sets, contrasts, values) to log-likelihoods, each with that contrast held at that value.

A refit that fails gives NaN.
"""

_TOLERANCE = 1e-4  # in the root of the deviance, and so about that many standard errors
_MOST_STEPS = 40
_LONGEST_STRIDE = 4.0  # a trial is at most this many times as far out as the last


def profile_tests(
    estimate: ByContrast,
    se: ByContrast,
    loglik: np.ndarray,
    refit: Refit,
    level: float,
    null: ByContrast | float = 0.0,
    least: float = -np.inf,
) -> Tests:
    """The arrays are data sets by contrasts, and `loglik` is each data set's maximum.

    A limit is where the root of the deviance, which is nearly linear, reaches the normal quantile.
    It is infinite if the likelihood never falls that far, and NaN if refits fail. It is `least`,
    the smallest value that there can be, if the likelihood there is high enough.
    """
    sets, contrasts = np.indices(estimate.shape).reshape(2, -1)
    centre, unit, z = estimate.ravel(), se.ravel(), special().ndtri((1 + level) / 2)
    usable = np.isfinite(centre + unit + loglik[sets])

    def root(which: np.ndarray, values: np.ndarray) -> np.ndarray:
        fall = loglik[sets[which]] - refit(sets[which], contrasts[which], values)
        return np.sqrt(np.maximum(2 * fall, 0))

    def limit(side: int, wanted: np.ndarray) -> np.ndarray:
        def at(which: np.ndarray, distance: np.ndarray) -> np.ndarray:
            return root(which, np.maximum(centre[which] + side * distance * unit[which], least))

        return np.maximum(centre + side * _distances(at, wanted, z) * unit, least)

    at_null, nulls = np.full(len(centre), np.nan), np.broadcast_to(null, estimate.shape).ravel()
    if usable.any():
        at_null[usable] = root(np.flatnonzero(usable), nulls[usable])
    p_value = 2 * special().ndtr(-at_null).reshape(estimate.shape)
    reaches = np.zeros(len(centre), bool)
    if np.isfinite(least) and usable.any():
        at_least, untried = at_null.copy(), usable & (nulls != least)
        if untried.any():
            at_least[untried] = root(np.flatnonzero(untried), np.full(untried.sum(), least))
        reaches = at_least <= z
    lower = np.where(reaches, least, limit(-1, usable & ~reaches)).reshape(estimate.shape)
    upper = limit(1, usable).reshape(estimate.shape)
    return Tests(estimate, se, np.full(se.shape, np.nan), lower, upper, p_value)


def _distances(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray], usable: np.ndarray, z: float
) -> np.ndarray:
    """Where each of many functions that rise from 0 reaches z: secants, kept within a bracket."""
    count = len(usable)
    found, trial, last, last_value = (
        np.full(count, np.nan),
        np.full(count, z),
        *np.zeros((2, count)),
    )
    low, high, crossed = np.zeros(count), np.full(count, np.inf), np.zeros(count, bool)
    active = np.flatnonzero(usable)
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        x = trial[active]
        value = function(active, x)
        low[active] = below = np.where(value < z, x, low[active])
        high[active] = above = np.where(value < z, high[active], x)  # a failure too turns it back
        crossed[active] = np.where(value < z, crossed[active], value >= z)
        with np.errstate(all="ignore"):
            secant = x + (z - value) * (x - last[active]) / (value - last_value[active])
        inside = (below < secant) & (secant < above)
        step = np.where(inside, secant, (below + above) / 2)
        trial[active] = np.minimum(step, _LONGEST_STRIDE * x)
        last[active], last_value[active] = x, value
        narrow = above - below < _TOLERANCE
        met = (np.abs(value - z) < _TOLERANCE) | (narrow & crossed[active])
        found[active[met]] = np.where(inside, trial[active], x)[met]
        active = active[~met & ~narrow]
    found[active[np.isinf(high[active])]] = np.inf
    return found
