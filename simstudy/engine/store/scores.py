"""Each series' measures and messages, computed once for the same parts."""

import hashlib
import math
import uuid
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from simstudy.analysis import measures
from simstudy.analysis.moments import Moments
from simstudy.analysis.records import blocks
from simstudy.analysis.tally import SECOND_PASS_COLUMNS, Tally
from simstudy.engine.cores import map_ahead, usable_cores
from simstudy.engine.keys import identity
from simstudy.engine.store import files, missing_limits, parts, tallies
from simstudy.engine.store.folder import Store
from simstudy.engine.store.parts import Piece, stamp
from simstudy.engine.store.series import Goal, Series, Span
from simstudy.engine.store.tallies import Messages, PartTally, Written, tally_part
from simstudy.installation import edited_since_import

MEASURE_COLUMNS = ["target", "measure", "estimate", "mcse", "n_replicates", "n_failed"]
MESSAGE_COLUMNS = ["status", "message", "count", "replicate"]
_FIRST_ROUND = 256
_MOST_READERS = 4
_KILOBYTES_OF_TALLIES = 200_000
_RECORDS_KEPT = 1 << 20  # up to this many are held for the second pass, and not read again


class Scores(NamedTuple):
    measures: list[list[Any]]
    messages: list[list[Any]]
    need_limits: Sequence[str] = ()  # targets whose records without limits are failures


@cache
def _analysis_version() -> str:
    analysis = sorted(Path(measures.__file__).parent.glob("*.py"))
    sources = [Path(__file__), Path(tallies.__file__), Path(missing_limits.__file__), *analysis]
    digest = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()
    # Where the files do not say what this process runs, no other may take its scores.
    return uuid.uuid4().hex if edited_since_import() else digest


class Scorer:
    def __init__(self, store: Store, cores: int | None = None) -> None:
        self.store, self._cores = store, cores
        self._file = store.path / ".scores.json"
        self._saved: dict[str, Any] | None = None
        self._used: dict[str, Scores] = {}
        self._tallies: Written = {}
        self._kilobytes = 0

    def scores(self, series: Series, span: Span) -> Scores:
        pieces = parts.cover(self.store.parts(series), span)[0]
        if not pieces:
            return Scores([], [])
        key = identity(_analysis_version(), series.id, [stamp(*piece) for piece in pieces])
        if self._saved is None:
            self._saved = files.read_json(self._file) or {}
        if key in self._saved:
            self._used[key] = Scores(*self._saved[key])
        elif key not in self._used:
            self._used[key] = self._compute(series, pieces)
        return self._used[key]

    def remember(self, written: Written) -> None:
        """Tallies of parts just written, which spare a reading of those parts."""
        for part, tally in written.items():
            self._kilobytes += tally.kilobytes
            if self._kilobytes <= _KILOBYTES_OF_TALLIES:
                self._tallies[part] = tally

    def read(self, series: Series, span: Span, scored: Span) -> Iterator[pa.Table]:
        """Some records, with the statuses that they have in the summary of the `scored` ones."""
        for table in self.store.read(series, span):
            if missing_limits.without_limits(table).any():
                table = missing_limits.as_failures(table, self.scores(series, scored).need_limits)
            yield table

    def _compute(
        self, series: Series, pieces: list[Piece], need_limits: Sequence[str] = ()
    ) -> Scores:
        """Parts are streamed, so that memory stays flat. Reading them costs more than scoring."""
        cores = 1 if len(pieces) == 1 else min(self._cores or usable_cores(), _MOST_READERS)
        level = series.options["level"]
        total, messages = Tally(level), Messages()
        kept: dict[Piece, list[pa.Table]] = {}

        def read(piece: Piece, only: Sequence[str] = ()) -> list[pa.Table]:
            tables = self.store.read(series, piece[1], only)
            return [missing_limits.as_failures(table, need_limits) for table in tables]

        def first_pass(piece: Piece) -> tuple[PartTally, list[pa.Table]]:
            if not need_limits and (known := self._tallies.get(stamp(*piece))):
                return known, []
            tables = read(piece)
            return tally_part(tables, level), [t.select(SECOND_PASS_COLUMNS) for t in tables]

        def second_pass(piece: Piece) -> dict[str, Moments]:
            return total.second_pass(blocks(*(kept.get(piece) or read(piece, SECOND_PASS_COLUMNS))))

        seen = 0
        for piece, (part, tables) in zip(pieces, map_ahead(first_pass, pieces, cores), strict=True):
            total.merge(part.measures)
            messages.merge(part.messages)
            if (seen := seen + sum(map(len, tables))) <= _RECORDS_KEPT:
                kept[piece] = tables
        if not need_limits and (targets := total.partly_without_limits()):
            return self._compute(series, pieces, targets)
        biases = total.biases()
        again = map_ahead(second_pass, pieces if biases else [], cores)
        rows = [
            [target, measure, float(estimate), float(mcse), int(replicates), int(failed)]
            for target, found_rows in total.rows(again).items()
            for measure, estimate, mcse, replicates, failed in found_rows
        ]
        return Scores(rows, messages.rows(), need_limits)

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
