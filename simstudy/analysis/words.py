"""Small helpers for sentences."""

import textwrap
from collections.abc import Iterable

_LINE_WIDTH = 96


def listed(names: Iterable[str]) -> str:
    *others, last = [*names] or [""]
    return f"{', '.join(others)} and {last}" if others else last


def percent(share: float) -> str:
    return f"{round(100 * share, 1 if 0.005 < share < 0.995 else 3):g}%"


def wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, _LINE_WIDTH, break_long_words=False, break_on_hyphens=False)
