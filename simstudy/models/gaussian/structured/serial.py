"""Errors with a covariance structure within subjects, beside random effects."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from simstudy.data.design import Design
from simstudy.models.arrays import Parameters, SeriesCovariance
from simstudy.models.gaussian.repeated import places
from simstudy.models.gaussian.repeated.block import covariances_by_pattern, series_of
from simstudy.models.gaussian.repeated.in_series import SeriesModel
from simstudy.models.gaussian.structured import arrange
from simstudy.models.gaussian.structured.identification import require_identified
from simstudy.models.gaussian.structured.likelihood import StructuredFit
from simstudy.models.gaussian.structured.model import StructuredModel
from simstudy.models.gaussian.structured.panel import Panel, Variances
from simstudy.models.gaussian.structured.prediction import NewRows
from simstudy.models.interface import Estimates


class SerialModel(StructuredModel, SeriesModel[StructuredFit]):
    """A row to predict is predicted from the responses among those rows, as in an MMRM. Its mean is
    x' beta + z' alpha, and its response also has what the subject's other errors foretell.

    Rows that have no visits, such as whole clusters, are predicted from the fitted data.

    In its `Parameters`, the dispersion is the series' variance at the first visit of the first
    group. With a formula for the dispersion, both are those of a typical row.
    """

    name = "serial"

    def check_design(self) -> None:
        super().check_design()
        patterns = places.places(self.design, self.kept[0], self._unit_distance)[0]
        places.require_identified(self.design, patterns)
        require_identified(self.design)

    @cached_property
    def _unit_distance(self) -> float:
        return places.typical_distance(self.design)

    @cached_property
    def panel(self) -> Panel:
        rows = self._standardised(self.design, self._order)
        given = self.units.y, self.kept, self._unit_distance
        return arrange.of_subjects(self.design, rows, *given)[0]

    def parameters(self, estimates: Estimates[StructuredFit]) -> Parameters:
        found, series = super().parameters(estimates), self.series_of(self.series_shape(estimates))
        return found._replace(series=series.scaled(np.sqrt(found.dispersion)))

    def series_shape(self, estimates: Estimates[StructuredFit]) -> NDArray:
        return np.asarray(estimates.kernel.series)[:, 1:]

    def series_of(self, shape: NDArray) -> SeriesCovariance:
        assert self.panel.patterns is not None
        return series_of(self.panel.patterns, shape, self._unit_distance)

    def _variances(self, parameters: Parameters) -> Variances:
        assert self.panel.patterns is not None
        assert parameters.series is not None
        sd = np.sqrt(parameters.dispersion + np.zeros(len(self)))
        given = parameters.series, sd, self._unit_distance
        covariance = covariances_by_pattern(self.panel.patterns, *given)
        return Variances._make([*super()._variances(parameters)[:2], covariance])

    def _to_predict(self, rows: Design) -> tuple[NewRows | Panel, NDArray]:
        if rows.repeated is None:
            return super()._to_predict(rows)
        every_row = np.arange(rows.n_rows)
        rows = rows.with_groups(lambda group: group.take(every_row))
        own = arrange.order_of(rows)
        y = (rows.y - self.units.origin(rows)) / self.units.unit(rows)
        given = y, ~np.isnan(np.atleast_2d(rows.y)), self._unit_distance
        panel, slots = arrange.of_subjects(rows, self._standardised(rows, own), *given)
        return panel, slots.flat
