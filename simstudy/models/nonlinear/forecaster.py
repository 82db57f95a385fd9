"""Forecasts for any number of groups, in blocks of a few fixed shapes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from simstudy.models.nonlinear import predictive
from simstudy.models.nonlinear.forecast import Forecast, Future, Past, forecast
from simstudy.models.nonlinear.parts import Population, group_parameters
from simstudy.models.nonlinear.rows import Layout, Rows
from simstudy.models.nonlinear.serial import Errors
from simstudy.models.nonlinear.specification import Specification
from simstudy.numerics.compile.kernel import compiled
from simstudy.numerics.precision import in_float64

_SLOTS = 2**10  # measurements in a block, all of which waits for its hardest group
_MATRIX_ENTRIES = 2**21
_MOST_REWEIGHTINGS = 50  # where the variance follows the group's mean, which follows the weights
_SETTLED = 1e-4  # a change in an effect, in its standard errors
_SHORTEST, _FEWEST_GROUPS, _FEWEST_ROWS = 4, 16, 256

_forecast = compiled(forecast, "mean", "random", "conditional")
_predictive_limits = compiled(predictive.predictive_limits, "mean", "random")


class Answer(NamedTuple):
    """For each future row. `effects` and `effects_se` have a column for each random effect."""

    estimate: np.ndarray
    variance: np.ndarray
    effects: np.ndarray
    effects_se: np.ndarray
    converged: np.ndarray


class _Block(NamedTuple):
    rows: np.ndarray  # the places of its future rows, which come before the padding
    past: Past
    future: Future
    found: Forecast


class Forecaster(NamedTuple):
    """For one data set. With `response`, a forecast is of a future one; otherwise of the curve."""

    specification: Specification
    population: Population
    coef_cov: np.ndarray
    errors: Errors

    def forecast(self, past: Rows, future: Rows, response: bool) -> Answer:
        q, rows = len(self._random), len(future.y)
        answer = Answer._make([*np.empty((2, rows)), *np.empty((2, rows, q)), np.empty(rows, bool)])
        for index, _, ahead, found in self._forecasts(past, future, response):
            slot = np.asarray(ahead.group)[: len(index)]
            answer.estimate[index] = found.estimate[: len(index)]
            answer.variance[index] = np.maximum(found.variance[: len(index)], 0)
            answer.effects[index] = found.effects[slot]
            answer.effects_se[index] = np.sqrt(np.einsum("gii->gi", found.effects_cov))[slot]
            answer.converged[index] = found.converged[slot]
        return answer

    def limits(
        self, past: Rows, future: Rows, response: bool, level: float, seed: int
    ) -> np.ndarray:
        """[2, rows], from each group's predictive distribution."""
        limits = np.empty((2, len(future.y)))
        model = self.specification.curve, self._random, self.population
        points = predictive.normal_points(len(self._random), seed)
        for index, *given in self._forecasts(past, future, response):
            limits[:, index] = _predictive_limits(*model, *given, points, level)[:, : len(index)]
        return limits

    @property
    def _random(self) -> tuple[int, ...]:
        """Least squares is FO with a random effect of no variance."""
        return self.specification.random or (0,)

    def _forecasts(self, past: Rows, future: Rows, response: bool) -> Iterator[_Block]:
        if not len(future.y):
            return
        specification, population = self.specification, self.population
        if not specification.random:
            population = Population._make([population.coef, np.zeros((1, 1)), population[2]])
        model = specification.curve, self._random, specification.conditional, population
        count = np.bincount(past.group, minlength=future.group.max() + 1)
        # With no past at all, a future row fills the empty slots.
        past = past.in_order() if len(past.y) else future._replace(y=np.zeros(len(future.y)))
        first = np.cumsum(count) - count
        for groups, index, slot, shape in self._blocks(count, future.group):
            layout = Layout.of(first[groups], count[groups], *shape)
            padding = 0, _padded(len(index), _FEWEST_ROWS) - len(index)
            rows, slot = future.take(np.pad(index, padding, "edge")), np.pad(slot, padding, "edge")
            effects = np.zeros((len(layout.row), len(self._random)))
            for _ in range(_MOST_REWEIGHTINGS):
                weighted = self._with_variances(past, layout, rows, slot, effects)
                white = self.errors.whiten(weighted[0], layout, weighted[1], slot)
                if not response:
                    white = white._replace(fresh=0 * white.fresh, link=None)
                known = Past._make([layout.series(past), white.whitening])
                ahead = Future._make([rows.x, slot, white.fresh, white.link])
                found = _forecast(*model, self.coef_cov, known, ahead)
                if not (self.errors.power and specification.conditional):
                    break
                sd = np.sqrt(np.einsum("gii->gi", found.effects_cov))
                moving = (np.abs(found.effects - effects) > _SETTLED * sd).any(1)
                effects = np.nan_to_num(found.effects)
                if not moving.any():
                    break
            else:
                found = found._replace(converged=found.converged & ~moving)
            yield _Block(index, known, ahead, found)

    @in_float64
    def _with_variances(
        self, past: Rows, layout: Layout, future: Rows, slot: np.ndarray, effects: np.ndarray
    ) -> tuple[Rows, Rows]:
        """Where they are a power of the mean, at each group's `effects`."""
        if not self.errors.power:
            return past, future

        def relative(rows: Rows, slot: np.ndarray) -> np.ndarray:
            phi = group_parameters(self.population.coef, effects[slot].T, self._random)
            with np.errstate(all="ignore"):
                mean = np.abs(self.specification.curve.at_features(phi, rows.x))
                return rows.variance * mean ** (2 * np.asarray(self.errors.power))

        measured, variance = layout.row[layout.observed], past.variance.copy()
        variance[measured] = relative(past.take(measured), np.nonzero(layout.observed)[0])
        return past._replace(variance=variance), future._replace(variance=relative(future, slot))

    def _blocks(
        self, count: np.ndarray, group: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, tuple[int, int]]]:
        """Groups, their future rows, each row's place among those groups, and a shape.

        The longest series come first, so that one of them does not pad all the others.
        """
        wanted = np.flatnonzero(np.bincount(group))
        wanted = wanted[np.argsort(-count[wanted], kind="stable")]
        rank = np.zeros(len(count), int)
        rank[wanted] = np.arange(len(wanted))
        order = np.argsort(rank[group], kind="stable")
        ranks, begin = rank[group[order]], 0
        while begin < len(wanted):
            length = _padded(count[wanted[begin]], _SHORTEST, step=2)
            room = _SLOTS // length
            if self.errors.correlation:
                room = min(room, _MATRIX_ENTRIES // length**2)
            size = min(max(room, 1), _padded(len(wanted), _FEWEST_GROUPS))
            rows = slice(*np.searchsorted(ranks, [begin, begin + size]))
            yield wanted[begin : begin + size], order[rows], ranks[rows] - begin, (size, length)
            begin += size


def _padded(size: int, least: int, step: int = 4) -> int:
    while least < size:
        least *= step
    return least
