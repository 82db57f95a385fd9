"""Mixed models for repeated measures on a user's data."""

from collections.abc import Mapping
from functools import cached_property
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from simstudy.data.design import Design
from simstudy.errors import SimstudyError, raise_problems, unknown
from simstudy.fitting import new_rows
from simstudy.fitting.base import FormulaFit
from simstudy.fitting.mmrm_arrays import (
    Arranged,
    arrange,
    repeated,
    require_identified,
    typical_distance,
    visits_of_unknown_variance,
)
from simstudy.fitting.standardize import Standardized, components, first_reason
from simstudy.intervals.repeated_measures import AT_FIXED_THETA, LINEARISED, normal
from simstudy.models.mmrm import likelihood, prediction
from simstudy.models.mmrm.likelihood import Patterns, Subjects
from simstudy.numerics.compile.kernel import compiled
from simstudy.study import Interval, Status

_SIMULATIONS = ("conditional", "marginal")


def _estimate(subjects: Subjects, reml: bool) -> tuple[likelihood.Fit, jax.Array]:
    """The fit, and each group's covariance: at distances 0 and 1 for a spatial structure."""
    fit, patterns = likelihood.fit(subjects, reml), subjects.patterns
    groups = jnp.arange(patterns.n_groups)
    pair = None if patterns.distance is None else jnp.tile(1 - np.eye(2), (len(groups), 1, 1))
    shown = Patterns(patterns.observed, groups, pair, patterns.structure, patterns.n_groups)
    return fit, shown.covariance(fit.theta)


def _key(seed: int) -> jax.Array:
    return jax.random.key(seed, impl="threefry2x32")  # whatever the user's default generator is


def _interval(
    subjects: Subjects,
    fit: likelihood.Fit,
    new: Subjects,
    level: float,
    response: bool,
    seed: int,
    method: str,
    draws: int,
) -> Interval:
    if method in LINEARISED:
        return LINEARISED[method](prediction.linearised(subjects, fit, new), level, response)
    if method in AT_FIXED_THETA:
        moments = prediction.conditional(new, fit.theta, fit.coef, fit.coef_cov)
        return AT_FIXED_THETA[method](moments, level, response)
    moments = prediction.sampled(_key(seed), subjects, fit, new, draws)
    return normal(moments, level, response)


def _simulate(
    subjects: Subjects, fit: likelihood.Fit, new: Subjects, seed: int, draws: int, marginal: bool
) -> jax.Array:
    return prediction.simulate(_key(seed), subjects, fit, new, draws, marginal)


_compiled_estimate = compiled(_estimate, once=True)
_compiled_interval = compiled(_interval, "method", "draws", once=True)
_compiled_simulate = compiled(_simulate, "draws", "marginal", once=True)


class RepeatedMeasuresFit(FormulaFit):
    """The result of `simstudy.fit` for a formula with a covariance structure."""

    title = "Mixed model for repeated measures"
    intervals: Mapping[str, tuple[str, ...]] = {
        "response": ("sampling", *LINEARISED, *AT_FIXED_THETA),
        "mean": ("fixed_theta", "sampling", *LINEARISED),
    }

    def __init__(self, design: Design, method: str) -> None:
        self._units, self._unit_distance = Standardized.of(design), typical_distance(design)
        self._subjects = self._arrange(design).subjects
        require_identified(design, self._subjects.patterns)
        fit, covariances = _compiled_estimate(self._subjects, method == "reml")
        # A visit with no response leaves its own variance open, and that is no boundary.
        unknown = visits_of_unknown_variance(design)
        n_open = unknown.sum() * len(covariances)
        if fit.status == Status.BOUNDARY and (~fit.theta_root.any(0)).sum() == n_open:
            fit = fit._replace(status=np.full_like(fit.status, Status.OK))
        covariances = covariances * self._units.scale**2 * self._units.mean_weight
        self._fit = fit
        self._covariances = np.where(unknown[:, None] | unknown, np.nan, covariances)
        super().__init__(
            design,
            **self._units.estimates(fit, design, method),
            n_parameters=len(fit.theta) - n_open + len(design.names) * (method == "ml"),
            message=first_reason(likelihood.reasons(fit)),
        )

    def _arrange(self, design: Design) -> Arranged:
        return arrange(design, self._units, self._unit_distance)

    @property
    def bic(self) -> float:
        """As in SAS and mmrm, the sample size is the number of subjects."""
        return float(self.n_parameters * np.log(sum(self.groups.values())) - 2 * self.loglik)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance between visits, or the `variance` and `range` of sp_exp.

        With a covariance by group, the group is the first level of the index.
        """
        term, matrices = repeated(self.design), self._covariances
        if term.visit is None:
            ranges = self._unit_distance * np.exp(self._fit.theta[1::2])
            index = pd.Index(term.group.levels, name=term.group.name) if term.group else None
            return pd.DataFrame({"variance": matrices[:, 0, 0], "range": ranges}, index=index)
        visits = pd.Index(term.visit.levels, name=term.visit.name)
        frames = [pd.DataFrame(matrix, index=visits, columns=visits) for matrix in matrices]
        if term.group is None:
            return frames[0]
        return pd.concat(frames, keys=term.group.levels, names=[term.group.name])

    @property
    def variance_components(self) -> pd.DataFrame:
        term, rows = repeated(self.design), []
        labels = [f" ({label})" for label in term.group.levels] if term.group else [""]
        visits = term.visit.levels if term.visit else ["sp_exp"]
        for label, matrix in zip(labels, self._covariances, strict=True):
            rows += components(term.subject.name + label, visits, matrix)
        return pd.DataFrame(rows)

    def _notes(self) -> list[str]:
        if repeated(self.design).visit is not None:
            return []
        ranges = ", ".join(f"{value:.4g}" for value in self.covariance["range"])
        return [f"Correlation: exp(-distance / range), with range {ranges}"]

    @cached_property
    def df(self) -> pd.Series:
        """Satterthwaite's degrees of freedom for each coefficient."""
        # A coefficient is the mean of an unobserved subject whose row of X picks it out.
        patterns, picks = self._subjects.patterns, self._units.whitener
        rows = np.zeros((len(picks), patterns.observed.shape[1], len(picks) + 1))
        rows[:, 0, :-1] = picks
        unobserved = jax.tree.map(np.zeros_like, patterns)
        new = Subjects._make([rows, np.zeros(len(picks), int), unobserved])
        answer = _compiled_interval(
            self._subjects, self._fit, new, 0.95, False, 0, method="satterthwaite", draws=0
        )
        return pd.Series(answer.diagnostics["df"][:, 0], index=self.coef.index, name="df")

    def _predict(  # type: ignore[override]
        self, new: Design, *, target: str, method: str, level: float, seed: int, draws: int = 1000
    ) -> Mapping[str, Any]:
        raise_problems(_whole_number("draws", draws, 2))
        arranged = self._arrange(new)
        answer = _compiled_interval(
            self._subjects,
            self._fit,
            arranged.subjects,
            float(level),
            target == "response",
            seed % 2**63,
            method=method,
            draws=int(draws) if method == "sampling" else 0,
        )
        by_row = jax.tree.map(arranged.by_row, answer._replace(status=None))
        columns = self._units.columns(new, by_row)
        for name in ("estimate", "lower", "upper"):
            columns[name] = np.where(np.isnan(new.y), columns[name], new.y)
        return columns

    def simulate(
        self,
        new: Any = None,
        draws: int = 1,
        *,
        method: str = "conditional",
        seed: int = 1,
        history: bool | None = None,
    ) -> pd.DataFrame:
        """Draw the missing responses jointly, given each subject's observed ones, which stay.

        new: rows as for `predict`; by default the fitted data. The result has their index, and a
            column for each draw.
        method: "conditional" holds the parameters at their estimates; "marginal" draws them anew.
        history: as for `predict`.
        """
        raise_problems([*_whole_number("draws", draws, 1), *_whole_number("seed", seed, 0)])
        if method not in _SIMULATIONS:
            raise SimstudyError(unknown("simulation", method, _SIMULATIONS))
        asked = self.design.for_new(self.data if new is None else new)
        new_rows.warn_of_surprises(asked)
        asked = new_rows.with_sizes(asked, "response", None, None)
        rows = asked if new is None else new_rows.with_history(asked, self.design, history)
        arranged = self._arrange(rows)
        drawn = _compiled_simulate(
            self._subjects,
            self._fit,
            arranged.subjects,
            seed % 2**63,
            draws=int(draws),
            marginal=method == "marginal",
        )
        responses = self._units.origin(rows) + self._units.unit(rows) * arranged.by_row(drawn)
        table = np.full((len(rows.data), draws), np.nan)
        table[asked.rows] = np.where(np.isnan(rows.y), responses, rows.y).T[: len(asked.rows)]
        return pd.DataFrame(table, index=rows.data.index).rename_axis(columns="draw")


def _whole_number(name: str, value: Any, least: int) -> list[str]:
    valid = isinstance(value, Integral) and int(value) >= least
    return [] if valid else [f"{name} must be a whole number of {least} or more, not {value!r}."]


def fit(design: Design, method: str) -> RepeatedMeasuresFit:
    return RepeatedMeasuresFit(design, method)
