"""The study that checks a curve: a new group's later row, from the first half of its series."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from simstudy.checking.simulation import OwnDesign
from simstudy.data.design import Design
from simstudy.errors import SimstudyError
from simstudy.fitting.result import Fit
from simstudy.methods.analysis import Analysis, Question
from simstudy.methods.method import Answers, InCheck
from simstudy.methods.quantity import Quantity
from simstudy.methods.registry import offered
from simstudy.models.choice import model_for
from simstudy.models.interface import Estimates
from simstudy.numerics import threefry
from simstudy.studies.mixed.methods import asking_for, hints
from simstudy.study import Batched, Parameter, Study

_NEW_GROUPS = 8
_BLOCK = 16
_SHIFTS = np.array([0.0, -1.645, 1.645])  # standard errors from the estimate
_TARGETS = {
    "response": "a new group's later measurement, given the first half of its series",
    "mean": "its curve at that point",
}


class _Responses(NamedTuple):
    fitted: np.ndarray
    past: np.ndarray


def own_design(fit: Fit) -> OwnDesign:
    if fit.data is None or not fit.design.random:
        raise SimstudyError("check needs a model with random effects, fitted by fit_nonlinear.")
    design, estimate = fit.design, fit._parameters
    fitter, (new, is_past) = fit._model.quickest_fitter(fit.method), _new_groups(design)
    known = offered(fit._model, fitter)
    places = {name: Quantity(slice(0, _NEW_GROUPS), name) for name in _TARGETS}
    coefficients = {x + "_" * (x in _TARGETS): x for x in design.names}

    def simulate(key: np.ndarray, spread: float) -> tuple[_Responses, dict[str, np.ndarray]]:
        truth = estimate._replace(roots=(spread * estimate.roots[0],))
        for_fitted, for_new = threefry.split(key, 2)
        y, at, _ = model_for(new).simulate(for_new, truth)
        data = _Responses(model_for(design).simulate(for_fitted, truth).y, y[:, is_past])
        found = {
            x: np.full(len(key), coef) for x, coef in zip(coefficients, truth.coef, strict=True)
        }
        return data, found | {"response": y[:, ~is_past], "mean": at.eta[:, ~is_past]}

    def refitted(data: _Responses) -> Any:
        found = model_for(replace(design, y=data.fitted)).fit(fitter)
        return found.coef, found.coef_cov, found.loglik, found.status, found.reasons, found.kernel

    def step(name: str) -> Batched:
        def method(data: _Responses, refitted: Any, key: np.ndarray, **settings: object) -> Answers:
            estimates, entries = (
                Estimates(fitter, *refitted),
                offered(model_for(design), fitter).named(name),
            )
            contrasts = dict(zip(coefficients, np.eye(len(coefficients)), strict=True))
            own = Analysis(
                model_for(replace(design, y=data.fitted)), fitter, Question(contrasts), estimates
            )
            past = model_for(replace(new.take(is_past), y=data.past))
            ahead = Analysis(past, fitter, Question({}, new.take(~is_past), places), estimates)
            return own.answer(entries, key, settings) | ahead.answer(entries, key, settings)

        entries = known.named(name)
        method.__doc__ = " ".join(entry.description for entry in entries)
        asking_for(method, ["data", "refitted", "key", "level", *known.options_of(name)])
        return Batched(method, **hints(entries, type(fit._model)))

    levels = design.random[0].group.n_known
    values = np.exp(_SHIFTS / np.sqrt(2 * (levels - 1))).round(2).tolist()
    seconds = 1e-3 + 4e-7 * design.n_rows
    study = Study(
        Batched(simulate, size=_BLOCK, compiled=False),
        {name: step(name) for name in known.names},
        parameters={
            "spread": Parameter(1.0, "the random effects' SDs, as a multiple of their estimates")
        },
        options=known.options,
        shared={"refitted": Batched(refitted, size=_BLOCK, cost=seconds, compiled=False)},
        memory=lambda _: 100.0 * design.n_rows * len(design.names),
        note=f"Each is fitted by {fitter}, which stands in for {fit.method}."
        * (fitter != fit.method),
    )
    always, slow, named = (known.for_check(fit._model, fitter, when) for when in InCheck)
    return OwnDesign(study, "spread", values, always, slow, named, _TARGETS, list(coefficients))


def _new_groups(design: Design) -> tuple[Design, np.ndarray]:
    """Copies of some real groups: the first half of each one's rows, and one later row.

    Also which rows are of the first half.
    """
    (effect,) = design.random
    order = np.lexsort([*design.X.T[::-1], effect.group.codes])
    count = np.bincount(effect.group.codes)
    copied = np.linspace(0, len(count) - 1, _NEW_GROUPS).round().astype(int)
    first, half = (np.cumsum(count) - count)[copied], count[copied] // 2
    later = half + ((count[copied] - 1 - half) * np.linspace(0, 1, _NEW_GROUPS)).round().astype(int)
    past = [start + np.arange(size) for start, size in zip(first, half, strict=True)]
    rows = design.take(order[np.concatenate([*past, first + later])])
    codes = np.r_[np.arange(_NEW_GROUPS).repeat(half), np.arange(_NEW_GROUPS)]
    group = replace(effect.group, codes=codes, n_known=_NEW_GROUPS)
    return rows.with_groups(lambda _: group), np.arange(len(codes)) < half.sum()
