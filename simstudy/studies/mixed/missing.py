"""Which responses are lost."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from simstudy.data import columns
from simstudy.errors import SimstudyError, unknown
from simstudy.numerics import threefry
from simstudy.studies.mixed.tables import Tables, ranks
from simstudy.studies.mixed.values import Values

_DROPOUT_KEYS = ("dropout", "by", "odds_ratio")


def lost(
    given: Any,
    values: Values,
    keys: np.ndarray,
    tables: Tables,
    residuals: np.ndarray,
    complete: Callable[[int], pd.DataFrame],
) -> np.ndarray:
    """[sets or 1, rows]. `complete` gives a data set with all its responses."""
    if given is None:
        return np.zeros((1, residuals.shape[1]), bool)
    for_chance, for_user = threefry.split(keys, 2)
    drawn = threefry.uniform(for_chance, residuals.shape[1:])
    if isinstance(given, Mapping):
        return _dropped_out(given, values, drawn, tables, residuals)
    if callable(given):
        decide, chance = values.caller(given, "missing", 1), np.zeros(drawn.shape)
        for index, key in enumerate(for_user):
            data = complete(index)
            chance[index, : len(data)] = _probabilities(decide(key, data), len(data))
    elif isinstance(given, str) and given not in values.settings and given in tables.frame:
        chance = tables.spread(_probabilities(tables.frame[given], len(tables.frame)))
    else:
        chance = np.full((1, drawn.shape[1]), values.number(given, "missing", 0, 1))
    return chance == 1 if np.isin(chance, (0, 1)).all() else drawn < chance


def _probabilities(returned: Any, rows: int) -> np.ndarray:
    try:
        chance = np.broadcast_to(np.asarray(returned, float), rows)
        if ((chance >= 0) & (chance <= 1)).all():
            return chance
    except (TypeError, ValueError):
        pass
    raise SimstudyError(
        "missing must give, for each row, True if it is lost or the probability of that."
    )


def _dropped_out(
    given: Mapping[str, Any], values: Values, drawn: np.ndarray, tables: Tables, residuals: Any
) -> np.ndarray:
    """Before each of its rows but the first, a subject may leave for good."""
    problems = [unknown("key", x, _DROPOUT_KEYS) for x in given if x not in _DROPOUT_KEYS]
    if problems or not {"dropout", "by"} <= given.keys():
        example = "Write it as {'dropout': 0.1, 'by': 'subject'}."
        raise SimstudyError(" ".join(["missing:", *problems, example]))
    hazard = values.number(given["dropout"], "missing: dropout", 0, 1)
    ratio = values.number(given.get("odds_ratio", 1), "missing: odds_ratio", 1e-9)
    subject = ranks(tables.owner, columns.factor(tables.frame, given["by"]).codes + 1)
    subject = np.where(tables.real, tables.spread(subject), subject.max() + 1)
    order = np.broadcast_to(np.argsort(subject, axis=1, kind="stable"), drawn.shape)
    subject, drawn, residuals = (
        np.take_along_axis(np.broadcast_to(x, drawn.shape), order, 1)
        for x in (subject, drawn, residuals)
    )
    first, place = np.diff(subject, prepend=-1) != 0, np.arange(drawn.shape[1])
    leaves = ~first & (drawn < expit(logit(hazard) + np.log(ratio) * np.roll(residuals, 1, 1)))
    began, left = (np.maximum.accumulate(np.where(x, place, -1), 1) for x in (first, leaves))
    gone = np.empty(drawn.shape, bool)
    np.put_along_axis(gone, order, left > began, 1)
    return gone
