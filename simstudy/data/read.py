"""`simstudy.read_table`: a data file as people save it, to a tidy DataFrame."""

import bz2
import codecs
import gzip
import io
import json
import lzma
import os
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from simstudy.data.files import limits
from simstudy.data.files.cells import MISSING, TextColumn, clean
from simstudy.data.files.delimited import read_delimited
from simstudy.data.files.raw import Options, RawTable, choose
from simstudy.data.files.rdata import read_rdata
from simstudy.data.files.typed import read_parquet, read_sas, read_stata
from simstudy.data.files.workbook import read_workbook
from simstudy.errors import SimstudyError, unknown

_COMPRESSIONS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY": bz2, rb"\xfd7zXZ\0": lzma}
_READERS: dict[bytes, Callable[[bytes, Options], RawTable]] = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": read_workbook,
    rb"PAR1[\0-\x08\x0e-\x1f]": read_parquet,
    rb"RD[XAB][23]\r?\n|[XB]\n\0|A\r?\n[23]\r?\n[0-9]{6}\r?\n": read_rdata,
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB": read_sas,
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\0": read_stata,
}
_LARGEST_EXACT_INTEGER = 2**53


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, xlsx, xls, Parquet, RData, rds, SAS or Stata, compressed or not.

    The format, separator, decimal mark, encoding and header row are found from the content.
    The options are for files that leave them open, and a message says when one is needed.

    sheet: the sheet of a workbook, the table in an RData file, or the file in a zip archive.
    decimal: "." or ",", for numbers such as 1,234.
    encoding: such as "cp1250", for text that is not Unicode.
    """
    _require_options(path, decimal, encoding)
    file = Path(path).expanduser()
    options = Options(str(path), None if sheet is None else str(sheet), encoding)
    content = _content(file)
    try:
        content, options = _unpacked(content, options)
        readers = (reader for magic, reader in _READERS.items() if re.match(magic, content))
        return _tidy(next(readers, read_delimited)(content, options), options, decimal)
    except SimstudyError as error:
        separator = ", " if str(error).startswith("row ") else ": "
        raise SimstudyError(f"{path}{separator}{error}") from None
    except Exception as error:
        # Each format's library has its own exceptions for a damaged file.
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:150]
        raise SimstudyError(f"{path}: the file is damaged or cannot be read ({cause}).") from error


def as_table(data: Any) -> pd.DataFrame:
    """A DataFrame, given one, a file's path or a mapping of columns."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike):
        return read_table(data)
    if isinstance(data, Mapping):
        try:
            one_row = data and all(map(pd.api.types.is_scalar, data.values()))
            return pd.DataFrame([dict(data)] if one_row else dict(data))
        except ValueError as error:
            raise SimstudyError(f"The columns do not make a table: {error}.") from None
    raise SimstudyError(f"Data must be a DataFrame or a file's path, not {type(data).__name__}.")


def _require_options(path: object, decimal: object, encoding: str | None) -> None:
    if not isinstance(path, str | os.PathLike):
        raise SimstudyError(f"read_table needs a file's path, not a {type(path).__name__}.")
    if decimal not in (None, ".", ","):
        raise SimstudyError(f"decimal must be '.' or ',', not {decimal!r}.")
    try:
        b"test".decode(codecs.lookup(encoding or "utf-8").name, "replace")
    except (LookupError, TypeError, UnicodeError):
        examples = ("utf-8", "utf-16", "cp1250", "cp1251", "cp1252", "cp932", "gbk")
        raise SimstudyError(unknown("encoding", encoding, examples)) from None


def _content(file: Path) -> bytes:
    try:
        limits.require_bytes(file.stat().st_size)
        with file.open("rb") as stream:
            # A pipe has no size until it has been read.
            content = stream.read() if file.is_file() else stream.read(limits.MAX_BYTES + 1)
        limits.require_bytes(len(content))
    except OSError as error:
        raise SimstudyError(f"Cannot read {file}: {error.strerror}.") from None
    except SimstudyError as error:
        raise SimstudyError(f"{file}: {error}") from None
    return content


def _unpacked(content: bytes, options: Options) -> tuple[bytes, Options]:
    """Take off one layer of compression. A workbook is an archive too, and stays one."""
    source = io.BytesIO(content)
    for magic, module in _COMPRESSIONS.items():
        if re.match(magic, content):
            content = limits.expand(module.open(source), source.tell)
            break
    else:
        if not content.startswith(b"PK\x03\x04"):
            return _supported(content), options
        archive = zipfile.ZipFile(source)
        names = [x for x in archive.namelist() if not re.search(r"/$|^__MACOSX|(^|/)\.", x)]
        if "xl/workbook.xml" in names:
            return content, options
        if {"mimetype", "[Content_Types].xml"} & set(names):
            raise SimstudyError("this kind of document is not supported. Save it as xlsx or CSV.")
        content = limits.unzip(archive, choose(names, options.sheet, "file"))
        options = options._replace(sheet=None)
    if any(re.match(magic, content) for magic in [*_COMPRESSIONS, rb"PK\x03\x04"]):
        raise SimstudyError("it holds another compressed file. Unpack it first.")
    return _supported(content), options


def _supported(content: bytes) -> bytes:
    if content.startswith((b"$FL2", b"$FL3")):
        raise SimstudyError("SPSS files are not supported. Save it as CSV, xlsx, SAS or Stata.")
    return content


def _tidy(raw: RawTable, options: Options, decimal: str | None) -> pd.DataFrame:
    names = [" ".join(clean(name).split()) for name in raw.names]
    texts = {j: TextColumn(x) for j, x in enumerate(raw.columns) if isinstance(x, pa.Array)}
    marks = _decimal_marks(texts, raw, names, decimal)
    # Quotes tell labels from numbers only in a file that has numbers without them.
    bare = [marks.get(j) if j in texts else True for j in range(len(names)) if j not in raw.marked]
    columns: list[pd.Series] = []
    merged = {}
    for j, name in enumerate(names):
        if j not in texts:
            values = raw.columns[j]
        elif j not in marks:
            values = texts[j].labels()
        else:
            values, spellings = texts[j].numbers(marks[j])
            whole = texts[j].first_with_mark is None and values.notna().any()
            if j in raw.marked and any(bare) and name and (whole or spellings):
                values = texts[j].labels()
            elif spellings:
                merged[name] = spellings
        values = _plain(values)
        if name or not _is_filler(values, first=not columns):
            columns.append(values.rename(name or f"column{j + 1}"))
    if not columns or not len(columns[0]):
        raise SimstudyError("it has no rows.")
    for name, count in Counter(column.name for column in columns).items():
        if count > 1:
            raise SimstudyError(f"{count} columns are named '{name}'. Rename all but one.")
    table = pd.concat(columns, axis=1)
    table.attrs = {"file": options.name, "rows": _row_map(raw.rows), "merged": merged}
    return table


def _decimal_marks(
    texts: dict[int, TextColumn], raw: RawTable, names: list[str], decimal: str | None
) -> dict[int, str]:
    """For each column of numbers, its mark. One that could have either follows the others."""
    certain = {j: next(iter(x.decimals)) for j, x in texts.items() if len(x.decimals) == 1}
    seen = {decimal} if decimal else set(certain.values())
    marks = dict(certain)
    for j, column in texts.items():
        if len(column.decimals) < 2:
            continue
        position = column.first_with_mark
        cell = "" if position is None else column.text(position)
        point_is_usual = raw.separator != ";" and "," not in seen and "," not in cell
        # Between commas, a quoted 1,5 could be a list rather than a number.
        could_be_list = raw.separator == "," and "." in cell and not decimal
        if position is None or (point_is_usual and not decimal):
            marks[j] = "."
        elif len(seen) == 1 and not could_be_list:
            marks[j] = next(iter(seen))
        else:
            raise SimstudyError(
                f"row {raw.rows[position]}, column '{names[j]}': '{cell}' could have a decimal "
                "mark or a thousands separator. Give the file's decimal mark as decimal='.' or "
                "decimal=',' (--decimal on the command line)."
            )
    return marks


def _plain(values: pd.Series) -> pd.Series:
    """The same types from every format: int64 if whole and complete, else float64."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        cleaned = [clean(x) if isinstance(x, str) else x for x in values.cat.categories]
        levels = pd.Index([x for x in dict.fromkeys(cleaned) if x not in MISSING])
        codes = np.append(levels.get_indexer(cleaned), -1)[values.cat.codes]
        return pd.Series(pd.Categorical.from_codes(codes, levels))
    complete = not values.isna().any()
    if pd.api.types.is_bool_dtype(values):
        return values.astype(bool) if complete else values
    if not pd.api.types.is_numeric_dtype(values):
        return values
    numbers = values.to_numpy(float, na_value=np.nan)
    if (np.abs(numbers) >= _LARGEST_EXACT_INTEGER).any():
        return values
    whole = complete and (numbers == np.floor(numbers)).all()
    return pd.Series(numbers.astype(np.int64) if whole else numbers)


def _is_filler(values: pd.Series, *, first: bool) -> bool:
    """An unnamed column that is empty, or holds the row numbers that R and pandas write."""
    counting = (
        values.dtype == np.int64 and (np.diff(values) == 1).all() and values.iloc[0] in (0, 1)
    )
    return values.isna().all() or (first and counting)


def _row_map(rows: np.ndarray) -> str:
    """Where the file's row numbers jump. As text, since pandas copies `attrs` at every step."""
    starts = np.flatnonzero(np.diff(rows, prepend=-1) != 1)
    return json.dumps([len(rows), starts.tolist(), rows[starts].tolist()])
