"""Generalised linear mixed models with a random intercept, on a user's data."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from simstudy.data.design import Design
from simstudy.errors import raise_problems
from simstudy.fitting.base import FormulaFit
from simstudy.fitting.glmm_arrays import Arrays
from simstudy.fitting.glmm_intervals import interval
from simstudy.fitting.standardize import components, first_reason
from simstudy.methods.glmm import METHODS
from simstudy.methods.glmm.data import Quantity
from simstudy.methods.one_data_set import OneDataSet, option_problems
from simstudy.models.glmm.random_intercept.model import row_targets


class GeneralizedFit(FormulaFit):
    """The result of `simstudy.fit` for counts and binary responses.

    kappa: the negative binomial's; its variance is mu + mu^2 / kappa. None in the other families.
    """

    title = "Generalised linear mixed model"
    intervals = METHODS.by_target

    def __init__(self, design: Design, method: str) -> None:
        self._arrays = arrays = Arrays(design)
        model, white = arrays.design.model, arrays.whitener
        self._known_clusters = arrays.clusters(np.arange(design.random[0].group.n_known))
        self._fits: dict[str, Any] = {}
        fitted = self._of_effects().shared(f"{method}_fit")
        self._fits[f"{method}_fit"] = fitted
        self._fit = fit = jax.tree.map(lambda part: part[0], fitted)
        p, dispersion = model.p, float(fit.theta.dispersion)
        self._sigma, self.kappa = float(np.sqrt(fit.theta.variance)), None
        if model.family.dispersed:
            self.kappa = 1 / dispersion if dispersion else np.inf
        super().__init__(
            design,
            method=method,
            coef=white @ fit.theta.beta,
            cov=white @ fit.covariance[:p, :p] @ white.T,
            loglik=np.nan if method == "pl" else fit.kernel + arrays.log_constant,
            n_parameters=model.n_parameters,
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

    def _of_effects(self) -> OneDataSet:
        """With the clusters' effects as the targets."""
        clusters = self._known_clusters
        targets = row_targets(np.zeros((len(clusters), self._arrays.design.model.p)), clusters)
        return OneDataSet(METHODS, self._arrays.data(targets), {}, known=self._fits)

    @cached_property
    def _effects(self) -> pd.DataFrame:
        effect, modes = (
            self.design.random[0],
            self._of_effects().shared(f"{self.method}_prediction"),
        )
        estimate, m1, m2 = (part[0] for part in modes)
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

    def _predict(
        self, new: Design, *, target: Any, method: str, level: float, seed: int, **options: Any
    ) -> Mapping[str, Any]:
        raise_problems(option_problems(METHODS, options))
        rows = Quantity(slice(0, len(new.y)), target, new.trials)
        data = self._arrays.data(self._arrays.targets(new), rows=rows)
        found = interval(data, method, options | {"level": float(level)}, seed, self._fits)
        columns = {name: getattr(found, name) for name in ("estimate", "lower", "upper", "se")}
        columns |= found.diagnostics or {}
        return {
            name: np.broadcast_to(part[0], len(new.y))
            for name, part in columns.items()
            if part is not None
        }


def fit(design: Design, method: str) -> GeneralizedFit:
    return GeneralizedFit(design, method)
