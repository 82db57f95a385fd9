"""What the fit of a curve offers besides: predictions from new groups' own measurements."""

import logging
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simstudy.data import columns
from simstudy.data.read import as_table
from simstudy.errors import SimstudyError, raise_problems, unknown, whole_number
from simstudy.fitting.components import components
from simstudy.fitting.estimands import POPULATION_MEAN
from simstudy.fitting.nonlinear import goodness
from simstudy.fitting.result import Fit, columns_of
from simstudy.methods.analysis import Analysis, Question
from simstudy.methods.quantity import Quantity
from simstudy.models.nonlinear.design import CurveDesign, Setup, require, response_of
from simstudy.models.nonlinear.model import NonlinearModel
from simstudy.models.nonlinear.specification import METHODS, is_number
from simstudy.study import Interval

log = logging.getLogger("simstudy")

CURVES = ("group", "fixed", "combined")
_OPTIONS = ("curve", "adjust")
_LIMITS = ["estimate", "lower", "upper"]


class _Matched(NamedTuple):
    """Measurements and rows to predict, with group codes into `labels`."""

    past: CurveDesign
    future: CurveDesign
    labels: tuple[str, ...]


class CurveFit(Fit):
    """y = f(x, coef + u) + e, with u ~ N(0, random_cov) for each group."""

    design: CurveDesign
    _model: NonlinearModel

    @property
    def _setup(self) -> Setup:
        """For other rows, which must be in the curve's domain at the estimates."""
        return self.design.setup._replace(start=self.coef.to_numpy())

    @property
    def group(self) -> str | None:
        return self._setup.specification.group

    @property
    def response(self) -> str:
        return str(self.design.formula.response)

    @property
    def covariates(self) -> list[str]:
        return list(self._setup.specification.curve.covariates)

    @property
    def random_cov(self) -> pd.DataFrame:
        names = self._setup.specification.random_names
        return pd.DataFrame(self._estimates.kernel.population.cov[0], names, names, float)

    @property
    def residual_variance(self) -> float:
        return float(self._parameters.dispersion)

    @property
    def correlation(self) -> float | None:
        """Of two errors of a group one unit of time apart; None for independent errors."""
        return self._of_errors("correlation")

    @property
    def variance_power(self) -> float | None:
        """The errors' SD is proportional to this power of the mean; None for equal errors."""
        return self._of_errors("variance_power")

    def _of_errors(self, name: str) -> float | None:
        found = self._estimates.kernel.errors
        return float(found[name][0]) if name in found else None

    def _about_errors(self) -> list[str]:
        lines = []
        if (power := self.variance_power) is not None:
            lines.append(f"The residual SD is multiplied by |mean|^{power:.4g}.")
        if self.correlation is not None:
            lines.append(
                f"Errors are correlated over {self._setup.errors.time}: {self.correlation:.4g} "
                "at a distance of 1."
            )
        return lines

    @property
    def variance_components(self) -> pd.DataFrame:
        rows = components(str(self.group), self.random_cov.index, self.random_cov.to_numpy())
        if self._setup.specification.diagonal:
            rows = [row | {"corr": ()} for row in rows]
        residual = components("Residual", [""], np.array([[self.residual_variance]]))
        return pd.DataFrame(rows + residual)

    def predict(  # type: ignore[override]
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
        target: "response" (a future observation) or "mean" (the group's curve). Or
            "population_mean", the curve averaged over the random effects, with any of `tests`.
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
        if target == POPULATION_MEAN:
            return super().predict(new, level, target=target, method=method, seed=seed)
        rows = self._matched(new, observed, pooled=curve != "group")
        if (curve == "combined" or adjust is not False) and not len(rows.past.y):
            which = "adjust" if adjust is not False else "curve='combined'"
            raise SimstudyError(f"{which} needs measurements: give them as observed.")
        if missing := len(new) - len(rows.future.y):
            log.warning("Rows with no prediction, for missing values: %d", missing)

        past = rows.past.take(np.arange(0)) if curve == "fixed" else rows.past
        if curve != "group":  # the measurements are of several series
            errors = past.setup.errors._replace(correlation=None)
            past = replace(past, setup=past.setup._replace(errors=errors))
        analysis = self._analysis_of(past, rows.future, target)
        chosen = self.intervals[target][0] if curve == "combined" else method
        answer = self._answer(analysis, chosen, seed, {"level": float(level)})["rows"]
        table, found = (
            columns_of(answer._replace(diagnostics=None)),
            analysis.prediction(self._estimates),
        )
        assert found.effects is not None
        for place, name in enumerate(self.random_cov):
            table[f"u_{name}"] = found.effects[0, :, place]
        if curve == "combined":
            table[["lower", "upper", "se"]] = np.nan
        if adjust is not False:
            fitted = (
                self._analysis_of(past, rows.past, "mean").prediction(self._estimates).at.eta[0]
            )
            ratio = _ratios(rows, fitted, 0 if adjust is True else adjust)[_codes(rows.future)]
            shift = table["estimate"] * (ratio - 1)
            table[_LIMITS], table["ratio"] = table[_LIMITS].add(shift, axis=0), ratio
        (unsettled,) = found.failures.values()
        table = self._with_status(table, answer, unsettled[0], rows).set_axis(rows.future.rows)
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
        y, groups = self._responses(data), self._setup.groups(data if by_group else data[[]])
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
        return list(dict.fromkeys([*self.covariates, *self._setup.errors.columns]))

    def _measurements(self, data: Any) -> pd.DataFrame:
        if data is None and not self.n_observations:
            raise SimstudyError("A model from published parameters has no data: give some.")
        return as_table(self.data if data is None else data)

    def _responses(self, table: pd.DataFrame) -> np.ndarray:
        return response_of(self._setup.specification.curve, table)

    def _has_groups(self, table: pd.DataFrame) -> bool:
        return self.group is not None and bool(columns.matching_columns(table, self.group))

    def _matched(self, new: pd.DataFrame, observed: Any, *, pooled: bool) -> _Matched:
        tables = [table for table in (observed, self.data) if table is not None and len(table)]
        tables = tables[:1] if pooled else tables
        wanted = self._setup.groups(new[[]] if pooled else new)
        labels: tuple[str, ...] = ()
        parts = []
        for table in tables:
            groups = self._setup.groups(table[[]] if pooled else table)
            if table is observed and ("" in wanted.levels) != ("" in groups.levels):
                groups = self._as_one(groups, wanted)
            groups, known = groups.aligned(labels), len(labels)
            codes = np.where(groups.codes >= known, groups.codes, -1)
            parts.append(self._rows(table, codes, measured=True, one_sequence=not pooled))
            labels = groups.levels
        wanted = wanted.aligned(labels)
        future = self._rows(new, wanted.codes, measured=False)
        if tables and tables[0] is observed and not np.isin(_codes(parts[0]), _codes(future)).any():
            log.warning("No %s to predict has measurements in observed.", self.group)
        return _Matched(_joined(parts or [future.take(np.arange(0))]), future, wanted.levels)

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
    ) -> CurveDesign:
        rows = self._setup.design(table, columns.Factor("", (), codes, 0), measured=measured)
        if rows.times is not None and one_sequence:
            repeats = pd.MultiIndex.from_arrays([_codes(rows), rows.times]).duplicated()
            complaint = "comes twice in one group, so its errors' correlation is singular"
            require(~repeats, table, rows.rows, {self._setup.errors.time: rows.times}, complaint)
        return rows

    def _analysis_of(self, past: CurveDesign, future: CurveDesign, target: str) -> Analysis:
        if self.status == "error":
            raise SimstudyError(f"The fit failed, so it cannot predict: {self.message}.")
        question = Question({}, future, {"rows": Quantity(slice(0, future.n_rows), target)})
        model = self._model.on(replace(past, y=past.y[None]))
        return Analysis(model, self.method, question, self._estimates)

    def _with_status(
        self, table: pd.DataFrame, answer: Interval, unsettled: np.ndarray, rows: _Matched
    ) -> pd.DataFrame:
        procedure = "FOCE iteration" if self._setup.specification.conditional else "FO step"
        undefined = ~unsettled & ~np.isfinite(answer.estimate[0])
        failures = {
            f"The {procedure} did not converge": unsettled,
            "The predicted curve is not defined at every row": undefined,
        }
        for cause, fails in failures.items():
            if fails.any():
                codes = np.unique(_codes(rows.future)[fails])
                labels = columns.listing(rows.labels[k] for k in codes)
                log.warning("%s for %s %s: those predictions are NaN.", cause, self.group, labels)
                table.loc[fails] = np.nan
        status = np.select(list(failures.values()), ["not_converged", "error"], "ok")
        return table.assign(status=status)


def _codes(rows: CurveDesign) -> np.ndarray:
    return rows.random[0].group.codes


def _joined(parts: list[CurveDesign]) -> CurveDesign:
    def joined(name: str) -> Any:
        arrays = [getattr(part, name) for part in parts]
        return None if arrays[0] is None else np.concatenate(arrays)

    names = "y", "trials", "X", "offset", "rows", "weights", "times"
    codes = np.concatenate([_codes(part) for part in parts])
    (effect,) = parts[0].random
    z = np.ones((len(codes), len(effect.names)))
    effect = replace(effect, group=replace(effect.group, codes=codes), Z=z)
    return replace(parts[0], random=(effect,), **{name: joined(name) for name in names})


def _option_problems(curve: str, adjust: Any, seed: Any) -> list[str]:
    problems = [unknown("curve", curve, CURVES)] * (curve not in CURVES)
    if not (is_number(adjust) and adjust >= 0):
        problems.append(f"adjust must be True, False or a percentage such as 5, not {adjust!r}.")
    return problems + whole_number("seed", seed, 0)


def _ratios(rows: _Matched, fitted: np.ndarray, beyond: float) -> np.ndarray:
    """Σ y / Σ ŷ for each group, equation [48]; 1 where that is not a positive number."""
    y, predicted = (
        np.bincount(_codes(rows.past), a, len(rows.labels)) for a in (rows.past.y, fitted)
    )
    applies = (y * predicted > 0) & (100 * np.abs(y - predicted) > beyond * np.abs(y))
    return np.divide(y, predicted, out=np.ones(len(y)), where=applies)
