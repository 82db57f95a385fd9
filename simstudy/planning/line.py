"""Where a noisy, rising measure crosses its goal, from the runs so far.

The margin is nearly a straight line in the logarithm of a size or an effect (see `Aim.point`). The
fit allows for a bend, and trusts a run the less the farther it lies from the crossing.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

Z = 1.96
DECISIVE = 3.0  # standard errors from the goal at which a run speaks for itself
USUAL_SLOPE = 0.5  # a standard error falls as the root of the size
_BEND = 0.35  # prior SD of the quadratic term, over the slope
_TWIST = 0.2  # the same for what a quadratic leaves out


class Point(NamedTuple):
    """margin: by how much the goal is passed. se: its Monte Carlo error."""

    margin: float
    se: float
    replicates: int


class Line(NamedTuple):
    """The fitted margin at every value, its error, and the slope at the crossing."""

    margin: np.ndarray
    error: np.ndarray
    slope: float
    slope_error: float


class Found(NamedTuple):
    """Places among the values; their count stands for none. The range is a 95% one."""

    first: int
    at_least: int
    at_most: int
    line: Line
    narrow: bool = False


def crossing(x: np.ndarray, points: Mapping[int, Point]) -> Found:
    """`x` rises, and `points` are by their place in it."""
    places = np.array(sorted(points))
    margin, se, _ = np.array([points[place] for place in places]).T
    high = int(min(places[margin > DECISIVE * se], default=len(x)))
    low = int(max(places[(margin < -DECISIVE * se) & (places < high)], default=-1))
    line = _fitted(x, x[places], margin, se)
    open_places = np.arange(low + 1, high)
    fitted, reach = line.margin[open_places], Z * line.error[open_places]
    first = int(open_places[fitted >= 0].min(initial=high))
    short = open_places[(fitted + reach < 0) & (open_places < first)]
    enough = open_places[(fitted - reach >= 0) & (open_places >= first)]
    return Found(first, int(short.max(initial=low)) + 1, int(enough.min(initial=high)), line)


def _fitted(x: np.ndarray, at: np.ndarray, margin: np.ndarray, se: np.ndarray) -> Line:
    finite = np.isfinite(margin)
    at, margin, se = at[finite], margin[finite], se[finite]
    if not len(at):
        return Line(np.zeros(len(x)), np.full(len(x), np.inf), USUAL_SLOPE, np.inf)
    nearest = np.abs(margin).argmin()
    centre, slope = at[nearest], USUAL_SLOPE
    guess = Line(margin[nearest] + slope * (x - centre), np.full(len(x), np.inf), slope, np.inf)
    if len(at) == 1:
        return guess
    for _ in range(3):
        fitted_at = centre
        coef, covariance = _quadratic(at - centre, margin, se, slope)
        if coef[1] <= 0:
            return guess
        slope = coef[1]
        centre = np.clip(centre - coef[0] / slope, at.min(), at.max())
    powers = np.vander(x - fitted_at, 3, increasing=True)
    values, errors = powers @ coef, np.sqrt(((powers @ covariance) * powers).sum(1))
    # Beyond its vertex a quadratic turns back, and the measure does not.
    middle = np.searchsorted(x, fitted_at)
    values[middle:] = np.maximum.accumulate(values[middle:])
    values[:middle] = np.minimum.accumulate(values[:middle][::-1])[::-1]
    return Line(values, errors, slope, np.sqrt(covariance[1, 1]))


def _quadratic(
    distance: np.ndarray, margin: np.ndarray, se: np.ndarray, slope: float
) -> tuple[np.ndarray, np.ndarray]:
    """Its coefficients and their covariance, which grows if the runs stray from it."""
    pace = max(slope, 1.0)  # a steep curve bends within a short distance
    doubt = np.hypot(se, _TWIST * slope * pace**2 * np.abs(distance) ** 3)
    rows = np.vander(distance, 3, increasing=True) / doubt[:, None]
    rows = np.vstack([rows, [0, 0, 1 / (_BEND * slope * pace)]])
    target = np.append(margin / doubt, 0)
    inverse = np.linalg.pinv(rows)
    coef = inverse @ target
    misfit = ((target - rows @ coef) ** 2).sum() / max(len(distance) - 2, 1)
    return coef, inverse @ inverse.T * max(misfit / 2, 1)
