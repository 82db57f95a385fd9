"""A model, its fitter and what is asked of it: all that a method is given."""

import zlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from simstudy.data.design import Design
from simstudy.estimands.functions import Spread
from simstudy.intervals.hypotheses import JointTest, Tests, variances
from simstudy.methods.method import COEFFICIENT, SPREAD, Answers, Method
from simstudy.methods.quantity import Quantity
from simstudy.models.interface import Estimates, Model, Prediction
from simstudy.numerics import threefry
from simstudy.study import Interval, Status

Shared = TypeVar("Shared")
Able = TypeVar("Able", bound=Model, covariant=True)
"""A model with the abilities that a method needs."""

_UNSERVED = "The method cannot serve it on this data set's design."
_NO_LIMITS = "The test has no limits: too few degrees of freedom, or its refits failed."


@dataclass(frozen=True, eq=False)
class Question:
    """contrasts: by name, the weights of the coefficients: [p], or [sets, p].
    rows: those that `quantities` refer to. For repeated measures, their y is what is given.
    nulls: what a contrast's p-value tests it against, where that is not 0: a number, or [sets].
    spreads: SDs and ICCs, in a question that has no contrasts. They too have `nulls`.
    """

    contrasts: Mapping[str, NDArray] = field(default_factory=dict)
    rows: Design | None = None
    quantities: Mapping[str, Quantity] = field(default_factory=dict)
    nulls: Mapping[str, NDArray | float] = field(default_factory=dict)
    spreads: Mapping[str, Spread] = field(default_factory=dict)

    @property
    def tested(self) -> list[str]:
        return list(self.contrasts or self.spreads)

    @property
    def varies(self) -> bool:
        """Whether its rows or its contrasts differ between data sets."""
        if self.rows is not None and self.rows.varies:
            return True
        return any(weights.ndim > 1 for weights in self.contrasts.values())

    def of_set(self, index: int) -> "Question":
        return replace(
            self,
            contrasts={name: x[index] if x.ndim > 1 else x for name, x in self.contrasts.items()},
            rows=self.rows and self.rows.of_sets(index),
            nulls={
                name: x[index] if isinstance(x, np.ndarray) else x for name, x in self.nulls.items()
            },
        )

    def asks(self, entry: Method) -> bool:
        """Whether the entry has something to answer."""
        if self.spreads:
            return SPREAD in entry.targets
        scales = [each.scale for each in self.quantities.values()]
        return any(
            x in entry.targets for x in ([COEFFICIENT, *scales] if self.contrasts else scales)
        )


class Analysis(Generic[Able]):
    """Its methods share their fits and predictions. `estimates` may be given in place of a fit."""

    def __init__(
        self, model: Able, fitter: str, question: Question, estimates: Estimates | None = None
    ) -> None:
        self.model, self.fitter, self.question, self._given = model, fitter, question, estimates
        self._shared: dict[Hashable, Any] = {}
        self._of_fit: dict[Hashable, Any] = {}

    def asking(self, question: Question) -> "Analysis[Able]":
        """Another question of the same fit."""
        other = Analysis(self.model, self.fitter, question, self._given)
        other._of_fit = self._of_fit
        return other

    def __len__(self) -> int:
        return len(self.model)

    @property
    def estimates(self) -> Estimates:
        return self.fit(self.fitter)

    def fit(self, fitter: str) -> Estimates:
        if self._given is not None and fitter == self.fitter:
            return self._given
        return self.model.fit(fitter)

    @property
    def rows(self) -> Design:
        assert self.question.rows is not None
        return self.question.rows

    @cached_property
    def matrix(self) -> NDArray:
        """[sets or 1, contrasts, p]. For a method that is `alike`, the first axis is 1."""
        weights = [np.atleast_2d(each) for each in self.question.contrasts.values()]
        if not weights:
            return np.zeros((1, 0, len(self.model.design.names)))
        return np.stack(np.broadcast_arrays(*weights), axis=1).astype(float)

    @cached_property
    def nulls(self) -> NDArray:
        """[sets, contrasts]: the values that the p-values test."""
        found = np.zeros((len(self), len(self.question.tested)))
        for place, name in enumerate(self.question.tested):
            found[:, place] = self.question.nulls.get(name, 0.0)
        return found

    def contrasts_at(self, estimates: Estimates) -> tuple[NDArray, NDArray]:
        """Their estimates and standard errors, each [sets, contrasts]."""
        estimate = (estimates.coef[:, None] * self.matrix).sum(-1)
        return estimate, np.sqrt(variances(self.matrix, estimates.coef_cov))

    def once(self, key: Hashable, work: Callable[[], Shared]) -> Shared:
        """For what several methods need, if it draws no random numbers."""
        if key not in self._shared:
            self._shared[key] = work()
        return self._shared[key]

    def once_a_fit(self, key: Hashable, work: Callable[[], Shared]) -> Shared:
        """As `once`, for what does not depend on the question."""
        if key not in self._of_fit:
            self._of_fit[key] = work()
        return self._of_fit[key]

    def prediction(self, estimates: Estimates) -> Prediction:
        key = "prediction", estimates.fitter
        return self.once(key, lambda: self.model.predict(estimates, self.rows))

    def tested(self, tests: Tests, estimates: Estimates) -> Answers:
        """An interval for each contrast, with its p-value."""
        answers = {}
        for place, name in enumerate(self.question.tested):
            estimate, se, df, lower, upper, p_value = (part[:, place] for part in tests)
            lacking = estimates.scored & np.isnan(lower + p_value)
            answers[name] = Interval(
                estimate,
                lower,
                upper,
                se,
                estimates.status,
                {_NO_LIMITS: lacking, **estimates.reasons},
                None if np.isnan(df).all() else {"df": df},
                p_value,
            )
        return answers

    def answer(
        self, entries: Sequence[Method], keys: NDArray, settings: Mapping[str, object]
    ) -> Answers:
        """By the entries of one name. `settings` has the level, and any seed and options."""
        answers: Answers = {}
        with np.errstate(all="ignore"):
            for entry in filter(self.question.asks, entries):
                if entry.alike and self._varies:
                    parts = [
                        each.answer([entry], keys[index : index + 1], settings)
                        for index, each in enumerate(self._singly)
                    ]
                    answers |= joined(parts, list(np.arange(len(self))[:, None]))
                else:
                    answers |= self._answer(entry, keys, settings)
        return answers

    def joint_test(
        self, entry: Method, matrix: NDArray, keys: NDArray, settings: Mapping[str, object]
    ) -> JointTest:
        """That the contrasts of `matrix`, [sets or 1, q, p], are all 0."""
        assert entry.jointly is not None
        if entry.alike and len(self) > 1 and (self.model.varies or len(matrix) > 1):
            parts = [
                each.joint_test(entry, matrix[[index % len(matrix)]], keys[[index]], settings)
                for index, each in enumerate(self._singly)
            ]
            statistic, _, df, p_value = (np.hstack(part) for part in zip(*parts, strict=True))
            return JointTest(statistic, parts[0].num_df, df, p_value)
        known = self.arguments(entry, keys, settings)
        with np.errstate(all="ignore"):
            return entry.jointly(self, matrix, **{x: known[x] for x in entry.jointly_asks_for})

    def _answer(self, entry: Method, keys: NDArray, settings: Mapping[str, object]) -> Answers:
        known = self.arguments(entry, keys, settings)
        return entry.answer(self, **{name: known[name] for name in entry.asks_for})

    @staticmethod
    def arguments(
        entry: Method, keys: NDArray, settings: Mapping[str, object]
    ) -> dict[str, object]:
        """All that the entry may ask for. Its random numbers are its own."""
        stream = np.zeros(1, np.uint32), np.full(1, zlib.crc32(entry.name.encode()), np.uint32)
        key = np.stack(threefry.rounds(keys[:, 0], keys[:, 1], *stream), axis=-1)
        known = {name: option.default for name, option in entry.options.items()}
        return known | {"seed": 1, **settings, "key": key}

    @property
    def _varies(self) -> bool:
        return self.model.varies or (len(self) > 1 and self.question.varies)

    @cached_property
    def _singly(self) -> "list[Analysis]":
        found = []
        for index in range(len(self)):
            given = self._given and self._given.take(np.array([index]))
            question = self.question.of_set(index)
            found.append(Analysis(self.model.one(index), self.fitter, question, given))
        return found


def joined(parts: Sequence[Answers], sets: Sequence[NDArray]) -> Answers:
    """The answers for several groups of data sets as one."""
    if len(parts) == 1:
        return parts[0]
    targets = dict.fromkeys(target for part in parts for target in part)
    return {
        target: _joined(
            [
                part.get(target) or _unserved(len(own))
                for part, own in zip(parts, sets, strict=True)
            ],
            sets,
        )
        for target in targets
    }


def _unserved(count: int) -> Interval:
    """A method may serve a contrast on some data sets' designs and not on others'."""
    return Interval(np.full(count, np.nan), status=Status.ERROR, reasons={_UNSERVED: True})


def _joined(parts: Sequence[Interval], sets: Sequence[NDArray]) -> Interval:
    shape = sum(map(len, sets)), *parts[0].estimate.shape[1:]

    def filled(values: Sequence[Any], blank: float) -> NDArray | None:
        if all(value is None for value in values):
            return None
        whole = np.full(shape, blank)
        for value, which in zip(values, sets, strict=True):
            if value is not None:  # one value, one for each data set, or one for each target
                whole.T[..., which] = np.transpose(value)
        return whole

    def by_label(mappings: Sequence[Mapping[str, Any] | None], blank: float) -> dict[str, Any]:
        labels = dict.fromkeys(label for each in mappings for label in each or ())
        return {x: filled([(each or {}).get(x) for each in mappings], blank) for x in labels}

    estimate, lower, upper, se, status, reasons, diagnostics, p_value, truth = zip(
        *parts, strict=True
    )
    return Interval(
        filled(estimate, np.nan),
        filled(lower, np.nan),
        filled(upper, np.nan),
        filled(se, np.nan),
        filled(status, 0),
        by_label(reasons, False),
        by_label(diagnostics, np.nan),
        filled(p_value, np.nan),
        filled(truth, np.nan),
    )
