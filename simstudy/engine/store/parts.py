"""Parquet parts: the records of one series over one span of replicates."""

import errno
import json
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from simstudy.engine.store import arrow
from simstudy.engine.store.columns import COLUMNS, NUMBERS
from simstudy.engine.store.files import is_gone, replacing, unless_gone
from simstudy.engine.store.series import Series, Span
from simstudy.errors import SimstudyError

_NAME = re.compile(r"(?P<stem>.+)\.(?P<start>\d+)-(?P<stop>\d+)(?P<retry>\.retry)?\.parquet")
_MAGIC = b"PAR1"
_METADATA = b"simstudy"
_NEVER_NULL = (*COLUMNS, "cell", "method", "version")
_CONSTANT_ROWS = 1 << 15


class Part(NamedTuple):
    path: Path
    start: int
    stop: int
    retry: bool  # holds a call that killed its process or hung; the next run tries it again


Piece = tuple[Part, Span]
Stamp = tuple[str, str, Span, int, int]


class DamagedPartError(SimstudyError):
    """A part that cannot be read."""

    def __init__(self, path: Path) -> None:
        super().__init__(f"{path} is damaged. Run the study's command again to recompute it.")
        self.path = path


def list_parts(folder: Path) -> dict[str, list[Part]]:
    """A cell's parts by the stem of their series, in order."""
    found = defaultdict(list)
    for name in os.listdir(folder) if folder.is_dir() else ():
        if match := _NAME.fullmatch(name):
            part = Part(
                folder / name, int(match["start"]), int(match["stop"]), bool(match["retry"])
            )
            found[match["stem"]].append(part)
    return {stem: sorted(parts, key=lambda p: (p.start, -p.stop)) for stem, parts in found.items()}


def is_whole(part: Part) -> bool:
    """Parquet ends in its magic number, so this finds a cut file without parsing it."""
    try:
        with open(part.path, "rb", buffering=0) as file:
            file.seek(-3 * len(_MAGIC), os.SEEK_END)
            return file.read().endswith(_MAGIC)
    except OSError as error:
        # Only a file too short to seek in is damaged. Another may have been merged since it was
        # listed, or be closed to us; reading it will tell.
        return error.errno != errno.EINVAL


def stamp(part: Part, span: Span) -> Stamp:
    """Names some records of a part, and changes when the file does."""
    place = part.path.parent.name, part.path.name, span
    with unless_gone():
        stat = part.path.stat()
        return *place, stat.st_size, stat.st_mtime_ns
    return *place, 0, 0


def cover(parts: Sequence[Part], span: Span) -> tuple[list[Piece], list[Span]]:
    """Which part gives which replicates of the span, and the gaps.

    Runs with different chunks may overlap; each replicate is taken from one part only.
    """
    pieces, gaps = [], [span]
    for retry in (False, True):
        candidates = [part for part in parts if part.retry == retry]
        if not candidates:
            continue
        unfilled, gaps = gaps, []
        for reached, end in unfilled:
            for part in candidates:
                start, stop = max(part.start, reached), min(part.stop, end)
                if start < stop:
                    if reached < start:
                        gaps.append((reached, start))
                    pieces.append((part, (start, stop)))
                    reached = stop
            if reached < end:
                gaps.append((reached, end))
    return sorted(pieces, key=lambda piece: piece[1]), gaps


def write_part(
    folder: Path, series: Series, span: Span, table: pa.Table, versions: Any, *, retry: bool
) -> Part:
    labels = {"cell": series.cell.id, "method": series.method, "version": series.version}
    labels = {**series.cell.parameters, **labels}
    for name, value in labels.items():
        table = table.append_column(name, _constant(value, table.num_rows))
    about = {"labels": list(labels), "options": series.options, "versions": versions}
    # A column that can hold no null is a third quicker to write and to read.
    fields = [field.with_nullable(field.name not in _NEVER_NULL) for field in table.schema]
    schema = pa.schema(fields, {_METADATA: json.dumps(about)})
    labelled = pa.table(table.columns, schema=schema)
    return write_labelled(folder, series.stem, span, labelled, retry=retry)


def write_labelled(
    folder: Path, stem: str, span: Span, table: pa.Table, *, retry: bool = False
) -> Part:
    labels = json.loads(table.schema.metadata[_METADATA])["labels"]
    name = f"{stem}.{span[0]:010d}-{span[1]:010d}{'.retry' * retry}.parquet"
    with replacing(folder / name) as scratch, open(scratch, "wb") as file:
        pq.write_table(
            table,
            file,
            use_dictionary=["target", "unit", "status", "message", *labels],
            column_encoding={"replicate": "DELTA_BINARY_PACKED"},
            # Random doubles do not compress, and trying takes a third of the time.
            compression={
                name: "none" if name in NUMBERS else "snappy" for name in table.schema.names
            },
            write_statistics=False,
            write_page_checksum=True,
        )
    return Part(folder / name, *span, retry)


def _constant(value: Any, rows: int) -> pa.ChunkedArray:
    """One short array, over and over, which takes no memory."""
    piece = _repeated(value, min(rows, _CONSTANT_ROWS))
    return pa.chunked_array([piece] * (rows // _CONSTANT_ROWS + 1)).slice(0, rows)


def _repeated(value: Any, rows: int) -> pa.Array:
    """Numbers are all float64, so that a column has one type in every cell."""
    if value is None:
        return pa.nulls(rows, pa.float64())
    if isinstance(value, int | float) and not isinstance(value, bool):
        return arrow.numbers(np.full(rows, float(value)))
    text = value if isinstance(value, str) else json.dumps(value)
    return arrow.coded(np.zeros(rows, np.int32), [text])


def read_part(part: Part, *, labels: bool = False, only: Sequence[str] = ()) -> pa.Table:
    """The records, or `only` some columns; with `labels`, also those that never vary."""
    try:
        with pq.ParquetFile(part.path, page_checksum_verification=True) as file:
            left_out = () if labels else json.loads(file.metadata.metadata[_METADATA])["labels"]
            names = [name for name in file.schema.names if name not in left_out]
            return file.read(only or names, use_threads=False)
    except PermissionError as error:
        raise SimstudyError(f"Cannot read {part.path}: permission denied.") from error
    except (OSError, pa.ArrowException, KeyError, TypeError, ValueError) as error:
        if is_gone(error):
            raise FileNotFoundError(errno.ENOENT, "No such part", str(part.path)) from error
        raise DamagedPartError(part.path) from error


def span_of(table: pa.Table) -> Span:
    return table["replicate"][0].as_py(), table["replicate"][-1].as_py() + 1


def within(table: pa.Table, span: Span) -> pa.Table:
    start, stop = np.searchsorted(table["replicate"].to_numpy(), span)
    return table.slice(start, stop - start)
