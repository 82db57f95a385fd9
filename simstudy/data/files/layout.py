"""Where the table lies in a sheet or a text file: below any title, and above any notes."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from simstudy.data.files.cells import MISSING, is_number
from simstudy.data.files.raw import log
from simstudy.errors import SimstudyError

HEAD_ROWS = 200
TAIL_ROWS = 30
_TOTAL = re.compile(
    r"(grand |overall )?(totals?|totaal|totale|sum|summe|somme|suma|gesamt|mean|average|overall)"
    r"\s*(\(.*\))?\s*:?",
    re.IGNORECASE,
)
_LAST_ROWS_OF_SUMMARIES = 4


class Row(NamedTuple):
    """A row that is not empty, with its number in the file and its trimmed cells."""

    number: int
    cells: Sequence[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def find_header(head: Sequence[Row]) -> int:
    """The position of the header among the first rows: the fullest row above the numbers."""
    body = head[len(head) // 2 :]
    columns = range(max(len(row.cells) for row in body))
    used = [j for j in columns if sum(bool(row.cell(j)) for row in body) >= len(body) / 2]
    numeric = [j for j in used if sum(is_number(row.cell(j)) for row in body) >= len(body) / 2]

    def filled(row: Row) -> int:
        return sum(row.cell(j) not in MISSING for j in used)

    def is_data(row: Row) -> bool:
        numbers = sum(is_number(row.cell(j)) for j in numeric)
        return numbers > len(numeric) / 2 and filled(row) > len(used) / 2

    def merit(index: int) -> tuple[int, ...]:
        row = head[index]
        shape = (filled(row), not row.cells[0].startswith("#"), len(row.cells) <= len(columns))
        if not numeric:
            return shape
        touches_next = index + 1 < len(head) and head[index + 1].number == row.number + 1
        prose = max(cell.count(" ") for cell in row.cells)
        return (*shape, -sum(map(is_number, row.cells)), touches_next, -prose)

    first_data = next((index for index, row in enumerate(head) if is_data(row)), len(head))
    above = [index for index in range(first_data) if filled(head[index]) >= len(used) / 2]
    best = max(above, key=merit, default=None)
    if first_data == len(head):
        return best or 0
    # A wide table has numbers for names, but for its first column.
    if _names_columns(head[first_data], head[first_data + 1 :]) and (
        best is None or filled(head[best]) < len(used) - (len(used) > 2)
    ):
        return first_data
    if best is None:
        raise SimstudyError(
            f"row {head[first_data].number} holds data, but no header above it names the columns."
        )
    return best


def _names_columns(row: Row, below: Sequence[Row]) -> bool:
    words = [(j, cell) for j, cell in enumerate(row.cells) if not is_number(cell)]
    distinct = len(set(row.cells) - {""}) == sum(map(bool, row.cells))
    new_word = any(all(other.cell(j) != cell for other in below) for j, cell in words)
    return len(row.cells) > 2 and distinct and new_word


def count_notes(header: Row, tail: Sequence[Row], file: str) -> int:
    """How many of the last rows are notes. A row of totals is refused: it could pass for data."""
    kept = list(tail)
    while len(kept) > 1 and _is_note(kept[-1], kept[:-1], header):
        kept.pop()
    _refuse_summaries(kept)
    for note in tail[len(kept) :][:1]:
        log.warning("%s: skipped the notes below the table, from row %d.", file, note.number)
    return len(tail) - len(kept)


def _refuse_summaries(rows: Sequence[Row]) -> None:
    """Among the last rows, one that is named like a total and shows a second sign of it."""
    for place in range(max(len(rows) - _LAST_ROWS_OF_SUMMARIES, 2), len(rows)):
        row, above = rows[place], rows[:place]
        column, label = next((j, cell) for j, cell in enumerate(row.cells) if cell)
        if not _TOTAL.fullmatch(label) or sum(x.cell(column) == label for x in rows) > 1:
            continue
        ends_long_table = len(rows) > 10 and row is rows[-1]
        labels = [other.cell(column) for other in above]
        among_numbers = all(map(is_number, labels))
        columns = range(len(above[-1].cells))
        has_gaps = any(not row.cell(j) and all(x.cell(j) for x in above) for j in columns)
        adds_up = any(_is_sum(row.cell(j), [x.cell(j) for x in above]) for j in columns)
        if ends_long_table or among_numbers or has_gaps or adds_up:
            raise SimstudyError(
                f"row {row.number} ('{label}') looks like a summary of the data. Delete it."
            )


def _is_sum(cell: str, above: Sequence[str]) -> bool:
    """Whether the cell is the sum or the mean of those above it."""
    try:
        own, *values = (float(x.replace(",", ".")) for x in [cell, *above] if x not in MISSING)
    except ValueError:
        return False
    if cell in MISSING or len(set(values)) < 2:
        return False
    total = sum(values)
    return any(math.isclose(own, x, rel_tol=1e-3) for x in (total, total / len(values)))


def _is_note(row: Row, above: Sequence[Row], header: Row) -> bool:
    filled = [cell for cell in row.cells if cell]
    # A last row may have nothing but a label such as New York, like those above it.
    column = list(row.cells).index(filled[0])
    rows = [other for other in above if sum(map(bool, other.cells)) > 1]
    joined = above[-1].number + 1 == row.number and len(row.cells) >= len(header.cells)
    like_labels = any(other.cell(column).count(" ") >= filled[0].count(" ") > 0 for other in rows)
    if joined and like_labels and ":" not in filled[0]:
        return False
    narrow = len(filled) == 1 or len(row.cells) < len(header.cells)
    prose = " " in filled[0] or filled[0].startswith(("#", "`")) or filled[0].endswith(":")
    return narrow and prose and not is_number(filled[0]) and sum(map(bool, header.cells)) > 1
