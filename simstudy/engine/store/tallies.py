"""What the summary needs of one part. Workers import this, so it must not load pandas."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from simstudy.analysis.records import blocks, categories, numbers
from simstudy.analysis.tally import Tally
from simstudy.engine.store.parts import Stamp

MOST_MESSAGES = 1000


class Messages:
    """For each status and message, the replicates that have it, and the first of them."""

    def __init__(self) -> None:
        self._counts: Counter[tuple[str, str]] = Counter()
        self._firsts: dict[tuple[str, str], int] = {}

    def __len__(self) -> int:
        return len(self._counts)

    def add(self, table: pa.Table) -> None:
        """Tables come in order of replicate."""
        if all(chunk.dictionary.to_pylist() == [""] for chunk in table["message"].chunks):
            return
        statuses, status = categories(table["status"])
        texts, text = categories(table["message"])
        noted = np.flatnonzero(np.array([*map(bool, texts)]).take(text))
        kind = text[noted].astype(np.int64) * len(statuses) + status[noted]
        # Replicates are below 2^31, so one number sorts by kind and then by replicate.
        pairs = np.unique(kind << 32 | numbers(table["replicate"])[noted])
        kinds, starts, counts = np.unique(pairs >> 32, return_index=True, return_counts=True)
        firsts = pairs[starts] & (2**32 - 1)
        for first, code, count in sorted(np.column_stack([firsts, kinds, counts]).tolist()):
            key = statuses[code % len(statuses)], texts[code // len(statuses)]
            self._counts[key] += count
            self._firsts.setdefault(key, first)

    def merge(self, later: "Messages") -> None:
        for key, count in later._counts.items():
            first = later._firsts[key]
            # Messages that quote a number can be as many as the replicates.
            if key not in self._counts and len(self) >= MOST_MESSAGES:
                key = (key[0], "(other messages)")
            self._counts[key] += count
            self._firsts.setdefault(key, first)

    def rows(self) -> list[list[str | int]]:
        return [[*key, count, self._firsts[key]] for key, count in self._counts.most_common()]


class PartTally(NamedTuple):
    measures: Tally
    messages: Messages

    @property
    def kilobytes(self) -> int:
        """Roughly, in memory."""
        return 6 * len(self.measures) + len(self.messages)


Written = dict[Stamp, PartTally]


def tally_part(tables: Sequence[pa.Table], level: float) -> PartTally:
    messages = Messages()
    for table in tables:
        messages.add(table)
    return PartTally(Tally(level, blocks(*tables)), messages)
