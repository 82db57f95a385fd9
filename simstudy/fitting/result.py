"""`Fit`: a tested fit that also prints, compares and predicts."""

import logging
from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from simstudy.data.design import Design
from simstudy.errors import SimstudyError, raise_problems, unknown, whole_number
from simstudy.fitting import inference, nesting, new_rows, printing
from simstudy.fitting.estimands import POPULATION_MEAN, population_means
from simstudy.fitting.tested import FIT_FREE, TestedFit, level_out_of_range
from simstudy.methods.analysis import Question
from simstudy.methods.method import COEFFICIENT
from simstudy.methods.quantity import Quantity
from simstudy.models.interface import Model
from simstudy.numerics import threefry
from simstudy.study import Interval, Status, first_reason

log = logging.getLogger("simstudy")


class Fit(TestedFit):
    """A fitted model.

    coef, se: the fixed effects and their standard errors, as Series; `cov` is their covariance.
    loglik: with all constants; the restricted one for REML, and NaN where a method has none.
    status: "ok", "boundary" (a variance is zero), "not_converged" or "error"; see `message`.
    groups: the number of levels of each grouping factor.
    remarks: what was dropped or assumed, and where the formula means something else in R.
    tests: the methods of `confint` and `contrast`. The default comes first.
    intervals: for each target of `predict`, its methods. The defaults come first.
    zero_coef, zero_se: for the log odds of a zero; None without `zero_inflation` or `hurdle`.
    dispersion_coef, dispersion_se: for the log of the dispersion; None without its formula.

    A family's dispersion is an attribute under its own name, such as `kappa`, unless it has a
    formula.
    """

    @staticmethod
    def _suits(model: Model) -> bool:
        """A subclass is for the models that have its further members."""
        return True

    def summary(self) -> pd.DataFrame:
        """The printed table of fixed effects: estimate, se, statistic and, if any, df and p."""
        return printing.coefficient_table(self)

    def __repr__(self) -> str:
        return printing.describe(self)

    def _preamble(self) -> list[str]:
        """Lines to print under the formula."""
        return [*printing.about_the_response(self.design), *self.remarks]

    def _notes(self) -> list[str]:
        """Lines to print under the variance components."""
        return printing.further_predictors(self)

    def anova(
        self, other: "Fit | None" = None, *, method: str | None = None, **options: object
    ) -> pd.DataFrame:
        """A type II F test for each fixed term, or the likelihood-ratio test against a nested fit.

        A fit by REML is first fitted again by maximum likelihood for that comparison.
        """
        raise_problems(self._methods.option_problems(options))
        if other is None:
            joint = {x.name: x for x in self._methods.entries if x.jointly}
            method = self._choose_test(method, tuple(joint))
            self._require_converged()
            analysis = self._analysis(Question())
            table = inference.terms_table(analysis, joint[method], threefry.from_seed(1), options)
            table.attrs = {"method": method}
            return table
        if method is not None:
            raise SimstudyError("Two fits are compared by their likelihoods; leave method out.")
        if not isinstance(other, Fit):
            raise SimstudyError(
                f"anova compares with another fit, not {other!r:.40}. Name a test as method=."
            )
        smaller, larger = sorted((other._by_ml(), self._by_ml()), key=lambda x: x.n_parameters)
        nesting.require_nested(smaller, larger)
        return inference.comparison_table(smaller, larger)

    def _by_ml(self) -> Self:
        self._require_converged()
        fit = self
        if self.method == "reml":
            fit = self._again(self.data, method=self._model.likelihood_fitter("reml"))
        fit._require_converged()
        if not np.isfinite(fit.loglik):
            raise SimstudyError(f"A fit by '{fit.method}' has no likelihood to compare.")
        return fit

    def _choose(self, target: str | None, method: str | None, level: float) -> tuple[str, str]:
        """The target and the method of a prediction, checked and with their defaults."""
        problems = level_out_of_range(level)
        if target is None:
            offering = (name for name, methods in self.intervals.items() if method in methods)
            target = next(offering, next(iter(self.intervals)))
        intervals = self.intervals | {POPULATION_MEAN: self._methods.by_delta}
        if target not in intervals:
            problems.append(unknown("target", target, intervals))
        elif method is not None and method not in intervals[target]:
            problems.append(unknown(f"interval for the {target}", method, intervals[target]))
        raise_problems(problems)
        return target, method or intervals[target][0]

    def predict(
        self,
        new: Any = None,
        level: float = 0.95,
        *,
        target: str | None = None,
        method: str | None = None,
        seed: int = 1,
        trials: float | str | None = None,
        weights: float | str | None = None,
        history: bool | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Estimates with intervals, in the columns estimate, lower and upper.

        new: rows to predict, as a DataFrame or a path; the result has their index. A row with a
            missing covariate, or one that is not estimable, gets NaN, and a group that the fit
            has not seen is a new group. Without it: each cluster at its mean covariates; for a
            covariance structure such as us(visit | id), the missing responses; else every row.
        target: "response" (a future observation), "mean", or "link"; see `intervals`. Or
            "population_mean", averaged over the random effects, whose methods are the `tests`.
        trials, weights: of the future responses, as a number or a column of `new`. By default
            they come from the columns that gave the fit its own.
        history: for a covariance structure, whether to condition on the responses that each
            subject has in the fitted data, besides those in `new`. Beside random effects they
            count by default.
        """
        target, method = self._choose(target, method, level)
        raise_problems([*whole_number("seed", seed, 0), *self._methods.option_problems(options)])
        new_rows.require_applicable(self.design, trials, weights, history)
        if target == POPULATION_MEAN and new is not None:
            new = new_rows.with_any_groups(self.design, new)
        by_cluster = new is None and bool(self.design.random)
        if by_cluster:
            rows = asked = new_rows.of_clusters(self.design, target, trials, weights)
        else:
            asked = self.design.for_new(self.data if new is None else new, may_be_empty=True)
            new_rows.warn_of_surprises(asked, target)
            rows = new_rows.with_sizes(asked, target, trials, weights)
        result = pd.DataFrame(columns=["estimate", "lower", "upper"], dtype=float)
        if rows.n_rows:
            given = rows if new is None else new_rows.with_history(rows, self.design, history)
            result = self._predict(given, target, method, level, seed, options)[: rows.n_rows]
        if by_cluster:
            clusters = next(iter(self.design.groups.values()))
            result.index = pd.Index(clusters.levels, name=clusters.name)
        else:
            result = result.set_axis(rows.rows).reindex(range(len(rows.data)))
            result.index = rows.data.index
            if new is None and self.design.repeated:
                result = result.iloc[new_rows.missing_responses(asked, self.design)]
        result.attrs = {"target": target, "method": method, "level": level}
        return result

    def _predict(
        self,
        rows: Design,
        target: str,
        method: str,
        level: float,
        seed: int,
        options: Mapping[str, object],
    ) -> pd.DataFrame:
        """A row for each of `rows`. Here a method's failure is an error, and not a status."""
        settings = {**options, "level": float(level)}
        if target == POPULATION_MEAN:
            self._choose_test(method, self.tests)
            entry = next(x for x in self._methods.named(method) if COEFFICIENT in x.targets)
            tests = partial(self._answer, method=method, seed=seed, settings=settings)
            return population_means(self._analysis(Question()), rows, tests, entry)
        question = Question({}, rows, {"rows": Quantity(slice(0, rows.n_rows), target)})
        answer = self._answer(self._analysis(question), method, seed, settings)["rows"]
        failed = np.broadcast_to(np.ravel(answer.status) > Status.BOUNDARY, rows.n_rows)
        if self.design.repeated:
            failed = failed & np.isnan(rows.y)
        has_another = self.intervals[target][0] == FIT_FREE
        if failed.any() and (self._estimates.scored[0] or has_another):
            reason = first_reason(answer.reasons).rstrip(".")
            advice = ""
            if has_another and method != FIT_FREE and not self._estimates.scored[0]:
                advice = f" method='{FIT_FREE}' needs no fit, and gives an interval for any data."
            raise SimstudyError(f"No interval. {reason[:1].upper()}{reason[1:]}.{advice}")
        if not self._estimates.scored[0]:
            log.warning("The fit did not converge, so do not rely on these predictions.")
        return columns_of(answer)


def columns_of(answer: Interval) -> pd.DataFrame:
    """Of one data set."""
    columns = {
        "estimate": answer.estimate,
        "lower": answer.lower + 0.0,
        "upper": answer.upper + 0.0,
    }
    if answer.se is not None:
        columns["se"] = answer.se
    columns |= answer.diagnostics or {}
    count = answer.estimate.shape[1]
    return pd.DataFrame({name: np.broadcast_to(x[0], count) for name, x in columns.items()})
