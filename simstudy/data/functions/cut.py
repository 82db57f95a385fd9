"""`cut`: a factor from the intervals that numbers lie in."""

from dataclasses import replace

import numpy as np

from simstudy.data.columns import Factor
from simstudy.data.contrasts import Contrast
from simstudy.data.functions.arguments import Arguments
from simstudy.data.functions.factors import relabelled
from simstudy.data.values import Value


def _cut(call: Arguments) -> Value:
    call.match(
        "x, breaks, labels = NULL, include.lowest = FALSE, right = TRUE, dig.lab = 3, "
        "ordered_result = FALSE"
    )
    x, right = call.table.numbers(call["x"], checked=False), call.flag("right", True)
    breaks, closed = (
        call.learn("breaks", lambda: _breaks(call, x)),
        call.flag("include.lowest", False),
    )
    codes = np.searchsorted(breaks, x, side="left" if right else "right") - 1
    if closed:
        codes[x == breaks[0 if right else -1]] = 0 if right else len(breaks) - 2
    outside = (codes < 0) | (codes >= len(breaks) - 1)
    if (outside & ~np.isnan(x)).any():
        call.table.remark(f"In {call.call}, values outside the breaks count as missing.")
    levels = _intervals(breaks, call.whole("dig.lab", 3, 1, 22), right=right, closed=closed)
    value = Value.of_factor(Factor("", levels, np.where(outside, -1, codes), len(levels)))
    if "labels" in call and call.option("labels").kind == "logical":
        return Value(value.array + 1)
    if "labels" in call:
        value = relabelled(call, value)
    if call.flag("ordered_result", False):
        return replace(value, kind="ordered", contrast=Contrast("poly"))
    return value


def _breaks(call: Arguments, x: np.ndarray) -> np.ndarray:
    breaks = np.sort(call.vector("breaks"))
    if len(breaks) == 1:
        call.table.require_defined(call["x"])
        low, high = np.fmin.reduce(x, initial=np.inf), np.fmax.reduce(x, initial=-np.inf)
        if not low < high:
            call.fail("It needs two distinct values.")
        breaks = np.linspace(low, high, call.whole("breaks", 0, 2) + 1)
        breaks[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
    if (breaks[1:] == breaks[:-1]).any():
        call.fail(f"The breaks are not distinct: {', '.join(f'{x:g}' for x in breaks)}.")
    return breaks


def _intervals(breaks: np.ndarray, digits: int, *, right: bool, closed: bool) -> tuple[str, ...]:
    """R's labels, with as many digits as tell the breaks apart."""
    infinite = {"-inf": "-Inf", "inf": " Inf" if breaks[0] == -np.inf else "Inf"}
    for shown in range(digits, max(digits, 17) + 1):
        ends = [infinite.get(text, text) for text in (f"{x + 0.0:.{shown}g}" for x in breaks)]
        if len(set(ends)) == len(ends):
            break
    opening, closing = [["(", "]"], ["[", ")"]][not right]
    last = len(ends) - 2
    return tuple(
        f"{'[' if closed and k == 0 else opening}{ends[k]},{ends[k + 1]}"
        f"{']' if closed and k == last else closing}"
        for k in range(last + 1)
    )


FUNCTIONS = {"cut": _cut}
