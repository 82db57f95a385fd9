"""What an expression in a formula evaluates to: numbers, truth values or labels."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from simstudy.data.columns import Factor
from simstudy.data.contrasts import Contrast

Kind = Literal["number", "logical", "date", "text", "factor", "ordered"]
TRUTH = ("FALSE", "TRUE")


@dataclass(frozen=True, eq=False)
class Value:
    """`array` holds floats, with NaN for missing. Labels are codes into `levels`; dates are days.

    per_row: false for a constant such as 2 or c(1, 2).
    n_known: in new data, the levels after these are not the fit's.
    suffixes: the endings of the names of a matrix's columns.
    """

    array: np.ndarray
    kind: Kind = "number"
    per_row: bool = True
    levels: tuple[str, ...] = ()
    n_known: int = 0
    suffixes: tuple[str, ...] = ()
    contrast: Contrast | None = None

    @classmethod
    def constant(cls, numbers: object, kind: Kind = "number") -> "Value":
        return cls(np.atleast_1d(np.asarray(numbers, float)), kind, per_row=False)

    @classmethod
    def of_factor(cls, labels: Factor, kind: Kind = "factor", *, per_row: bool = True) -> "Value":
        codes = np.where(labels.codes < 0, np.nan, labels.codes)
        return cls(codes, kind, per_row, labels.levels, labels.n_known)

    @classmethod
    def matrix(cls, columns: np.ndarray) -> "Value":
        return cls(columns, suffixes=tuple(str(k + 1) for k in range(columns.shape[1])))

    @property
    def has_labels(self) -> bool:
        return self.kind in ("text", "factor", "ordered")

    @property
    def codes(self) -> np.ndarray:
        return np.nan_to_num(self.array, nan=-1).astype(int)

    def factor(self, name: str) -> Factor:
        """Of labels or truth values."""
        if self.kind == "logical":
            return Factor(name, TRUTH, self.codes, 2)
        return Factor(name, self.levels, self.codes, self.n_known)

    def by_level(self, values: object, missing: float = np.nan) -> np.ndarray:
        """For each row, the value that belongs to its label."""
        return np.append(np.asarray(values, float), missing)[self.codes]

    def texts(self) -> np.ndarray:
        """Each row's label, or None."""
        return np.array([*self.levels, None], dtype=object)[self.codes]

    def with_levels(self, levels: tuple[str, ...]) -> "Value":
        """Rows of any other level become missing."""
        place = {level: code for code, level in enumerate(levels)}
        codes = self.by_level([place.get(level, np.nan) for level in self.levels])
        return replace(self, array=codes, levels=levels, n_known=len(levels))

    def aligned(self, known: tuple[str, ...]) -> "Value":
        """Recoded so that the known levels come first."""
        labels = self.factor("").aligned(known)
        array = Value.of_factor(labels).array
        return replace(self, array=array, levels=labels.levels, n_known=labels.n_known)

    def take(self, rows: np.ndarray) -> "Value":
        return replace(self, array=self.array[rows])


def any_in_row(flags: np.ndarray) -> np.ndarray:
    return np.asarray(flags.any(axis=1)) if flags.ndim > 1 else flags
