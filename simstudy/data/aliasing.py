"""Columns of a model matrix that the earlier ones determine, and the rows that stay estimable."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from simstudy.data.columns import listing
from simstudy.data.matrix import qr_triangle
from simstudy.errors import SimstudyError

_COLLINEAR = 1e-9
_MOST_EXPLAINED = 3


class Aliasing(NamedTuple):
    """With each column divided by its `scale`, the others are the `kept` ones times `weights`."""

    kept: np.ndarray
    weights: np.ndarray
    scale: np.ndarray
    tolerance: float = 10 * _COLLINEAR

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Aliasing":
        """As in R, a column is kept if it adds to those before it."""
        if not matrix.shape[1]:
            return cls(np.ones(0, bool), np.empty((0, 0)), np.ones(0))
        largest = np.abs(matrix).max(axis=0, initial=0.0)
        scale = np.where(largest > 0, largest, 1.0)
        triangle = qr_triangle(matrix, scale)
        lengths = np.linalg.norm(triangle, axis=0)
        kept = np.ones(len(scale), bool)
        if len(triangle) == len(scale) and (np.abs(np.diag(triangle)) > _COLLINEAR * lengths).all():
            return cls(kept, np.empty((len(scale), 0)), scale)
        basis = np.zeros(triangle.shape[::-1])
        for index, column in enumerate(triangle.T):
            for _ in range(2):  # the second pass removes the first one's rounding
                column = column - (basis[:index] @ column) @ basis[:index]
            kept[index] = np.linalg.norm(column) > _COLLINEAR * lengths[index]
            if kept[index]:
                basis[index] = column / np.linalg.norm(column)
        projected = basis[kept] @ triangle
        found = cls(kept, np.linalg.solve(projected[:, kept], projected[:, ~kept]), scale)
        return found._replace(
            tolerance=max(found.tolerance, 2 * found._gaps(matrix).max(initial=0))
        )

    def _gaps(self, matrix: np.ndarray) -> np.ndarray:
        scaled = matrix / self.scale
        gaps = np.abs(scaled[:, self.kept] @ self.weights - scaled[:, ~self.kept])
        return gaps.max(axis=1, initial=0.0) / np.abs(scaled).max(axis=1, initial=1.0)

    def estimable(self, matrix: np.ndarray) -> np.ndarray:
        """The rows whose prediction is the same whichever aliased columns are dropped."""
        if self.kept.all():
            return np.ones(len(matrix), bool)
        return self._gaps(matrix) <= self.tolerance

    def reasons(self, names: Sequence[str]) -> dict[str, str]:
        """For each aliased column, why it is."""
        kept, reasons = np.array(names, object)[self.kept], {}
        for name, weights in zip(np.array(names, object)[~self.kept], self.weights.T, strict=True):
            others = kept[np.abs(weights) > 1e-6 * np.abs(weights).max(initial=0.0)]
            combination = f"a linear combination of {listing(others)}"
            reasons[name] = combination if len(others) else "zero in every row in use"
        return reasons

    def remarks(self, names: Sequence[str]) -> list[str]:
        reasons = self.reasons(names)
        if len(reasons) > _MOST_EXPLAINED:
            dropped = f"{len(reasons)} aliased columns are dropped"
            return [f"{dropped}, being zero or combinations of others: {listing(reasons, 20)}."]
        return [f"The aliased column '{x}' is dropped: it is {why}." for x, why in reasons.items()]


def require_full_rank(matrix: np.ndarray, names: Sequence[str], kind: str) -> None:
    for name, reason in Aliasing.of(matrix).reasons(names).items():
        raise SimstudyError(f"The {kind} are collinear: '{name}' is {reason}. Leave one out.")
