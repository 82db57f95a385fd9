"""A result as text that fits a terminal."""

import shlex
import textwrap
from collections.abc import Sequence
from typing import Any

import pandas as pd

from simstudy.analysis import power
from simstudy.analysis.advice import plain
from simstudy.analysis.cells import (
    cell_numbers,
    count_cells,
    told_apart,
    value_text,
    varying,
    with_tests,
)
from simstudy.analysis.digits import with_error
from simstudy.analysis.measures import HEADLINE
from simstudy.analysis.messages import commonest
from simstudy.analysis.text_rows import aligned, one_line
from simstudy.analysis.variants import with_variants
from simstudy.analysis.words import outlines, wrapped

RATES = {"failure_rate": "failed", "boundary_rate": "boundary"}
MAIN = ("type_i_error", "familywise_error", "power", *HEADLINE)
MESSAGES_SHOWN = 5
INTERCEPT = "(Intercept)"
_HEADINGS = {
    "mse": "MSE",
    "interval_score": "score",
    "type_i_error": "type I error",
    "familywise_error": "familywise error",
}
_MOST_CELLS_IN_FULL = 4
_MOST_ROWS = 100


def result_text(result: Any, handle: str) -> str:
    """The table and the commonest failures. `handle` is how the reader gets hold of the result."""
    summary = result.summary()
    lines = [*_on_tests(result, summary), table_text(summary, result.parameters, result._options)]
    for paragraph in outlines(result._words()["data"]):
        lines += wrapped(paragraph)
    if common := commonest(result.messages(), varying(summary))[:MESSAGES_SHOWN]:
        lines.append("Commonest failures and warnings:")
    for method, kind, count, message, replay in common:
        lines.append(f"  {method}, {kind} in {count:,} replicate{'s' * (count != 1)}: {message}")
        lines.append(f"    {handle}.{replay}")
    if note := result.provenance()["note"]:
        lines.append(textwrap.fill(f"Note: {note}", 100))
    if not result.complete:
        folder = shlex.quote(str(result.path))
        lines.append(f"PARTIAL: not every replicate is stored. See: simstudy status {folder}")
    return "\n".join(lines)


def _on_tests(result: Any, summary: pd.DataFrame) -> list[str]:
    """A study of tests begins with those that keep their level, and their power."""
    if summary.empty or not (summary["measure"] == "mean_p_value").any():
        return []
    summary = with_variants(summary, result._options)[0]
    target = leading_target(with_tests(summary))
    tests = power.tests_of(summary, target, min(result.levels, key=lambda x: abs(x - 0.95)))
    if tests is None or not tests.leads:
        return []
    return [*wrapped(one_line(plain(f"Tests of {target}: {power.sentences(tests)[0]}"))), ""]


def table_text(
    summary: pd.DataFrame, parameters: Sequence[str], options: Sequence[str] = ()
) -> str:
    """Every target of a few cells; else the first target, by cell or, if long, over all cells."""
    if summary.empty:
        return "No results yet."
    shown = with_tests(summary)
    shown = shown[shown["measure"].isin([*MAIN, *RATES])]
    shown = shown.assign(**{name: told_apart(shown[name]) for name in parameters})
    shown = shown.assign(cell=cell_numbers(shown, parameters))
    labels = shown.drop_duplicates("cell")[list(parameters)]
    names = [_cell_name(cell) for cell in labels.to_dict("records")] or [""]
    if len(names) <= _MOST_CELLS_IN_FULL:
        blocks = [_cell_block(names[number], rows) for number, rows in shown.groupby("cell")]
        return "\n".join([*blocks, "Monte Carlo standard errors are in brackets."])
    target = leading_target(shown)
    shown = shown[shown["target"] == target]
    if len(names) * shown["method"].nunique() > _MOST_ROWS:
        cells = count_cells(summary, options)
        over = f"over {cells} cell{'s' * (cells != 1)}"
        heading = f"Target {one_line(target)}, {over}; the summary has each cell and target."
        return f"{heading}\n{_aligned(_over_cells(with_variants(shown, options)[0]), labels=1)}"
    swept = varying(labels)
    fixed = _cell_name(labels.drop(columns=swept).head(1).squeeze(axis=0).to_dict())
    return (
        f"{fixed}{'; ' * bool(fixed)}target {one_line(target)}; {_replicates(shown)}\n"
        f"{_aligned(_by_row(shown, [*swept, 'method']), labels=len(swept) + 1)}\n"
        "Monte Carlo standard errors are in brackets. The summary has every target."
    )


def leading_target(summary: pd.DataFrame) -> str:
    """The first. Of tested coefficients, one that is both 0 and not; or else the last."""
    first, measure = summary["target"].iloc[0], summary["measure"]
    null, other = (summary.loc[measure == x, "target"].tolist() for x in ("type_i_error", "power"))
    if first != INTERCEPT:
        return first
    null, other = ([x for x in each if x != first] for each in (null, other))
    return ([x for x in null if x in other] or other or null or [first])[-1]


def _cell_name(cell: dict[str, object]) -> str:
    settings = [f"{name}={text}" for name, value in cell.items() if (text := value_text(value))]
    return one_line(" ".join(settings))


def _replicates(rows: pd.DataFrame) -> str:
    fewest, most = rows["n_replicates"].min(), rows["n_replicates"].max()
    return f"{fewest:,}{f' to {most:,}' * int(most > fewest)} replicate{'s' * int(most != 1)}"


def _cell_block(name: str, rows: pd.DataFrame) -> str:
    parts = sorted(rows.groupby("target", sort=False), key=lambda part: part[0] == INTERCEPT)
    by_target = pd.concat([part for _, part in parts])
    table = _by_row(by_target, ["target", "method"])
    table["target"] = table["target"].mask(table["target"].duplicated(), "")
    return f"{name}{'; ' * bool(name)}{_replicates(rows)}\n{_aligned(table, labels=2)}\n"


def _by_row(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    lines: dict[tuple[str, ...], dict[str, str]] = {}
    for row in rows.to_dict("records"):
        line = lines.setdefault(tuple(value_text(row[key]) for key in keys), {})
        if row["measure"] in MAIN:
            line[row["measure"]] = with_error(row["estimate"], row["mcse"])
        elif row["estimate"] > 0:
            line[row["measure"]] = f"{row['estimate']:.1%}" if row["estimate"] >= 5e-4 else "<0.1%"
    table = pd.DataFrame([dict(zip(keys, key, strict=True)) | line for key, line in lines.items()])
    ordered = table[[name for name in [*keys, *MAIN, *RATES] if name in table]]
    return ordered.fillna("").rename(columns=_HEADINGS | RATES)


def _over_cells(rows: pd.DataFrame) -> pd.DataFrame:
    def across(measure: str, statistic: str) -> pd.Series:
        chosen = rows[rows["measure"] == measure]
        values = chosen.groupby("method", sort=False)["estimate"].agg(statistic)
        return values.map(lambda value: f"{value:.3f}" if value < 1e6 else f"{value:.3g}")

    tests = {
        "most type I error": across("type_i_error", "max"),
        "mean power": across("power", "mean"),
    }
    columns = {name: values for name, values in tests.items() if len(values)} | {
        "lowest coverage": across("coverage", "min"),
        "mean coverage": across("coverage", "mean"),
        "mean width": across("width", "mean"),
        "mean score": across("interval_score", "mean"),
        "most failed": across("failure_rate", "max"),
    }
    return (
        pd.DataFrame(columns, index=rows["method"].unique()).fillna("").reset_index(names="method")
    )


def _aligned(table: pd.DataFrame, *, labels: int) -> str:
    return "\n".join(aligned([list(table.columns), *table.to_numpy().tolist()], labels))
