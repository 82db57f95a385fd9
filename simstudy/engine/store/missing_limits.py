"""A record without limits is a point estimate, unless the method gives limits in other replicates.

Then it is a failure. No one chunk can tell, so this is settled when the records are read.
"""

from collections.abc import Collection

import numpy as np
import pyarrow as pa

from simstudy.analysis.records import SCORED_STATUSES, categories, numbers
from simstudy.engine.store import arrow

MESSAGE = "no limits, though other replicates have them"


def _is_among(column: pa.ChunkedArray, wanted: Collection[str]) -> np.ndarray:
    texts, codes = categories(column)
    return np.array([text in wanted for text in texts], bool).take(codes)


def without_limits(table: pa.Table) -> np.ndarray:
    """The scored records that have none."""
    neither = np.isnan(numbers(table["lower"])) & np.isnan(numbers(table["upper"]))
    return neither & _is_among(table["status"], SCORED_STATUSES) if neither.any() else neither


def as_failures(table: pa.Table, targets: Collection[str]) -> pa.Table:
    """The table, with an error for each record of these targets that has no limits."""
    if (
        not targets
        or not (rows := without_limits(table) & _is_among(table["target"], targets)).any()
    ):
        return table
    for name, text in {"status": "error", "message": MESSAGE}.items():
        if name in table.schema.names:
            texts, codes = categories(table[name])
            texts += [text] * (text not in texts)
            column = arrow.coded(np.where(rows, texts.index(text), codes), texts)
            table = table.set_column(table.schema.get_field_index(name), name, column)
    return table
