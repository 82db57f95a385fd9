"""The subjects and visits of a covariance structure such as us(visit | id)."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from simstudy.data.columns import NUMBER, Factor, listing, locate
from simstudy.data.expression import Node
from simstudy.data.formula import RepeatedTerm
from simstudy.data.predictors import Rows
from simstudy.errors import SimstudyError

_BY_LAG = ("ar1", "ar1h", "toep", "toeph")
_ANY_VISIT = ("ar1", "cs")  # their parameters give the covariance at a visit with no response
_COMMON_VARIANCE = (*_ANY_VISIT, "toep")


@dataclass(frozen=True, eq=False)
class Repeated:
    """A covariance within subjects: by `visit`, or by `coordinates` for sp_exp."""

    structure: str
    subject: Factor
    visit: Factor | None
    coordinates: np.ndarray | None
    group: Factor | None

    @property
    def keys(self) -> pd.MultiIndex:
        """For each row, its subject and its visit or coordinates."""
        return pd.MultiIndex.from_arrays([self.subject.codes, *self.times.T])

    @property
    def times(self) -> np.ndarray:
        """For each row, its visit's code or its coordinates, on a last axis."""
        return self.visit.codes[..., None] if self.visit else np.asarray(self.coordinates)

    @property
    def _as_effects(self) -> str:
        """What to write where a visit is meant to have several rows."""
        name = {"cs": "homcs", "toep": "homtoep", "ad": "ar1", "adh": "ar1h"}.get(self.structure)
        if self.visit is None:
            return ""
        term = f"{name or self.structure}(0 + {self.visit.name} | {self.subject.name})"
        return f" If they are meant to share a random effect, write {term}."

    def take(self, rows: np.ndarray) -> "Repeated":
        def part(labels: Factor | None) -> Factor | None:
            return labels and replace(labels, codes=labels.codes[rows])

        subject = replace(self.subject, codes=self.subject.codes[rows])
        coordinates = None if self.coordinates is None else self.coordinates[rows]
        return Repeated(self.structure, subject, part(self.visit), coordinates, part(self.group))

    def followed_by(self, other: "Repeated") -> "Repeated":
        """With the rows of `other`, whose codes mean the same."""

        def both(own: Factor | None, more: Factor | None) -> Factor | None:
            return own and more and replace(own, codes=np.r_[own.codes, more.codes])

        subject = replace(self.subject, codes=np.r_[self.subject.codes, other.subject.codes])
        points = None if self.visit else np.r_[self.coordinates, other.coordinates]
        visit, group = both(self.visit, other.visit), both(self.group, other.group)
        return Repeated(self.structure, subject, visit, points, group)

    def require_consistent(
        self, data: pd.DataFrame, positions: np.ndarray, owner: np.ndarray | None = None
    ) -> None:
        """One row a visit, and one group a subject. Each `owner` of rows has its own subjects."""
        subject = self.subject.codes
        if owner is not None:
            subject = subject + len(self.subject.levels) * owner[positions]

        def describe(row: int) -> str:
            label = self.subject.levels[self.subject.codes[row]]
            return f"{locate(data, positions[row])}: subject '{label}'"

        step, later = np.diff(subject), np.diff(self.times[:, 0]) > 0
        in_order = ((step > 0) | (step == 0) & later).all()  # then none repeats: a quick test
        repeats = (
            [] if in_order else pd.MultiIndex.from_arrays([subject, *self.times.T]).duplicated()
        )
        for row in np.flatnonzero(repeats)[:1]:
            if self.visit:
                when = f"visit '{self.visit.levels[self.visit.codes[row]]}'"
            else:
                when = f"time {np.asarray(self.coordinates)[row]}"
            raise SimstudyError(f"{describe(row)} has two rows for {when}.{self._as_effects}")
        if group := self.group:
            first = pd.Series(group.codes).groupby(subject).transform("first")
            for row in np.flatnonzero(group.codes != first.to_numpy())[:1]:
                raise SimstudyError(f"{describe(row)} is in more than one group of '{group.name}'.")


def read_repeated(
    spec: RepeatedTerm, rows: Rows, factors: dict[Node, Factor], amounts: dict[Node, np.ndarray]
) -> Repeated:
    subject = rows.open((spec.subject,), factors[spec.subject])
    group = rows.closed((spec.group,), factors[spec.group]) if spec.group else None
    if spec.structure == "sp_exp":
        coordinates = np.column_stack([amounts[node][rows.positions] for node in spec.times])
        return Repeated(spec.structure, subject, None, coordinates, group)
    labels, table = factors[spec.times[0]], rows.table
    observed = table.learn("observed visits", lambda: rows.used(labels))
    kept = table.learn("visits", lambda: _visits(spec.structure, labels, observed, rows))
    visit = rows.closed(spec.times, labels, kept)
    if spec.structure not in _COMMON_VARIANCE:
        rows.uninformed |= ~np.isin(kept, observed)[visit.codes]
    return Repeated(spec.structure if len(kept) > 1 else "us", subject, visit, None, group)


def _visits(structure: str, labels: Factor, used: tuple[str, ...], rows: Rows) -> tuple[str, ...]:
    """Those in use, and those without a usable row that the structure has a place for."""
    remark, listed = rows.table.remark, labels.take(np.arange(len(labels.codes))).levels
    kept = used
    if len(used) == 1:
        remark(
            f"There is one visit, '{used[0]}', so {structure} has a variance and no correlation."
        )
    elif structure in _ANY_VISIT:
        kept = listed
    elif structure in _BY_LAG:
        kept = listed[listed.index(used[0]) : listed.index(used[-1]) + 1]
    informed, placed = set(used), set(kept)
    if empty := [visit for visit in kept if visit not in informed]:
        unknown = ", though its variance is unknown" * (structure not in _COMMON_VARIANCE)
        remark(f"{labels.name} {listing(empty)} has no usable row. It keeps its place{unknown}.")
    if absent := [visit for visit in listed if visit not in placed]:
        remark(f"{labels.name} {listing(absent)} has no usable row, so {structure} leaves it out.")
    between = labels.levels[labels.levels.index(used[0]) : labels.levels.index(used[-1])]
    if structure in _BY_LAG and (skipped := [visit for visit in between if visit not in placed]):
        remark(f"{labels.name} {listing(skipped)} has no row at all, so it counts in no lag.")
    if structure in _BY_LAG and len(kept) > 2 and all(re.fullmatch(NUMBER, x) for x in kept):
        steps = np.diff(np.array(kept, float))
        if not np.allclose(steps, steps[0]):
            remark(
                f"{structure} takes {labels.name} {listing(kept)} as evenly spaced. For a "
                "correlation that falls with the distance in time, use sp_exp."
            )
    return kept
