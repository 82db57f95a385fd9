"""Measures within groups of records that share a property, such as their cluster's size."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from simstudy.analysis.paired import measures_table
from simstudy.analysis.records import blocks
from simstudy.analysis.tally import Tally
from simstudy.errors import SimstudyError

_MOST_VALUES = 12  # that each make a group
_USUAL_BINS = 5
UNKNOWN = "(missing)"


class Groups:
    """Each value of a property with few, or else ranges. `sample` is some of its values."""

    def __init__(self, sample: np.ndarray, bins: int | Sequence[float] | None) -> None:
        known = sample[~np.isnan(sample)]
        self._edges: np.ndarray | None = None
        if bins is None and len(np.unique(known)) <= _MOST_VALUES:
            return
        if bins is None or isinstance(bins, Integral):
            count = _USUAL_BINS if bins is None else int(bins)
            if count < 2:
                raise SimstudyError(f"bins must be 2 or more, not {bins}.")
            edges = np.quantile(known, np.arange(1, count) / count) if len(known) else np.zeros(1)
            digits = next(n for n in range(2, 18) if _stay_apart(edges, n))
            self._edges = np.unique([float(f"{edge:.{digits}g}") for edge in edges])
            return
        try:
            self._edges = np.unique(np.array(bins, float))
        except (TypeError, ValueError):
            raise SimstudyError(f"bins is a count or a list of cut points, not {bins!r}.") from None

    def of(self, values: np.ndarray) -> np.ndarray:
        """A number for each record's group, in the groups' order. Infinity is for no value."""
        found = values if self._edges is None else np.searchsorted(self._edges, values)
        return np.where(np.isnan(values), np.inf, found)

    def label(self, group: float) -> Any:
        if group == np.inf:
            return UNKNOWN
        if self._edges is None:
            return group
        ends = [f"{edge:.12g}" for edge in self._edges]
        inner = [f"{low} to {high}" for low, high in pairwise(ends)]
        return [f"up to {ends[0]}", *inner, f"over {ends[-1]}"][int(group)]


def _stay_apart(edges: np.ndarray, digits: int) -> bool:
    """Whether rounding moves each by little beside the gaps between them."""
    gaps = np.diff(np.unique(edges))
    room = 0.1 * (gaps.min() if len(gaps) else 0.1 * abs(edges[0]))
    return all(abs(float(f"{edge:.{digits}g}") - edge) <= room for edge in edges)


def by_group(
    tables: Iterable[tuple[pa.Table, np.ndarray]], groups: Groups, level: float, name: str
) -> pd.DataFrame:
    """From tables of whole replicates, each with its records' property."""
    tallies: dict[float, Tally] = {}
    for table, values in tables:
        codes = groups.of(values)
        for code in np.unique(codes).tolist():
            tally = tallies.setdefault(code, Tally(level))
            for target, records in blocks(table.filter(pa.array(codes == code))):
                tally.add(target, records)
    found = [measures_table(tallies[code].rows([])) for code in sorted(tallies)]
    for code, table in zip(sorted(tallies), found, strict=True):
        table.insert(0, name, groups.label(code))
    return pd.concat(found, ignore_index=True) if found else measures_table({})
