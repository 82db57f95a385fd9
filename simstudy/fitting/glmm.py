"""Generalised linear mixed models with a random intercept, on a user's data."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import expit

from simstudy.data.design import Design
from simstudy.fitting import glmm_intervals
from simstudy.fitting.base import FormulaFit
from simstudy.fitting.glmm_arrays import Arrays
from simstudy.fitting.glmm_intervals import Intervals, Limits
from simstudy.fitting.standardize import components, first_reason, pad, padded_size
from simstudy.models.glmm.random_intercept import hpd as glmm_hpd
from simstudy.models.glmm.random_intercept.model import row_targets
from simstudy.models.glmm.random_intercept.predictors import DEFAULT_BOOTSTRAP
from simstudy.models.glmm.random_intercept.totals import count_limits
from simstudy.numerics.compile.kernel import compiled

_count_limits = compiled(count_limits, "family", once=True)
_FEW_ROWS, _ROWS_A_CALL = 64, 4  # a few rows go in small calls, which waste little on padding


class GeneralizedFit(FormulaFit):
    """The result of `simstudy.fit` for counts and binary responses.

    kappa: the negative binomial's; its variance is mu + mu^2 / kappa. None in the other families.
    """

    title = "Generalised linear mixed model"
    intervals: Mapping[str, tuple[str, ...]] = dict.fromkeys(
        ("mean", "link", "response"), glmm_intervals.METHODS
    )

    def __init__(self, design: Design, method: str) -> None:
        self._arrays = arrays = Arrays(design)
        self._intervals = Intervals(arrays.model, arrays.counts)
        self._fit = fit = jax.tree.map(lambda part: part[0], self._intervals.fit(method))
        p, white = arrays.model.p, arrays.whitener
        self._sigma, dispersion = float(np.sqrt(fit.theta.variance)), float(fit.theta.dispersion)
        self.kappa = None
        if arrays.model.family.dispersed:
            self.kappa = 1 / dispersion if dispersion else np.inf
        super().__init__(
            design,
            method=method,
            coef=white @ fit.theta.beta,
            cov=white @ fit.covariance[:p, :p] @ white.T,
            loglik=np.nan if method == "pl" else fit.kernel + arrays.log_constant,
            n_parameters=arrays.model.n_parameters,
            status=fit.status,
            message=first_reason(fit.reasons),
        )

    @property
    def variance_components(self) -> pd.DataFrame:
        effect = self.design.random[0]
        variance = np.array([[self._sigma**2]])
        return pd.DataFrame(components(effect.group.name, effect.names, variance))

    def _notes(self) -> list[str]:
        if self.kappa is None:
            return []
        return [f"Dispersion: kappa = {self.kappa:.4g}; the variance is mu + mu^2 / kappa"]

    @cached_property
    def _effects(self) -> pd.DataFrame:
        effect, arrays = self.design.random[0], self._arrays
        clusters = arrays.clusters(np.arange(effect.group.n_known))
        targets = row_targets(np.zeros((len(clusters), arrays.model.p)), clusters)
        modes = self._intervals.prediction(self.method, jax.tree.map(pad, targets))
        estimate, m1, m2 = (part[0, : len(clusters)] for part in modes)
        return pd.DataFrame(
            {
                "group": effect.group.name,
                "level": effect.group.levels,
                "term": effect.names[0],
                "estimate": estimate + 0.0,  # never -0.0
                "se": np.sqrt(m1 + m2),
            }
        )

    @property
    def random_effects(self) -> pd.DataFrame:
        """The conditional modes. Their `se` is of the prediction error, and counts estimation."""
        return self._effects.copy()

    def _predict(  # type: ignore[override]
        self,
        new: Design,
        *,
        target: str,
        method: str,
        level: float,
        seed: int,
        bootstrap: int = DEFAULT_BOOTSTRAP,
        monte_carlo: int | None = None,
        hpd_draws: int = glmm_hpd.DRAWS,
        hpd_shape: float = glmm_hpd.SHAPE,
        hpd_scale: float = glmm_hpd.SCALE,
    ) -> Mapping[str, Any]:
        family, count = self._arrays.model.family, len(new.y)
        options = glmm_intervals.Options(
            float(level), seed, bootstrap, monte_carlo, hpd_draws, hpd_shape, hpd_scale
        )
        rows = np.minimum(np.arange(padded_size(count)), count - 1)
        targets = jax.tree.map(lambda part: part[rows], self._arrays.targets(new))
        w = self._intervals.limits(method, targets, options, for_mean=target == "mean")
        columns = {"estimate": w.estimate, "lower": w.lower, "upper": w.upper, "se": w.se}
        if target != "link":
            with np.errstate(over="ignore"):
                mean = expit if family.bounded else np.exp
                columns = {name: mean(columns[name]) for name in ("estimate", "lower", "upper")}
        if target == "mean":
            columns["se"] = w.se * family.variance(columns["estimate"], 0.0)  # the delta method
        if target == "response":
            trials = new.trials[rows]
            columns["estimate"] *= trials
            columns["lower"], columns["upper"] = self._limits_of_counts(w, trials, count, level)
        columns |= w.diagnostics
        return {name: np.broadcast_to(part, rows.shape)[:count] for name, part in columns.items()}

    def _limits_of_counts(
        self, w: Limits, trials: np.ndarray, count: int, level: float
    ) -> np.ndarray:
        """Only the first `count` rows are real."""
        family, limits = self._arrays.model.family, np.zeros((2, len(trials)))
        size = _ROWS_A_CALL if count <= _FEW_ROWS else len(trials)
        for start in range(0, count, size):
            rows = slice(start, start + size)
            given = (w.lower[rows], w.upper[rows], trials[rows], float(w.dispersion), float(level))
            limits[:, rows] = _count_limits(family, *given)
        return limits


def fit(design: Design, method: str) -> GeneralizedFit:
    return GeneralizedFit(design, method)
