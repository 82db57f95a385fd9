"""What every reader hands back: named columns, with text not yet interpreted."""

import logging
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from simstudy.data.columns import listing
from simstudy.errors import SimstudyError, unknown

log = logging.getLogger("simstudy")


class Options(NamedTuple):
    name: str
    sheet: str | None
    encoding: str | None


class RawTable(NamedTuple):
    """columns: Arrow strings where the type is still open, else a Series.

    rows: the number by which the user finds each row in the file.
    marked: positions of the columns that the file itself marks as text, by quotes or by type.
    typed: the format has its own missing value, so that a label such as NA is a label.
    attrs: what else the file says of its columns, for the DataFrame's `attrs`.
    """

    names: Sequence[str]
    columns: Sequence[pa.Array | pd.Series]
    rows: np.ndarray
    marked: Collection[int]
    separator: str | None = None
    typed: bool = False
    attrs: Mapping[str, Any] = {}


def typed_table(names: Sequence[str], columns: Sequence[pa.Array | pd.Series]) -> RawTable:
    """From a format whose columns have types, and whose rows count from 1."""
    marked = {index for index, column in enumerate(columns) if isinstance(column, pa.Array)}
    rows = np.arange(1, max(map(len, columns), default=0) + 1)
    return RawTable(names, columns, rows, marked, typed=True)


def remark(options: Options, text: str, names: Sequence[str]) -> None:
    """One line for all the columns concerned, which take the place of {} in the text."""
    if names:
        log.warning("%s: %s", options.name, text.format(listing(names)))


def choose(names: Sequence[str], wanted: str | None, kind: str) -> str:
    """The one sheet or object to read."""
    if not names:
        raise SimstudyError("it holds no table.")
    if wanted is None and len(names) > 1:
        raise SimstudyError(
            f"it holds several {kind}s: {listing(names, 20)}. Choose one with sheet='{names[0]}' "
            "(--sheet on the command line)."
        )
    if wanted is None:
        return names[0]
    for name in [wanted] if wanted in names else names:
        if name.strip().casefold() == wanted.strip().casefold():
            return name
    raise SimstudyError(unknown(kind, wanted, names))
