"""A model of the population's mean, fitted by generalised estimating equations."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simstudy.data.columns import locate
from simstudy.data.design import Design
from simstudy.errors import SimstudyError
from simstudy.models.abilities import Marginal
from simstudy.models.arrays import Parameters, times
from simstudy.models.clustered import gee
from simstudy.models.clustered.clusters import clusters_of
from simstudy.models.clustered.covariance import Equations
from simstudy.models.generalized.plain import PlainModel
from simstudy.models.interface import Estimates, Forecast, Model, Prediction
from simstudy.numerics.compile.data_sets import concatenated
from simstudy.study import Status

_NO_SOLUTION = (
    "The estimating equations were not solved. A coefficient may be infinite, as where a group "
    "has no events, or undetermined; or the working correlation may not settle."
)
_ONE_CLUSTER = "Fewer than two clusters have data."
_IMPOSSIBLE = "The estimated working correlation is not a possible one, so independence was used."


class GeeFit(NamedTuple):
    """dispersion: at which the family gave the variances, which the solution's scale multiplies."""

    solution: gee.Solution
    dispersion: NDArray


class GeeModel(Marginal[GeeFit]):
    """The covariance of its coefficients is the plain sandwich, as in geepack."""

    name = "gee"
    title = "Marginal model"

    @classmethod
    def rests_on(cls) -> list[type[Model]]:
        return [*super().rests_on(), *PlainModel.rests_on()]  # for a dispersion

    @property
    def fitters(self) -> tuple[str, ...]:
        return ("gee",)

    @property
    def _working(self) -> str:
        return str(self.design.formula.working)

    def check_design(self) -> None:
        design, clusters = self.design, clusters_of(self.design)
        if len(np.unique(clusters.codes)) < 2:
            raise SimstudyError(f"'{clusters.name}' has one cluster only. A GEE needs several.")
        if design.n_rows <= len(design.names) and not design.counts_rows:
            raise SimstudyError(
                f"{design.n_rows} rows are too few for {len(design.names)} fixed effects."
            )
        if self._working == "ar1" and design.counts_rows and np.any(design.weights != 1):
            raise SimstudyError(
                f"In a {design.family} model weights count the rows, and ar1 takes one row a time."
            )
        if design.times is not None:
            pairs = clusters.codes * (design.times.max() + 1) + design.times
            again = np.setdiff1d(np.arange(len(pairs)), np.unique(pairs, return_index=True)[1])
            for row in again[:1]:
                raise SimstudyError(
                    f"{locate(design.data, design.rows[row])}: {clusters.name} "
                    f"'{clusters.levels[clusters.codes[row]]}' has two rows at one time. ar1 takes "
                    "one; for several, use exchangeable."
                )

    def _dispersion(self) -> NDArray:
        """It may shape the variance, so it is estimated first, under independence."""
        if self.family.linear or not self.family.dispersed:
            return np.ones(len(self))
        plain = PlainModel(self.design, self.used)
        return np.asarray(plain.parameters(plain.fit("ml")).dispersion)

    def _fit(self, fitter: str) -> Estimates[GeeFit]:
        cells, dispersion = self.cells, self._dispersion()
        with np.errstate(all="ignore"):
            found: gee.Solution = concatenated(
                gee.solve(self.family, self._working, gee.data_of(cells, sets), dispersion[sets])
                for sets in cells.pieces(np.arange(len(self)))
            )
        status = np.where(found.impossible, Status.BOUNDARY, Status.OK)
        estimates = Estimates(
            fitter,
            times(cells.whitener, found.coef),
            cells.whitener @ found.robust @ cells.whitener.T,
            np.full(len(self), np.nan),
            np.where(found.converged, status, Status.NOT_CONVERGED),
            {_NO_SOLUTION: ~found.converged, _IMPOSSIBLE: found.impossible},
            GeeFit(found, dispersion),
        )
        return estimates.failed_where(cells.n_clusters + np.zeros(len(self)) < 2, _ONE_CLUSTER)

    def equations(self, estimates: Estimates[GeeFit]) -> Iterator[tuple[NDArray, list[Equations]]]:
        solution, dispersion = estimates.kernel
        for sets in self.cells.pieces(np.flatnonzero(estimates.scored)):
            linear = [
                gee.Linear.of(self.family, data, solution.coef[sets], dispersion[sets])
                for data in gee.data_of(self.cells, sets)
            ]
            yield sets, [x.equations(self._working, solution.correlation[sets]) for x in linear]

    def model_based_covariance(self, estimates: Estimates[GeeFit]) -> NDArray:
        whitener = self.cells.whitener
        return whitener @ estimates.kernel.solution.model_based @ whitener.T

    def parameters(self, estimates: Estimates[GeeFit]) -> Parameters:
        solution, dispersion = estimates.kernel
        return Parameters(estimates.coef, (), solution.scale if self.family.linear else dispersion)

    def predict(self, estimates: Estimates[GeeFit], rows: Design) -> Prediction:
        own = self.on(rows)
        at = own.predictors(self.parameters(estimates))
        mse = np.maximum((rows.X @ estimates.coef_cov * rows.X).sum(-1), 0)
        response = Forecast(at.eta, mse + own.variance(at)) if self.family.linear else None
        return Prediction(at, mse, mse, response=response)
