"""Python's values as R code."""

import pickle
from collections.abc import Mapping
from contextlib import suppress
from datetime import date, timedelta
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from simstudy.errors import SimstudyError

if TYPE_CHECKING:
    import pandas as pd

_SPECIAL = {"nan": "NA_real_", "inf": "Inf", "-inf": "-Inf"}


def text(value: str) -> str:
    escaped = (x if " " <= x <= "~" and x not in '"\\' else f"\\U{{{ord(x):x}}}" for x in value)
    # R refuses a literal of over 10,000 bytes that has such escapes.
    pieces = list(escaped)
    parts = ['"' + "".join(pieces[at : at + 900]) + '"' for at in range(0, len(pieces) or 1, 900)]
    return parts[0] if len(parts) == 1 else f"paste0({','.join(parts)})"


def code(value: Any) -> str:
    """A table is a data.frame, a mapping or a tuple a list, and an array a vector or matrix."""
    if value is None:
        return "NULL"
    if hasattr(value, "columns"):
        columns = ",".join(_column(column) for _, column in value.items())
        listed = f"`names<-`(list({columns}),{code([*map(str, value.columns)])})"
        return f"data.frame({listed},check.names=FALSE)"
    if isinstance(value, Mapping) or hasattr(value, "_asdict"):
        named = value if isinstance(value, Mapping) else value._asdict()
        return f"`names<-`({code(tuple(named.values()))},{code([*map(str, named)])})"
    if _holds_times(value):
        return _times(value)
    if isinstance(value, tuple) or (isinstance(value, list) and not all(map(np.isscalar, value))):
        return f"list({','.join(map(code, value))})"
    if hasattr(value, "cat"):
        return _column(value)
    if hasattr(value, "isna") and not isinstance(value.dtype, np.dtype):  # pandas' own types
        value = value.astype(object).where(value.notna(), None)
    array = np.asarray(value)
    vector = (
        f"c({','.join(map(_element, array.ravel('F').tolist()))})" if array.size else "double()"
    )
    return vector if array.ndim < 2 else f"array({vector},{code(list(array.shape))})"


def _column(values: "pd.Series") -> str:
    """As a formula reads it, so that a coefficient means in R what it means here."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return code(values.to_numpy())
    return _other_column(pickle.dumps(values))


@lru_cache(maxsize=16)
def _other_column(pickled: bytes) -> str:
    """Remembered, since most designs give every replicate the same labels."""
    from simstudy.data import columns, table_columns

    values = pickle.loads(pickled)
    table = values.to_frame("x")
    kind = table_columns.kind_of(table, "x")
    if kind == "logical":
        return f"as.logical({code(table_columns.truth_values(table, 'x'))})"
    if kind == "number":
        return code(values.infer_objects())
    if kind == "date":
        with suppress(SimstudyError):  # text that is not clearly dates stays labels
            return _dates(columns.numbers(table, "x"))
    labels = table_columns.labels(table, "x")
    levels = code(list(labels.levels))
    factor = f"factor({code(labels.codes)},seq_along({levels})-1L,{levels})"
    if kind == "ordered":  # R would code it by polynomials, and a formula here does not
        return f'`attr<-`(`class<-`({factor},c("ordered","factor")),"contrasts","contr.treatment")'
    return factor


def _holds_times(value: Any) -> bool:
    first = value[0] if isinstance(value, list) and value else value
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    return kind in ("M", "m") or isinstance(first, date | timedelta | np.datetime64)


def _times(value: Any) -> str:
    import pandas as pd

    from simstudy.data import columns

    values = pd.Series(value).infer_objects()
    days = columns.numbers(values.to_frame("x"), "x")
    return f'.difftime({code(days)},"days")' if values.dtype.kind == "m" else _dates(days)


def _dates(days: np.ndarray) -> str:
    """The time of day is a fraction, so that a slope is per day, as it is here."""
    return f".Date({code(days)})"


def _element(value: Any) -> str:
    if isinstance(value, str):
        return text(value)
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, int | np.integer):
        return f"{value}L" if abs(int(value)) < 2**31 else str(value)
    if isinstance(value, float):  # in hexadecimal, since R does not round every decimal correctly
        return _SPECIAL.get(written := value.hex(), written)
    if value is None:
        return "NA"
    raise SimstudyError(f"R cannot be given a {type(value).__name__}; give tables or arrays.")
