"""Keep a store to few files, each record once. Safe beside other runs, and if killed.

A part is removed only once a single other part holds all of its replicates.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise

import pyarrow as pa

from simstudy.engine.store import files, parts
from simstudy.engine.store.folder import EVERYTHING, Store
from simstudy.engine.store.parts import Piece
from simstudy.engine.store.series import Goal, Series, Span

FEW_PARTS = 4
_MERGED_BYTES = 8 * 2**20


def compact(store: Store, goals: Sequence[Goal]) -> None:
    for folder in {store.path, *(store.folder(goal.cell) for goal in goals)}:
        files.remove_abandoned_scratch(folder)
    for series in (series for goal in goals for series in goal.series):
        if len(store.parts(series)) > 1:
            with files.unless_gone():  # another run is compacting too
                _compact_series(store, series)
    store.refresh()


def _compact_series(store: Store, series: Series) -> None:
    clean = [part for part in store.parts(series) if not part.retry]
    pieces = parts.cover(clean, EVERYTHING)[0]
    overlaps = any(first.stop > second.start for first, second in pairwise(clean))
    keepers = [(part.start, part.stop) for part, _ in pieces]
    if len(pieces) > FEW_PARTS or overlaps:
        keepers += [
            span for run in _small_neighbours(pieces) for span in _merge(store, series, run)
        ]
    for part in store.parts(series):
        span = (part.start, part.stop)
        if part.retry:
            replaced = not store.gaps(series, span, retry=True)
        else:
            replaced = any(
                a <= part.start and part.stop <= b and (a, b) != span for a, b in keepers
            )
        if replaced:
            with files.explaining_write_errors(part.path.parent), files.unless_gone():
                part.path.unlink(missing_ok=True)


def _small_neighbours(pieces: list[Piece]) -> Iterator[list[Piece]]:
    run: list[Piece] = []
    total = 0
    for part, span in pieces:
        size = part.path.stat().st_size
        overlaps = span[0] > part.start
        if run and not overlaps and (run[-1][1][1] != span[0] or total + size > _MERGED_BYTES):
            yield run
            run, total = [], 0
        run.append((part, span))
        total += size
    yield run


def _merge(store: Store, series: Series, run: list[Piece]) -> Iterator[Span]:
    if len(run) < 2:
        return
    tables = [parts.within(parts.read_part(part, labels=True), span) for part, span in run]
    # The metadata names the package versions, so parts of different ones stay apart.
    for _, group in groupby(tables, key=lambda table: table.schema.metadata):
        alike = list(group)
        if len(alike) > 1:
            merged = pa.concat_tables(alike, promote_options="default").unify_dictionaries()
            span = parts.span_of(merged)
            parts.write_labelled(store.folder(series.cell), series.stem, span, merged)
            yield span
