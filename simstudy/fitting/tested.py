"""A fit's tests of coefficients and estimands, by the registry's methods."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from simstudy.errors import SimstudyError, raise_problems, unknown, whole_number
from simstudy.estimands.functions import Function
from simstudy.estimands.vocabulary import read_estimands
from simstudy.fitting import inference
from simstudy.fitting.estimands import estimands_table
from simstudy.fitting.values import FitValues
from simstudy.methods.analysis import Analysis, Question
from simstudy.methods.estimating import estimated, level_problems
from simstudy.methods.method import Method
from simstudy.methods.registry import refusals
from simstudy.numerics import threefry
from simstudy.study import Interval

FIT_FREE = "recommended"


class TestedFit(FitValues):
    @cached_property
    def df(self) -> pd.Series:
        """For a linear model or a restricted fit, each coefficient's Satterthwaite df."""
        if "satterthwaite" not in self.tests:
            raise AttributeError(f"This fit ({self.title}) has no df.")
        return self.confint("satterthwaite")["df"]

    def confint(
        self,
        method: str | None = None,
        level: float = 0.95,
        *,
        seed: int = 1,
        bootstrap: int = 999,
        **options: object,
    ) -> pd.DataFrame:
        """For each coefficient: estimate, se, df, lower, upper, and the p_value of its being 0.

        method: one of `tests`. `seed` and `bootstrap` are for "parametric_bootstrap".
        options: of the method, such as `robust_df`, `cluster_weights` or `permutations`.
        """
        names = list(self.coef.index)
        each = pd.DataFrame(np.eye(len(names)), names, names)
        return self._tested(each, method, level, seed, bootstrap, options)

    def contrast(
        self,
        weights: Any,
        method: str | None = None,
        level: float = 0.95,
        *,
        seed: int = 1,
        bootstrap: int = 999,
        **options: object,
    ) -> pd.DataFrame:
        """As `confint`, for a weighted sum of coefficients such as {"armB": 1, "armB:time": 4}.

        For several, give {label: weights}, or a DataFrame with a row for each.
        """
        return self._tested(
            inference.weights_of(self.design, weights), method, level, seed, bootstrap, options
        )

    def estimate(
        self,
        estimands: object,
        method: str | None = None,
        level: float = 0.95,
        *,
        seed: int = 1,
        bootstrap: int = 999,
        **options: object,
    ) -> pd.DataFrame:
        """As `confint`, for {name: estimand}. docs/estimands.md has the vocabulary.

        For example {"week8": {"difference": "arm", "at": {"visit": "w8"}}}. The p_value is of the
        estimand's own hypothesis. Without `method`, each gets the first of `tests` that serves it.
        """
        read = read_estimands(estimands)
        settings = self._test_settings(level, seed, bootstrap, options)
        raise_problems(level_problems([each.hypothesis for each in read], level))
        self._choose_test(method, self.tests)
        analysis, keys = self._analysis(Question()), threefry.from_seed(int(seed))

        def estimate(name: str, functions: Mapping[str, Function]) -> dict[str, Interval]:
            entries = self._methods.named(name)
            return estimated(analysis, entries, functions, keys, _for_one_fit(entries) | settings)

        table = estimands_table(read, self.design, analysis, self._methods, method, estimate)
        table.attrs["level"] = level
        return table

    def _test_settings(
        self, level: float, seed: int, bootstrap: int, options: Mapping[str, object]
    ) -> dict[str, object]:
        raise_problems(level_out_of_range(level))
        raise_problems([*whole_number("seed", seed, 0), *whole_number("bootstrap", bootstrap, 1)])
        if bootstrap > 999:
            raise_problems(self._methods.option_problems({"bootstrap": bootstrap}))
        raise_problems(self._methods.option_problems(options))
        return {**options, "level": float(level), "bootstrap": int(bootstrap), "seed": int(seed)}

    def _tested(
        self,
        weights: pd.DataFrame,
        method: str | None,
        level: float,
        seed: int,
        bootstrap: int,
        options: Mapping[str, object],
    ) -> pd.DataFrame:
        settings = self._test_settings(level, seed, bootstrap, options)
        method = self._choose_test(method, self.tests)
        if weights.empty:
            raise SimstudyError(f"'{self.formula}' has no coefficient to test.")
        contrasts = {str(place): row for place, row in enumerate(weights.to_numpy())}
        answers = self._answer(self._analysis(Question(contrasts)), method, seed, settings)
        table = inference.contrasts_table(answers, weights.index, method)
        table.attrs = {"method": method, "level": level}
        return table

    def _require_converged(self) -> None:
        if not self._estimates.scored[0]:
            raise SimstudyError(
                f"'{self.formula}' did not converge, so it has no tests. {self.message}"
            )

    def _choose_test(self, method: str | None, tests: tuple[str, ...]) -> str:
        if method is not None and method not in tests:
            cause = refusals(self._model).get(method)
            problem = cause or unknown("test for this fit", method, tests)
            if method == "satterthwaite" and self.design.random and "reml" in self._model.fitters:
                problem += " For 'satterthwaite', fit the model with method='reml'."
            raise SimstudyError(problem)
        if method != FIT_FREE:
            self._require_converged()
        return method or tests[0]

    def _analysis(self, question: Question) -> Analysis:
        return Analysis(self._model, self.method, question, self._estimates)

    def _answer(
        self, analysis: Analysis, method: str, seed: int, settings: Mapping[str, object]
    ) -> dict[str, Interval]:
        entries = self._methods.named(method)
        keys = threefry.from_seed(int(seed))
        return analysis.answer(
            entries, keys, {**_for_one_fit(entries), **settings, "seed": int(seed)}
        )


def level_out_of_range(level: float) -> list[str]:
    if isinstance(level, Real) and 0 < level < 1:
        return []
    return [f"level must lie between 0 and 1, such as 0.95, not {level!r}."]


def _for_one_fit(entries: Sequence[Method]) -> dict[str, object]:
    return {name: value for entry in entries for name, value in entry.for_one_fit.items()}
