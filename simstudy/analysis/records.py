"""The store's tables as plain arrays, a target at a time."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

SCORED_STATUSES = ("ok", "boundary")
_COLUMNS = ("replicate", "unit", "truth", "estimate", "se", "lower", "upper")
_BLOCK = 1 << 17  # records split and scored at once, so that temporaries stay in the cache


class Records(NamedTuple):
    """The records of one method, cell and target: whole replicates, in order."""

    replicate: np.ndarray
    unit: np.ndarray
    failed: np.ndarray
    boundary: np.ndarray
    truth: np.ndarray
    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    diagnostics: Mapping[str, np.ndarray]

    def take(self, rows: np.ndarray | slice) -> "Records":
        diagnostics = {name: values[rows] for name, values in self.diagnostics.items()}
        columns = {name: getattr(self, name)[rows] for name in self._fields[:-1]}
        return Records(**columns, diagnostics=diagnostics)

    def scored(self) -> "Records":
        return self.take(np.flatnonzero(~self.failed)) if self.failed.any() else self


def blocks(*tables: pa.Table) -> Iterator[tuple[str, Records]]:
    """Each target's records, in pieces of whole replicates that fit the cache."""
    for table in tables:
        replicate = numbers(table["replicate"])
        cuts = np.searchsorted(replicate, replicate[::_BLOCK]).tolist()
        for start, stop in pairwise([*cuts, len(replicate)]):
            yield from by_target(table.slice(start, stop - start)).items()


def by_target(table: pa.Table) -> dict[str, Records]:
    """Split a table that is sorted by replicate; targets keep the order of the dictionary."""
    if not table.num_rows:
        return {}
    statuses, status = categories(table["status"])
    columns = {
        field.name: numbers(table[field.name])
        for field in table.schema
        if pa.types.is_floating(field.type) or field.name in ("replicate", "unit")
    }
    targets, target = categories(table["target"])
    if len(targets) == 1:
        return {targets[0]: _records(columns, statuses, status)}
    rows = {name: np.flatnonzero(target == code) for code, name in enumerate(targets)}
    return {
        name: _records({k: v.take(index) for k, v in columns.items()}, statuses, status.take(index))
        for name, index in rows.items()
        if len(index)
    }


def _records(columns: dict[str, np.ndarray], statuses: list[str], status: np.ndarray) -> Records:
    """A column that was not read is NaN."""
    unread = np.broadcast_to(np.nan, len(status))
    return Records(
        **{name: columns.get(name, unread) for name in _COLUMNS},
        failed=np.array([name not in SCORED_STATUSES for name in statuses]).take(status),
        boundary=status == (statuses.index("boundary") if "boundary" in statuses else -1),
        diagnostics={name: values for name, values in columns.items() if name not in _COLUMNS},
    )


def numbers(column: pa.ChunkedArray) -> np.ndarray:
    if column.null_count:  # a diagnostic that some of a merged part's sources lacked
        return column.to_numpy()
    # Through DLPack, since `to_numpy` imports pandas.
    return np.from_dlpack(_whole(column))


def _whole(column: pa.ChunkedArray) -> pa.Array:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def categories(column: pa.ChunkedArray) -> tuple[list[str], np.ndarray]:
    if not pa.types.is_dictionary(column.type):
        column = column.dictionary_encode()
    array = _whole(column)
    return array.dictionary.to_pylist(), np.from_dlpack(array.indices)
