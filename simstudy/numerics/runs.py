"""Stretches of neighbouring rows that are alike, such as the patients of a clinic.

What depends only on the design is then worked out once a run, and data sets enter as totals.
"""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray


class Runs(NamedTuple):
    """Arrays have the rows, or the runs, on their last axis."""

    starts: NDArray
    n_rows: int

    @classmethod
    def of(cls, n_rows: int, columns: Iterable[NDArray]) -> Self:
        """Alike in each of `columns` and in every data set. Short runs are left as single rows."""
        differs = np.zeros(max(n_rows - 1, 0), bool)
        for column in columns:
            own = column[..., 1:] != column[..., :-1]
            differs |= own.any(tuple(range(own.ndim - 1)))
            if 2 * np.count_nonzero(differs) >= len(differs):
                return cls(np.arange(n_rows), n_rows)
        return cls(np.flatnonzero(np.append(n_rows > 0, differs)), n_rows)

    @property
    def are_rows(self) -> bool:
        return len(self.starts) == self.n_rows

    @property
    def lengths(self) -> NDArray:
        return np.diff(self.starts, append=self.n_rows)

    def totals(self, values: NDArray) -> NDArray:
        if self.are_rows:
            return np.asarray(values, float)
        kind = np.int32 if values.dtype == bool else float  # whole numbers are summed faster
        return np.asarray(np.add.reduceat(values, self.starts, axis=-1, dtype=kind), float)

    def spread(self, of_runs: NDArray) -> NDArray:
        return of_runs if self.are_rows else of_runs.repeat(self.lengths, axis=-1)
