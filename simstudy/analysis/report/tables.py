"""The report's tables, as text with a key to sort by."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from simstudy.analysis.cells import averaged, cell_numbers, settings, value_text, varying
from simstudy.analysis.display import RATES, with_error
from simstudy.analysis.measures import HEADLINE
from simstudy.analysis.messages import CommonMessage
from simstudy.analysis.verdict import FAILS, HOLDS, NEARLY, UNDECIDED, Verdict

_MOST_ROWS = 3000
_MOST_MESSAGES = 20
_MOST_VALUES = 30
_TONES = {HOLDS: "good", NEARLY: "near", UNDECIDED: "open", FAILS: "bad"}


class Cell(NamedTuple):
    text: str
    key: float | None = None  # numbers sort by it, and align right
    tone: str = ""


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    left_out: int = 0

    @property
    def numeric(self) -> list[bool]:
        columns = zip(*self.rows, strict=True)
        return [any(cell.key is not None for cell in column) for column in columns]


def results(
    summary: pd.DataFrame, measures: Sequence[str] = (*HEADLINE, *RATES), most: int = _MOST_ROWS
) -> Table:
    """A row for each cell, method and target, and a column for each measure."""
    targets = ["target"] * (summary["target"].nunique() > 1)
    keys = [*varying(summary), *targets, "method"]
    rows = summary[summary["measure"].isin(measures)]
    numbers = cell_numbers(rows, keys)
    rows = rows.assign(line=numbers)[numbers < most]
    present = set(rows["measure"])
    shown = [name for name in measures if name in present]
    values: dict[tuple[int, str], Cell] = {}
    for line, name, estimate, mcse in rows[["line", "measure", "estimate", "mcse"]].to_numpy():
        values[line, name] = _rate(estimate) if name in RATES else _estimate(estimate, mcse)
    body = [
        [
            *(_label(first[key]) for key in keys),
            *(values.get((first["line"], name), Cell("")) for name in shown),
            _count(first["n_replicates"]),
        ]
        for first in rows.drop_duplicates("line").to_dict("records")
    ]
    header = [*keys, *(_heading(name) for name in shown), "replicates"]
    return Table(header, body, int(numbers.max(initial=-1)) + 1 - len(body))


def other_measures(summary: pd.DataFrame) -> Table:
    others = [name for name in summary["measure"].unique() if name not in (*HEADLINE, *RATES)]
    return results(summary, others, most=_MOST_ROWS // 10)


def methods(verdict: Verdict, summary: pd.DataFrame) -> Table:
    rows = summary[summary["target"] == verdict.target]
    if "level" in rows:
        rows = rows[rows["level"] == verdict.level]
    means = averaged(rows[rows["measure"].isin(HEADLINE)], ["method", "measure"])
    means = means.set_index(["method", "measure"])[["estimate", "mcse"]].to_dict("index")
    several = verdict.cells["number"].nunique() > 1
    body = []
    for row in verdict.methods.to_dict("records"):
        sharpest = ", sharpest" * (row["method"] == verdict.sharpest)
        columns = {
            "method": Cell(row["method"]),
            "verdict": Cell(row["verdict"] + sharpest, tone=_TONES[row["verdict"]]),
        }
        lowest = _estimate(row["lowest"], row["lowest_mcse"])
        if several:
            columns |= {
                "cells short": Cell(f"{row['short']} of {row['cells']}", row["short"]),
                "cells above": _count(row["above"]),
                "mean coverage": Cell(f"{row['coverage']:.3f}", row["coverage"]),
                "lowest": lowest,
            }
        else:
            columns["coverage"] = lowest
        for name in ("width", "interval_score"):
            mean = means.get((row["method"], name))
            columns["mean " * several + _heading(name)] = _estimate(**mean) if mean else Cell("")
        columns["failed"] = _rate(row["failure_rate"])
        if several:
            columns["lowest at"] = Cell(row["lowest_cell"], tone="small")
        body.append(columns)
    return Table(list(body[0]), [list(columns.values()) for columns in body])


def shortfalls(verdict: Verdict) -> Table:
    short = verdict.cells[verdict.cells["short"]].sort_values("coverage")
    rows = [
        [Cell(row["method"]), Cell(row["cell"]), _estimate(row["coverage"], row["mcse"])]
        for row in short.head(_MOST_ROWS).to_dict("records")
    ]
    return Table(["method", "cell", "coverage"], rows, len(short) - len(rows))


def design(summary: pd.DataFrame, options: Mapping[str, Mapping[str, Any]]) -> Table:
    values = {name: _listing(summary[name].drop_duplicates()) for name in settings(summary)}
    for name in dict.fromkeys(name for each in options.values() for name in each):
        values.setdefault(name, _listing(each.get(name) for each in options.values()))
    values |= {f"{name}s": _listing(summary[name].unique()) for name in ("method", "target")}
    rows = [[Cell(name), Cell(text, tone="prose")] for name, text in values.items() if text]
    return Table(["setting", "values"], rows)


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
        body.append([_label(method), *map(_count, counts), *map(_rate, shares)])
    header = ["method", "replicates", "failed", "failed, worst cell"]
    return Table([*header, "boundary, mean", "boundary, worst cell"], body)


def messages(common: Sequence[CommonMessage], most: int = _MOST_MESSAGES) -> Table:
    body = [
        [
            _label(method),
            Cell(kind),
            _count(replicates),
            Cell(message, tone="prose"),
            Cell(replay, tone="small"),
        ]
        for method, kind, replicates, message, replay in common[:most]
    ]
    header = ["method", "status", "replicates", "message", "to see one"]
    return Table(header, body, len(common) - len(body))


def _heading(measure: str) -> str:
    words = RATES.get(measure, measure).split("_")
    return " ".join(word.upper() if word in ("mse", "se") else word for word in words)


def _label(value: Any) -> Cell:
    number = isinstance(value, int | float) and math.isfinite(value)
    return Cell(value_text(value), float(value) if number else None)


def _estimate(estimate: float, mcse: float) -> Cell:
    if math.isnan(estimate):
        return Cell("")
    return Cell(with_error(estimate, mcse), max(min(estimate, 1e300), -1e300))


def _rate(share: float) -> Cell:
    return Cell("<0.1%" if 0 < share < 5e-4 else f"{share:.1%}" if share else "0", share)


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
