"""Whether intervals cover the truth plus the bias, which is known only once all records are in."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from simstudy.analysis.measures import limits
from simstudy.analysis.moments import Moments, replicate_sums
from simstudy.analysis.records import Records

# The overall bias is all but sure to lie within this many MCSEs of one block's.
_REACH = 6


def shifted_coverage(records: Records, bias: float) -> Moments:
    records = records.scored()
    lower, upper, missing = limits(records)
    shifted = records.truth + bias
    covered = (lower <= shifted) & (shifted <= upper)
    moments = Moments()
    moments.add(records.replicate, {"covered": covered}, missing | np.isnan(shifted))
    return moments


class _CloseCalls(NamedTuple):
    """The records whose answer changes within the range, and the sums of their replicates."""

    sums: np.ndarray  # a column for each replicate: its records, and the others that are covered
    column: np.ndarray
    truth: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def at(self, bias: float) -> np.ndarray:
        shifted = self.truth + bias
        sums = self.sums.copy()
        np.add.at(sums[1], self.column[(self.lower <= shifted) & (shifted <= self.upper)], 1)
        return sums


class ShiftedCoverages:
    """Each target's exact `shifted_coverage` for any bias near that of its first records.

    Few intervals end so close to the truth that the rest of the bias matters. Only those are kept.
    """

    def __init__(self) -> None:
        self._ranges: dict[str, tuple[float, float]] = {}
        self._settled: dict[str, Moments] = defaultdict(Moments)
        self._close: dict[str, list[_CloseCalls]] = defaultdict(list)
        self.bytes = 0

    @np.errstate(all="ignore")
    def add(self, target: str, records: Records) -> None:
        records = records.scored()
        lower, upper, missing = limits(records)
        replicate, truth = records.replicate, records.truth
        if (missing := missing | np.isnan(truth)).any():
            replicate, truth, lower, upper = (x[~missing] for x in (replicate, truth, lower, upper))
        if not len(truth):
            return
        if target not in self._ranges:
            self._ranges[target] = _likely_biases(records)
        least, most = (truth + bias for bias in self._ranges[target])
        always = (lower <= least) & (most <= upper)
        close = np.flatnonzero((lower <= most) & (least <= upper) & ~always)
        sums = replicate_sums(replicate, {"covered": always})
        owners = np.searchsorted(sums[0].cumsum(), close, side="right")
        unsettled, column = np.unique(owners, return_inverse=True)
        calls = _CloseCalls(sums[:, unsettled], column, truth[close], lower[close], upper[close])
        self._settled[target].add_sums(["covered"], np.delete(sums, unsettled, axis=1))
        self._close[target].append(calls)
        self.bytes += sum(array.nbytes for array in calls)

    def at(self, biases: Mapping[str, float]) -> dict[str, Moments] | None:
        """None if a bias is out of range: the records must then be read again."""
        found: dict[str, Moments] = defaultdict(Moments)
        for target, (least, most) in self._ranges.items():
            if target in biases:
                if not least <= biases[target] <= most:
                    return None
                sums = np.hstack([calls.at(biases[target]) for calls in self._close[target]])
                found[target].merge(self._settled[target])
                found[target].add_sums(["covered"], sums)
        return found


def _likely_biases(records: Records) -> tuple[float, float]:
    """NaN, which admits no bias, where the records cannot tell."""
    error, moments = records.estimate - records.truth, Moments()
    moments.add(records.replicate, {"error": error}, ~np.isfinite(error))
    bias, mcse = moments.mean("error") if moments.replicates else (np.nan, np.nan)
    return bias - _REACH * mcse, bias + _REACH * mcse
