"""The linear model with no random term, by least squares."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simstudy.data.design import Design
from simstudy.models.arrays import Held, Parameters
from simstudy.models.gaussian.core import Slopes
from simstudy.models.gaussian.model import GaussianModel
from simstudy.models.interface import Estimates, Forecast, Prediction
from simstudy.study import Status


class LeastSquaresFit(NamedTuple):
    coef: NDArray
    coef_cov: NDArray
    variance: NDArray  # unbiased, whichever likelihood is reported
    loglik: NDArray
    status: NDArray


class _LeastSquares(NamedTuple):
    """In standard units X'X is n I, the coefficients are 0, and the sum of squares is n."""

    n: NDArray
    p: int

    @property
    def df(self) -> NDArray:
        return self.n - float(self.p)

    def fit(
        self, reml: bool, near: LeastSquaresFit | None = None, held: Held | None = None
    ) -> LeastSquaresFit:
        n, coef, free = self.n, np.zeros((len(self.n), self.p)), np.eye(self.p)
        if held is not None:
            length = np.linalg.norm(held.contrast, axis=1, keepdims=True)
            length = np.where(length > 0, length, np.inf)
            direction = held.contrast / length
            coef = direction * held.value[:, None] / length
            free = free - direction[:, None] * direction[..., None]
        squares, divisor = n * (1 + (coef**2).sum(1)), self.df if reml else n
        deviance = divisor * (np.log(2 * np.pi * squares / divisor) + 1) + (n - divisor) * np.log(n)
        variance = squares / self.df
        coef_cov = free * (variance / n)[:, None, None]
        return LeastSquaresFit(coef, coef_cov, variance, -deviance / 2, np.full(len(n), Status.OK))

    def reasons(self, fit: LeastSquaresFit) -> dict[str, NDArray]:
        return {}

    def slopes(self, fit: LeastSquaresFit) -> Slopes:
        of_covariance = np.sqrt(2 / self.df)[:, None, None] * fit.coef_cov
        return Slopes(0 * fit.coef[:, None], of_covariance[:, None])

    def kenward_roger(self, fit: LeastSquaresFit) -> tuple[NDArray, NDArray]:
        return fit.coef_cov, np.asarray(self.slopes(fit).coef_cov)


class LinearModel(GaussianModel[LeastSquaresFit]):
    """As R's lm. The fitter decides only which log-likelihood is reported."""

    name = "lm"
    title = "Linear model"

    @cached_property
    def block(self) -> _LeastSquares:
        return _LeastSquares(self.units.count, len(self.design.names))

    @property
    def fitters(self) -> tuple[str, ...]:
        return "ml", "reml"

    @property
    def linear_in_variances(self) -> bool:
        return True

    def parameters(self, estimates: Estimates[LeastSquaresFit]) -> Parameters:
        return Parameters(estimates.coef, (), self.units.scale**2 * estimates.kernel.variance)

    def _deviance(self, parameters: Parameters, reml: bool) -> NDArray:
        n, variance = self.block.n, parameters.dispersion / self.units.scale**2
        divisor = self.block.df if reml else n
        return divisor * np.log(2 * np.pi * variance) + n / variance + (n - divisor) * np.log(n)

    def predict(self, estimates: Estimates[LeastSquaresFit], rows: Design) -> Prediction:
        df = self.block.df
        variance = (self.units.columns(rows) ** 2).sum(-1) / df[:, None]
        mean = Forecast(np.zeros(variance.shape), variance, df)
        response = mean._replace(variance=variance + estimates.kernel.variance[:, None])
        return self._prediction(rows, mean, response)
