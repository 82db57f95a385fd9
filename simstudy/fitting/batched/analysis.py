"""Which methods a kind of model has, and their answers for a batch."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from simstudy.errors import SimstudyError
from simstudy.fitting.batched import gaussian, generalized
from simstudy.fitting.batched.batch import Batch
from simstudy.fitting.batched.route import Answers, Route
from simstudy.fitting.fit import model_kind
from simstudy.methods.registry import COEFFICIENT, ModelMethods, methods_of
from simstudy.study import Interval, Status

_TESTS = ("wald", "between_within", "profile", "parametric_bootstrap")
_BORROWED = {"lmm": ("recommended", "conformal"), "glmm": ("conformal", *_TESTS)}
"""From the methods for any family and any random terms."""


@cache
def offered(kind: str, fitters: tuple[str, ...] = ("quadrature", "laplace")) -> ModelMethods:
    """The methods of a kind of model. `fitters` are those that can fit this one."""
    if kind in ("lm", "mmrm"):
        return methods_of(kind)
    general = methods_of("general_glmm")
    if kind == "glm":
        return general.only(["laplace", *_TESTS])
    if kind == "general_glmm":
        lacking = "quadrature" not in fitters
        return general.only([x for x in general.steps if not (lacking and "quadrature" in x)])
    own = methods_of(kind)
    entries = [
        replace(x, targets=(*x.targets, COEFFICIENT)) if x.name == "recommended" else x
        for x in own.entries
        if x.targets
    ]
    entries += [
        replace(x, targets=tuple(y for y in x.targets if y != "link" or kind != "lmm"))
        for x in general.only(_BORROWED[kind]).entries
    ]
    shared = {name: general.shared[name] for name in ("block", "fit", "laplace_fit")}
    return replace(own, entries=entries, shared=shared | dict(own.shared))


class Analysis:
    """One model on a batch. Its methods share their fits."""

    def __init__(self, batch: Batch, fitter: str) -> None:
        self._batch, self._fitter, self._kind = batch, fitter, model_kind(batch.design)
        self._routes: dict[Callable[..., Route], Route] = {}
        self._singly: list[Analysis] = []

    def route(self, method: str) -> Route:
        make = self._way(method)[0]
        if make not in self._routes:
            self._routes[make] = make(self._batch, self._fitter)
        return self._routes[make]

    def _way(self, method: str) -> tuple[Callable[..., Route], bool]:
        """The route, and whether it needs data sets that differ only in their responses."""
        kind = self._kind
        if kind == "lmm" and method in _BORROWED[kind]:
            return gaussian.as_general, False
        if kind == "lmm":
            return gaussian.linear_mixed, method not in ("normal", *methods_of(kind).tests)
        if kind in ("lm", "mmrm"):
            return gaussian.least_squares if kind == "lm" else gaussian.repeated_measures, False
        if kind == "glmm" and method not in _BORROWED[kind]:
            return generalized.intercept, True
        if kind == "glmm" and method in _TESTS and (self._batch.shared or self._fitter == "pl"):
            return generalized.intercept_tests, True
        return generalized.general, False

    def answer(self, method: str, seed: Any, settings: Mapping[str, Any]) -> Answers:
        """`seed` is a number for one data set, or else a key for each."""
        batch = self._batch
        with np.errstate(all="ignore"):
            if batch.shared or not self._way(method)[1]:
                return self.route(method).answer(method, seed, settings)
            self._singly = self._singly or [
                Analysis(batch.one(index), self._fitter) for index in range(len(batch))
            ]
            answers: list[Answers | str] = []
            for index, analysis in enumerate(self._singly):
                try:
                    answers.append(analysis.answer(method, seed[index : index + 1], settings))
                except SimstudyError as error:
                    answers.append(str(error))
        return joined(
            answers, np.arange(len(batch))[:, None], [*batch.quantities, *batch.contrasts]
        )


def joined(
    parts: Sequence[Answers | str], sets: Sequence[np.ndarray] | np.ndarray, targets: Sequence[str]
) -> Answers:
    """The answers for several groups of `sets` as one. A part that is text has failed so."""
    if len(parts) == 1 and not isinstance(parts[0], str):
        return parts[0]
    answered = [part for part in parts if not isinstance(part, str)]
    count, found = sum(map(len, sets)), {}
    for target in answered[0] if answered else targets:
        shape = count, *(answered[0][target].estimate.shape[1:] if answered else ())
        fields: dict[str, Any] = {
            "status": np.zeros(shape, np.int8),
            "reasons": {},
            "diagnostics": {},
        }
        for part, which in zip(parts, sets, strict=True):
            if isinstance(part, str):
                own = Interval(np.nan, status=Status.ERROR, reasons={part: True})
            else:
                own = part[target]
            for name, value in own._asdict().items():
                if isinstance(value, Mapping):
                    for label, each in value.items():
                        _put(fields[name], label, shape, which, each, name == "reasons")
                elif value is not None:
                    _put(fields, name, shape, which, value, False)
        found[target] = Interval(**fields)
    return found


def _put(into: dict, name: str, shape: tuple, which: np.ndarray, value: Any, flag: bool) -> None:
    if name not in into:
        into[name] = np.zeros(shape, bool) if flag else np.full(shape, np.nan)
    value = np.asarray(value)
    into[name][which] = value.reshape(len(which), *[-1] * (len(shape) - 1)) if value.ndim else value
