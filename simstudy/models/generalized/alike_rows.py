"""Rows that share their linear predictor, which an additive family takes as one row.

The 600 binary responses of a trial in 20 clinics are then 20 rows. The likelihood is the same.
"""

import numpy as np
from numpy.typing import NDArray

from simstudy.models.arrays import Arrays
from simstudy.numerics.distinct import distinct_rows
from simstudy.numerics.runs import Runs


class AlikeRows:
    """The pools of a model's rows. Arrays have the rows on their last axis."""

    def __init__(self, model: Arrays) -> None:
        self._order: NDArray | None = None
        if not model.family.additive or model.further or not model.terms:
            return
        matrices = [model.x, *(term.z for term in model.terms)]
        columns = [np.asarray(term.codes) for term in model.terms]
        columns += [column for matrix in matrices for column in np.moveaxis(matrix, -1, 0)]
        columns.append(model.offset + np.zeros(model.n_rows))
        pool, first = distinct_rows(np.column_stack([np.atleast_2d(x)[0] for x in columns]))
        if not all((x[:, first[pool]] == x).all() for x in columns if x.ndim > 1):
            runs = Runs.of(model.n_rows, columns)  # the data sets' pools differ, but may hold runs
            pool, first = runs.spread(np.arange(len(runs.starts))), runs.starts
        if 2 * len(first) <= model.n_rows:  # a small gain would only add shapes to compile
            self._order = np.argsort(pool, kind="stable")
            self._starts = np.searchsorted(pool[self._order], np.arange(len(first)))

    def shared(self, values: NDArray) -> NDArray:
        """What a pool's rows have in common. A row that is left out may have 0 in its place."""
        if self._order is None:
            return values
        highest, lowest = self._reduced(np.maximum, values), self._reduced(np.minimum, values)
        return np.where(highest > 0, highest, lowest)

    def totals(self, values: NDArray) -> NDArray:
        return values if self._order is None else self._reduced(np.add, values)

    def pooled(self, weights: NDArray, *values: NDArray) -> list[NDArray]:
        """Each pool's weight, and its weighted means of `values`, which are 1 without weight."""
        if self._order is None:
            return [weights, *values]
        total, sums = self.totals(weights), [self.totals(weights * each) for each in values]
        return [total, *(np.divide(x, total, np.ones_like(x), where=total > 0) for x in sums)]

    def _reduced(self, operation: np.ufunc, values: NDArray) -> NDArray:
        assert self._order is not None
        return operation.reduceat(np.take(values, self._order, -1), self._starts, axis=-1)
