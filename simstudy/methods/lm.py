"""The methods of a linear model with no random term, on a block of standardised data sets.

There X'X is n I, the least squares coefficients are 0, and the sum of squares is n.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from simstudy.intervals.hypotheses import t_tests
from simstudy.intervals.student import t_interval
from simstudy.methods.coefficients import Contrasts
from simstudy.methods.quantity import TARGETS, Quantity
from simstudy.methods.registry import COEFFICIENT, Method, ModelMethods
from simstudy.study import Batched, Interval, Status


class Data(NamedTuple):
    df: np.ndarray  # [sets]
    contrasts: Contrasts
    rows: Any  # [sets, rows, p]
    quantities: Mapping[str, Quantity]


def _test(data: Data, level: float, *, exact: bool) -> dict[str, Interval]:
    contrasts, df = data.contrasts, data.df[:, None]
    se = np.sqrt((contrasts.matrix**2).sum(-1) / df)
    tests = t_tests(contrasts.origin, se, df if exact else np.inf, level)
    return contrasts.answers(tests, np.full(len(df), Status.OK), {})


def _normal(data: Data, level: float) -> dict[str, Interval]:
    df, found = data.df[:, None], {}
    for name, (place, scale, _) in data.quantities.items():
        noise = (df + data.rows.shape[-1]) * (scale == "response")
        variance = ((data.rows[:, place] ** 2).sum(-1) + noise) / df
        found[name] = t_interval(0 * variance, variance, level, df)
    return found


def _method(name: str, function: Any, description: str, *targets: str) -> Method:
    return Method(name, Batched(function, compiled=False), description, targets=targets)


METHODS = ModelMethods(
    [
        _method("normal", _normal, "The regression interval, with Student's t.", *TARGETS),
        *(
            _method(name, partial(_test, exact=True), "A coefficient's t test.", COEFFICIENT)
            for name in ("satterthwaite", "kenward_roger", "between_within")
        ),
        _method("wald", partial(_test, exact=False), "A coefficient's z test.", COEFFICIENT),
    ]
)
