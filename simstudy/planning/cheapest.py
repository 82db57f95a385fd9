"""Find the cheapest pair of two sizes at which a noisy measure reaches its goal."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from simstudy.planning.line import DECISIVE, Point, Z
from simstudy.planning.search import BUDGET, NARROW_SHARE
from simstudy.planning.surface import Pair, Surface, fitted_surface

_MOST_RUNS = 30
_MOST_EXPLORED = 7  # pairs; each may cost a compilation
_KNOWN = 0.04  # an error of the margin that a short run would not lessen much
_ALIKE_COST = 0.03


class Cheapest(NamedTuple):
    """The cheapest pair that is enough, that may be, and that surely is; or None."""

    first: Pair | None
    at_least: Pair | None
    at_most: Pair | None
    surface: Surface
    narrow: bool


def cheapest(
    first: np.ndarray,
    second: np.ndarray,
    cost: np.ndarray,
    measure: Callable[[Pair, int], Point],
    replicates: int,
    look: int,
) -> Cheapest:
    """`cost` is [first, second], and `measure(pair, replicates)` runs one pair."""
    look, points = min(look, replicates), dict[Pair, Point]()
    largest = _greatest(np.outer(first, second), np.isfinite(cost))

    def done_at(pair: Pair) -> int:
        return points[pair].replicates if pair in points else 0

    def run(pair: Pair, count: int) -> Cheapest:
        points[pair] = measure(pair, count)
        full = [each for each in points if done_at(each) >= replicates]
        return _judged(fitted_surface(first, second, points), cost, points, full)

    found = run((_middle(first), _middle(second)), look)
    for _ in range(_MOST_RUNS):
        error, aim = found.surface.error, found.first or largest
        if sum(map(done_at, points)) >= BUDGET * replicates:
            break
        if found.at_least is None and largest in points:
            break
        hope = found.at_least or largest
        unknown = [pair for pair in (aim, hope) if pair not in points and error[pair] > _KNOWN]
        if found.at_least is None or (unknown and len(points) < _MOST_EXPLORED):
            found = run((unknown or [largest])[0], look)
        elif done_at(aim) < replicates:
            found = run(aim, replicates)
        elif found.narrow:
            break
        else:
            pair = _most_telling(found.surface, hope, aim, list(points))
            found = run(pair, done_at(pair) + (replicates if pair == aim else replicates // 2 or 1))
    if found.first is not None and done_at(found.first) < replicates:
        points[found.first] = measure(found.first, replicates)
    return found


def _middle(values: np.ndarray) -> int:
    return int(np.abs(np.log(values) - np.log(values[[0, -1]]).mean()).argmin())


def _greatest(values: np.ndarray, among: np.ndarray) -> Pair:
    return divmod(int(np.where(among, values, -np.inf).argmax()), values.shape[1])


def _judged(
    surface: Surface, cost: np.ndarray, points: dict[Pair, Point], full: list[Pair]
) -> Cheapest:
    margin, error = surface

    def least_cost(z: float) -> Pair | None:
        enough = margin + z * error >= 0
        for pair, point in points.items():
            if abs(point.margin) > DECISIVE * point.se:
                enough[pair] = point.margin > 0
        enough &= np.isfinite(cost)
        if not enough.any():
            return None
        # Of pairs that cost the same, the one with most to spare.
        return _greatest(margin, enough & (cost == cost[enough].min()))

    first, at_least, at_most = least_cost(0), least_cost(Z), least_cost(-Z)
    if first is None or at_least is None or at_most is None:
        return Cheapest(first, at_least, at_most, surface, at_least is None)
    # Along the contour the cost is flat, and to follow each move of its minimum would never end.
    alike = [
        pair
        for pair in full
        if margin[pair] >= -0.5 * error[pair]
        and cost[at_least] <= cost[pair] <= min(cost[at_most], cost[first] * (1 + _ALIKE_COST))
    ]
    if first not in full and alike:
        first = max(alike, key=lambda pair: (margin[pair] >= 0, -cost[pair]))
    steps = np.abs(np.subtract(at_most, at_least)).sum()
    near = cost[at_most] - cost[at_least] <= NARROW_SHARE * cost[first]
    return Cheapest(first, at_least, at_most, surface, bool(near or steps <= 1))


def _most_telling(surface: Surface, hope: Pair, aim: Pair, run: list[Pair]) -> Pair:
    """The answer, unless a cheaper pair that may be enough is much less known."""
    if surface.error[hope] < 1.5 * surface.error[aim]:
        return aim
    nearest = min(run, key=lambda pair: np.abs(np.subtract(pair, hope)).sum())
    is_near = (np.abs(np.subtract(nearest, hope)) <= np.add(hope, 1) / 8).all()
    return nearest if is_near else hope
