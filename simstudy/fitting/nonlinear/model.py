"""A nonlinear model with known parameters, and its predictions."""

import logging
from collections.abc import Mapping
from math import inf
from numbers import Integral
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from simstudy.data import columns
from simstudy.data.read import as_table
from simstudy.errors import SimstudyError, raise_problems, unknown
from simstudy.fitting.base import Fit
from simstudy.fitting.nonlinear import goodness
from simstudy.fitting.nonlinear.blocks import Answer, Forecaster
from simstudy.fitting.nonlinear.covariates import Designs
from simstudy.fitting.nonlinear.rows import Rows, read_rows, require, response_of
from simstudy.fitting.nonlinear.serial import Errors
from simstudy.fitting.nonlinear.specification import METHODS, Specification, is_number
from simstudy.fitting.standardize import components
from simstudy.models.nlme.model import Population

log = logging.getLogger("simstudy")

CURVES = ("group", "fixed", "combined")


class _Matched(NamedTuple):
    """Measurements and rows to predict, with group codes into `labels`."""

    past: Rows
    future: Rows
    labels: tuple[str, ...]


class NonlinearModel(Fit):
    """y = f(x, coef + u) + e, with u ~ N(0, random_cov) for each group.

    `cov` is the covariance of the estimates in `coef`, as in every fit.
    """

    title = "Nonlinear mixed model"
    data: pd.DataFrame | None = None
    _degrees_of_freedom = inf
    _designs: Designs = MappingProxyType({})

    def __init__(
        self,
        specification: Specification,
        population: Any,
        errors: Errors,
        **estimates: Any,
    ) -> None:
        curve, varying = specification.curve, specification.random_names
        coef, cov, variance = population
        super().__init__(
            formula=curve.text,
            method=specification.method,
            names=curve.parameters,
            coef=coef,
            **estimates,
        )
        self._specification, self._errors = specification, errors
        self.group, self.response = specification.group, str(curve.response)
        self.covariates = list(curve.covariates)
        self.random_cov = pd.DataFrame(np.asarray(cov, float), index=varying, columns=varying)
        self.residual_variance = float(variance)
        self.intervals = dict(specification.intervals.by_target)

    @property
    def variance_components(self) -> pd.DataFrame:
        rows = components(str(self.group), self.random_cov.index, self.random_cov.to_numpy())
        if self._specification.diagonal:
            rows = [row | {"corr": ()} for row in rows]
        residual = components("Residual", [""], np.array([[self.residual_variance]]))
        return pd.DataFrame(rows + residual)

    def predict(
        self,
        new: Any = None,
        level: float = 0.95,
        *,
        observed: Any = None,
        target: str | None = None,
        method: str | None = None,
        curve: str = "group",
        adjust: bool | float = False,
        seed: int = 1,
    ) -> pd.DataFrame:
        """Predictions by the model's own method, FO or FOCE, with the index of `new`.

        The columns are estimate, lower, upper, se, the predicted random effects as u_NAME, and
        status. A group with no measurements gets the population curve.

        new: the rows to predict; by default the measured ones.
        observed: the groups' measurements. A fit also knows those that it was fitted to, and uses
            them for the groups that are not in `observed`.
        target: "response" (a future observation) or "mean" (the group's curve).
        method: the interval: "normal", from the linearised model, or "posterior".
        curve: "group" gives each its own. For a population average, "fixed" sets the random
            effects to zero, and "combined" treats all measurements as one group, with no limits.
        adjust: scale each curve so that it sums to its measurements, and add the column ratio.
            With a number, only where the mean error exceeds that percentage.
        """
        if method in METHODS:
            raise SimstudyError(
                f"These parameters belong to {self.method}, so predictions follow that method: "
                "mixing FO and FOCE gives wrong answers. Here method names the interval: "
                f"{' or '.join(self.intervals['response'])}."
            )
        target, method = self._choose(target, method, level)
        raise_problems(_option_problems(curve, adjust, seed))
        observed = None if observed is None else as_table(observed)
        if new is None and (new := self.data if observed is None else observed) is None:
            raise SimstudyError("Give the rows to predict, or measurements as observed.")
        new = as_table(new)
        rows = self._matched(new, observed, pooled=curve != "group")
        if (curve == "combined" or adjust is not False) and not len(rows.past.y):
            which = "adjust" if adjust is not False else "curve='combined'"
            raise SimstudyError(f"{which} needs measurements: give them as observed.")
        if missing := len(new) - len(rows.future.y):
            log.warning("Rows with no prediction, for missing values: %d", missing)

        past = rows.past.take(slice(0)) if curve == "fixed" else rows.past
        forecaster = self._forecaster(one_sequence=curve == "group")
        chosen = (
            forecaster if curve == "combined" else forecaster._replace(interval=method, seed=seed)
        )
        answer = chosen(past, rows.future, level, response=target == "response")
        table = self._table(answer, level)
        if curve == "combined":
            table[["lower", "upper", "se"]] = np.nan
        if adjust is not False:
            fitted = forecaster(past, rows.past, level, response=False).estimate
            ratio = _ratios(rows, fitted, 0 if adjust is True else adjust)[rows.future.group]
            shift = table["estimate"] * (ratio - 1)
            limits = ["estimate", "lower", "upper"]
            table[limits], table["ratio"] = table[limits].add(shift, axis=0), ratio
        table = self._with_status(table, answer, rows).set_axis(rows.future.position)
        table = table.reindex(range(len(new))).set_axis(new.index)
        table.attrs = {"target": target, "method": method, "level": level}
        return table

    def residuals(self, data: Any = None, *, observed: Any = None, **options: Any) -> pd.DataFrame:
        """The columns fitted and residual for the rows of `data`, by default the fit's own.

        The curves rest on `observed`, by default `data` itself. `curve` and `adjust` are as for
        `predict`.
        """
        raise_problems(unknown("option", x, _OPTIONS) for x in options if x not in _OPTIONS)
        data = self._measurements(data)
        target = "mean" if observed is None else "response"
        observed = data if observed is None else observed
        fitted = self.predict(data, observed=observed, target=target, **options)["estimate"]
        return pd.DataFrame({"fitted": fitted, "residual": self._responses(data) - fitted})

    def goodness_of_fit(
        self, data: Any = None, *, by_group: bool = False, observed: Any = None, **options: Any
    ) -> Any:
        """The measures of Huang, Meng and Yang (2013): a Series, or a row for each group.

        The other arguments are as for `residuals`.
        """
        own = data is None or data is self.data
        data = self._measurements(data)
        fitted = self.residuals(data, observed=observed, **options)["fitted"].to_numpy()
        y, groups = self._responses(data), self._groups(data if by_group else data[[]])
        scored = ~np.isnan(y - fitted) & (groups.codes >= 0)
        if not scored.any():
            raise SimstudyError("No row has both a response and a prediction.")
        parameters = len(self.coef) * (own and not by_group)
        table = goodness.measures(y[scored], fitted[scored], groups.codes[scored], parameters)
        if by_group:
            return table.set_axis(pd.Index(groups.levels, name=self.group)[table.index])
        criteria = {"aic": self.aic, "bic": self.bic} if own else {}
        return pd.Series({**table.iloc[0], **criteria})

    @property
    def _columns(self) -> list[str]:
        """Those that a prediction reads."""
        return list(dict.fromkeys([*self.covariates, *self._errors.columns]))

    def _measurements(self, data: Any) -> pd.DataFrame:
        if data is None and self.data is None:
            raise SimstudyError("A model from published parameters has no data: give some.")
        return as_table(self.data if data is None else data)

    def _responses(self, table: pd.DataFrame) -> np.ndarray:
        return response_of(self._specification.curve, table)

    def _has_groups(self, table: pd.DataFrame) -> bool:
        return self.group is not None and bool(columns.matching_columns(table, self.group))

    def _groups(self, table: pd.DataFrame) -> columns.Factor:
        """A table without the column is one group, with an empty label."""
        if self._has_groups(table):
            return columns.factor(table, str(self.group))
        return columns.Factor("", ("",), np.zeros(len(table), int), 1)

    def _matched(self, new: pd.DataFrame, observed: Any, *, pooled: bool) -> _Matched:
        tables = [table for table in (observed, self.data) if table is not None and len(table)]
        tables = tables[:1] if pooled else tables
        wanted = self._groups(new[[]] if pooled else new)
        labels: tuple[str, ...] = ()
        parts = []
        for table in tables:
            groups = self._groups(table[[]] if pooled else table)
            if table is observed and ("" in wanted.levels) != ("" in groups.levels):
                groups = self._as_one(groups, wanted)
            groups, known = groups.aligned(labels), len(labels)
            codes = np.where(groups.codes >= known, groups.codes, -1)
            parts.append(self._rows(table, codes, measured=True, one_sequence=not pooled))
            labels = groups.levels
        wanted = wanted.aligned(labels)
        future = self._rows(new, wanted.codes, measured=False)
        if tables and tables[0] is observed and not np.isin(parts[0].group, future.group).any():
            log.warning("No %s to predict has measurements in observed.", self.group)
        return _Matched(Rows.joined(parts or [future.take(slice(0))]), future, wanted.levels)

    def _as_one(self, groups: columns.Factor, wanted: columns.Factor) -> columns.Factor:
        """Where only one table names the groups, both must be about a single one."""
        if len(groups.levels) > 1 or len(wanted.levels) > 1:
            lacking = "observed" if "" in groups.levels else "new"
            raise SimstudyError(
                f"There are several groups, so {lacking} needs the column '{self.group}'."
            )
        return columns.Factor("", wanted.levels or groups.levels, groups.codes, 1)

    def _rows(
        self, table: pd.DataFrame, codes: np.ndarray, *, measured: bool, one_sequence: bool = False
    ) -> Rows:
        curve, errors, coef = self._specification.curve, self._errors, self.coef.to_numpy()
        rows = read_rows(
            curve,
            coef,
            table,
            codes,
            measured=measured,
            extra=errors.columns,
            designs=self._designs,
        )
        variance = errors.relative_variance(rows)
        usable = np.isfinite(variance) & ((variance > 0) if measured else (variance >= 0))
        complaint = f"makes the relative variance {errors.variance} not positive"
        require(usable, table, rows.position, rows.values, complaint)
        if errors.correlation and one_sequence:
            time = {errors.time: rows.values[errors.time]}
            repeats = pd.MultiIndex.from_arrays([rows.group, *time.values()]).duplicated()
            complaint = "comes twice in one group, so its errors' correlation is singular"
            require(~repeats, table, rows.position, time, complaint)
        return rows

    def _forecaster(self, *, one_sequence: bool = True) -> Forecaster:
        if self.status == "error":
            raise SimstudyError(f"The fit failed, so it cannot predict: {self.message}.")
        cov = self.random_cov.to_numpy() if len(self.random_cov) else np.zeros((1, 1))
        arrays: Any = self.coef.to_numpy(), cov, np.float64(self.residual_variance)
        errors = self._errors if one_sequence else self._errors._replace(correlation=None)
        coef_cov = np.nan_to_num(self.cov.to_numpy())
        return Forecaster(self._specification, Population(*arrays), coef_cov, errors)

    def _table(self, answer: Answer, level: float) -> pd.DataFrame:
        table = dict(zip(("estimate", "lower", "upper", "se"), answer, strict=False))
        if self._degrees_of_freedom < inf:
            reach = stdtrit(self._degrees_of_freedom, (1 + level) / 2) * answer.se
            table |= {"lower": answer.estimate - reach, "upper": answer.estimate + reach}
        effects = {f"u_{name}": answer.effects[:, k] for k, name in enumerate(self.random_cov)}
        return pd.DataFrame(table | effects)

    def _with_status(self, table: pd.DataFrame, answer: Answer, rows: _Matched) -> pd.DataFrame:
        undefined = answer.converged & ~np.isfinite(answer.estimate)
        procedure = "FOCE iteration" if self._specification.conditional else "FO step"
        failures: Mapping[str, np.ndarray] = {
            f"The {procedure} did not converge": ~answer.converged,
            "The predicted curve is not defined at every row": undefined,
        }
        for cause, fails in failures.items():
            if fails.any():
                labels = columns.listing(
                    rows.labels[k] for k in np.unique(rows.future.group[fails])
                )
                log.warning("%s for %s %s: those predictions are NaN.", cause, self.group, labels)
                table.loc[fails] = np.nan
        status = np.select(list(failures.values()), ["not_converged", "error"], "ok")
        return table.assign(status=status)


_OPTIONS = ("curve", "adjust")


def _option_problems(curve: str, adjust: Any, seed: Any) -> list[str]:
    problems = [unknown("curve", curve, CURVES)] * (curve not in CURVES)
    if not (is_number(adjust) and adjust >= 0):
        problems.append(f"adjust must be True, False or a percentage such as 5, not {adjust!r}.")
    if not isinstance(seed, Integral) or seed < 0:
        problems.append(f"seed must be a whole number of 0 or more, not {seed!r}.")
    return problems


def _ratios(rows: _Matched, fitted: np.ndarray, beyond: float) -> np.ndarray:
    """Σ y / Σ ŷ for each group, equation [48]; 1 where that is not a positive number."""
    y, predicted = (
        np.bincount(rows.past.group, a, len(rows.labels)) for a in (rows.past.y, fitted)
    )
    applies = (y * predicted > 0) & (100 * np.abs(y - predicted) > beyond * np.abs(y))
    return np.divide(y, predicted, out=np.ones(len(y)), where=applies)
