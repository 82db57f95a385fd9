"""What every fitted model offers: estimates, a printed summary, and intervals."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from inspect import signature
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import pandas as pd

from simstudy.data.design import Design
from simstudy.errors import SimstudyError, raise_problems, unknown
from simstudy.fitting import inference, new_rows
from simstudy.fitting.printing import coefficient_table, describe
from simstudy.numerics import threefry
from simstudy.study import Status

log = logging.getLogger("simstudy")


def whole_number(name: str, value: Any, least: int) -> list[str]:
    """The problem, if `value` is not one."""
    valid = isinstance(value, Integral) and int(value) >= least
    return [] if valid else [f"{name} must be a whole number of {least} or more, not {value!r}."]


class Fit(ABC):
    """A fitted model.

    coef, se: the fixed effects and their standard errors, as Series; `cov` is their covariance.
    loglik: with all constants; the restricted one for REML, and NaN where a method has none.
    status: "ok", "boundary" (a variance is zero), "not_converged" or "error"; see `message`.
    groups: the number of levels of each grouping factor.
    intervals: for each target of `predict`, its methods. The defaults come first.
    """

    title: str
    intervals: Mapping[str, Sequence[str]]

    def __init__(
        self,
        *,
        formula: str,
        method: str,
        names: Sequence[str],
        coef: Any,
        cov: Any,
        loglik: float,
        n_parameters: int,
        status: Status | int,
        message: str = "",
        n_observations: int,
        n_dropped: int,
        groups: Mapping[str, int],
    ) -> None:
        self.formula, self.method = formula, method
        self.coef = pd.Series(np.asarray(coef, float), index=list(names), name="estimate")
        self.cov = pd.DataFrame(np.asarray(cov, float), index=list(names), columns=list(names))
        with np.errstate(invalid="ignore"):
            self.se = pd.Series(np.sqrt(np.diag(self.cov)), index=list(names), name="se")
        self.loglik, self.n_parameters = float(loglik), int(n_parameters)
        self.status, self.message = Status(int(status)).name.lower(), message
        self.n_observations, self.n_dropped = n_observations, n_dropped
        self.groups = dict(groups)

    @property
    def aic(self) -> float:
        return 2 * self.n_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        return float(self.n_parameters * np.log(self.n_observations) - 2 * self.loglik)

    @property
    @abstractmethod
    def variance_components(self) -> pd.DataFrame:
        """Columns group, term, sd and, optionally, corr: with the group's earlier terms."""

    @property
    def random_effects(self) -> pd.DataFrame:
        """The predicted effects, in the columns group, level, term, estimate and se."""
        return pd.DataFrame(columns=["group", "level", "term", "estimate", "se"])

    @abstractmethod
    def refit(self, data: Any) -> Self:
        """The same model, fitted in the same way to other data."""

    def summary(self) -> pd.DataFrame:
        """The printed table of fixed effects: estimate, se, statistic and, if any, df and p."""
        return coefficient_table(self)

    def fitted(self) -> pd.Series:
        """The mean of each row that was used, with the predicted random effects."""
        return pd.Series(self._fitted(), index=self._observed().index, name="fitted")

    def residuals(self) -> pd.Series:
        """The responses less `fitted`; for a binomial response, as proportions."""
        return (self._observed() - self._fitted()).rename("residual")

    def simulate(self, draws: int = 1, *, seed: int = 1) -> pd.DataFrame:
        """New responses for the rows that were used, with new random effects: a column a draw."""
        raise_problems([*whole_number("draws", draws, 1), *whole_number("seed", seed, 0)])
        drawn = self._draw(threefry.fold_in(threefry.from_seed(int(seed))[0], np.arange(draws)))
        return pd.DataFrame(drawn.T, index=self._observed().index).rename_axis(columns="draw")

    def _observed(self) -> pd.Series:
        """The responses that were used, on the scale of `fitted`, with the data's index."""
        raise SimstudyError(f"This fit ({self.title}) has no fitted values, residuals or draws.")

    def _fitted(self) -> np.ndarray:
        raise SimstudyError(f"This fit ({self.title}) has no fitted values.")

    def _draw(self, keys: np.ndarray) -> np.ndarray:
        """Responses, as draws by rows. `keys` has two words a draw; see `numerics/threefry.py`."""
        raise SimstudyError(f"This fit ({self.title}) cannot be simulated from.")

    def _preamble(self) -> list[str]:
        """Lines to print under the formula."""
        return []

    def _notes(self) -> list[str]:
        """Lines to print under the variance components."""
        return []

    def _missing(self) -> Mapping[str, int]:
        """By variable, how many of the dropped rows lack it."""
        return {}

    def _choose(self, target: str | None, method: str | None, level: float) -> tuple[str, str]:
        """The target and the method of a prediction, checked and with their defaults."""
        problems = []
        if not (isinstance(level, Real) and 0 < level < 1):
            problems.append(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        if target is None:
            offering = (name for name, methods in self.intervals.items() if method in methods)
            target = next(offering, next(iter(self.intervals)))
        if target not in self.intervals:
            problems.append(unknown("target", target, self.intervals))
        elif method is not None and method not in self.intervals[target]:
            problems.append(unknown(f"interval for the {target}", method, self.intervals[target]))
        raise_problems(problems)
        return target, method or self.intervals[target][0]

    def __repr__(self) -> str:
        return describe(self)


class FormulaFit(Fit):
    """A fit of `simstudy.fit`.

    remarks: what was dropped or assumed, and where the formula means something else in R.
    tests: the methods of `confint` and `contrast`. The default comes first.
    """

    tests: tuple[str, ...] = ("wald", "between_within")
    zero_coef: pd.Series | None = None
    zero_se: pd.Series | None = None
    _dispersion = 0.0  # as in `families/family.py`
    _fit_again: Callable[..., Any]

    def __init__(self, design: Design, **estimates: Any) -> None:
        super().__init__(
            formula=design.formula.text,
            names=design.names,
            n_observations=len(design.rows),
            n_dropped=design.n_dropped,
            groups={name: len(group.levels) for name, group in design.groups.items()},
            **estimates,
        )
        self.design, self.family, self.link = design, design.family, design.distribution.link.name
        self.remarks = list(design.remarks)

    @property
    def data(self) -> pd.DataFrame:
        return self.design.data

    def refit(self, data: Any) -> Self:
        return self._fit_again(data)

    def confint(
        self, method: str | None = None, level: float = 0.95, *, seed: int = 1, bootstrap: int = 999
    ) -> pd.DataFrame:
        """For each coefficient: estimate, se, df, lower, upper, and the p_value of its being 0.

        method: one of `tests`. `seed` and `bootstrap` are for "parametric_bootstrap".
        """
        each = {name: {name: 1} for name in self.coef.index}
        return self.contrast(each, method, level, seed=seed, bootstrap=bootstrap)

    def contrast(
        self,
        weights: Any,
        method: str | None = None,
        level: float = 0.95,
        *,
        seed: int = 1,
        bootstrap: int = 999,
    ) -> pd.DataFrame:
        """As `confint`, for a weighted sum of coefficients such as {"armB": 1, "armB:time": 4}.

        For several, give {label: weights}, or a DataFrame with a row for each.
        """
        self._choose(None, None, level)
        raise_problems([*whole_number("seed", seed, 0), *whole_number("bootstrap", bootstrap, 1)])
        matrix = inference.weights_of(self, weights)
        return inference.tests_table(self, matrix, method, float(level), int(seed), int(bootstrap))

    def anova(
        self, other: "FormulaFit | None" = None, *, method: str | None = None
    ) -> pd.DataFrame:
        """A type II F test for each fixed term, or the likelihood-ratio test against a nested fit.

        A fit by REML is first fitted again by maximum likelihood for that comparison.
        """
        if other is None:
            return inference.terms_table(self, method)
        if method is not None:
            raise SimstudyError("Two fits are compared by their likelihoods; leave method out.")
        return inference.comparison_table(self, other)

    def _refittable(self) -> inference.Refittable:
        """For the `tests` beyond wald and between_within."""
        raise SimstudyError(f"This fit ({self.title}) has only the tests {', '.join(self.tests)}.")

    def _term_roots(self) -> list[np.ndarray]:
        """For each random term of the formula, R with R R' the covariance of its effects."""
        return []

    def _set_dispersion(self, dispersion: float) -> None:
        """It also becomes an attribute under the name that the family gives it."""
        self._dispersion = float(dispersion)
        if known := self.design.distribution.dispersion:
            with np.errstate(divide="ignore"):
                setattr(self, known.name, float(known.reported(np.float64(dispersion))))

    def _notes(self) -> list[str]:
        known = self.design.distribution.dispersion
        if known is None or self.design.distribution.linear:
            return []
        return [f"Dispersion: {known.name} = {getattr(self, known.name):.4g}; {known.meaning}"]

    def _by_ml(self) -> Self:
        return self._fit_again(self.data, method="ml") if self.method == "reml" else self

    def _observed(self) -> pd.Series:
        y, trials = self.design.y, self.design.trials
        shares = np.divide(y, trials, np.full(len(y), np.nan), where=trials > 0)
        return pd.Series(shares, index=self.data.index[self.design.rows])

    @abstractmethod
    def _predict(
        self, new: Design, *, target: str, method: str, level: float, seed: int, **options: Any
    ) -> Mapping[str, Any]:
        """Columns for the rows of `new`: estimate, lower, upper and any others."""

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
        target: "response" (a future observation), "mean", or "link"; see `intervals`.
        trials, weights: of the future responses, as a number or a column of `new`. By default
            they come from the columns that gave the fit its own.
        history: for a covariance structure, whether to condition on the responses that each
            subject has in the fitted data, besides those in `new`.
        """
        target, method = self._choose(target, method, level)
        if not isinstance(seed, Integral) or seed < 0:
            raise SimstudyError(f"seed must be a whole number of 0 or more, not {seed!r}.")
        accepted = signature(self._predict).parameters
        if not any(argument.kind is argument.VAR_KEYWORD for argument in accepted.values()):
            raise_problems(unknown("option", x, accepted) for x in options if x not in accepted)
        new_rows.require_applicable(self.design, trials, weights, history)
        by_cluster = new is None and bool(self.design.random)
        if by_cluster:
            rows = asked = new_rows.of_clusters(self.design, target, trials, weights)
        else:
            asked = self.design.for_new(self.data if new is None else new, may_be_empty=True)
            new_rows.warn_of_surprises(asked)
            rows = new_rows.with_sizes(asked, target, trials, weights)
        answer: Mapping[str, Any] = dict.fromkeys(("estimate", "lower", "upper"), np.empty(0))
        if count := len(rows.rows):
            given = rows if new is None else new_rows.with_history(rows, self.design, history)
            answer = self._predict(
                given, target=target, method=method, level=level, seed=seed, **options
            )
        if self.status in ("not_converged", "error"):
            log.warning("The fit did not converge, so do not rely on these predictions.")
        order = dict.fromkeys(["estimate", "lower", "upper", *answer])
        result = pd.DataFrame({name: np.asarray(answer[name])[:count] for name in order})
        result[["lower", "upper"]] += 0.0  # never -0.0
        if by_cluster:
            clusters = next(iter(self.design.groups.values()))
            result.index = pd.Index(clusters.levels, name=clusters.name)
        else:
            result = result.set_axis(rows.rows).reindex(range(len(rows.data)))
            result.index = rows.data.index
            if new is None and self.design.repeated:
                result = result.iloc[
                    sorted([*asked.rows[np.isnan(asked.y)], *self._unanswered(asked)])
                ]
        result.attrs = {"target": target, "method": method, "level": level}
        return result

    def _preamble(self) -> list[str]:
        linear = self.design.distribution.linear
        lines = [] if linear else [f"Family: {self.family} ({self.link} link)"]
        lines += [f"Success: {self.design.success}"] * bool(self.design.success)
        if linear and np.isin(self.design.y, (0, 1)).all():
            lines.append("The response is 0 or 1: for a logistic model, give the family binomial.")
        if self.design.weights is not None:
            lines.append(f"Weights: {self.design.weights_column}")
        return lines + self.remarks

    def _unanswered(self, rows: Design) -> list[int]:
        """The positions of the fit's missing responses that are not estimable."""
        lacking = self._lacks_response()
        return [position for position in rows.inestimable if lacking[position]]

    def _lacks_response(self) -> np.ndarray:
        return self.design.lacks_response()

    def _missing(self) -> Mapping[str, int]:
        return self.design.missing
