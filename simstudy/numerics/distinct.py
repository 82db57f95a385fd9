"""The distinct rows of a table of numbers."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

_SORTED_AT_ONCE = 4096


def distinct_rows(table: NDArray) -> tuple[NDArray, NDArray]:
    """Each row's rank among the distinct ones, and where each of those first stands.

    `np.unique` by axis is slower, and pandas would lengthen every worker's start. Sorting a few
    values of the first column at a time stays in the cache, and takes linear time.
    """
    order = np.argsort(table[:, 0], kind="stable")
    leading, new = table[order, 0], np.ones(len(table), bool)
    edges = np.unique(np.searchsorted(leading, leading[::_SORTED_AT_ONCE]))
    for start, stop in pairwise([*edges, len(table)]):
        rows = table[order[start:stop]]
        within = np.lexsort(rows.T[::-1])
        order[start:stop], rows = order[start:stop][within], rows[within]
        new[start + 1 : stop] = (rows[1:] != rows[:-1]).any(axis=1)
    rank = np.empty_like(order)
    rank[order] = new.cumsum() - 1
    return rank, order[new]


def places_within(codes: NDArray) -> NDArray:
    """For each entry, how many earlier ones have its code."""
    order = np.argsort(codes, kind="stable")
    places = np.empty_like(order)
    places[order] = np.arange(len(order)) - np.searchsorted(codes[order], codes[order])
    return places
