"""CSV, TSV and their relatives."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.data.files.cells import SPACES, clean, is_number
from simstudy.data.files.decoding import decode
from simstudy.data.files.layout import HEAD_ROWS, TAIL_ROWS, Row, count_notes, find_header
from simstudy.data.files.limits import MAX_COLUMNS, require_shape
from simstudy.data.files.raw import Options, RawTable
from simstudy.errors import SimstudyError

SEPARATORS = ("\t", ";", "|", ",", " ")
_HEAD_CHARACTERS = 2_000_000
# Few enough that Python's garbage collector never meets many live rows.
_ROWS_A_BLOCK = 500


def read_delimited(content: bytes, options: Options) -> RawTable:
    text = re.sub("\r\n?", "\n", decode(content, options))
    require_shape(text.count("\n"), 1)
    declared = re.match(r'"?sep=(.)"?\n', text)
    if declared:
        text = text[declared.end() - 1 :]
    lines = text[:_HEAD_CHARACTERS].split("\n")
    lines = list(islice(filter(str.strip, lines), HEAD_ROWS))
    if not lines:
        raise SimstudyError("the file is empty.")
    if re.match(r"\s*(<[!?a-z]|[\[{]\s*($|[\[{\"])|%PDF)", lines[0]):
        raise SimstudyError("it looks like HTML, XML, JSON or PDF. Save the table as CSV or xlsx.")
    separator = declared[1] if declared else _separator(lines)
    records, numbers = _records(text, separator)

    def rows(part: slice) -> list[Row]:
        pairs = zip(numbers[part], records[part].to_pylist(), strict=True)
        return [Row(int(number), [clean(cell) for cell in cells]) for number, cells in pairs]

    if not len(records):
        raise SimstudyError("the file is empty.")
    head = rows(slice(HEAD_ROWS))
    at = find_header(head)
    if at + 1 == len(records):
        raise SimstudyError("it has a header but no rows.")
    tail = rows(slice(max(at + 1, len(records) - TAIL_ROWS), None))
    end = len(records) - count_notes(head[at], tail, options.name)
    records, numbers = records[at + 1 : end], numbers[at + 1 : end]
    quoted = _quoted_columns(text, separator, numbers[:HEAD_ROWS])
    names = list(head[at].cells)
    if _has_row_names(records, names, quoted):
        names.insert(0, "")
    columns = _columns(records, numbers, names, separator)
    return RawTable(names[: len(columns)], columns, numbers, quoted, separator)


def _separator(lines: list[str]) -> str:
    """The first candidate that splits a row of names and nearly all other rows alike."""
    scores, headers = {}, []
    for separator in SEPARATORS:
        try:
            rows = [next(_reader([line.strip(" ")], separator)) for line in lines]
        except csv.Error:
            continue
        width, count = Counter(map(len, rows[len(rows) // 3 :])).most_common(1)[0]
        # A header may be one name short, above row names.
        named = any(
            max(width - 1, 2) <= len(row) and not is_number(clean(row[0]) or clean(row[1]))
            for row in rows
        )
        if width > 1:
            widths = [*map(len, rows)]
            if separator != " " and set(widths[widths.index(width) :]) == {width}:
                headers.append(widths.index(width))
            scores[separator] = count / len(rows[len(rows) // 3 :]) + named
    if not scores:
        return ","
    if headers:  # every line from here on splits alike, so a mark that this one lacks is in labels
        scores = {x: score for x, score in scores.items() if x in lines[min(headers)]}
    return next(x for x, score in scores.items() if score >= max(scores.values()) - 0.35)


def _reader(lines: "Iterator[str] | list[str]", separator: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _records(text: str, separator: str) -> tuple[pa.Array, np.ndarray]:
    """The rows that hold something, and their numbers as a spreadsheet would count them."""
    if text.count(separator) > MAX_COLUMNS:
        require_shape(text.count("\n") + 1, text.count(separator) // (text.count("\n") + 1))
    # Through UTF-8, since StringIO would take four bytes a character.
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline="\n")
    reader = _reader(map(str.strip, lines) if separator == " " else lines, separator)
    kind = pa.large_list(pa.large_string())
    blocks: list[pa.Array] = []
    while True:
        block: list[list[str]] = []
        try:
            block.extend(islice(reader, _ROWS_A_BLOCK))
        except csv.Error:
            row = len(blocks) * _ROWS_A_BLOCK + len(block) + 1
            raise SimstudyError(
                f"row {row} has a huge cell, or a quote that is not closed."
            ) from None
        if not block:
            break
        blocks.append(pa.array(block, kind))
    records = pa.concat_arrays(blocks)
    require_shape(1, pc.max(records.value_lengths()).as_py())
    cells, parents = records.flatten(), records.value_parent_indices().to_numpy()
    _refuse_open_quotes(cells, parents, records, separator)
    filled = pc.binary_length(pc.utf8_trim(cells, SPACES)).to_numpy() > 0
    kept = np.flatnonzero(np.bincount(parents[filled], minlength=len(records)))
    return records if len(kept) == len(records) else records.take(kept), kept + 1


def _refuse_open_quotes(
    cells: pa.Array, parents: np.ndarray, records: pa.Array, separator: str
) -> None:
    """A quote left open swallows the next rows into one cell."""
    broken = np.flatnonzero(pc.match_substring(cells, "\n").to_numpy(zero_copy_only=False))
    if not broken.size:
        return
    width = max(int(np.median(records.value_lengths().to_numpy()[: parents[broken[0]] + 1])), 2)
    counts = pc.count_substring(cells.take(broken), separator).to_numpy()
    for index in broken[counts >= width - 1]:
        if any(x.count(separator) == width - 1 for x in cells[index].as_py().split("\n")[1:]):
            raise SimstudyError(f"row {parents[index] + 1} has a quote that is not closed.")


def _quoted_columns(text: str, separator: str, numbers: np.ndarray) -> set[int]:
    """The columns that are in quotes in all of these rows, wherever they are not missing."""
    gap = " +" if separator == " " else re.escape(separator)
    cell = re.compile(
        rf' *("[^"]*(?:""[^"]*)*")?([^{re.escape(separator)}\n]*)({gap}(?!\n)|{gap}\n|\n|$)'
    )
    wanted, last = set(numbers.tolist()), numbers[-1]
    quoted, bare = set(), set()
    row, column = 1, 0
    for match in cell.finditer(text):
        if row in wanted and match[1]:
            quoted.add(column)
        elif row in wanted and is_number(match[2].strip()):
            bare.add(column)
        row, column = (row + 1, 0) if match[3].endswith("\n") else (row, column + 1)
        if row > last:
            break
    return quoted - bare


def _has_row_names(records: pa.Array, names: list[str], quoted: set[int]) -> bool:
    """R's write.table gives the column of row names no name."""
    if not (records.value_lengths().to_numpy() == len(names) + 1).all():
        return False
    first = pc.list_element(records, 0)
    counting = first[:HEAD_ROWS].to_pylist() == [str(i + 1) for i in range(len(first[:HEAD_ROWS]))]
    ends_empty = not pc.any(pc.not_equal(pc.list_element(records, len(names)), "")).as_py()
    return (counting or 0 in quoted) and not ends_empty and len(first.unique()) == len(first)


def _columns(
    records: pa.Array, numbers: np.ndarray, names: list[str], separator: str
) -> list[pa.Array]:
    lengths = records.value_lengths().to_numpy()
    cells, starts = records.flatten(), np.cumsum(lengths) - lengths
    named = max(index for index, name in enumerate(names) if name) + 1
    width = max(named, min(len(names), int(lengths.min())))
    require_shape(len(records), width)
    wrong = lengths < width
    if (lengths > width).any():
        parents = np.repeat(np.arange(len(records)), lengths)
        beyond = np.flatnonzero(np.arange(len(cells)) - starts[parents] >= width)
        filled = pc.binary_length(pc.utf8_trim(cells.take(beyond), SPACES)).to_numpy() > 0
        wrong[parents[beyond[filled]]] = True
    for row in np.flatnonzero(wrong)[:1]:
        hint = f" A cell that holds '{separator}' must be in quotes." * int(lengths[row] > width)
        raise SimstudyError(
            f"row {numbers[row]} has {lengths[row]} cell{'s' * int(lengths[row] != 1)}, but the "
            f"header has {width}.{hint}"
        )
    return [cells.take(starts + column) for column in range(width)]
