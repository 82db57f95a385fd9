"""Move a study's parameters until a target's truth lies on the boundary of its null hypothesis."""

import math
from collections.abc import Callable, Iterator
from numbers import Real

from simstudy.errors import SimstudyError
from simstudy.hypothesis import Hypothesis
from simstudy.planning.runs import Cell, Runs

_MOST_STEPS = 12
_ON_IT = 1e-11  # of the margin's size, or of the way that the truth had to go
_NO_EFFECT = (0, 1)  # a difference, or a ratio


def on_the_boundary(runs: Runs, cell: Cell) -> Cell | None:
    """The parameters to change, or None if none moves the truth there.

    Where all of several claims must be shown, one false claim is the hardest null. Where any
    will do, every one is false.
    """
    tested, every = runs.tested(cell)
    changes: dict[str, float] = {}
    for target, hypothesis in tested.items():
        found = _moved(runs, {**cell, **changes}, target, hypothesis)
        if found is not None and every:
            return found
        changes |= found or {}
    truths = runs.truths({**cell, **changes})
    if every or not all(_is_on(truths[x], tested[x].margins, 1.0) for x in tested):
        return None
    return changes


def _is_on(truth: float, margins: tuple[float, ...], scale: float) -> bool:
    return any(abs(truth - x) <= _ON_IT * max(abs(x), scale) for x in margins)


def _moved(runs: Runs, cell: Cell, target: str, hypothesis: Hypothesis) -> Cell | None:
    def truth_at(changes: Cell) -> float:
        try:
            return runs.truths({**cell, **changes})[target]
        except SimstudyError:  # the parameter cannot have this value
            return math.nan

    truth = truth_at({})
    if math.isnan(truth):
        return None
    boundary = min(reversed(hypothesis.margins), key=lambda margin: abs(margin - truth))
    scale = min(abs(truth - boundary), 1.0)
    if _is_on(truth, (boundary,), 0.01):
        return {}
    values = {
        name: value
        for name, value in runs.parameters(cell).items()
        if isinstance(value, Real) and not isinstance(value, bool)
    }
    if hypothesis.joint:
        return _zeroed(truth_at, values)
    for name in _likely_first(truth_at, values, truth):

        def gap(value: float, name: str = name) -> float:
            return truth_at({name: value}) - boundary

        tolerance = _ON_IT * max(abs(boundary), scale)
        if (root := _root(gap, float(values[name]), truth - boundary, tolerance)) is not None:
            return {name: root}
    return None


def _likely_first(truth_at: Callable[[Cell], float], values: Cell, truth: float) -> Iterator[str]:
    """A parameter that equals the truth, then those without which there is no effect.

    That tells an effect from an intercept or an SD, on which a risk difference depends too.
    """
    yield from (name for name, value in values.items() if value == truth and value != 0)
    without = {name: truth_at({name: 0}) if value else truth for name, value in values.items()}
    # A count cannot be 0, and is no effect.
    usable = [x for x in values if not (math.isnan(without[x]) and isinstance(values[x], int))]
    yield from sorted(usable, key=lambda name: round(without[name], 12) not in _NO_EFFECT)


def _root(
    gap: Callable[[float], float], start: float, at_start: float, tolerance: float
) -> float | None:
    """By secants, which need no bracket and are exact where the truth is linear."""
    before, at_before = start, at_start
    # The first step is right where the parameter is the truth, and otherwise must not go far.
    value = round(start - math.copysign(min(abs(at_start), max(abs(start), 1)), at_start), 12) + 0.0
    for _ in range(_MOST_STEPS):
        at_value = gap(value)
        if abs(at_value) <= tolerance:
            return value
        if math.isnan(at_value):
            value = (value + before) / 2
        elif abs(at_value - at_before) <= tolerance:
            return None
        else:
            step = at_value * (value - before) / (at_before - at_value)
            before, at_before, value = value, at_value, round(value + step, 12) + 0.0
    return None


def _zeroed(truth_at: Callable[[Cell], float], values: Cell) -> Cell | None:
    """For a joint test: one parameter if that does it, or else as few as do."""
    usable = [name for name in values if not math.isnan(truth_at({name: 0}))]
    if truth_at(dict.fromkeys(usable, 0)) != 0:
        return None
    for name in list(usable):
        others = [other for other in usable if other != name]
        if truth_at(dict.fromkeys(others, 0)) == 0:
            usable = others
    return dict.fromkeys(usable, 0)
