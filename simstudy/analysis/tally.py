"""The measures of one method in one cell, from parts of its records that are summed apart."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from simstudy.analysis.bias_eliminated import bias_eliminated_coverage
from simstudy.analysis.measures import Measures, Row
from simstudy.analysis.moments import Moments
from simstudy.analysis.records import Records

SECOND_PASS_COLUMNS = ("replicate", "target", "status", "truth", "lower", "upper")

Blocks = Iterable[tuple[str, Records]]


class Tally:
    """Each target's sums over some whole replicates. It is small, and pickles.

    Bias-eliminated coverage needs the bias of all replicates. So merge every part's tally, then
    give `rows` the `second_pass` of each part.
    """

    def __init__(self, level: float, blocks: Blocks = ()) -> None:
        self._level = level
        self._targets: dict[str, Measures] = {}
        for target, records in blocks:
            self.add(target, records)

    def __len__(self) -> int:
        return len(self._targets)

    def _of(self, target: str) -> Measures:
        if target not in self._targets:
            self._targets[target] = Measures(self._level)
        return self._targets[target]

    def add(self, target: str, records: Records) -> None:
        with np.errstate(all="ignore"):
            self._of(target).add(records)

    def merge(self, other: "Tally") -> None:
        """Add other replicates. `other` stays as it is."""
        with np.errstate(all="ignore"):
            for target, measures in other._targets.items():
                self._of(target).merge(measures)

    def biases(self) -> dict[str, float]:
        """Of the targets that need a second pass."""
        return {
            target: measures.errors.bias
            for target, measures in self._targets.items()
            if measures.intervals.moments.replicates and measures.errors.moments.replicates
        }

    def partly_without_limits(self) -> list[str]:
        """The targets of which some scored records have limits and some have none."""
        intervals = {target: measures.intervals for target, measures in self._targets.items()}
        return [name for name, each in intervals.items() if each.absent and each.moments.replicates]

    def second_pass(self, blocks: Blocks) -> dict[str, Moments]:
        """It uses only the SECOND_PASS_COLUMNS, and changes nothing, so threads may share it."""
        biases = self.biases()
        found: dict[str, Moments] = defaultdict(Moments)
        with np.errstate(all="ignore"):
            for target, records in blocks:
                if target in biases:
                    found[target].merge(bias_eliminated_coverage(records, biases[target]))
        return found

    def rows(self, second_passes: Iterable[dict[str, Moments]]) -> dict[str, list[Row]]:
        """`n_replicates` counts every replicate run, and `n_failed` those with a failed record."""
        unbiased: dict[str, Moments] = defaultdict(Moments)
        for part in second_passes:
            for target, moments in part.items():
                unbiased[target].merge(moments)
        with np.errstate(all="ignore"):
            return {name: each.rows(unbiased[name]) for name, each in self._targets.items()}
