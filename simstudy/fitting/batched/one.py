"""A batched method on a user's data set, where a failure is an error and not a status."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.data.design import Design
from simstudy.errors import SimstudyError, raise_problems
from simstudy.fitting.batched.analysis import Analysis, offered
from simstudy.fitting.batched.batch import Batch
from simstudy.fitting.fit import fitters_of, model_kind
from simstudy.fitting.standardize import first_reason
from simstudy.intervals.hypotheses import Tests
from simstudy.methods.block_steps import option_problems
from simstudy.methods.quantity import Quantity
from simstudy.study import Interval, Status

_MOST_PIVOTS = 2.5e7


def _checked(answer: Interval) -> Interval:
    if np.any(np.asarray(answer.status) >= Status.NOT_CONVERGED):
        reason = first_reason({text: np.any(x) for text, x in (answer.reasons or {}).items()})
        raise SimstudyError(f"No interval. {reason[:1].upper()}{reason[1:]}")
    return answer


def predict_by(
    fit: Any,
    new: Design,
    target: Any,
    method: str,
    seed: int,
    settings: Mapping[str, Any],
    known: Mapping[str, Any] | None = None,
) -> dict[str, np.ndarray]:
    """The columns of `predict`. `known` has the shared steps that the fit has done."""
    methods, count = offered(model_kind(fit.design), fitters_of(fit.design)), len(new.y)
    raise_problems(option_problems(methods, {k: v for k, v in settings.items() if k != "level"}))
    if method.endswith("boot") and settings.get("bootstrap", 999) * count > _MOST_PIVOTS:
        raise SimstudyError(
            f"The bootstrap of {count:,} rows to predict needs too much memory: keep their number "
            f"times bootstrap under {_MOST_PIVOTS:,.0f}, or use method='recommended'."
        )
    rows = new if target == "response" else replace(new, weights=None)
    quantities = {"rows": Quantity(slice(0, count), target)}
    analysis = Analysis(Batch.of_one(fit.design, rows=rows, quantities=quantities), fit.method)
    analysis.route(method).known.update(known or {})
    answer = _checked(analysis.answer(method, seed, settings)["rows"])
    columns = {name: getattr(answer, name) for name in ("estimate", "lower", "upper", "se")}
    return {name: part[0] for name, part in columns.items() if part is not None}


def tests_by(fit: Any, matrix: np.ndarray, method: str, seed: int, level: float) -> Tests:
    """For a method that has no degrees of freedom."""
    contrasts = {str(place): row for place, row in enumerate(matrix)}
    analysis = Analysis(Batch.of_one(fit.design, contrasts=contrasts), fit.method)
    answers = map(_checked, analysis.answer(method, seed, {"level": level}).values())
    rows: list[dict[str, Any]] = [{"df": None, **answer._asdict()} for answer in answers]
    return Tests(*(np.array([np.ravel(x[name])[0] for x in rows], float) for name in Tests._fields))
