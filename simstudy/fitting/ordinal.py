"""What the fit of an ordinal response offers besides: thresholds, and its probabilities."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from simstudy.data import ratings
from simstudy.data.design import Design
from simstudy.families.ordinal import FAR, Ordinal
from simstudy.fitting import printing
from simstudy.fitting.result import Fit
from simstudy.models.abilities import ParameterCovariance
from simstudy.models.interface import Model
from simstudy.numerics.arrays import special

PROBABILITIES = "probabilities"
_POINTS, _STRIDE = 987, 610  # a Fibonacci lattice


class OrdinalFit(Fit):
    """Its `coef` has no intercept, and a positive one moves the responses up.

    categories: those that have a response, from the lowest, with their scores.
    thresholds, thresholds_se: P(Y <= a category) is the inverse link of its threshold less eta.

    `predict` takes the further target "probabilities". Its columns estimate, lower and upper each
    hold a column for every category.
    """

    @staticmethod
    def _suits(model: Model) -> bool:
        return isinstance(model.family, Ordinal)

    def __init__(self, model: Model, fitter: str, again: partial[Any]) -> None:
        super().__init__(model, fitter, again)
        assert isinstance(model.family, Ordinal)
        self._family = family = model.family
        self.categories = pd.Series(family.scores, list(family.labels), name="score")
        names, errors = family.threshold_names, self._estimates.further_se["thresholds"][0]
        self.thresholds = pd.Series(self._parameters.further["thresholds"], names, name="estimate")
        self.thresholds_se = pd.Series(errors, names, name="se")
        self.intervals[PROBABILITIES] = ("delta",)

    def _notes(self) -> list[str]:
        thresholds = printing.with_errors("Thresholds", self.thresholds, self.thresholds_se)
        return [*super()._notes(), *thresholds]

    def simulate(self, draws: int = 1, *, seed: int = 1, scale: str = "count") -> pd.DataFrame:
        """New categories for the rows that were used, with new random effects: a column a draw."""
        scores = super().simulate(draws, seed=seed, scale=scale)
        columns = {x: ratings.as_column(self._family, y.to_numpy()) for x, y in scores.items()}
        return pd.DataFrame(columns, scores.index).rename_axis(columns="draw")

    def _predict(
        self,
        rows: Design,
        target: str,
        method: str,
        level: float,
        seed: int,
        options: Mapping[str, object],
    ) -> pd.DataFrame:
        if target == PROBABILITIES:
            return self._probabilities(rows, level)
        table = super()._predict(rows, target, method, level, seed, options)
        if target == "response" and not self._family.numbered:
            for name, limit in ("lowest", "lower"), ("highest", "upper"):
                table[name] = ratings.as_column(self._family, table[limit].to_numpy())
        return table

    def _probabilities(self, rows: Design, level: float) -> pd.DataFrame:
        """The limits are quantiles of each probability, where the error of a category's middle on
        the latent scale is normal, and so is that of its log width."""
        self._require_converged()
        limits, variances = self._latent_limits(rows)
        inverse, tails = self._family.link.inverse, [(1 - level) / 2, (1 + level) / 2]
        first, second = _normal_points()
        found = {}
        for place, label in enumerate(self._family.labels):
            lower, upper = limits[place : place + 2]
            of_lower, of_upper = variances[place : place + 2]
            if place in (0, len(limits) - 2):
                shift, widening = np.sqrt(of_lower + of_upper) * first, np.zeros(1)
            else:
                of_gap = self._variance_of_gap(place)
                shared = (of_upper - of_lower) / (2 * np.sqrt(of_gap))
                own = ((of_lower + of_upper) / 2 - of_gap / 4 - shared**2).clip(0)
                shift = shared * second + np.sqrt(own) * first
                widening = (
                    (upper - lower) / 2 * np.expm1(second * np.sqrt(of_gap) / (upper - lower))
                )
            drawn = inverse(upper + shift + widening) - inverse(lower + shift - widening)
            estimate, (low, high) = inverse(upper) - inverse(lower), np.quantile(drawn, tails, 0)
            found["estimate", label] = estimate
            found["lower", label] = np.minimum(low, estimate)
            found["upper", label] = np.maximum(high, estimate)
        return pd.DataFrame(found)[["estimate", "lower", "upper"]]

    def _latent_limits(self, rows: Design) -> tuple[list[NDArray], list[NDArray]]:
        """Each threshold less eta, with the two infinite ones, and their mean squared errors."""
        family, nothing = self._family, np.zeros(rows.n_rows)
        limits, variances = [nothing - FAR], [nothing]
        for place in range(family.n_thresholds):
            # With these scores the mean is the probability of passing this threshold.
            scores = tuple(int(k > place) for k in range(len(family.scores)))
            step = replace(rows, distribution=replace(family, scores=scores))
            found = self._model.predict(self._estimates, step)
            limits.append((found.at.thresholds[place] - found.at.eta)[0])
            variances.append(found.mse_for_mean[0])
        return [*limits, nothing + FAR], [*variances, nothing]

    def _variance_of_gap(self, category: int) -> float:
        assert isinstance(self._model, ParameterCovariance)
        count = self._family.n_thresholds
        covariance = self._model.parameter_covariance(self._estimates)[0, -count:, -count:]
        gap = np.diff(np.eye(count), axis=0)[category - 1]
        return float(gap @ covariance @ gap)


def _normal_points() -> NDArray:
    """[2, points, 1]: evenly spread pairs of independent standard normal values."""
    places = np.arange(_POINTS) * np.array([[1], [_STRIDE]]) % _POINTS
    return special().ndtri((places + 0.5) / _POINTS)[..., None]
