"""A plan that varies one parameter: a size, or an effect of either sign."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from simstudy.analysis.findings_file import Chart, Mark
from simstudy.analysis.moments import Estimate
from simstudy.errors import SimstudyError
from simstudy.planning.line import Found, Point, Z
from simstudy.planning.outcome import Outcome, best_of, pooled
from simstudy.planning.runs import Cell, Runs
from simstudy.planning.search import search

_CLEARLY = 2.5  # standard errors
_DRAWN_ERROR = 0.12  # the fitted curve is drawn where its margin is known this well
_MOST_DRAWN = 200


class _Side(NamedTuple):
    """Values in the order in which the measure improves, and what was found among them."""

    values: Sequence[float]
    found: Found

    def at(self, place: int) -> float | None:
        return self.values[place] if place < len(self.values) else None

    @property
    def distance(self) -> float:
        """Of the answer from 0."""
        answer = self.at(self.found.first)
        return np.inf if answer is None else abs(answer)


def over_one(runs: Runs, name: str, values: list[float], replicates: int) -> Outcome:
    look = min(runs.aim.look, replicates)
    looked: set[float] = set()

    def point(value: float, count: int = look) -> Point:
        found = runs.point({name: value}, count)
        looked.add(value)
        return found

    def searched(own: Sequence[float]) -> _Side:
        known = [own.index(value) for value in sorted(looked) if value in own]
        return _Side(
            own, search(own, lambda at, count: point(own[at], count), replicates, look, known)
        )

    def cell(value: float | None) -> Cell | None:
        return None if value is None else {name: value}

    is_size = values[0] > 0 and all(isinstance(value, int) for value in values)
    if is_size or len(values) == 1:
        sides = [searched(values)]
        if sides[0].found.first == len(values):
            with suppress(SimstudyError):  # it may be too small a design to analyse
                point(values[0])  # the measure may not rise after all
    else:
        centre = _centre(values)
        ends = [point(values[place]) for place in (0, centre, -1)]
        sides = [searched(own) for own in _rising_stretches(values, centre, *ends)]
    side, *others = sorted(sides, key=lambda each: each.distance)
    first, at_least, at_most, line, narrow = side.found
    best = best_of(runs, [{name: value} for value in side.values if value in looked])
    value = cell(side.at(first))
    estimate = Estimate(*runs.at(best)[:2])
    if value is not None:
        estimate = pooled(runs, value, line.margin[first], line.error[first])
    remarks = [
        f"On the other side, that is {name}={answer:.12g}."
        for other in others
        if (answer := other.at(other.found.first)) not in (None, side.at(first))
    ]
    if first == 0 and len(values) > 1:
        remarks.append("It is the first value that was offered, so one beyond it may do too.")
    warnings = [] if narrow else ["The range is still wide. More `replicates` would narrow it."]
    if any(_falls(runs, [{name: x} for x in each.values if x in looked]) for each in sides):
        warnings.append(
            f"The {runs.aim.measure} does not improve steadily with {name}, as the search assumes."
        )
    ends_of_range = cell(side.at(at_least)), cell(side.at(at_most))
    return Outcome(
        value,
        *ends_of_range,
        best,
        estimate,
        _superlative(side.values, len(sides)),
        _chart(runs, name, [side, *others]),
        remarks=tuple(remarks),
        warnings=tuple(warnings),
    )


def _centre(values: list[float]) -> int:
    """The place of 0, where a test is apt to have its least power; or else the middle."""
    if values[0] < 0 < values[-1]:
        return int(np.clip(np.abs(values).argmin(), 1, max(len(values) - 2, 1)))
    return len(values) // 2


def _rising_stretches(
    values: list[float], centre: int, first: Point, middle: Point, last: Point
) -> list[list[float]]:
    """A two-sided test gains power on both sides of its null, and equivalence loses it on both."""
    lower, upper = values[: centre + 1], values[centre:]
    if _exceeds(first, middle) and _exceeds(last, middle):
        return [upper, lower[::-1]]
    if _exceeds(middle, first) and _exceeds(middle, last):
        return [upper[::-1], lower]
    if _exceeds(last, first):
        return [values]
    if _exceeds(first, last) or values[-1] <= 0:
        return [values[::-1]]
    # All do alike, which on both sides of 0 is a two-sided test with power to spare.
    return [upper, lower[::-1]] if values[0] < 0 and 0 not in values else [values]


def _exceeds(one: Point, other: Point) -> bool:
    return one.margin - other.margin > _CLEARLY * np.hypot(one.se, other.se)


def _falls(runs: Runs, cells: list[Cell]) -> bool:
    estimate, mcse = np.array([runs.at(cell)[:2] for cell in cells]).T
    mcse = np.fmax(mcse, [0.5 / runs.at(cell).replicates for cell in cells])
    rising = -estimate if runs.aim.measure == "width" else estimate
    return bool((np.fmax.accumulate(rising - _CLEARLY * mcse) > rising + _CLEARLY * mcse).any())


def _superlative(values: Sequence[float], sides: int) -> str:
    if sides == 1 and values[0] <= values[-1]:
        return "smallest value"
    if sides == 1 and values[0] > 0:
        return "largest value"
    return "value nearest to 0" if abs(values[0]) < abs(values[-1]) else "value farthest from 0"


def _chart(runs: Runs, name: str, sides: list[_Side]) -> Chart:
    curve, aim = runs.curve, runs.aim
    x = curve[name].tolist()
    marks = [mark for side in sides for mark in _fitted_marks(runs, side, min(x), max(x))]
    bars = (Z * curve["mcse"]).tolist()
    marks.append(Mark("points", x, curve["estimate"].tolist(), bars, label="runs"))
    marks.append(Mark("hline", y=[aim.value], label=f"goal: {aim.value:g}", colour="grey"))
    title = "No value is enough"
    for side in reversed(sides):
        if (answer := side.at(side.found.first)) is not None:
            ends = [side.values[min(at, len(side.values) - 1)] for at in side.found[1:3]]
            marks.append(Mark("span", ends, label="range of the answer", colour="red"))
            marks.append(Mark("vline", [answer], label="answer", colour="red"))
            title = f"{name} = {answer:.12g} gives {aim}"
    caption = (
        "The runs, with ±1.96 Monte Carlo standard errors, and the curve fitted near the goal."
    )
    return Chart(caption, name, f"{aim.measure.capitalize()} for {runs.target}", marks, title)


def _fitted_marks(runs: Runs, side: _Side, least: float, most: float) -> Iterator[Mark]:
    values, line = np.asarray(side.values), side.found.line
    places = np.flatnonzero((line.error < _DRAWN_ERROR) & (values >= least) & (values <= most))
    places = places[:: len(places) // _MOST_DRAWN + 1]
    if len(places) > 1:
        x, margin, reach = values[places].tolist(), line.margin[places], Z * line.error[places]
        low, high = runs.aim.at(margin - reach), runs.aim.at(margin + reach)
        yield Mark("band", x, ((low + high) / 2).tolist(), (abs(high - low) / 2).tolist())
        yield Mark("line", x, runs.aim.at(margin).tolist(), label="fitted")
