"""A reader's raw columns to a DataFrame, with the same types from every format."""

import json
import re
from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa

from simstudy.data.columns import holds_numbers
from simstudy.data.dates import DTYPE
from simstudy.data.files.cells import MISSING, TextColumn, clean
from simstudy.data.files.raw import Options, RawTable, remark
from simstudy.errors import SimstudyError

_LARGEST_EXACT_INTEGER = 2**53
_NAME_OF_DATES = re.compile(r"(?i:(?<![a-z])(date|datum|fecha|dob)(?![a-z]))|[a-z]Date")
# How a spreadsheet numbers 1 January 1940 and 1 January 2100.
_SERIALS = (14611, 73051)


def tidy(raw: RawTable, options: Options, decimal: str | None, dates: str | None) -> pd.DataFrame:
    names = [" ".join(clean(name).split()) for name in raw.names]
    texts = {j: TextColumn(x) for j, x in enumerate(raw.columns) if isinstance(x, pa.Array)}
    marks = _decimal_marks(texts, raw, names, decimal)
    # Quotes tell labels from numbers only in a file that has numbers without them.
    bare = [marks.get(j) if j in texts else True for j in range(len(names)) if j not in raw.marked]
    columns: list[pd.Series] = []
    merged = {}
    text, label_na, missing_na = [], [], []
    for j, name in enumerate(names):
        if j not in texts:
            values = raw.columns[j]
        elif j not in marks:
            values = texts[j].dates(dates)
            if values is None:
                values = texts[j].labels(literal=raw.typed and not texts[j].holds_codes())
                text += [name] * (j in raw.marked)
                label_na += [name] * bool(raw.typed and values.isin(MISSING[1:]).any())
                missing_na += [name] * (not raw.typed and texts[j].could_mean_a_place())
        else:
            values, spellings = texts[j].numbers(marks[j])
            whole = texts[j].first_with_mark is None and values.notna().any()
            if j in raw.marked and any(bare) and name and (whole or spellings):
                values = texts[j].labels()
            elif spellings:
                merged[name] = spellings
        values = _plain(values)
        if _NAME_OF_DATES.search(name) and holds_numbers(values) and values.notna().any():
            values = _numbered_dates(values, name, options, dates)
        if name or not _is_filler(values, first=not columns):
            columns.append(values.rename(name or f"column{j + 1}"))
    if not columns or not len(columns[0]):
        raise SimstudyError("it has no rows.")
    for name, count in Counter(column.name for column in columns).items():
        if count > 1:
            raise SimstudyError(f"{count} columns are named '{name}'. Rename all but one.")
    remark(options, "NA or the like is a label in {}: the file does not call it missing.", label_na)
    remark(options, "NA in {} was read as missing. If it is a label, rename it.", missing_na)
    table = pd.concat(columns, axis=1)
    table.attrs = {"file": options.name, "rows": _row_map(raw.rows), "merged": merged}
    table.attrs |= {"text": tuple(text), **raw.attrs}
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
        levels = pd.Index([x for x in dict.fromkeys(cleaned) if x != ""])
        codes = np.append(levels.get_indexer(cleaned), -1)[values.cat.codes]
        return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=values.cat.ordered))
    if pd.api.types.is_datetime64_dtype(values):
        return values.astype(DTYPE)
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


def _numbered_dates(values: pd.Series, name: str, options: Options, order: str | None) -> pd.Series:
    """A column that is named as dates, but holds numbers. It stays so unless an order is given."""
    present = values.dropna()
    if present.between(*_SERIALS).all():
        text = (
            "{} holds numbers that may be dates which lost their format. They stay numbers; a "
            "spreadsheet counts days from 30 December 1899."
        )
        remark(options, text, [name])
    elif present.between(1e7, 3e7).all() and (present % 1 == 0).all():
        moments = pd.to_datetime(
            values.astype("Int64").astype(str), format="%Y%m%d", errors="coerce"
        )
        if moments.count() == len(present) and order == "ymd":
            return moments.astype(DTYPE)
        if moments.count() == len(present):
            text = "{} holds numbers such as 20240131. For dates, give dates='ymd' (--dates ymd)."
            remark(options, text, [name])
    return values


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
