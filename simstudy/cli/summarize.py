"""Score simulation results made elsewhere: a file with a row for each estimate.

Given the folder of a run instead, print that run's summary.
"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from simstudy.cli import own_data
from simstudy.errors import SimstudyError

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = {
    "estimate": "the estimates",
    "se": "their standard errors",
    "lower": "lower limits; without them, Wald intervals are scored",
    "upper": "upper limits",
    "replicate": "the number of the data set",
    "status": "ok, boundary, not_converged or error",
}
_NUMBERS_OR_COLUMNS = {"truth": "the true value", "dof": "degrees of freedom, for t intervals"}
_MOST_GROUPS_SIDE_BY_SIDE = 5
_PAIRED_HEADLINE = (
    *("coverage_difference", "width_difference", "bias_difference", "mse_difference"),
    "relative_precision",
)


def main(arguments: list[str]) -> int:
    example = "misim.csv --estimate b --se se --truth 0.5 --by method"
    parser = own_data.file_parser("summarize", __doc__, example)
    add = parser.add_argument_group("columns (one named as its flag needs no flag)").add_argument
    for name, meaning in _COLUMNS.items():
        add(f"--{name}", metavar="COLUMN", help=meaning)
    for name, meaning in _NUMBERS_OR_COLUMNS.items():
        add(f"--{name}", metavar="NUMBER|COLUMN", help=meaning)
    add = parser.add_argument
    add("--by", nargs="+", action="extend", metavar="COLUMN", help="score these groups apart")
    add("--reference", metavar="LABEL", help="compare the last --by column's other labels with it")
    add("--level", type=float, default=0.95, help="the intervals' nominal level; default: 0.95")
    add("--out", metavar="FILE", help="write every measure as CSV; - is standard output")
    options = parser.parse_args(arguments)
    own_data.require_writable(options.out, options.file)
    summary = _of_store(options) if Path(options.file).is_dir() else _of_file(options)
    if options.out:
        own_data.write(summary, options.out)
    return 0


def _of_store(options: argparse.Namespace) -> "pd.DataFrame":
    from simstudy.analysis.cells import settings
    from simstudy.analysis.display import table_text
    from simstudy.cli.results import show_result
    from simstudy.engine.results.result import load

    for name in (*_COLUMNS, *_NUMBERS_OR_COLUMNS, "reference"):
        if getattr(options, name) is not None:
            raise SimstudyError(
                f"--{name} is for a file of results, and {options.file} is a folder."
            )
    result = load(options.file)
    by, *others = own_data.split_list(options.by or []) or [""]
    if others:
        raise SimstudyError("For a folder, --by takes one property of the records.")
    summary = result.summary(by or None)
    if options.out != "-" and by:
        print(table_text(summary, settings(summary)))
    elif options.out != "-":
        show_result(result)
    return summary


def _of_file(options: argparse.Namespace) -> "pd.DataFrame":
    from simstudy.analysis.summarize import summarize
    from simstudy.data.columns import find_column, matching_columns

    data = own_data.read(options)
    roles: dict[str, Any] = {}
    for role in (*_COLUMNS, *_NUMBERS_OR_COLUMNS):
        if (given := getattr(options, role)) is not None:
            number = _number(given) if role in _NUMBERS_OR_COLUMNS and given not in data else None
            roles[role] = find_column(data, given) if number is None else number
    by = [find_column(data, name) for name in own_data.split_list(options.by or [])]
    for role in [name for name in (*_COLUMNS, "truth") if name not in roles]:
        found = matching_columns(data, role)
        if len(found) == 1 and found[0] not in [*roles.values(), *by]:
            roles[role] = found[0]
    summary = summarize(data, **roles, by=by, level=options.level, reference=options.reference)
    _remark_on_groups(data, by, list(roles.values()))
    if options.out != "-":
        print(_as_text(summary, list(dict.fromkeys(by)), options.level))
    return summary


def _remark_on_groups(data: "pd.DataFrame", by: list[str], used: list[Any]) -> None:
    from simstudy.data import columns

    for name in data.columns:
        if name in used or columns.holds_numbers(data[name]):
            continue
        labels = columns.factor(data, name)
        if name not in by and 1 < len(labels.levels) <= len(data) / 10:
            own_data.remark(f"All values of '{name}' are pooled; --by would score them apart.")
        elif name in by and (slip := columns.misspelling(data, labels)):
            own_data.remark(f"{slip} They are scored apart.")


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _as_text(summary: "pd.DataFrame", by: list[str], level: float) -> str:
    """Every measure of a few groups, side by side; of many, the main ones with a row a group."""
    from pandas import isna

    from simstudy.analysis.digits import with_error
    from simstudy.analysis.measures import HEADLINE
    from simstudy.analysis.text_rows import aligned

    groups: dict[tuple[str, ...], dict[str, str]] = {}
    for row in summary.to_dict("records"):
        counts = {"replicates": str(row["n_replicates"]), "failed": str(row["n_failed"])}
        key = tuple("(missing)" if isna(row[name]) else str(row[name]) for name in by)
        cells = groups.setdefault(key, counts)
        cells[row["measure"]] = with_error(row["estimate"], row["mcse"])
    measures = ["replicates", "failed", *summary["measure"].unique()]
    footer = f"Nominal level {100 * level:g}%. Monte Carlo standard errors are in brackets."
    few = len(groups) <= _MOST_GROUPS_SIDE_BY_SIDE
    if not few:
        measures = measures[:2] + [name for name in HEADLINE if name in measures]
        footer += " --out writes every measure."
    rows = _rows(groups, by, measures)
    lines = aligned(list(zip(*rows, strict=True))) if few else aligned(rows, labels=len(by))
    compared = {key: cells for key, cells in groups.items() if "failure_rate_difference" in cells}
    if compared and not few:
        paired = [name for name in summary["measure"].unique() if name in _PAIRED_HEADLINE]
        lines += ["", "Paired differences from the reference:"]
        lines += aligned(_rows(compared, by, paired or ["failure_rate_difference"]), labels=len(by))
    return "\n".join([*lines, "", footer])


def _rows(
    groups: dict[tuple[str, ...], dict[str, str]], by: list[str], measures: list[str]
) -> list[list[str]]:
    body = [[*key, *(cells.get(name, "") for name in measures)] for key, cells in groups.items()]
    return [[*by, *measures], *body]
