"""Excel workbooks. Formulas are never run: their stored results are read."""

import io
import re
import zipfile
from contextlib import suppress
from datetime import date, timedelta
from typing import TYPE_CHECKING, Any
from xml.etree.ElementTree import ParseError

import numpy as np
import pandas as pd
import pyarrow as pa

from simstudy.data.files.cells import MISSING, clean
from simstudy.data.files.formulas import remark_on_formulas
from simstudy.data.files.layout import HEAD_ROWS, TAIL_ROWS, Row, count_notes, find_header
from simstudy.data.files.limits import (
    MAX_BYTES,
    require_bytes,
    require_expansion,
    require_shape,
    unzip,
)
from simstudy.data.files.raw import Options, RawTable, choose, log
from simstudy.errors import SimstudyError

if TYPE_CHECKING:
    from python_calamine import CalamineSheet, CalamineWorkbook


def read_workbook(content: bytes, options: Options) -> RawTable:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    if content.startswith(b"PK"):
        _require_size(content)
    elif "EncryptedPackage".encode("utf-16-le") in content:
        raise SimstudyError("it is protected by a password. Save a copy without one.")
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if options.sheet is None:
        visible = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
        name, sheet = _only_table(book, visible, options)
    else:
        name = choose([sheet.name for sheet in sheets], options.sheet, "sheet")
        sheet = _sheet(book, name)
    if content.startswith(b"PK"):
        with suppress(ParseError):  # calamine forgives XML that Python's parser does not.
            remark_on_formulas(content, name, options)
    if not sheet.height:
        raise SimstudyError(f"the sheet '{name}' is empty.")
    top, left = sheet.start or (0, 0)
    grid = np.array(sheet.to_python(), dtype=object)
    for (first, column), (last, end) in sheet.merged_cell_ranges or ():
        if column == end and first >= top and 0 <= column - left < grid.shape[1]:
            merged = grid[first - top : last - top + 1, column - left]
            merged[:] = merged[:1]
    kept = np.flatnonzero((grid != "").any(axis=1))

    def rows(positions: np.ndarray) -> list[Row]:
        found = [Row(int(i + top + 1), [clean(_text(x)) for x in grid[i]]) for i in positions]
        return [row for row in found if any(row.cells)]

    head = rows(kept[:HEAD_ROWS])
    header = head[find_header(head)]
    kept = kept[kept + top + 1 > header.number]
    if not (tail := rows(kept[-TAIL_ROWS:])):
        raise SimstudyError("it has a header but no rows.")
    kept = kept[kept + top + 1 <= tail[-1 - count_notes(header, tail, options.name)].number]
    columns = [_column(cells) for cells in grid[kept].T]
    marked = {
        j for j, cells in enumerate(grid[kept[:HEAD_ROWS]].T) if set(map(type, cells)) == {str}
    }
    return RawTable(header.cells, columns, kept + top + 1, marked)


def _sheet(book: "CalamineWorkbook", name: str) -> "CalamineSheet":
    from python_calamine import MergedCellsNotSupported

    try:
        return book.get_sheet_by_name(name, load_merged_cells=True)
    except MergedCellsNotSupported:  # OpenDocument
        return book.get_sheet_by_name(name, load_merged_cells=False)


def _only_table(
    book: "CalamineWorkbook", names: list[str], options: Options
) -> tuple[str, "CalamineSheet"]:
    """Sheets that are empty or hold a few lines of notes do not compete with the table."""
    sheets = {name: _sheet(book, name) for name in names}
    filled = [name for name, sheet in sheets.items() if sheet.height]
    tables = [name for name in filled if min(sheets[name].height, sheets[name].width) > 1]
    name = choose(tables or filled, None, "sheet")
    if len(filled) > 1:
        log.warning("%s: read the sheet '%s', the only one with a table.", options.name, name)
    return name, sheets[name]


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    return str(cell)


def _column(cells: np.ndarray) -> pa.Array | pd.Series:
    texts = np.array([type(cell) is str for cell in cells])
    kinds = set(map(type, cells[~texts]))
    if kinds and all(clean(cell) in MISSING for cell in set(cells[texts])):
        if kinds <= {int, float}:
            return pd.Series(np.where(texts, np.nan, cells).astype(float))
        if all(issubclass(kind, date) for kind in kinds):
            return pd.to_datetime(pd.Series(cells).mask(texts))
        if kinds == {timedelta}:
            return pd.to_timedelta(pd.Series(cells).mask(texts))
    return pa.array(map(_text, cells), pa.large_string())


def _require_size(content: bytes) -> None:
    """The reader fills the whole rectangle of cells, and copies a shared text into each."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    require_expansion(sum(part.file_size for part in archive.infolist()), len(content))
    shared = [part for part in archive.namelist() if part.lower().endswith("sharedstrings.xml")]
    strings = b"".join(unzip(archive, part) for part in shared)
    lengths = np.diff([m.start() for m in re.finditer(rb"<(?:\w+:)?si\b|\Z", strings)])
    area = 0
    for part in archive.namelist():
        xml = unzip(archive, part)
        if b"sheetData" not in xml:
            continue
        letters = set(re.findall(rb"""r=["']([A-Za-z]+)[0-9]""", xml))
        rows = re.findall(rb"""r=["'][A-Za-z]*([0-9]{4,})""", xml)
        height = max(map(int, set(rows)), default=1000)
        width = max(map(_column_number, letters), default=1)
        require_shape(height, width)
        area += height * width
        require_shape(area // width, width)
        if lengths.size and lengths.max() * xml.count(b"v>") > MAX_BYTES:
            uses = re.findall(rb"""t=["']s["'][^>]*>\s*<(?:\w+:)?v>([0-9]+)""", xml)
            require_bytes(int(lengths.take(np.array(uses).astype(int), mode="clip").sum()))


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters.upper()[::-1]))
