"""What the models share whose errors are a series: simulation, and forecasts at known parameters.

A forecast counts any random effects in its subject's covariance, and reads no other subject.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from simstudy.data.design import Design
from simstudy.errors import SimstudyError
from simstudy.families.family import Predictors
from simstudy.models.abilities import Forecasts, InSeries, Situation
from simstudy.models.arrays import Effects, Parameters
from simstudy.models.gaussian.repeated.places import repeated
from simstudy.models.gaussian.repeated.series import Series
from simstudy.models.interface import Forecast, Kernel
from simstudy.numerics.distinct import places_within

_FOLDS = 10


class SeriesModel(InSeries[Kernel], Forecasts[Kernel]):
    def series(self, parameters: Parameters) -> Series:
        assert parameters.series is not None
        return Series(self.design, self.used, parameters.series)

    def _errors(self, drawn: NDArray, at: Predictors, parameters: Parameters) -> NDArray:
        return self.series(parameters).errors(drawn) * _relative_sd(at, parameters)

    def situations(self, rows: Design) -> list[Situation]:
        """A subject with no response is like a response alone, and any other like a later one."""
        subject, own = repeated(rows).subject.codes, repeated(self.design).subject.codes
        has_history = np.isin(subject, subject[~np.isnan(rows.y)])
        return [
            Situation(these, (unknown,), own, "subjects", _FOLDS)
            for these, unknown in [(~has_history, True), (has_history, False)]
            if these.any()
        ]

    def _moments(self, parameters: Parameters, rows: Design) -> tuple[NDArray, Series]:
        """The rows' means, and their covariance within subjects."""
        model = self.on(rows)
        at, series = model.predictors(parameters), model.series(parameters)
        pairs = zip(rows.random, parameters.roots, strict=True)
        terms = [(effect.group.codes, effect.Z @ root) for effect, root in pairs]
        series.add_effects(_relative_sd(at, parameters), terms)
        return at.eta, series

    def forecast(self, parameters: Parameters, effects: Effects, rows: Design) -> Forecast:
        if rows.repeated is None:
            raise SimstudyError("This interval is for rows that have their visits. Give new rows.")
        eta, series = self._moments(parameters, rows)
        mean, variance = series.given(rows.y - eta, np.atleast_2d(~np.isnan(rows.y)))
        return Forecast(eta + mean, variance)

    def own_forecast(
        self, parameters: Parameters, effects: Effects, situation: Situation
    ) -> Forecast:
        design = self.design
        if situation.unknown[0]:
            return self.forecast(parameters, effects, replace(design, y=np.nan * design.y))
        eta, series = self._moments(parameters, design)
        mean, variance = series.given_earlier(design.y - eta)
        later = places_within(repeated(design).subject.codes) > 0
        return Forecast(np.where(later, eta + mean, np.nan), variance)


def _relative_sd(at: Predictors, parameters: Parameters) -> NDArray:
    """Of each row's error, where a formula sets it, beside that of the series."""
    if not parameters.further:
        return np.ones(at.eta.shape)
    return np.sqrt(at.dispersion / np.asarray(parameters.dispersion)[..., None])
