"""Subjects who leave for good: who the subjects are, in what order their rows come, and when."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from simstudy.data import columns
from simstudy.data.design import Design
from simstudy.errors import SimstudyError, unknown
from simstudy.models.arrays import by_row
from simstudy.studies.mixed import grouping
from simstudy.studies.mixed.balance import joint
from simstudy.studies.mixed.tables import Tables, comparable, lies_within, ranks
from simstudy.studies.mixed.values import Values

_KEYS = ("dropout", "by", "time", "odds_ratio")


def dropped_out(
    given: Mapping[str, Any],
    values: Values,
    drawn: np.ndarray,
    tables: Tables,
    design: Design,
    residuals: Callable[[], np.ndarray],
) -> np.ndarray:
    """Before each of its times but the first, a subject may leave for good."""
    problems = [unknown("key", x, _KEYS) for x in given if x not in _KEYS]
    if problems or not {"dropout", "by"} <= given.keys():
        example = "Write it as {'dropout': 0.1, 'by': 'subject'}."
        raise SimstudyError(" ".join(["missing:", *problems, example]))
    hazard = values.number(given["dropout"], "missing: dropout", 0, 1)
    ratio = values.number(given.get("odds_ratio", 1), "missing: odds_ratio", 1e-9)
    tables, design = _one_if_alike(given, tables, design)
    subject = _subjects(given["by"], tables, design)
    time = tables.spread(_times(given.get("time"), subject, tables, design))
    subject = np.where(tables.real, tables.spread(subject), subject.max() + 1)
    order = np.argsort(subject * (time.max() + 1) + time, 1, "stable")
    first = np.diff(_in_order(subject, order), prepend=-1) != 0
    later = ~first & (np.diff(_in_order(time, order), prepend=-1) != 0)
    shift = 0.0 if ratio == 1 else np.log(ratio) * np.roll(_in_order(residuals(), order), 1, 1)
    leaves = later & (_in_order(drawn, order) < expit(logit(hazard) + shift))
    place = np.arange(drawn.shape[1], dtype=np.int32)
    began, left = (np.maximum.accumulate(place * x, 1) for x in (first, leaves))
    return _in_order(left > began, np.argsort(order, 1))


def _in_order(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    return by_row(values, order[0] if len(order) == 1 else order)


def _one_if_alike(
    given: Mapping[str, Any], tables: Tables, design: Design
) -> tuple[Tables, Design]:
    """Where only covariates are drawn anew, the first table has the subjects and times of all."""
    names = _subject_columns(given["by"], tables.frame, design)
    names += [str(given["time"])] if given.get("time") is not None else []
    parts = [comparable(tables.frame[columns.find_column(tables.frame, x)]) for x in names]
    parts += list(design.repeated.times.T) if design.repeated else []
    size = tables.sizes[0]
    if not tables.real.all() or any((x.reshape(-1, size) != x[:size]).any() for x in parts):
        return tables, design
    return tables.take(np.zeros(1, int)), design.take(
        np.arange(size)
    ) if design.repeated else design


def _subject_columns(by: object, frame: pd.DataFrame, design: Design) -> list[str]:
    """Under (1 | clinic/patient), a patient is one clinic's."""
    names = [str(name) for name in grouping.parts_of(by, list(frame))]
    if len(names) == 1:
        earlier = list(frame)[: list(frame).index(columns.find_column(frame, names[0]))]
        names += grouping.parents_of(names[0], design.formula, earlier)
    return names


def _subjects(by: object, tables: Tables, design: Design) -> np.ndarray:
    """Each row's, from 0 in each table."""
    names = _subject_columns(by, tables.frame, design)
    return ranks(tables.owner, joint([columns.factor(tables.frame, x).codes + 1 for x in names]))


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
