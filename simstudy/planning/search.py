"""Find the first of some ordered values at which a noisy, rising measure reaches its goal.

A few short runs come near. Full runs then go where a fitted line crosses the goal, until the range
of the answer is narrow. Each new size may cost a compilation, so few are tried.
"""

from collections.abc import Callable, Sequence

import numpy as np

from simstudy.planning.line import Found, Point, crossing

FIRST_LOOK = 128
NARROW_STEPS, NARROW_SHARE = 2, 0.1
BUDGET = 16  # times `replicates`, over all values
_MOST_RUNS = 40
_GUESSES = 3  # from a line; if they do not come near, the values are halved
_LONGEST_STEP = np.log(4)  # so that a poor guess does not run a huge design
_NEAR = 0.15  # a margin from which a line predicts the crossing well
_FLANK = 0.25  # the margin at which a run tells most about the slope
_SHORT_RUNS = 4  # that such a value gets before one on the other side is tried
_SURE_SLOPE = 0.3  # its relative error
_LONG_STEP = 0.08  # in the logarithm: worth deciding, though the range is narrow in steps
_FOR_A_LONG_STEP = 4  # times `replicates`, over all values
_CLOSE = 0.03  # in the logarithm: a full run this near to the crossing may stand as the answer


def search(
    values: Sequence[float],
    measure: Callable[[int, int], Point],
    replicates: int,
    look: int = FIRST_LOOK,
    known: Sequence[int] = (),
) -> Found:
    """`measure(place, replicates)` runs one value, and the places `known` have had a short run."""
    runs = _Search(np.asarray(values, float), measure, replicates, min(look, replicates))
    for place in known:
        runs.run(place, runs.look)
    runs.come_near()
    found = runs.narrow_down()
    return found._replace(narrow=runs.is_narrow(found))


def logarithmic(values: np.ndarray) -> np.ndarray:
    """A rising scale. Values that do not grow away from 0 are measured from the first of them."""
    sizes = np.abs(values)
    if len(values) == 1:
        return np.zeros(1)
    if (values * values[-1] > 0).all() and sizes[0] < sizes[-1]:
        return np.log(sizes)
    distance = np.abs(values - values[0])
    return np.log(distance + max(distance[1], distance[-1] / 20))


class _Search:
    def __init__(
        self, values: np.ndarray, measure: Callable[[int, int], Point], replicates: int, look: int
    ) -> None:
        self.values, self.x = values, logarithmic(values)
        self.measure, self.replicates, self.look = measure, replicates, look
        self.points: dict[int, Point] = {}

    def run(self, place: int, replicates: int) -> None:
        self.points[place] = self.measure(place, replicates)

    def done_at(self, place: int) -> int:
        return self.points[place].replicates if place in self.points else 0

    def nearest(self, position: float) -> int:
        return int(np.abs(self.x - position).argmin())

    def come_near(self) -> None:
        """Short runs, until one is near the goal or two neighbours lie on either side of it."""
        x, points = self.x, self.points
        while not any(abs(point.margin) < _NEAR for point in points.values()):
            high = min((at for at in points if points[at].margin > 0), default=len(x))
            low = max((at for at in points if points[at].margin < 0 and at < high), default=-1)
            if high - low == 1:
                return
            place = self.nearest((x[low + 1] + x[high - 1]) / 2)
            if 0 < len(points) <= _GUESSES:
                place = min(crossing(x, points).first, len(x) - 1)
            place = self.within_reach(place) if points else place
            self.run(int(np.clip(place, low + 1, high - 1)), self.look)

    def within_reach(self, place: int) -> int:
        """No more than a long step beyond the values that were run."""
        first, last = min(self.points), max(self.points)
        lowest = min(self.nearest(self.x[first] - _LONGEST_STEP), first - 1)
        highest = max(self.nearest(self.x[last] + _LONGEST_STEP), last + 1)
        return int(np.clip(place, lowest, highest))

    def narrow_down(self) -> Found:
        for _ in range(_MOST_RUNS):
            found = crossing(self.x, self.points)
            spent = sum(point.replicates for point in self.points.values())
            if spent >= BUDGET * self.replicates:
                break
            if not self.is_narrow(found):
                self.run(*self.most_telling(found))
            elif (answer := self.answer(found)) is None:
                self.run(found.first, self.replicates)
            elif answer == len(self.x) and not self.done_at(answer - 1):
                self.run(self.within_reach(answer - 1), self.look)
            elif spent < _FOR_A_LONG_STEP * self.replicates and (open_ := self.long_steps(found)):
                place = min(open_, key=lambda at: abs(found.line.margin[at]))
                self.run(place, (self.done_at(place) // self.replicates + 1) * self.replicates)
            else:
                return found._replace(first=answer)
        return self.as_it_stands()

    def long_steps(self, found: Found) -> list[int]:
        """The values that may or may not be enough, and lie far below the next one."""
        places = range(found.at_least, found.at_most)
        return [at for at in places if self.x[at + 1] - self.x[at] > _LONG_STEP]

    def as_it_stands(self) -> Found:
        """The answer has a full run even where its range stays wide."""
        found = crossing(self.x, self.points)
        answer = min(found.first, len(self.x) - 1)
        if self.done_at(answer) >= self.replicates:
            return found
        self.run(answer, self.replicates)
        found = crossing(self.x, self.points)
        if found.at_least <= answer <= found.at_most:
            return found._replace(first=answer)
        if found.first < len(self.x) and self.done_at(found.first) < self.replicates:
            self.run(found.first, self.replicates)
        return found

    def is_narrow(self, found: Found) -> bool:
        if found.at_most == len(self.x):
            return found.at_least == found.at_most
        ends = [found.at_least, found.at_most]
        size = min(np.abs(self.values[ends]).min(), np.exp(self.x[found.at_least]))
        return bool(
            np.ptp(ends) <= NARROW_STEPS or np.ptp(self.values[ends]) <= NARROW_SHARE * size
        )

    def answer(self, found: Found) -> int | None:
        """The crossing, or a value with a full run that Monte Carlo error cannot tell from it.

        Among fine steps each run moves the crossing a little, and to follow it would never end.
        """
        if found.first == len(self.x) or self.done_at(found.first) >= self.replicates:
            return found.first
        margin, error = found.line.margin, found.line.error
        alike = [
            place
            for place in self.points
            if self.done_at(place) >= self.replicates
            and found.at_least <= place <= found.at_most
            and abs(self.x[place] - self.x[found.first]) <= _CLOSE
            and -0.5 * error[place] <= margin[place] <= 1.5 * error[place]
        ]
        return min(alike, key=lambda place: abs(place - found.first), default=None)

    def most_telling(self, found: Found) -> tuple[int, int]:
        """The next value to run, and its replicates in all."""
        centre = self.within_reach(min(found.first, len(self.x) - 1))
        if found.line.slope_error > _SURE_SLOPE * found.line.slope:
            flank = self.flank(centre, found.line.slope)
            longest = max(map(self.done_at, self.points))
            if flank != centre and 2 * self.done_at(flank) <= longest:
                return flank, max(self.look, 2 * self.done_at(flank))
        if centre != found.first and not self.done_at(centre):
            return centre, self.look
        if self.done_at(centre) < self.replicates:
            return centre, self.replicates
        # The run at the crossing says little about a neighbour on a curve that is not smooth.
        ends = [found.at_least, found.at_most - 1]
        doubtful = self.within_reach(max(ends, key=lambda place: found.line.error[place]))
        if found.line.error[doubtful] > 1.5 * found.line.error[centre]:
            done = self.done_at(doubtful)
            return doubtful, done + min(max(done, self.look), self.replicates)
        return centre, self.done_at(centre) + self.replicates

    def flank(self, centre: int, slope: float) -> int:
        """A value some way off, on the side that has had fewer replicates.

        A new size may cost a compilation, so one that was run gets a few more replicates first.
        """
        reach = min(_FLANK / slope, _LONGEST_STEP)
        choices = []
        for side in (-1, 1):
            offsets = {at: side * (self.x[at] - self.x[centre]) / reach for at in self.points}
            run = [at for at, offset in offsets.items() if 0.5 <= offset <= 1.8]
            place = max(run, key=self.done_at, default=self.nearest(self.x[centre] + side * reach))
            if place == centre:
                place += side
            if 0 <= place < len(self.x):
                choices.append(place)
        begun = [place for place in choices if 0 < self.done_at(place) < _SHORT_RUNS * self.look]
        return min(begun or choices, key=self.done_at, default=centre)
