"""CSV in which users' labels stay text."""

import os
import re
from typing import IO, Any

import pandas as pd

from simstudy.data.columns import NUMBER

_PLAIN_NUMBER = re.compile(NUMBER)


def as_text(label: Any) -> Any:
    """Put an apostrophe before a label that a spreadsheet would run as a formula."""
    if not isinstance(label, str) or _PLAIN_NUMBER.fullmatch(label):
        return label
    return "'" + label if label.lstrip().startswith(("=", "+", "-", "@")) else label


def write_csv(table: pd.DataFrame, target: str | os.PathLike[str] | IO[str]) -> None:
    """Write UTF-8 without the index. Labels such as 007 are kept as they are spelt."""
    safe = table.rename(columns=as_text)
    for position, dtype in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype) and dtype.kind not in "Mm":
            safe.isetitem(position, table.iloc[:, position].astype(object).map(as_text))
    safe.to_csv(target, index=False, lineterminator="\n")
