"""Subjects who leave for good: who the subjects are, in what order their rows come, and when."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from simstudy.data import columns
from simstudy.data.design import Design
from simstudy.errors import SimstudyError, unknown
from simstudy.studies.mixed import grouping
from simstudy.studies.mixed.balance import joint
from simstudy.studies.mixed.tables import Tables, lies_within, ranks
from simstudy.studies.mixed.values import Values

_KEYS = ("dropout", "by", "time", "odds_ratio")


def dropped_out(
    given: Mapping[str, Any],
    values: Values,
    drawn: np.ndarray,
    tables: Tables,
    design: Design,
    residuals: np.ndarray,
) -> np.ndarray:
    """Before each of its times but the first, a subject may leave for good."""
    problems = [unknown("key", x, _KEYS) for x in given if x not in _KEYS]
    if problems or not {"dropout", "by"} <= given.keys():
        example = "Write it as {'dropout': 0.1, 'by': 'subject'}."
        raise SimstudyError(" ".join(["missing:", *problems, example]))
    hazard = values.number(given["dropout"], "missing: dropout", 0, 1)
    ratio = values.number(given.get("odds_ratio", 1), "missing: odds_ratio", 1e-9)
    subject = _subjects(given["by"], tables, design)
    time = tables.spread(_times(given.get("time"), subject, tables, design))
    subject = np.where(tables.real, tables.spread(subject), subject.max() + 1)
    order = np.broadcast_to(np.argsort(subject * (time.max() + 1) + time, 1, "stable"), drawn.shape)
    subject, time, drawn, residuals = (
        np.take_along_axis(np.broadcast_to(x, drawn.shape), order, 1)
        for x in (subject, time, drawn, residuals)
    )
    first, place = np.diff(subject, prepend=-1) != 0, np.arange(drawn.shape[1])
    later = ~first & (np.diff(time, prepend=-1) != 0)
    leaves = later & (drawn < expit(logit(hazard) + np.log(ratio) * np.roll(residuals, 1, 1)))
    began, left = (np.maximum.accumulate(np.where(x, place, -1), 1) for x in (first, leaves))
    gone = np.empty(drawn.shape, bool)
    np.put_along_axis(gone, order, left > began, 1)
    return gone


def _subjects(by: object, tables: Tables, design: Design) -> np.ndarray:
    """Each row's, from 0 in each table. Under (1 | clinic/patient), a patient is one clinic's."""
    frame = tables.frame
    names = [str(name) for name in grouping.parts_of(by, list(frame))]
    if len(names) == 1:
        earlier = list(frame)[: list(frame).index(columns.find_column(frame, names[0]))]
        names += grouping.parents_of(names[0], design.formula, earlier)
    return ranks(tables.owner, joint([columns.factor(frame, name).codes + 1 for name in names]))


def _times(given: object, subject: np.ndarray, tables: Tables, design: Design) -> np.ndarray:
    """Codes in the order of time. By default a subject's rows are in that order."""
    if given is not None:
        codes = columns.factor(tables.frame, str(given), natural=True).codes
        if codes.min() < 0:
            raise SimstudyError(f"missing: the time '{given}' has missing values.")
        return codes
    if (series := design.repeated) and series.times.shape[1] == 1:
        visit = np.unique(series.times[:, 0], return_inverse=True)[1]
        unit = joint([tables.owner, subject])
        # Labels such as "end" and "week 1" may sort otherwise than the rows, which are then right.
        is_number = series.visit is None or all(map(columns.resembles_number, series.visit.levels))
        if _is_schedule(visit, unit) and (is_number or not _in_one_order(visit, unit)):
            return visit
    return np.arange(len(subject))


def _is_schedule(codes: np.ndarray, subject: np.ndarray) -> bool:
    """Whether no subject has a value twice."""
    return bool(joint([subject, codes]).max() + 1 == len(codes))


def _in_one_order(codes: np.ndarray, subject: np.ndarray) -> bool:
    """Whether no two values follow each other one way in one subject, and the other in another."""
    order = np.argsort(subject, kind="stable")
    before, after = (x[np.diff(subject[order]) == 0] for x in (codes[order][:-1], codes[order][1:]))
    width = codes.max() + 1
    return not np.isin(before * width + after, after * width + before).any()


def doubts(given: Mapping[str, Any], tables: Tables, design: Design) -> Iterator[str]:
    """Where the words could mean two things, or nothing. The `design` is of the one table."""
    by, frame = given["by"], tables.frame
    subject = _subjects(by, tables, design)
    sizes = np.bincount(subject)
    if sizes.max() == 1:
        yield f"missing: each level of '{by}' has one row, so nobody can drop out after it."
    formula = design.formula
    in_formula = {x for own in grouping.factor_columns(formula).values() for x in own}
    in_formula |= set(grouping.covariates(formula))
    if isinstance(by, str) and by in frame and by not in in_formula:
        for name, group in design.groups.items():
            nested = lies_within(subject, group.codes) or lies_within(group.codes, subject)
            if not nested and not _is_schedule(group.codes, subject):
                yield (
                    f"missing: the same labels of '{by}' occur in several levels of '{name}'. If "
                    f"they are different subjects there, write by: '{name}:{by}'. If they are the "
                    f"same, add (1|{by}) to the formula, if need be with an sd of 0."
                )
    if "time" in given or design.repeated:
        return
    schedules = {}
    for name in frame:
        codes = pd.factorize(frame[name], use_na_sentinel=False)[0]
        if 0 < codes.max() < 2 * sizes.max() and _is_schedule(codes, subject):
            schedules[name] = codes
    if not any(_in_one_order(codes, subject) for codes in schedules.values()):
        for name in grouping.covariates(formula):
            if (
                name in schedules
                and schedules[name].max() > 1
                and columns.holds_numbers(frame[name])
            ):
                yield (
                    f"missing: the levels of '{by}' have their rows in different orders of "
                    f"'{name}'. Name the column that says which are later, as in time: '{name}'."
                )
