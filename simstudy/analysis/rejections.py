"""Power and type I error: how often a test rejects, kept apart by whether its null holds."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from simstudy.analysis.decisions import FALSE_REJECTION, NULL_REJECTED, NULL_TRUE, is_small
from simstudy.analysis.moments import Estimate, Moments
from simstudy.analysis.records import Records

POWER, TYPE_I_ERROR, FAMILYWISE_ERROR = "power", "type_i_error", "familywise_error"


class Decisions(NamedTuple):
    """For each record."""

    rejects: np.ndarray
    null: np.ndarray  # whether the null holds
    untested: np.ndarray


def decisions(records: Records, level: float) -> Decisions:
    """An estimand's records hold their own. Any other target is tested against 0: by its p-value,
    or else by an interval that excludes 0."""
    noted = records.diagnostics
    if NULL_TRUE in noted and not np.isnan(noted[NULL_TRUE]).all():
        rejects, null = noted[NULL_REJECTED], noted[NULL_TRUE]
        return Decisions(rejects == 1, null == 1, np.isnan(rejects + null))
    rejects = (records.lower > 0) | (records.upper < 0)
    untested = np.isnan(records.lower) & np.isnan(records.upper)
    if (p := noted.get("p_value")) is not None:
        rejects = np.where(np.isnan(p), rejects, is_small(p, level))
        untested = untested & np.isnan(p)
    return Decisions(rejects, records.truth == 0, untested | np.isnan(records.truth))


class Rejections:
    def __init__(self, level: float) -> None:
        self._level = level
        self._null, self._other, self._family = Moments(), Moments(), Moments()
        self._null_units: set[int] = set()
        self._other_units: set[int] = set()
        self._has_p_values = False

    def add(self, records: Records) -> None:
        rejects, null, untested = decisions(records, self._level)
        if untested.all():
            return
        self._has_p_values |= bool({"p_value", NULL_TRUE} & records.diagnostics.keys())
        if (false := records.diagnostics.get(FALSE_REJECTION)) is not None:
            self._family.add(records.replicate, {"rejects": false == 1}, np.isnan(false))
        self._other.add(records.replicate, {"rejects": rejects}, untested | null)
        if null.any():
            self._null.add(records.replicate, {"rejects": rejects}, untested | ~null)
            self._null_units.update(_distinct(records.unit[null]))
        self._other_units.update(_distinct(records.unit[~null] if null.any() else records.unit))

    def merge(self, other: "Rejections") -> None:
        self._null.merge(other._null)
        self._other.merge(other._other)
        self._family.merge(other._family)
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
        if self._family.replicates:
            yield FAMILYWISE_ERROR, self._family.proportion("rejects")


def _distinct(units: np.ndarray) -> list[int]:
    return np.flatnonzero(np.bincount(units)).tolist()
