"""Power and type I error: how often a test rejects, kept apart by whether the truth is 0."""

from collections.abc import Iterator

import numpy as np

from simstudy.analysis.moments import Estimate, Moments
from simstudy.analysis.records import Records

POWER, TYPE_I_ERROR = "power", "type_i_error"


def rejected(records: Records, level: float) -> tuple[np.ndarray, np.ndarray]:
    """By the p-value, or else by an interval that excludes 0. Then the records with neither."""
    excludes = (records.lower > 0) | (records.upper < 0)
    untested = np.isnan(records.lower) & np.isnan(records.upper)
    if (p := records.diagnostics.get("p_value")) is None:
        return excludes, untested
    # 1 - 0.9 is less than 0.1, and a bootstrap's p-value can be exactly that.
    return np.where(np.isnan(p), excludes, p <= 1 - level + 1e-12), untested & np.isnan(p)


class Rejections:
    def __init__(self, level: float) -> None:
        self._level = level
        self._null, self._other = Moments(), Moments()
        self._null_units: set[int] = set()
        self._other_units: set[int] = set()
        self._has_p_values = False

    def add(self, records: Records) -> None:
        rejects, untested = rejected(records, self._level)
        untested, null = untested | np.isnan(records.truth), records.truth == 0
        if untested.all():
            return
        self._has_p_values |= "p_value" in records.diagnostics
        self._other.add(records.replicate, {"rejects": rejects}, untested | null)
        if null.any():
            self._null.add(records.replicate, {"rejects": rejects}, untested | ~null)
            self._null_units.update(_distinct(records.unit[null]))
        self._other_units.update(_distinct(records.unit[~null] if null.any() else records.unit))

    def merge(self, other: "Rejections") -> None:
        self._null.merge(other._null)
        self._other.merge(other._other)
        self._null_units |= other._null_units
        self._other_units |= other._other_units
        self._has_p_values |= other._has_p_values

    def measures(self) -> Iterator[tuple[str, Estimate]]:
        """A truth that is 0 only by chance, as a future count is, is no null hypothesis."""
        if not self._has_p_values and self._null_units & self._other_units:
            return
        if self._other.replicates or self._null.replicates:
            yield (
                POWER,
                (self._other if self._other.replicates else self._null).proportion("rejects"),
            )
        if self._null.replicates:
            yield TYPE_I_ERROR, self._null.proportion("rejects")


def _distinct(units: np.ndarray) -> list[int]:
    return np.flatnonzero(np.bincount(units)).tolist()
