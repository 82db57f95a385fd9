"""The report's tables, as text with a key to sort by."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simstudy.analysis import power
from simstudy.analysis.cells import averaged, cell_numbers, cell_text, settings, value_text, varying
from simstudy.analysis.digits import common_places, in_column
from simstudy.analysis.display import MAIN, RATES
from simstudy.analysis.glossary import heading, meaning
from simstudy.analysis.messages import CommonMessage
from simstudy.analysis.verdict import FAILS, HOLDS, NEARLY, UNDECIDED, Verdict, is_yardstick

_MOST_ROWS = 3000
_MOST_MESSAGES = 20
_MOST_VALUES = 30
_MEASURES_A_TABLE = 6
_LONGEST_LABEL = 30
_WORD = re.compile(r"[^\s,=]+")
_NUMBER = re.compile(r"(?P<number>-?\d[\d,]*(\.\d+)?(e[-+]?\d+)?)%?( \((?P<mcse>\d*\.?\d+)\))?")
_TONES = {HOLDS: "good", NEARLY: "near", UNDECIDED: "open", FAILS: "bad"}


class Cell(NamedTuple):
    text: str
    key: float | None = None  # numbers sort by it, and align right
    tone: str = ""
    mcse: float | None = None


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    left_out: int = 0

    @property
    def numeric(self) -> list[bool]:
        columns = zip(*self.rows, strict=True)
        return [any(cell.key is not None for cell in column) for column in columns]

    @property
    def example(self) -> str:
        """A filter that finds the last row: by its first settings, or else by a name."""
        cells = dict(zip(self.header, self.rows[-1], strict=True))
        labels = self.header[: self.header.index("method")] if "method" in cells else []
        terms = [
            f"{x} {cells[x].text}"
            for x in labels
            if _WORD.fullmatch(f"{x}{cells[x].text}") and cells[x].text
        ]
        return ", ".join(terms[:2]) or self.rows[-1][0].text.partition(" ")[0]


def results(
    summary: pd.DataFrame,
    measures: Sequence[str] = (*MAIN, *RATES),
    most: int = _MOST_ROWS,
    verdicts: Sequence[Verdict] = (),
) -> Table:
    """A row for each cell, method and target, and a column for each measure."""
    targets = ["target"] * (summary["target"].nunique() > 1)
    keys = [*varying(summary), *targets, "method"]
    rows = _in_order(summary[summary["measure"].isin(measures)])
    numbers = cell_numbers(rows, keys)
    rows = rows.assign(line=numbers)[numbers < most]
    present = set(rows["measure"])
    shown = [name for name in measures if name in present]
    values: dict[tuple[int, str], Cell] = {}
    for (name, _), own in rows.groupby(["measure", "target"], sort=False):
        pairs = own[["estimate", "mcse"]].to_numpy(float).tolist()
        cells = [_rate(share) for share, _ in pairs] if name in RATES else _estimates(pairs)
        if name == "coverage":
            marks = zip(cells, _short(own.drop(columns="line"), verdicts), strict=True)
            cells = [cell._replace(tone="short" * short) for cell, short in marks]
        values |= {(line, name): cell for line, cell in zip(own["line"], cells, strict=True)}
    body = [
        [
            *(_label(first[key], key in ("method", "target")) for key in keys),
            *(values.get((first["line"], name), Cell("")) for name in shown),
            _count(first["n_replicates"]),
        ]
        for first in rows.drop_duplicates("line").to_dict("records")
    ]
    header = [*keys, *(heading(name) for name in shown), "replicates"]
    return Table(header, body, int(numbers.max(initial=-1)) + 1 - len(body))


def _in_order(rows: pd.DataFrame) -> pd.DataFrame:
    """Numbers rise, and labels keep the order in which they first appear."""
    ranks = {
        name: pd.factorize(rows[name], sort=pd.api.types.is_numeric_dtype(rows[name]))[0]
        for name in varying(rows)
    }
    return rows.iloc[np.lexsort(list(ranks.values())[::-1])] if ranks else rows


def _short(rows: pd.DataFrame, verdicts: Sequence[Verdict]) -> list[bool]:
    """For each row of one target, whether its verdict calls that cell short."""
    found = pd.Series(False, rows.index)
    for verdict in (each for each in verdicts if each.target == rows["target"].iloc[0]):
        own = rows[rows["level"] == verdict.level] if "level" in rows else rows
        for method, cells in own.groupby("method", sort=False):
            names = [x for x in varying(own) if cells[x].notna().any()]
            short = verdict.cells[verdict.cells["short"] & (verdict.cells["method"] == method)]
            labels = {cell_text(cell, names) for cell in short["settings"]}
            found[cells.index] = [cell_text(x, names) in labels for x in cells.to_dict("records")]
    return found.tolist()


def other_measures(summary: pd.DataFrame) -> list[Table]:
    """A few to a table, so that each fits a page. None, if there are too many rows."""
    others = [name for name in summary["measure"].unique() if name not in (*MAIN, *RATES)]
    found = [
        results(summary, others[start : start + _MEASURES_A_TABLE], most=_MOST_ROWS // 10)
        for start in range(0, len(others), _MEASURES_A_TABLE)
    ]
    return [] if any(table.left_out for table in found) else found


def methods(verdict: Verdict, rows: pd.DataFrame) -> Table:
    """`rows` are the summary's, for its target and level."""
    judged, several = verdict.methods.to_dict("records"), verdict.cells["number"].nunique() > 1
    lowest = _estimates([(row["lowest"], row["lowest_mcse"]) for row in judged])
    columns = {
        "method": [_label(row["method"], True) for row in judged],
        "verdict": [Cell(_standing(row, verdict), tone=_TONES[row["verdict"]]) for row in judged],
    }
    if several:
        columns |= {
            "cells short": [Cell(f"{x['short']} of {x['cells']}", x["short"]) for x in judged],
            "cells above": [_count(row["above"]) for row in judged],
            "mean coverage": [Cell(f"{row['coverage']:.3f}", row["coverage"]) for row in judged],
        }
    columns["lowest" if several else "coverage"] = lowest
    for name in ("width", "interval_score"):
        means = averaged(rows[rows["measure"] == name], ["method"]).set_index("method")
        pairs = means.reindex(verdict.methods["method"])[["estimate", "mcse"]].to_numpy(float)
        columns["mean " * several + heading(name)] = _estimates(pairs.tolist())
    columns["failed"] = [_rate(row["failure_rate"]) for row in judged]
    if several:
        columns["lowest at"] = [Cell(row["lowest_cell"], tone="small") for row in judged]
    return Table(list(columns), list(zip(*columns.values(), strict=True)))


def tests(found: power.Tests) -> Table:
    names = found.methods
    columns = {"method": [_label(name, True) for name in names]}
    if found.verdict is not None:
        standings = [found.standing(name) for name in names]
        columns["verdict"] = [
            Cell(power.STANDINGS.get(x, ""), tone=_TONES.get(x, "")) for x in standings
        ]
        worst = [found.worst(x) if found.standing(x) else (math.nan, math.nan, "") for x in names]
        what = "misses" if found.by_coverage else "type I error"
        several = found.verdict.cells["number"].nunique() > 1
        columns[f"highest {what}" if several else what] = _estimates([x[:2] for x in worst])
    if len(found.powers):
        means = averaged(found.powers, ["method"]).set_index("method").reindex(names)
        several = means["cells"].max() > 1
        pairs = means[["estimate", "mcse"]].to_numpy(float).tolist()
        columns["mean power" if several else "power"] = _estimates(pairs)
    return Table(list(columns), list(zip(*columns.values(), strict=True)))


def _standing(row: Mapping[str, Any], verdict: Verdict) -> str:
    rivals = {x for x in verdict.named(row["verdict"]) if not is_yardstick(x)} - {row["method"]}
    remarks = {
        "cannot be used": is_yardstick(row["method"]),
        "conservative": row["conservative"],
        "narrowest": row["method"] == verdict.sharpest and rivals,
    }
    return ", ".join([row["verdict"], *(text for text, applies in remarks.items() if applies)])


def shortfalls(verdict: Verdict) -> Table:
    short = verdict.cells[verdict.cells["short"]].sort_values("coverage")
    shown = short.head(_MOST_ROWS)
    coverages = _estimates(shown[["coverage", "mcse"]].to_numpy(float).tolist())
    rows = [
        [_label(method, True), Cell(cell), coverage]
        for method, cell, coverage in zip(shown["method"], shown["cell"], coverages, strict=True)
    ]
    return Table(["method", "cell", "coverage"], rows, len(short) - len(rows))


def glossary(
    summary: pd.DataFrame, options: Mapping[str, Mapping[str, Any]], words: Mapping[str, Any]
) -> Table:
    values = {name: _listing(summary[name].drop_duplicates()) for name in settings(summary)}
    for name in dict.fromkeys(name for each in options.values() for name in each):
        values.setdefault(name, _listing(each.get(name) for each in options.values()))
    known = {"level": "the intervals' nominal level", "seed": "of the random numbers"}
    entries = [
        (
            "parameter",
            name,
            ": ".join(filter(None, [words["parameters"].get(name) or known.get(name), text])),
        )
        for name, text in values.items()
        if text
    ]
    for kind in "method", "target":
        entries += [(kind, x, words[f"{kind}s"].get(x, "")) for x in summary[kind].unique()]
    entries += [("measure", heading(x), meaning(x)) for x in summary["measure"].unique()]
    rows = [
        [Cell(kind), _label(x, kind != "measure"), Cell(text, tone="prose")]
        for kind, x, text in entries
    ]
    return Table(["kind", "name", "meaning"], rows)


def failures(summary: pd.DataFrame) -> Table:
    """Each method's failures; a replicate counts once, in the target that failed most."""
    rows = summary[summary["measure"] == "boundary_rate"]
    cells = rows.assign(cell=cell_numbers(rows, settings(rows))).groupby(
        ["method", "cell"], sort=False
    )
    by_cell = cells[["n_replicates", "n_failed", "estimate"]].max()
    body = []
    for method, own in by_cell.groupby("method", sort=False):
        shares = (
            (own["n_failed"] / own["n_replicates"]).max(),
            *own["estimate"].agg(["mean", "max"]),
        )
        counts = own["n_replicates"].sum(), own["n_failed"].sum()
        body.append([_label(method, True), *map(_count, counts), *map(_rate, shares)])
    header = ["method", "replicates", "failed", "failed, worst cell"]
    return Table([*header, "boundary, mean", "boundary, worst cell"], body)


def messages(common: Sequence[CommonMessage], most: int = _MOST_MESSAGES) -> Table:
    body = [
        [
            _label(method, True),
            Cell(kind),
            _count(replicates),
            Cell(message, tone="prose"),
            Cell(replay, tone="small"),
        ]
        for method, kind, replicates, message, replay in common[:most]
    ]
    header = ["method", "status", "replicates", "message", "to see one"]
    return Table(header, body, len(common) - len(body))


def of_text(rows: Sequence[Sequence[str]]) -> Table:
    """The first row is the header. A cell that starts with a number sorts by it."""

    def cell(text: str) -> Cell:
        found = _NUMBER.fullmatch(text)
        if found is None:
            return Cell(text, tone="prose" if len(text) > _LONGEST_LABEL else "")
        mcse = float(found["mcse"]) if found["mcse"] else None
        return Cell(text, float(found["number"].replace(",", "")), mcse=mcse)

    return Table(rows[0], [list(map(cell, row)) for row in rows[1:]])


def _label(value: Any, is_name: bool = False) -> Cell:
    number = isinstance(value, int | float) and math.isfinite(value)
    return Cell(value_text(value), float(value) if number else None, "name" * is_name)


def _estimates(column: Sequence[Any]) -> list[Cell]:
    """From pairs of an estimate and its MCSE. Their decimals agree."""
    places = common_places(column)
    return [
        Cell("")
        if math.isnan(estimate)
        else Cell(
            in_column(estimate, mcse, places), estimate, mcse=None if math.isnan(mcse) else mcse
        )
        for estimate, mcse in column
    ]


def _rate(share: float) -> Cell:
    return Cell("<0.1%" if 0 < share < 5e-4 else f"{share:.1%}", share)


def _count(count: int) -> Cell:
    return Cell(f"{count:,}", count)


def _listing(values: Iterable[Any]) -> str:
    distinct = list(values)
    if all(isinstance(value, int | float) for value in distinct):
        distinct = sorted(value for value in distinct if not math.isnan(value))
    texts = list(dict.fromkeys(filter(None, map(value_text, distinct))))
    if len(texts) > _MOST_VALUES:
        return f"{', '.join(texts[:5])}, ..., {texts[-1]} ({len(texts)} values)"
    return ", ".join(texts)
