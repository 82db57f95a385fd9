"""One data set's rows, and their layout as the kernels' series."""

from typing import Any, NamedTuple

import jax
import numpy as np

from simstudy.models.nonlinear.parts import Series


class Rows(NamedTuple):
    """`variance` is relative to the residual one. `time` is for correlated errors."""

    group: np.ndarray
    x: tuple[np.ndarray, ...]
    y: np.ndarray
    variance: np.ndarray
    time: np.ndarray

    def take(self, index: Any) -> "Rows":
        return jax.tree.map(lambda a: a[index], self)

    def in_order(self) -> "Rows":
        """By group, time and covariate, so that no result depends on the order of the table."""
        return self.take(np.lexsort((self.y, *self.x[::-1], self.time, self.group)))


class Layout(NamedTuple):
    """Groups side by side: the row in each slot. An empty slot repeats a real row."""

    row: np.ndarray
    observed: np.ndarray

    @classmethod
    def of(cls, first: np.ndarray, count: np.ndarray, groups: int, length: int) -> "Layout":
        """From each group's first row and number of rows, padded to the given shape."""
        first, count = (np.pad(a, (0, groups - len(a)))[:, None] for a in (first, count))
        slots = np.arange(length)
        row = np.where(count > 0, first + np.minimum(slots, count - 1), 0)
        return cls(row, slots < count)

    def series(self, rows: Rows) -> Series:
        return Series._make([tuple(a[self.row] for a in rows.x), rows.y[self.row], self.observed])
