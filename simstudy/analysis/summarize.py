"""Performance measures for simulation results that were made anywhere."""

import os
from collections.abc import Hashable, Iterator, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from simstudy.analysis.cells import cell_numbers
from simstudy.analysis.measures import Row
from simstudy.analysis.paired import Comparison
from simstudy.analysis.records import SCORED_STATUSES, Records
from simstudy.analysis.tally import Tally
from simstudy.data.columns import locate
from simstudy.data.read import as_table
from simstudy.errors import SimstudyError, raise_problems, unknown

_OUTPUT = ("measure", "estimate", "mcse", "n_replicates", "n_failed")
_STATUSES = (*SCORED_STATUSES, "not_converged", "error")
_NUMERIC = ("truth", "estimate", "se", "lower", "upper", "dof")


def summarize(
    data: pd.DataFrame | str | os.PathLike[str],
    *,
    estimate: str | None = None,
    se: str | None = None,
    lower: str | None = None,
    upper: str | None = None,
    truth: str | float | None = None,
    by: str | Sequence[str] | None = None,
    replicate: str | None = None,
    status: str | None = None,
    dof: str | float | None = None,
    level: float = 0.95,
    reference: Hashable | None = None,
) -> pd.DataFrame:
    """Score a table with a row for each estimate: coverage, bias and the rest, with MCSEs.

    estimate, se, lower, upper: columns, of which an estimate or a limit is needed. With an SE
        and no limits, the interval is the Wald one: normal, or t on `dof` degrees of freedom.
    truth: a number or a column.
    by: the columns whose combinations are scored apart, such as the scenario and the method.
    replicate: the column that numbers the data sets. Rows that share one count as correlated.
    status: a column of ok, boundary, not_converged and error. Rows with a missing estimate or
        limit count as failed too, and so do those with an infinite estimate, unless `boundary`.
    reference: a value of the last `by` column that the others are compared with, pair by pair.
        Rows are paired by `replicate`, or else by their order.

    A column that is named as its argument is used without being given, except for `by` and `dof`.
    """
    data = as_table(data)
    given = {"estimate": estimate, "se": se, "lower": lower, "upper": upper, "truth": truth}
    given |= {"replicate": replicate, "status": status}
    groups = list(dict.fromkeys([by] if isinstance(by, str) else by or []))
    roles: dict[str, Any] = {role: value for role, value in given.items() if value is not None}
    taken = [*roles.values(), *groups]
    roles = {role: role for role in given if role in data and role not in taken} | roles
    roles |= {} if dof is None else {"dof": dof}
    raise_problems(_argument_problems(data, roles, groups, level))
    records = _records(data, roles, level)

    keys, members = _groups(data, groups)
    grouped = [_group_records(records, rows, "replicate" in roles) for rows in members]
    rows = [_score(group, level) for group in grouped]
    if reference is not None:
        for index, partner in _partners(keys, reference):
            rows[index] += _compare(grouped[index], grouped[partner], roles, level)
    labels = keys.take(np.repeat(np.arange(len(rows)), [len(group) for group in rows]))
    measures = pd.DataFrame([row for group in rows for row in group], columns=_OUTPUT)
    summary = pd.concat([labels.reset_index(drop=True), measures], axis=1)
    summary.attrs["level"] = level  # plots draw their nominal line from it
    return summary


def _argument_problems(
    data: pd.DataFrame, roles: dict[str, Any], by: list[str], level: float
) -> Iterator[str]:
    if data.empty:
        yield "The table has no rows."
    if not (isinstance(level, Real) and 0 < level < 1):
        yield f"level must lie between 0 and 1, as in 0.95; got {level!r}."
    if "truth" not in roles:
        yield "Give the true value: `truth` is a number or the name of a column."
    if not roles.keys() & {"estimate", "lower", "upper"}:
        columns = ", ".join(map(str, data.columns))
        yield f"Name the column of the `estimate`, or of `lower` and `upper`. There are: {columns}."
    for role, name in [*roles.items(), *(("by", name) for name in by)]:
        if _is_constant(role, name):
            if np.isnan(name) or (role == "truth" and np.isinf(name)):
                yield f"{role} must be a finite number; got {name}."
        elif not isinstance(name, Hashable):
            yield f"{role} must be the name of a column, not a {type(name).__name__}."
        elif name not in data:
            yield unknown(f"{role} column", name, data.columns)
        elif list(data.columns).count(name) > 1:
            yield f"Several columns are named '{name}'."
    for name in by:
        if name in _OUTPUT:
            yield f"The summary has its own column '{name}': rename yours to group by it."


def _is_constant(role: str, value: object) -> bool:
    return role in ("truth", "dof") and isinstance(value, Real)


def _records(data: pd.DataFrame, roles: dict[str, Any], level: float) -> Records:
    problems: list[str] = []
    values = {role: _numbers(data, role, roles.get(role), problems) for role in _NUMERIC}
    status = data[roles["status"]] if "status" in roles else pd.Series("ok", index=data.index)
    problems += [unknown("status", s, _STATUSES) for s in status[~status.isin(_STATUSES)][:1]]
    failed = ~status.isin(SCORED_STATUSES).to_numpy()
    for message, wrong in {
        "The standard error is negative": values["se"] < 0,
        "The degrees of freedom are not positive": values["dof"] <= 0,
        "The lower limit is above the upper": values["lower"] > values["upper"],
        "The truth is missing": np.isnan(values["truth"]),
    }.items():
        if not problems and (rows := np.flatnonzero(wrong & ~failed)).size:
            count = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
            problems.append(f"{message} at {locate(data, rows[0])}{count}.")
    replicate = np.zeros(len(data), np.int64)
    if "replicate" in roles:
        replicate = pd.factorize(data[roles["replicate"]])[0]
        if (replicate < 0).any():
            problems.append(f"The replicate column '{roles['replicate']}' has missing values.")
    raise_problems(problems)

    dof = values.pop("dof")
    if not roles.keys() & {"lower", "upper"}:
        tail = (1 + level) / 2
        half = values["se"] * (stdtrit(dof, tail) if "dof" in roles else ndtri(tail))
        with np.errstate(invalid="ignore"):
            values |= {"lower": values["estimate"] - half, "upper": values["estimate"] + half}
    return Records(
        replicate=replicate,
        unit=np.zeros(len(data), np.int64),
        failed=failed,
        boundary=status.isin(["boundary"]).to_numpy(),
        diagnostics={},
        **values,
    )


def _numbers(data: pd.DataFrame, role: str, name: Any, problems: list[str]) -> np.ndarray:
    if name is None or _is_constant(role, name):
        return np.full(len(data), np.nan if name is None else float(name))
    numbers = pd.to_numeric(data[name], errors="coerce")
    if (text := np.flatnonzero(numbers.isna() & data[name].notna())).size:
        example = f"{locate(data, text[0])} has '{data[name].iloc[text[0]]}'"
        problems.append(f"The {role} column '{name}' must hold numbers, but {example}.")
    return numbers.to_numpy(float, na_value=np.nan)


def _groups(data: pd.DataFrame, by: list[str]) -> tuple[pd.DataFrame, list[np.ndarray]]:
    """Each group's labels and row numbers, in order of appearance."""
    if not by:
        return pd.DataFrame(index=[0]), [np.arange(len(data))]
    labels = data[by].reset_index(drop=True)
    code = cell_numbers(labels, by)
    members = np.split(np.argsort(code, kind="stable"), np.cumsum(np.bincount(code))[:-1])
    return labels.take([rows[0] for rows in members]).reset_index(drop=True), members


def _group_records(records: Records, rows: np.ndarray, numbered: bool) -> Records:
    group = records.take(rows[np.argsort(records.replicate[rows], kind="stable")])
    position = np.arange(len(rows))
    replicate = group.replicate if numbered else position
    # A column that a method never fills is not its answer; a gap in one that it fills is.
    gaps = [np.isnan(column) for column in (group.estimate, group.lower, group.upper)]
    failed = np.any([group.failed, *([gap for gap in gaps if not gap.all()] or gaps)], axis=0)
    failed |= np.isinf(group.estimate) & ~group.boundary
    return group._replace(
        replicate=replicate,
        unit=position - np.searchsorted(replicate, replicate),
        failed=failed,
        boundary=group.boundary & ~failed,
    )


def _score(records: Records, level: float) -> list[Row]:
    blocks = [("", records)]
    tally = Tally(level, blocks)
    return tally.rows([tally.second_pass(blocks)])[""]


def _partners(keys: pd.DataFrame, reference: Hashable) -> Iterator[tuple[int, int]]:
    """Each group, with the reference method's group in the same scenario."""
    if keys.columns.empty:
        raise SimstudyError("`reference` needs `by`, with the method's column last.")
    methods = keys.iloc[:, -1]
    is_reference = ((methods == reference) | (methods.astype(str) == str(reference))).tolist()
    if not any(is_reference):
        raise SimstudyError(unknown(f"reference {methods.name}", reference, methods.unique()))
    for scenario in _groups(keys, list(keys.columns[:-1]))[1]:
        partners = [index for index in scenario if is_reference[index]]
        yield from ((index, p) for p in partners for index in scenario if index != p)


def _compare(a: Records, b: Records, roles: dict[str, Any], level: float) -> list[Row]:
    if "replicate" not in roles and len(a.replicate) != len(b.replicate):
        raise SimstudyError(
            "The methods have different numbers of rows, so they cannot be paired by order. "
            "Name the column that numbers the data sets as `replicate`."
        )
    comparison = Comparison(level)
    comparison.add(a, b)
    return comparison.rows()
