"""Regenerated tables as Markdown."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence

from rich.cells import cell_len

from simstudy.analysis.papers.comparison import AGREE, DIFFER, MISSING, Entry, Regenerated
from simstudy.analysis.text_rows import one_line, padded

_KEY = """\
Each entry reads: published value, sign, our value (its Monte Carlo standard error).
`≈` means agree, and `≠` with our value in bold means differ. Two values agree if rounding and both
studies' Monte Carlo error can explain their difference, at 5% for a whole table."""


def tables(regenerated: Sequence[Regenerated]) -> Iterator[str]:
    for each in regenerated:
        yield from _section(each, lambda entry: entry.in_table)


def comparison(regenerated: Sequence[Regenerated]) -> Iterator[str]:
    compared = [each for each in regenerated if each.table.published]
    yield _KEY
    yield overview(regenerated)
    for each in compared:
        yield from _section(each, _side_by_side)


def overview(regenerated: Sequence[Regenerated]) -> str:
    rows = [[escape(each.table.name), escape(outcome(each))] for each in regenerated]
    return _grid(["Table", "Outcome"], rows, labels=2)


def outcome(regenerated: Regenerated) -> str:
    if regenerated.table.excuse:
        return regenerated.table.excuse
    counts = regenerated.counts
    parts = [f"{counts[name]} {name}" for name in sorted(counts) if name]
    if not regenerated.table.published:
        parts.append("no published values")
    return ", ".join(parts)


def sparse_labels(rows: Iterable[tuple[str, ...]]) -> Iterator[list[str]]:
    """Row labels as papers print them: an outer label only where it changes."""
    previous: tuple[str, ...] = ()
    for row in rows:
        *outer, inner = row
        repeated = [row[: k + 1] == previous[: k + 1] for k in range(len(outer))]
        yield [*("" if same else label for label, same in zip(outer, repeated, strict=True)), inner]
        previous = row


def escape(text: str) -> str:
    return re.sub(r"([\\|*<`$]|(?<![^\W_])_|_(?![^\W_])|\](?=\())", r"\\\1", one_line(text))


def tabular(
    headings: Sequence[str],
    columns: Sequence[tuple[str, ...]],
    labels: Sequence[Sequence[str]],
    entries: Sequence[Sequence[str]],
) -> str:
    header = [*headings, *(", ".join(filter(None, names)) for names in columns)]
    rows = [[*map(escape, own), *row] for own, row in zip(labels, entries, strict=True)]
    return _grid([*map(escape, header)], rows, labels=len(headings))


def _section(regenerated: Regenerated, show: Callable[[Entry], str]) -> Iterator[str]:
    table = regenerated.table
    yield f"## Table {escape(table.name)}. {escape(table.caption)}"
    if not table.excuse:
        labels = list(sparse_labels(row.labels for row in table.rows))
        entries = [[*map(show, row)] for row in regenerated.entries]
        yield tabular(table.headings, [column.names for column in table.columns], labels, entries)
    yield from filter(None, [table.excuse, escape(regenerated.effort()), table.note])


def _side_by_side(entry: Entry) -> str:
    ours = f"**{entry.shown}**" if entry.verdict == DIFFER else entry.shown
    if entry.verdict != MISSING and math.isfinite(entry.mcse):
        ours += f" ({entry.text(entry.mcse)})"
    if entry.published is None:
        return ours
    sign = {AGREE: "≈", DIFFER: "≠"}.get(entry.verdict, "/")
    return f"{entry.published.text} {sign} {ours}"


def _grid(header: list[str], rows: list[list[str]], labels: int) -> str:
    """Padded, so that it reads as plain text too. Columns after the labels align right."""
    widths = [max(3, *map(cell_len, column)) for column in zip(header, *rows, strict=True)]
    if labels == len(header):
        widths[-1] = len(header[-1])
    rule = ["-" * (width - 1) + ("-" if k < labels else ":") for k, width in enumerate(widths)]

    def line(cells: list[str]) -> str:
        filled = (
            padded(cell, width, left=k < labels)
            for k, (cell, width) in enumerate(zip(cells, widths, strict=True))
        )
        return f"| {' | '.join(filled)} |"

    return "\n".join(map(line, [header, rule, *rows]))
