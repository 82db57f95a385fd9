"""What the Gaussian models share: each gives only its kernels, on standardised data."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from simstudy.data.design import Design
from simstudy.errors import SimstudyError
from simstudy.families.family import Predictors
from simstudy.models.abilities import (
    Constrained,
    Likelihood,
    Penalised,
    PenalisedFit,
    SmallSample,
)
from simstudy.models.arrays import Held, Parameters
from simstudy.models.gaussian.core import Slopes
from simstudy.models.gaussian.units import Units
from simstudy.models.interface import Estimates, Forecast, Prediction
from simstudy.study import Interval, Status

NO_VARIANCE = "The data do not determine the fixed effects, or leave no variance."


def require_several_rows(design: Design) -> None:
    """Where the residual variance is estimated."""
    for effect in design.random:
        if effect.group.n_known == design.n_rows and np.ptp(effect.Z[:, 0]) == 0:
            hint = (
                " Weights are only relative, and the residual variance is still estimated. For "
                "known sampling variances, as in a meta-analysis, name their column with "
                "variances= (--variances)."
            )
            raise SimstudyError(
                f"Each level of '{effect.group.name}' has one row, so its variance cannot be "
                f"told from the residual variance.{'' if design.weights is None else hint}"
            )


class KernelFit(Protocol):
    @property
    def coef(self) -> Any: ...
    @property
    def coef_cov(self) -> Any: ...
    @property
    def loglik(self) -> Any: ...
    @property
    def status(self) -> Any: ...


Fitted = TypeVar("Fitted", bound=KernelFit)


class Block(Protocol[Fitted]):
    """The kernels, for standardised data sets."""

    def fit(self, reml: bool, near: Fitted | None = None, held: Held | None = None) -> Fitted: ...
    def reasons(self, fit: Fitted) -> Mapping[str, Any]: ...
    def slopes(self, fit: Fitted) -> Slopes: ...
    def kenward_roger(self, fit: Fitted) -> tuple[NDArray, NDArray]: ...


class GaussianModel(
    Constrained[Fitted], Likelihood[Fitted], SmallSample[Fitted], Penalised[Fitted]
):
    @cached_property
    def units(self) -> Units:
        return Units(self.design, self.used)

    @cached_property
    def _z_whiteners(self) -> list[NDArray]:
        return [
            effect.pattern.whitener(effect.Z, lambda z: self.units.whitener_of(z)[0])
            for effect in self.units.pooled.random
        ]

    @property
    @abstractmethod
    def block(self) -> Block[Fitted]: ...

    @property
    def fitters(self) -> tuple[str, ...]:
        return "reml", "ml"

    def likelihood_fitter(self, fitter: str) -> str:
        return "ml"

    def check_design(self) -> None:
        rows, columns = self.design.X.shape
        if rows <= columns:
            raise SimstudyError(f"{rows} rows are too few for {columns} fixed effects.")

    def check_responses(self) -> None:
        if not self.units.valid.all():
            response = self.design.formula.response
            raise SimstudyError(f"The fixed effects fit '{response}' exactly: no variance is left.")

    def _fit(self, fitter: str) -> Estimates[Fitted]:
        return self._estimates(fitter, self.block.fit(fitter == "reml"))

    def fit_holding(
        self, fitter: str, held: Held, start: Estimates[Fitted] | None = None
    ) -> Estimates[Fitted]:
        near = None if start is None else start.kernel
        found = self.block.fit(fitter == "reml", near, self.units.held(held))
        return self._estimates(fitter, found)

    def _estimates(self, fitter: str, found: Fitted) -> Estimates[Fitted]:
        units = self.units
        estimates = Estimates(
            fitter,
            units.coef(found.coef),
            units.covariance(found.coef_cov),
            units.loglik(found.loglik, fitter == "reml"),
            found.status,
            self.block.reasons(found),
            found,
        )
        return estimates.failed_where(~units.valid, NO_VARIANCE)

    def loglik(self, fitter: str, parameters: Parameters) -> NDArray:
        reml = fitter == "reml"
        return self.units.loglik(-self._deviance(parameters, reml) / 2, reml)

    @abstractmethod
    def _deviance(self, parameters: Parameters, reml: bool) -> NDArray:
        """Of the standardised data, at parameters in the user's units."""

    def coef_cov_slopes(self, estimates: Estimates[Fitted]) -> NDArray:
        return self.units.covariance(np.asarray(self.block.slopes(estimates.kernel).coef_cov))

    def penalised_fit(self) -> PenalisedFit:
        """The prior of its coefficients is flat."""
        estimates = self.fit("reml")
        coef, coef_cov = map(np.asarray, self.block.slopes(estimates.kernel))
        in_users_units = self.units.covariance
        return PenalisedFit(estimates, in_users_units(coef_cov), in_users_units(coef.mT @ coef))

    def kenward_roger(self, estimates: Estimates[Fitted]) -> tuple[NDArray, NDArray]:
        adjusted, slopes = self.block.kenward_roger(estimates.kernel)
        return self.units.covariance(adjusted), self.units.covariance(slopes)

    def in_users_units(self, rows: Design, found: Interval) -> Interval:
        """A kernel's intervals for the rows, with a status for each data set."""
        units = self.units
        origin, unit = units.origin(rows), units.unit(rows)
        estimate, lower, upper = (origin + unit * part for part in found[:3])
        return found._replace(
            estimate=estimate,
            lower=lower,
            upper=upper,
            se=None if found.se is None else unit * found.se,
            status=np.where(units.valid, found.status, Status.ERROR),
            reasons={NO_VARIANCE: ~units.valid, **(found.reasons or {})},
        )

    def _prediction(self, rows: Design, mean: Forecast, response: Forecast) -> Prediction:
        """From standardised ones."""
        unit = self.units.unit(rows)
        eta, mse = self.units.origin(rows) + unit * mean.mean, unit**2 * mean.variance
        response = Forecast(eta, unit**2 * response.variance, response.df)
        return Prediction(Predictors(eta), mse, mse, mean.df, response)
