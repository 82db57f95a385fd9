"""What the rows to predict need besides their covariates. Nothing is assumed without a word."""

import logging
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from simstudy.data import columns
from simstudy.data.columns import listing, locate, matching_columns
from simstudy.data.design import Design
from simstudy.data.expression import variables
from simstudy.data.read import as_table
from simstudy.errors import SimstudyError

log = logging.getLogger("simstudy")

Size = float | str | None
"""A future response's trials or weight: a number, or a column's name."""


def require_applicable(fitted: Design, trials: Size, weights: Size, history: Any) -> None:
    if trials is not None and fitted.success is None:
        raise SimstudyError(f"trials is for a binomial response, not a {fitted.family} one.")
    if weights is not None and fitted.weights_column is None:
        raise SimstudyError("The fit has no weights, so a future response takes none.")
    if weights is not None and fitted.weights is not None:
        fitted.distribution.require_future_weights(str(fitted.weights_column))
    if trials is not None and weights is not None and fitted.weights is None:
        raise SimstudyError("The weights of this fit are its trials: give one or the other.")
    if history is not None and not isinstance(history, bool | np.bool_):
        raise SimstudyError(f"history must be True or False, not {history!r}.")
    if history is not None and not fitted.repeated:
        raise SimstudyError(
            "history is for a covariance structure such as us(visit | id). With random effects, "
            "a group's fitted rows always count."
        )


def warn_of_surprises(new: Design, target: str) -> None:
    for remark in new.remarks:
        log.warning("%s", remark)
    if count := new.n_dropped - len(new.inestimable):
        causes = ", ".join(f"{name}: {count}" for name, count in new.missing.items())
        log.warning("Rows with no prediction, for missing values: %d (%s)", count, causes)
    if new.inestimable:
        log.warning(
            "Rows with no prediction, as it is not estimable: %d, the first at %s. The fitted "
            "rows say nothing about that level, visit or combination of covariates.",
            len(new.inestimable),
            locate(new.data, new.inestimable[0]),
        )
    if target == "mean" and new.new_groups() and not new.distribution.linear:
        log.warning(
            "For a new level of %s, the estimate is a typical level's mean: at an effect of 0. The "
            "population's mean, averaged over the effects, differs: for that, give the target "
            "population_mean.",
            " or ".join(new.new_groups()),
        )
    for name, labels in new.new_groups().items():
        group, given = new.groups[name], ~np.isnan(new.y)
        partly = np.intersect1d(group.codes[given], group.codes[~given])
        if new.random and not new.repeated and (partly := partly[partly >= group.n_known]).size:
            log.warning(
                "%s %s: the responses in these rows are not used. To predict from them, add the "
                "rows to the fitted data.",
                name,
                listing(group.levels[code] for code in partly),
            )
        # A spreadsheet turns 007 into 7.
        known = {level.casefold().lstrip("0"): level for level in group.levels[: group.n_known]}
        for label in labels:
            if twin := known.get(label.casefold().lstrip("0")):
                log.warning("%s '%s' counts as a new group, not as '%s'.", name, label, twin)
                break


def with_any_groups(fitted: Design, new: Any) -> pd.DataFrame:
    """A population's mean is no group's, so the rows need not name one."""
    table, formula = as_table(new), fitted.formula
    groups = [node for term in formula.random for node in term.group]
    groups += [formula.repeated.subject] if formula.repeated else []
    in_terms = {name for term in formula.fixed for node in term for name in variables(node)}
    names = {name for node in groups for name in variables(node)} - in_terms
    lacking = [name for name in names if not matching_columns(table, name)]
    return table.assign(**{name: [f"new {row}" for row in range(len(table))] for name in lacking})


def of_clusters(fitted: Design, target: str, trials: Size, weights: Size) -> Design:
    """A row for each cluster."""
    if isinstance(trials, str) or isinstance(weights, str):
        raise SimstudyError("For whole clusters, trials and weights are numbers, not columns.")
    rows = fitted.cluster_rows(observable=target in ("response", "population_mean"))
    if target == "response" and trials is None and weights is None:
        if (fitted.trials != 1).any():
            counts = "{:g} to {:g}" if np.ptp(rows.trials) else "{:g}"
            log.warning(
                "Each response is out of its cluster's mean number of trials, %s. For another "
                "number, give trials (--trials).",
                counts.format(rows.trials.min(), rows.trials.max()),
            )
        if rows.weights is not None and rows.distribution.has_residual_sd:
            log.warning(
                "Each response has the mean weight of the data, %.4g. For another, give weights "
                "(--new-weights).",
                rows.weights[0],
            )
    return with_sizes(rows, target, trials, weights)


def with_sizes(rows: Design, target: str, trials: Size, weights: Size) -> Design:
    """With the trials and weights that are given, and without the rows that lack what they need."""
    if rows.weights is None and weights is not None:
        trials, weights = weights, None
    if trials is not None:
        rows = replace(rows, trials=_sizes(rows, trials, "trials"))
    if weights is not None:
        rows = replace(rows, weights=_sizes(rows, weights, "weights"))
    column = f"the column '{rows.weights_column}'"
    if target == "response":
        source = column if rows.weights_column else f"the columns of {rows.formula.response}"
        advice = f"Give {source}, or trials=20 (--trials 20), or a column's name as trials."
        rows = _having(rows, ~np.isnan(rows.trials), "number of trials", advice)
    is_precision = rows.weights is not None and rows.distribution.linear
    if is_precision and (target == "response" or rows.repeated):
        what, otherwise = rows.distribution.weight_in_words
        rows = _having(rows, np.asarray(rows.weights) > 0, what, f"Give {column}, {otherwise}.")
    return rows


def _sizes(rows: Design, given: float | str, name: str) -> np.ndarray:
    wanted = "a whole number of 0 or more" if name == "trials" else "a number above 0"
    if isinstance(given, str):
        sizes = columns.numbers(rows.data, given)[rows.rows]
    elif isinstance(given, Real) and np.isfinite(given):
        sizes = np.full(len(rows.rows), float(given))
    else:
        raise SimstudyError(f"{name} must be {wanted}, or a column's name, not {given!r}.")
    bad = (sizes < 0) | (sizes % 1 > 0) if name == "trials" else sizes <= 0
    for row in np.flatnonzero(bad)[:1]:
        place = f"{locate(rows.data, rows.rows[row], given)}: " if isinstance(given, str) else ""
        raise SimstudyError(f"{place}{name} must be {wanted}, not {sizes[row]:g}.")
    return sizes


def _having(rows: Design, known: np.ndarray, what: str, advice: str) -> Design:
    if known.all():
        return rows
    if not known.any():
        raise SimstudyError(
            f"A future response needs its {what}, and these rows have none. {advice}"
        )
    log.warning("Rows with no prediction, for want of their %s: %d", what, (~known).sum())
    return rows.take(known)


def missing_responses(asked: Design, fitted: Design) -> list[int]:
    """The positions of the fit's missing responses, estimable or not. `asked` has all its rows."""
    lacking = fitted.lacks_response()
    inestimable = [position for position in asked.inestimable if lacking[position]]
    return sorted([*asked.rows[np.isnan(asked.y)], *inestimable])


def with_history(rows: Design, fitted: Design, history: bool | None) -> Design:
    """After the new rows, their subjects' fitted ones, at the visits that the new rows lack."""
    if not (rows.repeated and fitted.repeated) or (history is not None and not history):
        return rows
    if fitted.random:
        return _with_fitted(rows, fitted)
    subject = fitted.repeated.subject
    of_these = np.isin(subject.codes, rows.repeated.subject.codes)
    earlier = fitted.take(of_these & ~fitted.repeated.keys.isin(rows.repeated.keys))
    assert earlier.repeated is not None
    if not len(earlier.rows):
        return rows
    if not history:
        log.warning(
            "%s %s: the fitted data have responses that these rows lack, and they are not used. "
            "To condition on them, give history=True (--history).",
            subject.name,
            listing(subject.levels[code] for code in np.unique(earlier.repeated.subject.codes)),
        )
        return rows
    return _followed_by(rows, earlier)


def _with_fitted(rows: Design, fitted: Design) -> Design:
    """With all that bears on their random effects. A row that was fitted keeps its response."""
    assert rows.repeated is not None
    assert fitted.repeated is not None
    same = fitted.repeated.keys.get_indexer(rows.repeated.keys)
    y = np.where(np.isnan(rows.y) & (same >= 0), fitted.y[same], rows.y)
    linked = ~np.isin(np.arange(fitted.n_rows), same)
    if len(fitted.groups) == 1:
        linked &= np.isin(fitted.repeated.subject.codes, rows.repeated.subject.codes)
    return _followed_by(replace(rows, y=y), fitted.take(linked))


def _followed_by(rows: Design, earlier: Design) -> Design:
    assert rows.repeated is not None
    assert earlier.repeated is not None
    # A fitted row takes the position of its subject's first new row, for any message.
    codes, first = np.unique(rows.repeated.subject.codes, return_index=True)
    own = np.searchsorted(codes, earlier.repeated.subject.codes).clip(max=len(codes) - 1)
    both = rows.followed_by(replace(earlier, rows=rows.rows[first[own]]))
    assert both.repeated is not None
    both.repeated.require_consistent(rows.data, both.rows)
    return both
