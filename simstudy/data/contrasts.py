"""R's contrasts: the columns that stand for a factor's levels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simstudy.errors import SimstudyError

NAMES = ("treatment", "sum", "helmert", "poly", "SAS")


@dataclass(frozen=True, eq=False)
class Contrast:
    """One of `NAMES`, or else a `matrix` with a row for each level.

    base: the reference level of treatment contrasts, counted from 1.
    numbered: treatment columns are named by number, as when R is given a function.
    scores: where the levels lie, for polynomials; evenly spaced by default.
    how_many: use only the first columns.
    """

    name: str = "treatment"
    base: int = 1
    numbered: bool = False
    scores: np.ndarray | None = None
    how_many: int | None = None
    matrix: np.ndarray | None = None
    suffixes: tuple[str, ...] = ()

    def width(self, n_levels: int) -> int:
        return min(self.how_many or n_levels, n_levels - 1)

    def columns(self, levels: Sequence[str], factor: object) -> tuple[np.ndarray, Sequence[str]]:
        """A row for each level, and the endings of the columns' names."""
        n = len(levels)
        for given in (self.matrix, self.scores):
            if given is not None and len(given) != n:
                raise SimstudyError(
                    f"The contrasts of '{factor}' are for {len(given)} levels, but the rows in use "
                    f"have {n}."
                )
        if not 1 <= self.base <= n:
            raise SimstudyError(f"'{factor}' has {n} levels in use, so none is number {self.base}.")
        matrix, suffixes = self._all_columns(levels, factor)
        return matrix[:, : self.width(n)], suffixes[: self.width(n)]

    def _all_columns(
        self, levels: Sequence[str], factor: object
    ) -> tuple[np.ndarray, Sequence[str]]:
        n = len(levels)
        numbers = [str(k) for k in range(1, n + 1)]
        if self.matrix is not None:
            given = self.matrix[:, : self.width(n)]
            named = [*self.suffixes, *[""] * n] if self.suffixes else numbers
            return _completed(given, factor), named
        if self.name == "sum":
            return np.vstack([np.eye(n - 1), -np.ones(n - 1)]), numbers
        if self.name == "helmert":
            return np.eye(n, n - 1, -1) * np.arange(1, n) - np.triu(np.ones((n, n - 1))), numbers
        if self.name == "poly":
            scores = np.arange(n, dtype=float) if self.scores is None else self.scores
            return _polynomials(scores), [".L", ".Q", ".C", *(f"^{k}" for k in range(4, n))]
        base = n - 1 if self.name == "SAS" else self.base - 1
        names = numbers if self.numbered else list(levels)
        return np.delete(np.eye(n), base, axis=1), names[:base] + names[base + 1 :]


def _polynomials(scores: np.ndarray) -> np.ndarray:
    """Orthonormal, by Arnoldi's process, which stays accurate for many levels."""
    basis = np.full((len(scores), 1), len(scores) ** -0.5)
    for _ in scores[1:]:
        column = (scores - scores.mean()) * basis[:, -1]
        for _ in range(2):
            column = column - basis @ (column @ basis)
        basis = np.column_stack([basis, column / np.linalg.norm(column)])
    return np.where(np.abs(basis) < 1e-14, 0.0, basis)[:, 1:]


def _completed(given: np.ndarray, factor: object) -> np.ndarray:
    """As in R, too few contrasts are filled up with orthogonal ones."""
    known = np.column_stack([np.ones(len(given)), given])
    if known.shape[1] == len(given):
        return given
    if np.linalg.matrix_rank(known) < known.shape[1]:
        raise SimstudyError(f"The contrasts of '{factor}' are constant or collinear.")
    return np.column_stack([given, np.linalg.qr(known, "complete")[0][:, known.shape[1] :]])
