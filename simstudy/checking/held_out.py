"""Coverage on the real data: refit without a group, and predict that group's responses."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simstudy.analysis.summarize import summarize
from simstudy.data import columns
from simstudy.engine.execution.progress import progress_bar
from simstudy.errors import SimstudyError
from simstudy.fitting.base import FormulaFit

_LIMITS = ("estimate", "lower", "upper")

Forecast = Callable[[str], Mapping[str, Any]]
"""From a method's name, its estimates and limits."""


class HeldOut(NamedTuple):
    """table: by method, coverage and width with their standard errors over groups.

    tried, skipped: how many groups were left out, and why some of them gave no answer.
    later_half: only a group's later measurements were predicted, given its earlier ones.
    """

    table: pd.DataFrame
    tried: int = 0
    skipped: Sequence[str] = ()
    later_half: bool = False
    not_run: str = ""


def leave_groups_out(
    fit: Any, methods: Sequence[str], level: float, most: int, seed: int, options: Mapping[str, Any]
) -> HeldOut:
    methods = [name for name in methods if name in fit.intervals.get("response", ())]
    by_formula = isinstance(fit, FormulaFit)
    if not most or not methods:
        return HeldOut(pd.DataFrame())
    if by_formula and fit.design.distribution.bounded and fit.design.trials.max() <= 1:
        return HeldOut(pd.DataFrame(), not_run="an interval for one yes or no says nothing")
    members = _members(fit)
    if len(members) < 3:
        return HeldOut(pd.DataFrame(), not_run="it needs three groups or more")
    chosen = np.sort(np.random.default_rng(seed).permutation(len(members))[:most])
    accepted = signature(fit._predict if by_formula else fit.predict).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in accepted.values()) and by_formula
    settings = {name: value for name, value in options.items() if takes_any or name in accepted}
    settings |= {"target": "response", "level": level, "seed": seed}

    records, skipped = [], []
    for group in _with_progress(chosen):
        left_out = np.isin(np.arange(len(fit.data)), members[group])
        try:
            rest = fit.refit(fit.data[~left_out])
            if rest.status in ("error", "not_converged"):
                raise SimstudyError(rest.message or "The fit did not converge.")
            hide = _hide_by_formula if by_formula else _hide_nonlinear
            truth, forecast = hide(rest, fit.data[left_out], settings)
            answers = _answers(forecast, methods)
        except SimstudyError as error:
            skipped.append(str(error))
            continue
        for name, answer in answers.items():
            record = {**answer, "method": name, "truth": truth, "replicate": group}
            records.append(dict(zip(record, np.broadcast_arrays(*record.values()), strict=True)))
    later_half = not (by_formula and fit.design.random)
    return HeldOut(_scores(records, level), len(chosen), skipped, later_half)


def _answers(forecast: Forecast, methods: Sequence[str]) -> dict[str, Mapping[str, Any]]:
    """A method that fails alone has missed; where all fail, the group is at fault."""
    answers: dict[str, Mapping[str, Any]] = {}
    errors = []
    for name in methods:
        try:
            answers[name] = forecast(name)
        except SimstudyError as error:
            answers[name] = dict.fromkeys(_LIMITS, np.nan)
            errors.append(error)
    if len(errors) == len(methods):
        raise errors[0]
    return answers


def _with_progress(groups: np.ndarray) -> Iterator[int]:
    with progress_bar() as bar:
        yield from bar.track(groups.tolist(), description="Leaving out groups")


def _members(fit: Any) -> list[np.ndarray]:
    """For each group, the positions of its usable rows."""
    if isinstance(fit, FormulaFit):
        rows, codes = fit.design.rows, next(iter(fit.design.groups.values())).codes
    else:
        codes = columns.factor(fit.data, fit.group).codes
        rows = np.flatnonzero((codes >= 0) & ~fit._lacks_response())
        codes = codes[rows]
    return [rows[positions] for positions in pd.Series(codes).groupby(codes).indices.values()]


def _later_half(times: np.ndarray) -> np.ndarray:
    return np.argsort(np.argsort(times, kind="stable")) >= len(times) // 2


def _hide_by_formula(
    fit: FormulaFit, rows: pd.DataFrame, settings: Mapping[str, Any]
) -> tuple[np.ndarray, Forecast]:
    design = fit.design.for_new(rows)
    hidden = np.ones(len(design.y), dtype=bool)
    if series := design.repeated:
        hidden = _later_half(
            series.visit.codes if series.visit else np.asarray(series.coordinates)[:, 0]
        )
    blind = replace(design, y=np.where(hidden, np.nan, design.y))

    def forecast(method: str) -> Mapping[str, Any]:
        answer = fit._predict(blind, method=method, **settings)
        return {name: np.asarray(answer[name])[hidden] for name in _LIMITS}

    return design.y[hidden], forecast


def _hide_nonlinear(
    fit: Any, rows: pd.DataFrame, settings: Mapping[str, Any]
) -> tuple[np.ndarray, Forecast]:
    hidden = _later_half(columns.numbers(rows, fit.covariates[0]))

    def forecast(method: str) -> Mapping[str, Any]:
        answer = fit.predict(rows[hidden], observed=rows[~hidden], method=method, **settings)
        return {name: answer[name].to_numpy() for name in _LIMITS}

    return fit._responses(rows)[hidden], forecast


def _scores(records: list[dict[str, np.ndarray]], level: float) -> pd.DataFrame:
    """A missing interval counts as a miss. Standard errors treat groups as independent."""
    if not records:
        return pd.DataFrame()
    joined = pd.DataFrame({name: np.concatenate([r[name] for r in records]) for name in records[0]})
    summary = summarize(joined, by="method", level=level).set_index(["measure", "method"])
    methods = pd.Index(joined["method"].unique(), name="method")
    table = pd.DataFrame({"observations": joined["method"].value_counts()}, index=methods)
    for name, measure in ("coverage", "coverage_failures_as_misses"), ("width", "width"):
        rows = summary.reindex(pd.MultiIndex.from_product([[measure], methods]))
        table[[name, f"{name}_se"]] = rows[["estimate", "mcse"]].to_numpy()
    return table.reset_index()
