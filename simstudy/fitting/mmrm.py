"""Mixed models for repeated measures on a user's data."""

from collections.abc import Mapping
from functools import cached_property
from numbers import Real
from typing import Any

import jax
import numpy as np
import pandas as pd

from simstudy.data.design import Design
from simstudy.errors import SimstudyError, raise_problems, unknown
from simstudy.fitting import new_rows
from simstudy.fitting.base import FormulaFit, whole_number
from simstudy.fitting.inference import Refittable
from simstudy.fitting.mmrm_arrays import (
    Arranged,
    arrange,
    repeated,
    require_identified,
    typical_distance,
    visits_of_unknown_variance,
)
from simstudy.fitting.standardize import Standardized, components, first_reason, pad
from simstudy.methods.block_steps import BlockSteps
from simstudy.methods.mmrm import METHODS, Data, Target
from simstudy.models.mmrm import likelihood, prediction
from simstudy.models.mmrm.block import MmrmBlock
from simstudy.models.mmrm.likelihood import MmrmEstimates, Patterns, Subjects
from simstudy.models.mmrm.simulate import simulate
from simstudy.numerics.bulk_random import as_keys
from simstudy.numerics.compile.data_sets import as_block, selected
from simstudy.numerics.compile.kernel import compiled
from simstudy.study import Status

_SIMULATIONS = ("conditional", "marginal")


def _by_group(patterns: Patterns, theta: np.ndarray) -> np.ndarray:
    """Each group's covariance: at distances 0 and 1 for a spatial structure."""
    groups: Any = np.arange(patterns.n_groups)
    pair: Any = None if patterns.distance is None else np.tile(1 - np.eye(2), (len(groups), 1, 1))
    shown = Patterns(patterns.observed[:1], groups, pair, patterns.structure, patterns.n_groups)
    return compiled(Patterns.covariance, once=True)(shown, theta)


def _key(seed: int) -> np.ndarray:
    """The words of `jax.random.key(seed)`."""
    return np.array(divmod(seed % 2**63, 2**32), np.uint32)


def _impute(
    subjects: Subjects, fit: MmrmEstimates, new: Subjects, key: Any, draws: int, marginal: bool
) -> jax.Array:
    return prediction.simulate(as_keys(key), subjects, fit, new, draws, marginal)


_compiled_impute = compiled(_impute, "draws", "marginal", once=True)


class RepeatedMeasuresFit(FormulaFit):
    """The result of `simstudy.fit` for a formula with a covariance structure."""

    title = "Mixed model for repeated measures"
    intervals = METHODS.by_target
    tests = METHODS.tests

    def __init__(self, design: Design, method: str) -> None:
        self._units, self._unit_distance = Standardized.of(design), typical_distance(design)
        self._subjects = self._arrange(design).subjects
        require_identified(design, self._subjects.patterns)
        self._block = MmrmBlock.of(as_block(self._subjects))
        fit = selected(self._block.fit(method == "reml"), 0)
        covariances = self._covariances_at(fit.theta)
        # A visit with no response leaves its own variance open, and that is no boundary.
        unknown = visits_of_unknown_variance(design)
        n_open = unknown.sum() * len(covariances)
        if fit.status == Status.BOUNDARY and (~fit.theta_root.any(0)).sum() == n_open:
            fit = fit._replace(status=np.full_like(fit.status, Status.OK))
        self._fit = fit
        self._covariances = np.where(unknown[:, None] | unknown, np.nan, covariances)
        super().__init__(
            design,
            **self._units.estimates(fit, design, method),
            n_parameters=len(fit.theta) - n_open + len(design.names) * (method == "ml"),
            message=first_reason(likelihood.reasons(fit)),
        )

    def _covariances_at(self, theta: np.ndarray) -> np.ndarray:
        unit = self._units.scale**2 * self._units.mean_weight
        return unit * _by_group(self._subjects.patterns, theta)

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
        return self.confint("satterthwaite")["df"]

    def _refittable(self) -> Refittable:
        units = self._units
        return Refittable(self._block, as_block(self._fit), units.scale * units.whitener, units.ols)

    def _fitted(self) -> np.ndarray:
        return self.design.offset + self.design.X @ self.coef.to_numpy()

    def _draw(self, keys: np.ndarray) -> np.ndarray:
        covariance = self._block.covariance(self._fit.theta[None])
        y = simulate(keys, as_block(self._subjects), self._fit.coef, covariance)
        by_row = self._arrange(self.design).by_row(y)
        return self._units.origin(self.design) + self._units.unit(self.design) * by_row

    def _predict(  # type: ignore[override]
        self, new: Design, *, target: str, method: str, level: float, seed: int, draws: int = 1000
    ) -> Mapping[str, Any]:
        raise_problems(whole_number("draws", draws, 2))
        arranged = self._arrange(new)
        targets = {"rows": Target._make([arranged.subject, arranged.slot])}
        data = Data(self._subjects, arranged.subjects, targets, ("rows",) * (target == "mean"))
        known = {"block": self._block, "fit": as_block(self._fit), "key": _key(seed)[None]}
        settings = {"level": level, "draws": draws, "reml": self.method == "reml"}
        steps = BlockSteps(METHODS, as_block(data), settings, known=known)
        answer = selected(steps.answer(method)["rows"], 0)
        if self.status != "error" and np.any((answer.status == Status.ERROR) & np.isnan(new.y)):
            causes = {text: np.any(applies) for text, applies in answer.reasons.items()}
            raise SimstudyError(f"No interval. {first_reason(causes)}")
        columns = self._units.columns(new, answer)
        for name in ("estimate", "lower", "upper"):
            columns[name] = np.where(np.isnan(new.y), columns[name], new.y)
        return columns

    def simulate(  # type: ignore[override]
        self,
        new: Any = None,
        draws: int = 1,
        *,
        method: str = "conditional",
        seed: int = 1,
        history: bool | None = None,
    ) -> pd.DataFrame:
        """With a number first, that many new sets of all the responses used, as for any fit.

        Otherwise draw the missing responses jointly, given their subjects' observed ones.

        new: rows as for `predict`; by default the fitted data. The result has their index, and a
            column for each draw.
        method: "conditional" holds the parameters at their estimates; "marginal" draws them anew.
        history: as for `predict`.
        """
        if isinstance(new, Real):
            if (draws, method, history) != (1, "conditional", None):
                raise SimstudyError("With a number first, simulate takes only a seed.")
            return super().simulate(new, seed=seed)  # type: ignore[arg-type]
        raise_problems([*whole_number("draws", draws, 1), *whole_number("seed", seed, 0)])
        if method not in _SIMULATIONS:
            raise SimstudyError(unknown("simulation", method, _SIMULATIONS))
        asked = self.design.for_new(self.data if new is None else new)
        new_rows.warn_of_surprises(asked)
        asked = new_rows.with_sizes(asked, "response", None, None)
        rows = asked if new is None else new_rows.with_history(asked, self.design, history)
        arranged = self._arrange(rows)
        given = arranged.subjects
        drawn = _compiled_impute(
            selected(self._block.subjects, 0),
            self._fit,
            given._replace(
                rows=pad(np.asarray(given.rows)), pattern=pad(np.asarray(given.pattern))
            ),
            _key(seed),
            draws=int(draws),
            marginal=method == "marginal",
        )
        responses = self._units.origin(rows) + self._units.unit(rows) * arranged.by_row(drawn)
        table = np.full((len(rows.data), draws), np.nan)
        table[asked.rows] = np.where(np.isnan(rows.y), responses, rows.y).T[: len(asked.rows)]
        return pd.DataFrame(table, index=rows.data.index).rename_axis(columns="draw")


def fit(design: Design, method: str) -> RepeatedMeasuresFit:
    return RepeatedMeasuresFit(design, method)
