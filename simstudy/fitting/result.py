"""`Fit`: a model on one data set, with labels. Its tests and intervals are the registry's."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from simstudy.data.design import Design
from simstudy.errors import SimstudyError, raise_problems, unknown, whole_number
from simstudy.estimands.functions import Function
from simstudy.estimands.vocabulary import read_estimands
from simstudy.families.family import Predictors
from simstudy.fitting import inference, nesting, new_rows, printing
from simstudy.fitting.components import components, effects_table, of_term
from simstudy.fitting.estimands import POPULATION_MEAN, estimands_table, population_means
from simstudy.methods.analysis import Analysis, Question
from simstudy.methods.estimating import estimated, level_problems
from simstudy.methods.method import COEFFICIENT, Method
from simstudy.methods.quantity import TARGETS, Quantity
from simstudy.methods.registry import offered, refusals
from simstudy.models.arrays import Parameters
from simstudy.models.interface import Estimates, Model
from simstudy.numerics import threefry
from simstudy.numerics.compile.data_sets import selected
from simstudy.study import Interval, Status, first_reason

log = logging.getLogger("simstudy")

_FIT_FREE = "recommended"
_SCALES = ("count", "response")
_MOST_SIMULATED = 50_000_000


class Fit:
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

    kappa: float | None = None

    def __init__(
        self, model: Model, fitter: str, again: partial[Any], given: Estimates | None = None
    ) -> None:
        """again: fits the same model to other data. given: in place of a fit."""
        if given is None:
            model.check_design()
            model.check_responses()
        with np.errstate(all="ignore"):
            estimates = model.fit(fitter) if given is None else given
        self._model, self._estimates, self._again = model, estimates, again
        self._methods = offered(model, fitter)
        self.design = design = replace(model.design, y=model.design.y[0])
        self.title, self.formula, self.method = model.title, design.formula.text, fitter
        self.family, self.link = design.family, design.distribution.link.name
        self.remarks = [*design.remarks, *printing.remarks_on_weights(design)]

        names = list(design.names)
        self.coef = pd.Series(estimates.coef[0], names, float, "estimate")
        self.cov = pd.DataFrame(estimates.coef_cov[0], names, names, float)
        with np.errstate(invalid="ignore"):
            self.se = pd.Series(np.sqrt(np.diag(self.cov)), names, name="se")
        self.loglik, self.n_parameters = float(estimates.loglik[0]), model.n_parameters(fitter)
        self.status = Status(int(estimates.status[0])).name.lower()
        self.message = first_reason(estimates.reasons)
        self.n_observations, self.n_dropped = design.n_rows, design.n_dropped
        self.groups = {name: len(group.levels) for name, group in design.groups.items()}

        self.tests = self._methods.tests
        # The first target is the default.
        of_responses = model.family.linear and model.family.dispersed
        targets = ("response", "mean", "link") if of_responses else TARGETS
        self.intervals = {target: self._methods.for_target(target) for target in targets}
        self.zero_coef, self.zero_se = self._further("zeros")
        self.dispersion_coef, self.dispersion_se = self._further("dispersion")
        if (known := design.one_dispersion) and not model.family.linear:
            with np.errstate(divide="ignore"):
                setattr(self, known.name, float(known.reported(self._parameters.dispersion)))

    @cached_property
    def _parameters(self) -> Parameters:
        """With no axis of data sets."""
        return selected(self._model.parameters(self._estimates), 0)

    def _further(self, name: str) -> tuple[pd.Series | None, pd.Series | None]:
        if name not in self.design.further:
            return None, None
        names = list(self.design.further[name].names)
        coef = pd.Series(self._parameters.further[name], names, name="estimate")
        return coef, pd.Series(self._estimates.further_se[name][0], names, name="se")

    @property
    def data(self) -> pd.DataFrame:
        return self.design.data

    @property
    def aic(self) -> float:
        return 2 * self.n_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        return float(self.n_parameters * np.log(self._sample_size) - 2 * self.loglik)

    @property
    def _sample_size(self) -> int:
        return self.n_observations

    @cached_property
    def df(self) -> pd.Series:
        """For a linear model or a restricted fit, each coefficient's Satterthwaite df."""
        if "satterthwaite" not in self.tests:
            raise AttributeError(f"This fit ({self.title}) has no df.")
        return self.confint("satterthwaite")["df"]

    @property
    def variance_components(self) -> pd.DataFrame:
        """Columns group, term, sd and corr: with the group's earlier terms.

        A structure with one SD has one row, whose corr is its correlation, or one for each lag.
        """
        rows, parameters = [], self._parameters
        for effect, root in zip(self.design.random, parameters.roots, strict=True):
            rows += of_term(effect, root)
        if self.design.distribution.linear and self.design.one_dispersion:
            rows += components("Residual", [""], np.array([[parameters.dispersion]]))
        return pd.DataFrame(rows, columns=["group", "term", "sd", "corr"])

    @property
    def random_effects(self) -> pd.DataFrame:
        """The predicted effects, in the columns group, level, term, estimate and se.

        The `se` is of the prediction error. It counts estimation, except for a nonlinear model.
        """
        return self._effects.copy()

    @cached_property
    def _effects(self) -> pd.DataFrame:
        return effects_table(self._model, self._estimates)

    def refit(self, data: Any) -> Self:
        """The same model, fitted in the same way to other data."""
        return self._again(data)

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

    def fitted(self) -> pd.Series:
        """The mean of each row that was used, with the predicted random effects."""
        return pd.Series(self._model.family.mean(self._predictors)[0], self._index, name="fitted")

    @property
    def _predictors(self) -> Predictors:
        model, estimates = self._model, self._estimates
        return model.predictors(model.parameters(estimates), model.effects(estimates))

    def residuals(self) -> pd.Series:
        """The responses less `fitted`; for a binomial response, as proportions."""
        y, trials = self.design.y, self.design.trials
        shares = np.divide(y, trials, np.full(len(y), np.nan), where=trials > 0)
        return (shares - self.fitted()).rename("residual")

    @property
    def _index(self) -> pd.Index:
        return self.design.data.index[self.design.rows]

    def simulate(self, draws: int = 1, *, seed: int = 1, scale: str = "count") -> pd.DataFrame:
        """New responses for the rows that were used, with new random effects: a column a draw.

        scale: for successes out of trials, "count", or "response" for what the response's own
            column holds, which is a proportion where the weights are its trials.
        """
        problems = [*whole_number("draws", draws, 1), *whole_number("seed", seed, 0)]
        if not problems and int(draws) * self.design.n_rows > _MOST_SIMULATED:
            problems.append(
                f"{draws:,} draws of {self.design.n_rows:,} rows are too many responses; the limit "
                f"is {_MOST_SIMULATED:,}. Draw them in parts, with a seed for each."
            )
        if scale not in _SCALES:
            problems.append(unknown("scale", scale, _SCALES))
        raise_problems(problems)
        self._require_distribution()
        if self.status == "error":
            raise SimstudyError(f"The fit failed, so it cannot simulate: {self.message}")
        design = self.design
        if design.counts_rows and np.any(design.weights != 1):
            log.warning(
                "The weights count the rows, and each draw is for one of a row's copies. To refit "
                "simulated data, first repeat the rows as often as their weights say."
            )
        keys = threefry.fold_in(threefry.from_seed(int(seed))[0], np.arange(draws))
        y = self._model.simulate(keys, self._parameters).y
        if scale == "response" and design.weights_are_trials:
            y = y / np.maximum(design.trials, 1)
        return pd.DataFrame(y.T, self._index).rename_axis(columns="draw")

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
        self._choose(None, None, level)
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

    def _require_converged(self) -> None:
        if not self._estimates.scored[0]:
            raise SimstudyError(
                f"'{self.formula}' did not converge, so it has no tests. {self.message}"
            )

    def _require_distribution(self) -> None:
        """Refuse to simulate from a model that does not say how data arise."""

    def _choose_test(self, method: str | None, tests: tuple[str, ...]) -> str:
        if method is not None and method not in tests:
            cause = refusals(self._model).get(method)
            problem = cause or unknown("test for this fit", method, tests)
            if method == "satterthwaite" and self.design.random and "reml" in self._model.fitters:
                problem += " For 'satterthwaite', fit the model with method='reml'."
            raise SimstudyError(problem)
        if method != _FIT_FREE:
            self._require_converged()
        return method or tests[0]

    def _choose(self, target: str | None, method: str | None, level: float) -> tuple[str, str]:
        """The target and the method of a prediction, checked and with their defaults."""
        problems = []
        if not (isinstance(level, Real) and 0 < level < 1):
            problems.append(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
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
        has_another = self.intervals[target][0] == _FIT_FREE
        if failed.any() and (self._estimates.scored[0] or has_another):
            reason = first_reason(answer.reasons).rstrip(".")
            advice = ""
            if has_another and method != _FIT_FREE and not self._estimates.scored[0]:
                advice = f" method='{_FIT_FREE}' needs no fit, and gives an interval for any data."
            raise SimstudyError(f"No interval. {reason[:1].upper()}{reason[1:]}.{advice}")
        if not self._estimates.scored[0]:
            log.warning("The fit did not converge, so do not rely on these predictions.")
        return columns_of(answer)


def _for_one_fit(entries: Sequence[Method]) -> dict[str, object]:
    return {name: value for entry in entries for name, value in entry.for_one_fit.items()}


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
