"""Each series' measures and messages, computed once for the same parts."""

import hashlib
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from simstudy.analysis import measures
from simstudy.analysis.records import Records, blocks
from simstudy.engine import files, parts
from simstudy.engine.cores import map_ahead, usable_cores
from simstudy.engine.keys import identity
from simstudy.engine.series import Goal, Series, Span
from simstudy.engine.store import Store

MEASURE_COLUMNS = ["target", "measure", "estimate", "mcse", "n_replicates", "n_failed"]
MESSAGE_COLUMNS = ["status", "message", "count", "replicate"]
_MOST_MESSAGES = 1000
_FIRST_ROUND = 256
_MOST_READERS = 4


class Scores(NamedTuple):
    measures: list[list[Any]]
    messages: list[list[Any]]


@cache
def _analysis_version() -> str:
    sources = [Path(__file__), *sorted(Path(measures.__file__).parent.glob("*.py"))]
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()


class Scorer:
    def __init__(self, store: Store, cores: int | None = None) -> None:
        self.store, self._cores = store, cores
        self._file = store.path / ".scores.json"
        self._saved: dict[str, Any] | None = None
        self._used: dict[str, Scores] = {}

    def scores(self, series: Series, span: Span) -> Scores:
        pieces = parts.cover(self.store.parts(series), span)[0]
        if not pieces:
            return Scores([], [])
        key = identity(_analysis_version(), series.id, [_signature(*piece) for piece in pieces])
        if self._saved is None:
            self._saved = files.read_json(self._file) or {}
        if key in self._saved:
            self._used[key] = Scores(*self._saved[key])
        elif key not in self._used:
            self._used[key] = self._compute(series, [piece for _, piece in pieces])
        return self._used[key]

    def _compute(self, series: Series, spans: list[Span]) -> Scores:
        """Parts are streamed, so that memory stays flat. Reading them costs more than scoring."""
        cores = 1 if len(spans) == 1 else min(self._cores or usable_cores(), _MOST_READERS)
        messages = _Messages()

        def one_pass(only: Sequence[str]) -> Iterator[tuple[str, Records]]:
            def read(span: Span) -> list[tuple[pa.Table, list[tuple[str, Records]]]]:
                tables = self.store.read(series, span, only)
                return [(table, list(blocks(table))) for table in tables]

            for table, found in chain.from_iterable(map_ahead(read, spans, cores)):
                if not only:
                    messages.add(table)
                yield from found

        table = measures.tidy(measures.score_blocks(one_pass, series.options["level"]))
        columns = [table[name].tolist() for name in MEASURE_COLUMNS]
        return Scores([*map(list, zip(*columns, strict=True))], messages.rows())

    def save(self) -> None:
        files.write_json(self._file, self._used)

    def next_size(self, goal: Goal, size: int) -> int:
        """How many replicates a goal needs, given its first `size`; `size` itself when done.

        It looks only at whole rounds, so the answer is the same however the run was cut up.
        """
        if goal.target_mcse is None or size >= goal.replicates:
            return goal.replicates
        if size == 0:
            # No miss at all gives an MCSE of 0; one miss must be too few to pass the target.
            return min(goal.replicates, max(_FIRST_ROUND, math.ceil(1 / goal.target_mcse)))
        errors = [
            mcse
            for series in goal.series
            for _, measure, _, mcse, *_ in self.scores(series, (0, size)).measures
            if measure == "coverage" and mcse > goal.target_mcse
        ]
        if not errors:
            return size
        projected = size * (max(errors) / goal.target_mcse) ** 2
        return min(goal.replicates, math.ceil(min(1.05 * projected, 8 * size)))

    def reach(self, goal: Goal) -> int:
        """The replicates that a goal needs, as far as the stored ones can tell."""
        size = self.next_size(goal, 0)
        while size < goal.replicates and self.is_stored(goal, size):
            size, previous = self.next_size(goal, size), size
            if size == previous:
                break
        return size

    def is_stored(self, goal: Goal, size: int) -> bool:
        return not any(self.store.gaps(series, (0, size)) for series in goal.series)


def _signature(part: parts.Part, span: Span) -> Any:
    try:
        stat = part.path.stat()
    except FileNotFoundError:
        return part.path.name, span
    return part.path.name, span, stat.st_size, stat.st_mtime_ns


class _Messages:
    """For each status and message, the replicates that have it, and the first of them."""

    def __init__(self) -> None:
        self._counts: Counter[tuple[str, str]] = Counter()
        self._firsts: dict[tuple[str, str], int] = {}

    def add(self, table: pa.Table) -> None:
        """Tables come in order of replicate."""
        chunks = table["message"].chunks
        if all(chunk.dictionary.to_pylist() == [""] for chunk in chunks):
            return
        some = [pc.not_equal(chunk.dictionary, "").take(chunk.indices) for chunk in chunks]
        noted = table.select(["replicate", "status", "message"]).filter(pa.chunked_array(some))
        groups = noted.unify_dictionaries().group_by(["status", "message"], use_threads=False)
        found = groups.aggregate([("replicate", "count_distinct"), ("replicate", "min")])
        for row in found.to_pylist():
            key = (row["status"], row["message"])
            # Messages that quote a number can be as many as the replicates.
            if key not in self._counts and len(self._counts) >= _MOST_MESSAGES:
                key = (row["status"], "(other messages)")
            self._counts[key] += row["replicate_count_distinct"]
            self._firsts.setdefault(key, row["replicate_min"])

    def rows(self) -> list[list[Any]]:
        return [[*key, count, self._firsts[key]] for key, count in self._counts.most_common()]
