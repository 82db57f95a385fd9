"""Streaming means over records, with Monte Carlo errors that treat replicates as the sample."""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np


class Estimate(NamedTuple):
    value: float
    mcse: float


class Moments:
    """Means of named quantities, for records that are correlated within a replicate.

    A mean is the ratio of two sums over replicates, of the quantity's total S and the count N.
    Its variance is that of (S - mean * N) / mean(N) over replicates, which for equal counts is
    the variance of the per-replicate means. Blocks merge as in Chan, Golub and LeVeque's
    pairwise update. Add every block before reading a result.
    """

    def __init__(self) -> None:
        self.replicates = 0
        self._rows: dict[str, int] = {}
        self._total = np.zeros(1)
        self._scatter = np.zeros((1, 1))

    def add(
        self,
        replicate: np.ndarray,
        quantities: Mapping[str, np.ndarray],
        missing: np.ndarray | None = None,
    ) -> None:
        """Add whole replicates, leaving out the `missing` records."""
        if missing is not None and missing.any():
            present = np.flatnonzero(~missing)
            replicate = replicate[present]
            quantities = {name: values[present] for name, values in quantities.items()}
        if len(replicate):
            self._add_sums(quantities, replicate_sums(replicate, quantities))

    def _add_sums(self, names: Iterable[str], sums: np.ndarray) -> None:
        """Add the `replicate_sums` of the named quantities, overwriting them."""
        if not (count := sums.shape[1]):
            return
        total = sums.sum(axis=1)
        sums -= (total / count)[:, None]
        # As two products, since BLAS is slow at the symmetric one when it is this narrow.
        scatter = np.vstack([sums @ sums[0], sums[1:] @ sums.T])
        self._absorb({name: row for row, name in enumerate(names)}, count, total, scatter)

    def merge(self, other: "Moments") -> None:
        """Add other replicates of the same quantities. `other` stays as it is."""
        if other.replicates:
            self._absorb(other._rows, other.replicates, other._total, other._scatter)

    def _absorb(
        self, rows: dict[str, int], count: int, total: np.ndarray, scatter: np.ndarray
    ) -> None:
        if self.replicates:
            step = total / count - self._total / self.replicates
            weight = count * self.replicates / (count + self.replicates)
            scatter = scatter + (self._scatter + weight * step * step[:, None])
            total = total + self._total
        self._rows, self._total, self._scatter = rows, total, scatter
        self.replicates += count

    def recentred(self, name: str, step: float, times: str = "") -> "Moments":
        """As if `name` had been larger by `step`. Its square `name^2` follows.

        So does its product with the quantity `times`, which has both names in alphabetical order.
        """
        if not step or not self.replicates:
            return self
        total, scatter = self._total.copy(), self._scatter.copy()

        def add_multiple(to: str, factor: float, of: str | None = None) -> None:
            row, source = self._rows[to] + 1, 0 if of is None else self._rows[of] + 1
            if np.isfinite(total[row]):  # an infinite square must not become inf - inf
                total[row] += factor * total[source]
                scatter[row] += factor * scatter[source]
                scatter[:, row] += factor * scatter[:, source]

        if times:
            add_multiple("".join(sorted([name, times])), step, times)
        add_multiple(f"{name}^2", 2 * step, name)
        add_multiple(f"{name}^2", step**2)
        add_multiple(name, step)
        moved = Moments()
        moved._absorb(self._rows, self.replicates, total, scatter)
        return moved

    @property
    def records(self) -> float:
        return self._total[0]

    @property
    def independent(self) -> bool:
        """Whether each replicate has one record, so that textbook formulas apply."""
        return self.records == self.replicates

    def __getitem__(self, name: str) -> float:
        return self._total[self._rows[name] + 1] / self.records

    def mean(self, name: str) -> Estimate:
        return Estimate(self[name], self.mcse({name: 1.0}))

    def proportion(self, name: str) -> Estimate:
        """As `mean`, but with the divisor that gives the binomial sqrt(p (1 - p) / n)."""
        return Estimate(self[name], self.mcse({name: 1.0}) * math.sqrt(1 - 1 / self.replicates))

    def mcse(self, gradient: Mapping[str, float]) -> float:
        """The delta-method error of a function of the means, from its gradient."""
        slopes = [(self._rows[name], slope) for name, slope in gradient.items()]
        variance = sum(a * b * self._covariance[i][j] for i, a in slopes for j, b in slopes)
        return math.sqrt(max(variance, 0.0)) if math.isfinite(variance) else math.nan

    @cached_property
    def _covariance(self) -> list[list[float]]:
        means = self._total[1:] / self.records
        cross = means[:, None] * (self._scatter[0, 1:] - means * self._scatter[0, 0] / 2)
        scale = self.replicates / (self.replicates - 1) if self.replicates > 1 else math.nan
        return ((self._scatter[1:, 1:] - cross - cross.T) * (scale / self.records**2)).tolist()


class Centre:
    """Subtracts the first block's mean, so that squares lose no digits to a large offset."""

    def __init__(self) -> None:
        self.offset = math.nan

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if math.isnan(self.offset):
            finite = values[np.isfinite(values)]
            if not len(finite):
                return values
            # A constant must centre to exactly zero, which a plain mean does not ensure.
            self.offset = finite[0] + (finite - finite[0]).sum() / len(finite)
        return values - self.offset

    def join(self, other: "Centre") -> float:
        """What to add to values centred by `other`, so that they are centred by this one."""
        if math.isnan(self.offset):
            self.offset = other.offset
        return 0.0 if math.isnan(other.offset) else other.offset - self.offset


def replicate_sums(replicate: np.ndarray, quantities: Mapping[str, np.ndarray]) -> np.ndarray:
    """A column for each replicate: its count of records, then each quantity's total."""
    first = np.empty(len(replicate), bool)
    first[0] = True
    np.not_equal(replicate[1:], replicate[:-1], out=first[1:])
    count = np.count_nonzero(first)
    units, odd = divmod(len(replicate), count)
    sums = np.empty((len(quantities) + 1, count))
    starts = first.nonzero()[0] if odd or not first[::units].all() else None
    sums[0] = units if starts is None else np.diff(starts, append=len(replicate))
    for row, quantity in enumerate(quantities.values(), start=1):
        if starts is not None:
            np.add.reduceat(quantity, starts, dtype=float, out=sums[row])
        elif units == 1:
            sums[row] = quantity
        else:
            sums[row] = quantity.astype(float, copy=False).reshape(-1, units) @ np.ones(units)
    return sums
