"""The generalised linear model with no random term."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from simstudy.data.design import Design
from simstudy.models.arrays import Parameters
from simstudy.models.generalized.fit import GeneralFit
from simstudy.models.generalized.model import GeneralizedModel
from simstudy.models.interface import Estimates, Prediction


class PlainModel(GeneralizedModel):
    """As in R's glm, an exponential family's standard errors are from the expected information."""

    name = "glm"
    revision = 2

    def _fit(self, fitter: str) -> Estimates[GeneralFit]:
        estimates = super()._fit(fitter)
        if not self.family.exponential:
            return estimates
        return replace(estimates, coef_cov=self._expected_covariance(self.parameters(estimates)))

    def _expected_covariance(self, parameters: Parameters) -> NDArray:
        design, at = self.design, self.predictors(parameters)
        variance, slope = self.variance(at), design.trials * self.family.mean_slope(at)
        weights = np.divide(slope**2, variance, np.zeros(slope.shape), where=variance > 0)
        root = np.sqrt(np.nan_to_num(self.arrays.weights * weights, posinf=0))
        # The triangle of a QR keeps the digits of a badly scaled X.
        triangle = np.linalg.qr(root[..., None] * design.X, mode="r")
        singular = (np.einsum("sii->si", triangle) == 0).any(1)[:, None, None]
        inverse = np.linalg.inv(np.where(singular, np.eye(len(design.names)), triangle))
        return np.where(singular, np.nan, inverse @ inverse.mT)

    def predict(self, estimates: Estimates[GeneralFit], rows: Design) -> Prediction:
        if not self.family.exponential:
            return super().predict(estimates, rows)
        at = self.on(rows).predictors(self.parameters(estimates))
        mse = np.maximum((rows.X @ estimates.coef_cov * rows.X).sum(-1), 0)
        return Prediction(at, mse, mse)
