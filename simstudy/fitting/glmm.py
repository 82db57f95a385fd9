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
from simstudy.fitting.batched.analysis import offered
from simstudy.fitting.batched.generalized import as_model
from simstudy.fitting.batched.one import predict_by
from simstudy.fitting.glmm_arrays import Arrays
from simstudy.fitting.glmm_intervals import interval
from simstudy.fitting.inference import Refittable
from simstudy.fitting.standardize import components, first_reason
from simstudy.methods.block_steps import BlockSteps, option_problems
from simstudy.methods.glmm import METHODS
from simstudy.methods.quantity import Quantity
from simstudy.models.glmm.model import Parameters, linear_predictor, simulate
from simstudy.models.glmm.random_intercept.block import InterceptBlock, InterceptFit
from simstudy.models.glmm.random_intercept.model import row_targets


class GeneralizedFit(FormulaFit):
    """The result of `simstudy.fit` for counts and binary responses.

    kappa: the negative binomial's; its variance is mu + mu^2 / kappa. None in the other families.
    """

    title = "Generalised linear mixed model"
    intervals = offered("glmm").by_target
    tests = ("wald", "between_within", "profile", "parametric_bootstrap", "recommended")
    kappa: float | None = None

    def __init__(self, design: Design, method: str) -> None:
        self._arrays = arrays = Arrays(design)
        model, white = arrays.design.model, arrays.whitener
        self._known_clusters = arrays.clusters(np.arange(design.random[0].group.n_known))
        self._fits: dict[str, Any] = {}
        fitted = self._of_effects().shared(f"{method}_fit")
        self._fits[f"{method}_fit"] = fitted
        self._fit = fit = jax.tree.map(lambda part: part[0], fitted)
        p, self._sigma = model.p, float(np.sqrt(fit.theta.variance))
        constant = design.distribution.log_constant(design.y, design.trials).sum()
        super().__init__(
            design,
            method=method,
            coef=white @ fit.theta.beta,
            cov=white @ fit.covariance[:p, :p] @ white.T,
            loglik=np.nan if method == "pl" else fit.kernel + constant,
            n_parameters=model.n_parameters,
            status=fit.status,
            message=first_reason(fit.reasons),
        )
        self._set_dispersion(fit.theta.dispersion)

    @property
    def variance_components(self) -> pd.DataFrame:
        effect = self.design.random[0]
        variance = np.array([[self._sigma**2]])
        return pd.DataFrame(components(effect.group.name, effect.names, variance))

    def _term_roots(self) -> list[np.ndarray]:
        return [np.array([[self._sigma]])]

    def _refittable(self) -> Refittable:
        arrays, fitted = self._arrays, self._fits[f"{self.method}_fit"]
        block, origin = (
            InterceptBlock(arrays.y, arrays.design, self.method),
            0 * self.coef.to_numpy(),
        )
        return Refittable(block, InterceptFit(fitted), arrays.whitener, origin)

    def _fitted(self) -> np.ndarray:
        effects = self._effects["estimate"].to_numpy()[None, :, None]
        eta = linear_predictor(as_model(self.design), self.coef.to_numpy(), [effects])
        return self.design.distribution.mean(eta[0])

    def _draw(self, keys: np.ndarray) -> np.ndarray:
        at = Parameters(self.coef.to_numpy(), tuple(self._term_roots()), self._dispersion)
        return simulate(keys, as_model(self.design), at).y

    def _of_effects(self) -> BlockSteps:
        """With the clusters' effects as the targets."""
        clusters = self._known_clusters
        targets = row_targets(np.zeros((len(clusters), self._arrays.design.model.p)), clusters)
        return BlockSteps(METHODS, self._arrays.data(targets, {}), {}, known=self._fits)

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
        if method not in METHODS.steps:
            return predict_by(self, new, target, method, seed, options | {"level": level})
        raise_problems(option_problems(METHODS, options))
        rows = Quantity(slice(0, len(new.y)), target, new.trials)
        data = self._arrays.data(self._arrays.targets(new), {"rows": rows})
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
