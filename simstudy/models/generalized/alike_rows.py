"""Rows that share their predictors, which many families take as one row for each kind of response.

The 600 binary responses of a trial in 20 clinics are then 20 rows, and as ratings on five points
100. The likelihood is the same.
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
        self._family = model.family
        if not (model.family.n_kinds and model.terms):
            return
        matrices = [model.x, *(term.z for term in model.terms)]
        matrices += [own.X for own in model.further.values()]
        columns = [np.asarray(term.codes) for term in model.terms]
        columns += [column for matrix in matrices for column in np.moveaxis(matrix, -1, 0)]
        columns.append(model.offset + np.zeros(model.n_rows))
        columns += [own.offset for own in model.further.values()]
        pool, first = distinct_rows(np.column_stack([np.atleast_2d(x)[0] for x in columns]))
        if not all((x[:, first[pool]] == x).all() for x in columns if x.ndim > 1):
            runs = Runs.of(model.n_rows, columns)  # the data sets' pools differ, but may hold runs
            pool, first = runs.spread(np.arange(len(runs.starts))), runs.starts
        # A small gain would only add shapes to compile.
        if 2 * len(first) * model.family.n_kinds <= model.n_rows:
            self._order = np.argsort(pool, kind="stable")
            self._starts = np.searchsorted(pool[self._order], np.arange(len(first)))

    def shared(self, values: NDArray) -> NDArray:
        """What a pool's rows have in common. A row that is left out may have 0 in its place."""
        if self._order is None:
            return values
        highest, lowest = self._reduced(np.maximum, values), self._reduced(np.minimum, values)
        return np.tile(np.where(highest > 0, highest, lowest), self._family.n_kinds)

    def totals(self, y: NDArray, values: NDArray) -> NDArray:
        if self._order is None:
            return values
        if self._family.n_kinds == 1:
            return self._reduced(np.add, values)
        kind = self._family.kind(y)
        each = [self._reduced(np.add, values * (kind == k)) for k in range(self._family.n_kinds)]
        return np.concatenate(each, axis=-1)

    def pooled(self, weights: NDArray, y: NDArray, trials: NDArray) -> list[NDArray]:
        """Each pool's weight, and its mean response and trials, which are 1 without weight."""
        if self._order is None:
            return [weights, y, trials]
        total, *sums = (self.totals(y, weights * each) for each in (1.0, y, trials))
        y, trials = (np.divide(x, total, np.ones_like(x), where=total > 0) for x in sums)
        # Rounding must not turn a response into another kind.
        return [total, y if self._family.n_kinds == 1 else y.round(11), trials]

    def _reduced(self, operation: np.ufunc, values: NDArray) -> NDArray:
        assert self._order is not None
        return operation.reduceat(np.take(values, self._order, -1), self._starts, axis=-1)
