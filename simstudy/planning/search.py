"""Find the first of some ordered values at which a noisy, rising measure reaches its goal.

Bisection with few replicates comes near. Then full runs go to the two values around the crossing
of a line, which is fitted to the runs nearby on a scale where the curve is nearly straight.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

FIRST_LOOK = 128
_DECISIVE = 3.0  # standard errors from the goal at which a run speaks for itself
_NEARBY = 0.6  # on the straightened scale
_MOST_ROUNDS = 8
_Z = 1.96


class Point(NamedTuple):
    """margin: by how much the goal is passed, on the straightened scale. se: its error."""

    margin: float
    se: float
    replicates: int


class Found(NamedTuple):
    """Places among the values; their count stands for none. The range is a 95% one."""

    first: int
    at_least: int
    at_most: int


def search(values: Sequence[float], measure: Callable[[int, int], Point], replicates: int) -> Found:
    """`measure(place, replicates)` runs one value."""
    points: dict[int, Point] = {}
    low, high = -1, len(values)
    while high - low > 1:
        middle = (low + high) // 2
        points[middle] = point = measure(middle, min(FIRST_LOOK, replicates))
        low, high = (low, middle) if point.margin >= 0 else (middle, high)
        if abs(point.margin) < point.se:  # a further halving would follow the noise
            break
    x = np.asarray(values, float)
    x = np.log(x) if x[0] > 0 else x
    for turn in range(_MOST_ROUNDS):
        found = crossing(x, points)
        full = [place for place, point in points.items() if point.replicates >= replicates]
        wanted = [found.first - 1, found.first]
        if found.first == len(values):  # the measure may not rise after all
            wanted = [*wanted, *[0] * (0 not in points), max(points, key=lambda at: points[at][0])]
        elif turn and found.at_most - found.at_least > 2:  # the slope is not known well
            wanted = [found.at_least, min(found.at_most, len(values) - 1)]
        near = [place for place in full if abs(points[place].margin) < _NEARBY / 2]
        wanted = [place for place in wanted if 0 <= place < len(values) and place not in full]
        if not wanted or (len(near) >= 4 and min(near) < found.first <= max(near)):
            break
        points |= {place: measure(place, replicates) for place in dict.fromkeys(wanted)}
    return crossing(x, points)


def crossing(x: np.ndarray, points: dict[int, Point]) -> Found:
    places = np.array(sorted(points))
    margin, se, _ = np.array([points[place] for place in places]).T
    high = min(places[margin > _DECISIVE * se], default=len(x))
    low = max(places[(margin < -_DECISIVE * se) & (places < high)], default=-1)
    line, error = _line(x, places, margin, se)

    def first(z: float) -> int:
        enough = np.flatnonzero(line + z * error >= 0)
        return int(min([*enough[enough > low], high]))

    return Found(first(0), first(_Z), first(-_Z))


def _line(
    x: np.ndarray, places: np.ndarray, margin: np.ndarray, se: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The margin at every value, and its error. Where no rising line fits, the runs are joined."""
    near = np.abs(margin) < _NEARBY
    for side in (margin < 0, margin >= 0):
        if side.any():
            near[np.flatnonzero(side)[np.abs(margin[side]).argmin()]] = True
    near &= np.isfinite(margin) & (se > 0)
    if near.sum() >= 2:
        rows = np.column_stack([np.ones(len(x)), x - x[places[near]].mean()])
        weighted, target = rows[places[near]] / se[near, None], margin[near] / se[near]
        covariance = np.linalg.inv(weighted.T @ weighted)
        coef = covariance @ weighted.T @ target
        if coef[1] > 0 and np.abs(target - weighted @ coef).max() < _DECISIVE:
            return rows @ coef, np.sqrt(((rows @ covariance) * rows).sum(1))
    line, error = (np.interp(x, x[places], each.clip(-9, 9)) for each in (margin, se))
    return line, error
