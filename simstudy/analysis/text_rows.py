"""Users' labels in the rows of a table of text."""

import re
from collections.abc import Iterable, Sequence

from rich.cells import cell_len

_BREAKS = re.compile(r"[\0-\x1f\x7f-\x9f\u2028\u2029]+")


def one_line(text: str) -> str:
    """Line breaks, tabs and other control characters become a space."""
    return _BREAKS.sub(" ", text)


def padded(text: str, width: int, *, left: bool) -> str:
    """To a width on the screen, where a Chinese character takes two places."""
    spaces = " " * (width - cell_len(text))
    return text + spaces if left else spaces + text


def aligned(rows: Iterable[Sequence[str]], labels: int = 1) -> list[str]:
    """Columns of text: the first `labels` flush left, the others flush right."""
    lines = [list(map(one_line, row)) for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    return [
        "  ".join(padded(x, widths[k], left=k < labels) for k, x in enumerate(line)).rstrip()
        for line in lines
    ]
