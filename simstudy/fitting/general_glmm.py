"""Generalised linear mixed models with any random terms, on a user's data."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from simstudy.data.design import Design
from simstudy.errors import SimstudyError
from simstudy.families import zero_inflation
from simstudy.fitting.base import FormulaFit
from simstudy.fitting.batched.analysis import offered
from simstudy.fitting.batched.generalized import as_model
from simstudy.fitting.batched.one import predict_by
from simstudy.fitting.fit import fitters_of
from simstudy.fitting.inference import Refittable
from simstudy.fitting.printing import aligned, figures
from simstudy.fitting.standardize import components, first_reason
from simstudy.models.glmm import model as glmm
from simstudy.models.glmm.block import GlmmBlock
from simstudy.models.glmm.prediction import predict
from simstudy.models.structure import Term, parents


class GeneralMixedFit(FormulaFit):
    """The result of `simstudy.fit` for any family but the Gaussian, with any random terms.

    A family's dispersion is an attribute under its own name, such as `kappa`.
    zero_coef, zero_se: for the log odds of an extra zero; None without `zero_inflation`.
    """

    title = "Generalised linear mixed model"
    tests = ("wald", "between_within", "profile", "parametric_bootstrap", "recommended")
    kappa: float | None = None

    def __init__(self, design: Design, method: str) -> None:
        _refuse_the_impossible(design)
        self._model, family = as_model(design), design.distribution
        self._block = GlmmBlock.of(self._model, design.y[None], method)
        self._fit = fit = self._block.fit()
        super().__init__(
            design,
            method=method,
            coef=fit.coef[0],
            cov=fit.coef_cov[0],
            loglik=fit.loglik[0],
            n_parameters=fit.point.shape[1],
            status=fit.status[0],
            message=first_reason(fit.reasons()),
        )
        self.intervals = offered("general_glmm", fitters_of(design)).by_target
        if not design.random:
            self.title = "Generalised linear model"
        self._set_dispersion(fit.parameters.dispersion[0] if family.dispersed else 0.0)
        if names := list(design.zero_names):
            errors = np.sqrt(np.diag(fit.covariance[0]))[-len(names) :]
            self.zero_coef = pd.Series(fit.parameters.zero_coef[0], index=names, name="estimate")
            self.zero_se = pd.Series(errors, index=names, name="se")

    def _term_roots(self) -> list[np.ndarray]:
        return [root[0] for root in self._fit.parameters.roots]

    @property
    def variance_components(self) -> pd.DataFrame:
        rows = []
        for effect, root in zip(self.design.random, self._term_roots(), strict=True):
            rows += components(effect.group.name, effect.names, root @ root.T)
        return pd.DataFrame(rows, columns=["group", "term", "sd", "corr"])

    def _notes(self) -> list[str]:
        if self.zero_coef is None or self.zero_se is None:
            return super()._notes()
        rows = zip(
            self.zero_coef.index, figures(self.zero_coef), figures(self.zero_se), strict=True
        )
        table = aligned([["", "Estimate", "Std. Error"], *rows])
        return [*super()._notes(), "Zero inflation, as log odds:", *table]

    @cached_property
    def _effects(self) -> pd.DataFrame:
        """Each effect is the prediction for a row that holds nothing but a 1 in its column."""
        tables, effects = [], self.design.random
        for effect in effects:
            level, column = np.indices((effect.group.n_known, len(effect.names))).reshape(2, -1)
            terms = [
                Term(
                    np.eye(len(other.names))[column * (other is effect)] * (other is effect),
                    parents(effect, other)[level],
                    other.group.n_known,
                )
                for other in effects
            ]
            x = np.zeros((len(level), len(self.coef)))
            rows = replace(self._model, x=x, terms=tuple(terms), offset=0.0, zero_x=None)
            found = predict(self._model, self._block.y, self._fit, rows)
            columns = {
                "group": effect.group.name,
                "level": np.array(effect.group.levels, object)[level],
                "term": np.array(effect.names, object)[column],
                "estimate": found.eta[0] + 0.0,  # never -0.0
                "se": np.sqrt(np.maximum(found.mse[0], 0)),
            }
            tables.append(pd.DataFrame(columns))
        return pd.concat(tables, ignore_index=True) if tables else super().random_effects

    @property
    def random_effects(self) -> pd.DataFrame:
        """The conditional modes. Their `se` is of the prediction error, and counts estimation."""
        return self._effects.copy()

    def _refittable(self) -> Refittable:
        return Refittable(self._block, self._fit, np.eye(len(self.coef)), np.zeros(len(self.coef)))

    def _fitted(self) -> np.ndarray:
        model, at = self._model, self._fit.parameters
        eta = glmm.linear_predictor(model, at.coef, self._fit.modes)
        return zero_inflation.mean(model.family, eta, glmm.zero_predictor(model, at))[0]

    def _draw(self, keys: np.ndarray) -> np.ndarray:
        return glmm.simulate(keys, self._model, self._fit.parameters).y

    def _predict(
        self, new: Design, *, target: str, method: str, level: float, seed: int, **options: Any
    ) -> Mapping[str, Any]:
        fitter = "quadrature" if self.method == "quadrature" else "laplace"
        known = {f"{fitter}_fit": self._fit}
        return predict_by(self, new, target, method, seed, options | {"level": level}, known)


def _refuse_the_impossible(design: Design) -> None:
    binary = design.distribution.bounded and design.trials.max() <= 1
    for name, group in design.groups.items():
        if binary and np.bincount(group.codes, design.trials).max() <= 1:
            raise SimstudyError(
                f"Each level of '{name}' has one 0/1 response, so the variance between them "
                "cannot be estimated."
            )
    if binary and design.distribution.dispersed:
        raise SimstudyError(
            f"With one trial a row, the {design.family} family is the binomial: use that, or give "
            "the response as cbind(successes, failures)."
        )


def fit(design: Design, method: str) -> GeneralMixedFit:
    return GeneralMixedFit(design, method)
