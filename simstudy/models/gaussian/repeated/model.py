"""The mixed model for repeated measures: a covariance structure within subjects."""

from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from simstudy.data.design import Design
from simstudy.models.arrays import Parameters, SeriesCovariance
from simstudy.models.gaussian.model import GaussianModel
from simstudy.models.gaussian.repeated import places
from simstudy.models.gaussian.repeated.block import (
    MmrmBlock,
    covariances_by_pattern,
    series_at,
    series_of,
    without_visits,
)
from simstudy.models.gaussian.repeated.in_series import SeriesModel
from simstudy.models.gaussian.repeated.likelihood import (
    Likelihood,
    MmrmEstimates,
    Subjects,
    Theta,
)
from simstudy.models.gaussian.repeated.prediction import Linearised
from simstudy.models.gaussian.repeated.structures import STRUCTURES
from simstudy.models.interface import Estimates, Forecast, Prediction
from simstudy.models.simulate import Simulated
from simstudy.numerics.compile.data_sets import as_block, selected
from simstudy.numerics.compile.kernel import compiled
from simstudy.study import Status


class Arranged(NamedTuple):
    """`subjects`, and where in them each row of a design lies."""

    subjects: Subjects
    subject: NDArray
    slot: NDArray

    def by_row(self, values: NDArray) -> NDArray:
        return values[..., self.subject, self.slot]


class RepeatedMeasuresModel(GaussianModel[MmrmEstimates], SeriesModel[MmrmEstimates]):
    """A row to predict is predicted from the responses that its subject has among those rows."""

    name = "mmrm"
    title = "Mixed model for repeated measures"

    def check_design(self) -> None:
        super().check_design()
        patterns = places.places(self.design, self.kept[0], self._unit_distance)[0]
        places.require_identified(self.design, patterns)

    @cached_property
    def _unit_distance(self) -> float:
        return places.typical_distance(self.design)

    @cached_property
    def _n_open(self) -> int:
        """The variances of visits that have no response."""
        term = places.repeated(self.design)
        unknown = places.visits_of_unknown_variance(self.design)
        return int(unknown.sum()) * (term.group.n_known if term.group else 1)

    def _arranged(self, rows: Design, x: NDArray, y: NDArray, observed: NDArray) -> Arranged:
        """`x` and `observed` are for each data set, or for all."""
        given = observed[0] if len(observed) == 1 else np.ones(rows.n_rows, bool)
        patterns, pattern, subject, slot = places.places(rows, given, self._unit_distance)
        shape = len(self), len(pattern), patterns.observed.shape[1]
        place = subject * shape[2] + slot
        in_order = np.array_equal(place, np.arange(shape[1] * shape[2]))
        where = slice(None) if in_order else place  # a slice is copied much faster
        table = np.zeros((len(self), shape[1] * shape[2], len(rows.names) + 1))
        table[:, where, :-1], table[:, where, -1] = x, np.where(observed, y, 0)
        subjects = Subjects._make(
            [table.reshape(*shape, -1), *as_block((pattern, patterns), len(self))]
        )
        if len(observed) > 1:
            missing = np.ones((len(self), shape[1] * shape[2]), bool)
            missing[:, where] = ~observed
            subjects = without_visits(subjects, missing.reshape(shape))
        return Arranged(subjects, subject, slot)

    def arranged(self, rows: Design) -> Arranged:
        """Rows to predict, standardised."""
        y = (rows.y - self.units.origin(rows)) / self.units.unit(rows)
        return self._arranged(rows, self.units.columns(rows), y, ~np.isnan(np.atleast_2d(rows.y)))

    @cached_property
    def subjects(self) -> Subjects:
        """Its own rows, standardised. No two of them are alike, so each is a run."""
        return self._arranged(self.design, self.units.x, self.units.y, self.kept).subjects

    @cached_property
    def block(self) -> MmrmBlock:
        return MmrmBlock.of(self.subjects)

    def _estimates(self, fitter: str, found: MmrmEstimates) -> Estimates[MmrmEstimates]:
        if self._n_open:  # a variance that no response bears on is no boundary
            only_open = (~np.asarray(found.theta_root).any(1)).sum(1) == self._n_open
            settled = only_open & (found.status == Status.BOUNDARY)
            found = MmrmEstimates._make([*found[:-1], np.where(settled, Status.OK, found.status)])
        return super()._estimates(fitter, found)

    def n_parameters(self, fitter: str) -> int:
        """As in SAS and mmrm, REML does not count the coefficients."""
        count = self.block.n_theta - self._n_open
        return count + len(self.design.names) if fitter == "ml" else count

    def parameters(self, estimates: Estimates[MmrmEstimates]) -> Parameters:
        series = self._series(np.asarray(estimates.kernel.theta))
        return Parameters(estimates.coef, (), np.zeros(len(self)), series=series)

    def _deviance(self, parameters: Parameters, reml: bool) -> NDArray:
        assert parameters.series is not None
        given = parameters.series, self.units.scale, self._unit_distance
        return self.block.deviance(covariances_by_pattern(self.block.data.patterns, *given), reml)

    def _series(self, theta: NDArray) -> SeriesCovariance:
        series = series_at(self.block.data.patterns, theta, self._unit_distance)
        return series.scaled(self.units.scale)

    def series_shape(self, estimates: Estimates[MmrmEstimates]) -> NDArray:
        patterns, theta = self.block.data.patterns, np.array(estimates.kernel.theta)
        by_group = theta.reshape(len(theta), patterns.n_groups, -1)
        n_scales = STRUCTURES[patterns.structure].n_scales(patterns.observed.shape[2])
        by_group[..., :n_scales] -= by_group[:, :1, :1].copy()
        return theta[:, 1:]

    def series_of(self, shape: NDArray) -> SeriesCovariance:
        return series_of(self.block.data.patterns, shape, self._unit_distance)

    def shifted(
        self, estimates: Estimates[MmrmEstimates], shifts: NDArray
    ) -> tuple[NDArray, SeriesCovariance]:
        """For one data set: the mean correlation within subjects, so many standard errors from
        its estimate, and the likeliest covariance that has it."""
        data, fit = selected((self.block.data, estimates.kernel), 0)
        means, thetas = compiled(_shifted, once=True)(data, fit.theta, fit.theta_root, shifts)
        return means, self._series(thetas)

    def linearise(self, estimates: Estimates[MmrmEstimates], new: Arranged) -> Linearised:
        return self.block.linearised(estimates.kernel, new.subjects)

    def predict(self, estimates: Estimates[MmrmEstimates], rows: Design) -> Prediction:
        new = self.arranged(rows)
        found = jax.tree.map(new.by_row, self.linearise(estimates, new))
        estimate, noise, from_coef, _ = found.moments
        mean = Forecast(estimate, from_coef, found.df_mean)
        return self._prediction(
            rows, mean, Forecast(estimate, from_coef + noise, found.df_response)
        )

    def impute(
        self,
        estimates: Estimates[MmrmEstimates],
        rows: Design,
        key: NDArray,
        draws: int,
        marginal: bool,
    ) -> NDArray:
        """For one data set, [draws, rows]: the missing responses jointly, given the others."""
        new = self.arranged(rows)
        drawn = new.by_row(self.block.impute(key, estimates.kernel, new.subjects, draws, marginal))
        y = self.units.origin(rows) + self.units.unit(rows) * drawn
        return np.where(np.isnan(rows.y), y, rows.y)

    def mean_given(self, parameters: Parameters, drawn: Simulated, known: NDArray) -> NDArray:
        """A subject has no mean of its own but what its errors foretell."""
        return drawn.at.eta + self.series(parameters).given(drawn.y - drawn.at.eta, known)[0]


def _shifted(
    data: Likelihood, theta: Theta, root: jax.Array, shifts: jax.Array
) -> tuple[jax.Array, jax.Array]:
    patterns, observed = data.patterns, data.patterns.observed
    pairs = jnp.triu(observed[:, :, None] & observed[:, None], 1) * data.counts[:, None, None]

    def correlation(theta: Theta) -> jax.Array:
        covariance = patterns.covariance(theta)
        sd = jnp.sqrt(jnp.diagonal(covariance, axis1=1, axis2=2))
        return (covariance / sd[:, :, None] / sd[:, None] * pairs).sum() / pairs.sum()

    slope = jax.grad(correlation)(theta) @ root
    thetas = theta + shifts[:, None] * (root @ slope) / (jnp.linalg.norm(slope) + 1e-300)
    return jax.vmap(correlation)(thetas), thetas
