"""Linear models with no random term, by least squares."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from simstudy.data.design import Design
from simstudy.fitting.base import FormulaFit
from simstudy.fitting.standardize import Standardized, components
from simstudy.numerics import threefry
from simstudy.study import Interval, Status


class _Estimates(NamedTuple):
    coef: np.ndarray
    coef_cov: np.ndarray
    loglik: float
    status: Status = Status.OK


class LinearFit(FormulaFit):
    """The result of `simstudy.fit` for a Gaussian response with no random term, as R's lm.

    The method decides only which log-likelihood is reported. `df` is the residual's.
    """

    title = "Linear model"
    fitted_by = "least squares"
    intervals: Mapping[str, tuple[str, ...]] = dict.fromkeys(
        ("response", "mean", "link"), ("normal",)
    )
    tests = ("satterthwaite", "kenward_roger", "between_within", "wald")  # the first three agree

    def __init__(self, design: Design, method: str) -> None:
        # In standard units the coefficients are 0, X'X is n I and the sum of squares is n.
        self._units, (n, p) = Standardized.of(design), design.X.shape
        self._df, self._variance = n - p, n / (n - p)
        divisor = n - p if method == "reml" else n
        deviance = divisor * (np.log(2 * np.pi * n / divisor) + 1) + (n - divisor) * np.log(n)
        found = _Estimates(np.zeros(p), np.eye(p) / self._df, -deviance / 2)
        super().__init__(design, **self._units.estimates(found, design, method), n_parameters=p + 1)
        self._dispersion = self._variance * self._units.scale**2 * self._units.mean_weight
        self.df = pd.Series(float(self._df), index=self.coef.index, name="df")

    @property
    def variance_components(self) -> pd.DataFrame:
        return pd.DataFrame(components("Residual", [""], np.array([[self._dispersion]])))

    def _fitted(self) -> np.ndarray:
        return self._units.origin(self.design)

    def _draw(self, keys: np.ndarray) -> np.ndarray:
        sd = np.sqrt(self._variance) * self._units.unit(self.design)
        return self._fitted() + sd * threefry.normal(keys, self.design.y.shape)

    def _notes(self) -> list[str]:
        sigma = self.variance_components["sd"].iloc[0]
        return [f"Residual standard error: {sigma:.4g} on {self._df} degrees of freedom"]

    def _predict(  # type: ignore[override]
        self, new: Design, *, target: str, method: str, level: float, seed: int
    ) -> Mapping[str, Any]:
        new = new if target == "response" else replace(new, weights=None)
        variance = (self._units.x(new) ** 2).sum(1) / self._df
        se = np.sqrt(variance + self._variance * (target == "response"))
        half = stdtrit(self._df, (1 + level) / 2) * se
        columns = self._units.columns(new, Interval(np.zeros(len(se)), -half, half, se=se))
        return columns | {"df": np.full(len(se), float(self._df))}


def fit(design: Design, method: str) -> LinearFit:
    return LinearFit(design, method)
