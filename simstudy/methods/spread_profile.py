"""The likelihood's maximum with an SD or an ICC held, for any model that gives its likelihood."""

import numpy as np
from numpy.typing import NDArray

from simstudy.estimands.functions import Spread
from simstudy.models.abilities import Likelihood
from simstudy.models.arrays import Parameters
from simstudy.models.interface import Estimates
from simstudy.models.variance_parts import parts_of
from simstudy.numerics.compile.data_sets import selected
from simstudy.numerics.differences import maximise_by_differences


class Search:
    def __init__(self, model: Likelihood, estimates: Estimates, spread: Spread) -> None:
        self._model, self._fitter, self._spread = model, estimates.fitter, spread
        self._kept, self._some = np.ones(len(model), bool), model
        row = spread.of_dispersion
        log_sd = None if row is None else (row.weights, row.shift)
        self.at, self._parts = parts_of(model, estimates, spread.effect, spread.visit, log_sd)

    def _parameters(self, point: NDArray) -> Parameters:
        found = self.at
        for part in self._parts:
            own, point = np.split(point, [part.start.shape[1]], axis=1)
            found = part.fill(found, own)
        return found

    def typical_step(self) -> NDArray:
        """Roughly a standard error, on the `unbounded` scale."""
        design, spread = self._model.design, self._spread
        levels = design.random[spread.effect[0]].group.n_known if spread.effect else design.n_rows
        unit = self._parts[0].unit / (np.sqrt(spread.rest(self.at)) if spread.intercepts else 1.0)
        return unit / np.full(len(self._model), np.sqrt(2 * levels))

    def _loglik(self, parameters: Parameters, wanted: NDArray) -> NDArray:
        """Taking data sets from a model costs as much as many values, so it keeps some to spare."""
        if not wanted.any():
            return np.full(len(wanted), np.nan)
        if (wanted & ~self._kept).any() or 2 * wanted.sum() < self._kept.sum():
            self._kept, self._some = wanted.copy(), self._model.take(np.flatnonzero(wanted))
        found = np.full(len(wanted), np.nan)
        found[self._kept] = self._some.loglik(self._fitter, selected(parameters, self._kept))
        return found

    def maximum_holding(self, sets: NDArray, values: NDArray) -> NDArray:
        """Their log-likelihoods, at values on the `unbounded` scale. NaN where a search fails."""
        holding, spread = self._parts[0].holding, self._spread
        value, wanted = np.ones(len(self._model)), np.zeros(len(self._model), bool)
        value[sets], wanted[sets] = values, True

        def loglik(free: NDArray, wanted: NDArray) -> NDArray:
            point = np.column_stack([holding(value), free])
            if spread.intercepts:
                point[:, 0] = holding(value * np.sqrt(spread.rest(self._parameters(point))))
            return self._loglik(self._parameters(point), wanted)

        start = np.hstack([part.start for part in self._parts])
        return maximise_by_differences(loglik, start[:, 1:], wanted)[sets]


def unbounded(spread: Spread, value: NDArray) -> NDArray:
    """The scale on which a limit is sought: an SD, the log of the residual SD, or an ICC as a ratio
    of SDs."""
    if spread.intercepts:
        return np.sqrt(value / (1 - value))
    return np.log(value) if spread.effect is None else value


def reported(spread: Spread, value: NDArray) -> NDArray:
    if spread.intercepts:
        return 1 - 1 / (1 + value**2)
    return np.exp(value) if spread.effect is None else value
