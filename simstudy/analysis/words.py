"""Small helpers for sentences."""

import textwrap
from collections.abc import Iterable, Mapping

_LINE_WIDTH = 96
_MOST_OUTLINES = 3


def listed(names: Iterable[str]) -> str:
    *others, last = [*names] or [""]
    return f"{', '.join(others)} and {last}" if others else last


def percent(share: float) -> str:
    return f"{round(100 * share, 1 if 0.005 < share < 0.995 else 3):g}%"


def wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, _LINE_WIDTH, break_long_words=False, break_on_hyphens=False)


def outlines(by_cell: Mapping[str, str]) -> list[str]:
    """A paragraph on one data set of each of a few cells; of many, the first and the last."""
    cells = list(by_cell)
    shown = cells if len(cells) <= _MOST_OUTLINES else [cells[0], cells[-1]]
    return [f"One data set{f' at {cell}' if cell else ''}: {by_cell[cell]}" for cell in shown]
