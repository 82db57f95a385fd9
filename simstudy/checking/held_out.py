"""Coverage on the real data: refit without a group or without some rows, and predict those."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simstudy.checking.departures import FITTED
from simstudy.checking.held_out_scores import by_thirds, scores
from simstudy.data import columns
from simstudy.engine.execution.progress import progress_bar
from simstudy.errors import SimstudyError
from simstudy.fitting.result import Fit
from simstudy.studies.mixed.pilot import model_of

_LIMITS = ("estimate", "lower", "upper")
_ROW_FOLDS = 5
_MOST_PREDICTED = 400  # rows, from each refit
_MOST_COVARIATES = 6

Forecast = Callable[[str], Mapping[str, Any]]
"""From a method's name, its estimates and limits."""


class Trial(NamedTuple):
    """What is predicted for held-out responses, and with which of `predict`'s options."""

    methods: Sequence[str]
    level: float
    seed: int = 1
    options: Mapping[str, Any] = {}


class HeldOut(NamedTuple):
    """table: by method, coverage, width and score with their standard errors over groups.

    thirds: the same within each third of the fitted values and of each covariate.
    tried, skipped: how many refits were made, and why some of them gave no answer.
    refused: by method, why it gave no interval at all.
    """

    table: pd.DataFrame = pd.DataFrame()
    thirds: pd.DataFrame = pd.DataFrame()
    tried: int = 0
    skipped: Sequence[str] = ()
    refused: Mapping[str, str] = {}
    not_run: str = ""

    @property
    def answered(self) -> pd.DataFrame:
        """The `table` of the methods that gave intervals."""
        table = self.table
        return table[~table["method"].isin(list(self.refused))] if len(table) else table


def leave_groups_out(fit: Fit, trial: Trial, most: int) -> HeldOut:
    members = _members(fit)
    if len(members) < 3:
        return HeldOut(not_run="it needs three groups or more")
    chosen = np.sort(np.random.default_rng(trial.seed).permutation(len(members))[:most])
    return _hold_out(fit, trial, [members[group] for group in chosen], "Leaving out groups")


def leave_rows_out(fit: Fit, trial: Trial) -> HeldOut:
    """In folds that each take a share of every cluster. A cluster's only row always stays."""
    if fit.design.nonlinear or not fit.design.random:
        return HeldOut()
    rng = np.random.default_rng(trial.seed)
    rows = [row for each in _members(fit) if len(each) > 1 for row in rng.permutation(each)]
    folds = [np.sort(rows[start::_ROW_FOLDS]) for start in range(min(_ROW_FOLDS, len(rows)))]
    return _hold_out(fit, trial, folds, "Leaving out rows")


def _hold_out(fit: Fit, trial: Trial, folds: list[np.ndarray], description: str) -> HeldOut:
    methods = [name for name in trial.methods if name in fit.intervals.get("response", ())]
    if fit.design.binary:
        return HeldOut(not_run="an interval for one yes or no says nothing")
    if not methods or not folds:
        return HeldOut()
    hide = _hide_nonlinear if fit.design.nonlinear else _hide_by_formula
    records, skipped, refused = [], [], dict[str, str]()
    for rows in _with_progress(folds, description):
        try:
            rest = fit.refit(fit.data[~np.isin(np.arange(len(fit.data)), rows)])
            if rest.status in ("error", "not_converged"):
                raise SimstudyError(rest.message or "The fit did not converge.")
            hidden, truth, forecast = hide(rest, fit.data.iloc[rows], trial)
            answers = _answers(forecast, methods, refused)
        except SimstudyError as error:
            skipped.append(str(error))
            continue
        for name, answer in answers.items():
            records.append(
                pd.DataFrame({**answer, "method": name, "truth": truth, "row": rows[hidden]})
            )
    if not records:
        return HeldOut(tried=len(folds), skipped=skipped)
    joined, group = pd.concat(records, ignore_index=True), np.zeros(len(fit.data), int)
    for number, rows in enumerate(_members(fit)):
        group[rows] = number
    joined["replicate"] = group[joined["row"]]
    answered = set(joined.dropna(subset="lower")["method"])
    return HeldOut(
        scores(joined, ["method"], trial.level),
        by_thirds(joined, _properties(fit, joined), trial.level),
        len(folds),
        skipped,
        {name: why for name, why in refused.items() if name not in answered},
    )


def _properties(fit: Fit, records: pd.DataFrame) -> pd.DataFrame:
    """For each predicted row, the first method's estimate and the numeric covariates."""
    found = records.groupby("row")["estimate"].first().to_frame(FITTED)
    groups = {name for group in fit.groups for name in group.split(":")}
    for name in [name for name in model_of(fit).variables if name not in groups]:
        for column in columns.matching_columns(fit.data, name)[:1]:
            if columns.holds_numbers(fit.data[column]) and found.shape[1] <= _MOST_COVARIATES:
                found[name] = columns.numbers(fit.data, column)[found.index]
    return found


def _answers(
    forecast: Forecast, methods: Sequence[str], refused: dict[str, str]
) -> dict[str, Mapping[str, Any]]:
    """A method that fails alone has missed; where all fail, the group is at fault."""
    answers: dict[str, Mapping[str, Any]] = {}
    errors = []
    for name in methods:
        try:
            answers[name] = forecast(name)
        except SimstudyError as error:
            answers[name] = dict.fromkeys(_LIMITS, np.nan)
            errors.append(error)
            refused[name] = str(error)
    if len(errors) == len(methods):
        raise errors[0]
    return answers


def _with_progress(folds: list[np.ndarray], description: str) -> Iterator[np.ndarray]:
    with progress_bar() as bar:
        yield from bar.track(folds, description=description)


def _members(fit: Fit) -> list[np.ndarray]:
    """For each group, the positions of its usable rows."""
    rows, codes = fit.design.rows, next(iter(fit.design.groups.values())).codes
    return [rows[positions] for positions in pd.Series(codes).groupby(codes).indices.values()]


def _later_half(times: np.ndarray) -> np.ndarray:
    return np.argsort(np.argsort(times, kind="stable")) >= len(times) // 2


def _hide_by_formula(
    fit: Fit, rows: pd.DataFrame, trial: Trial
) -> tuple[np.ndarray, np.ndarray, Forecast]:
    design = fit.design.for_new(rows)
    if not design.repeated and len(design.y) > _MOST_PREDICTED:
        design = design.take(np.random.default_rng(0).permutation(len(design.y))[:_MOST_PREDICTED])
    hidden = np.ones(len(design.y), dtype=bool)
    if series := design.repeated:
        hidden = _later_half(series.times[:, 0])
    blind = replace(design, y=np.where(hidden, np.nan, design.y))

    def forecast(method: str) -> Mapping[str, Any]:
        answer = fit._predict(blind, "response", method, trial.level, trial.seed, trial.options)
        return {name: np.asarray(answer[name])[hidden] for name in _LIMITS}

    return design.rows[hidden], design.y[hidden], forecast


def _hide_nonlinear(
    fit: Any, rows: pd.DataFrame, trial: Trial
) -> tuple[np.ndarray, np.ndarray, Forecast]:
    hidden = _later_half(columns.numbers(rows, fit.covariates[0]))

    def forecast(method: str) -> Mapping[str, Any]:
        given = {"observed": rows[~hidden], "method": method, "seed": trial.seed}
        answer = fit.predict(rows[hidden], trial.level, **given)
        return {name: answer[name].to_numpy() for name in _LIMITS}

    return hidden, fit._responses(rows)[hidden], forecast
