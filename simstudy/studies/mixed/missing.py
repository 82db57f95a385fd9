"""Which responses are lost."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from simstudy.data.design import Design
from simstudy.errors import SimstudyError
from simstudy.numerics import threefry
from simstudy.studies.mixed.dropout import dropped_out
from simstudy.studies.mixed.tables import Tables
from simstudy.studies.mixed.values import Values


def lost(
    given: Any,
    values: Values,
    keys: np.ndarray,
    tables: Tables,
    design: Design,
    residuals: Callable[[], np.ndarray],
    complete: Callable[[int], pd.DataFrame],
) -> np.ndarray:
    """[sets or 1, rows]. `complete` gives a data set with all its responses."""
    rows = int(tables.sizes.max())
    if given is None:
        return np.zeros((1, rows), bool)
    for_chance, for_user = threefry.split(keys, 2)
    drawn = threefry.uniform(for_chance, (rows,))
    if isinstance(given, Mapping):
        return dropped_out(given, values, drawn, tables, design, residuals)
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
