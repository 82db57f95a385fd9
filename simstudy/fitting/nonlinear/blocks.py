"""Forecasts for any number of groups, in blocks of a few fixed shapes."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from simstudy.fitting.nonlinear.rows import Layout, Rows
from simstudy.fitting.nonlinear.serial import Errors
from simstudy.fitting.nonlinear.specification import Specification
from simstudy.methods.block_steps import BlockSteps
from simstudy.methods.nonlinear.steps import Data, Model, known_fit, with_forecast
from simstudy.models.nlme.forecast import Future, Past
from simstudy.models.nlme.model import Population

_SLOTS = 2**10  # measurements in a block, all of which waits for its hardest group
_MATRIX_ENTRIES = 2**21
_SHORTEST, _FEWEST_GROUPS, _FEWEST_ROWS = 4, 16, 256


class Answer(NamedTuple):
    """For each future row. `effects` and `effects_se` have a column for each random effect."""

    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    se: np.ndarray
    effects: np.ndarray
    effects_se: np.ndarray
    converged: np.ndarray


class Forecaster(NamedTuple):
    specification: Specification
    population: Population
    coef_cov: np.ndarray
    errors: Errors
    interval: str = "normal"
    seed: int = 1

    def __call__(self, past: Rows, future: Rows, level: float, *, response: bool) -> Answer:
        q, rows = len(self.population.cov), len(future.y)
        answer = Answer._make([*np.empty((4, rows)), *np.empty((2, rows, q)), np.empty(rows, bool)])
        if not rows:
            return answer
        # With no past at all, a future row fills the empty slots.
        count = np.bincount(past.group, minlength=future.group.max() + 1)
        past = past.in_order() if len(past.y) else future
        first = np.cumsum(count) - count
        for groups, index, slot, shape in self._blocks(count, future.group):
            layout = Layout.of(first[groups], count[groups], *shape)
            padding = 0, _padded(len(index), _FEWEST_ROWS) - len(index)
            ahead, slot = future.take(np.pad(index, padding, "edge")), np.pad(slot, padding, "edge")
            block = self._block(past, layout, ahead, slot, level, response)
            for whole, part in zip(answer, block, strict=True):
                whole[index] = part[: len(index)]
        return answer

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

    def _block(
        self,
        past: Rows,
        layout: Layout,
        ahead: Rows,
        slot: np.ndarray,
        level: float,
        response: bool,
    ) -> Answer:
        # Least squares is FO with a random effect of no variance.
        curve, random = self.specification.curve, self.specification.random or (0,)
        white: Any = self.errors.whiten(past, layout, ahead, slot)
        if not response:
            white = white._replace(fresh=0 * white.fresh, link=None)
        given: Any = slot, white.fresh, white.link
        model = Model(curve, random, (("all", 0, None, 1),))
        data = Data(
            model, None, Past(layout.series(past), white.whitening), Future(ahead.x, *given)
        )
        data, fit = (
            jax.tree.map(lambda a: a[None], data),
            known_fit(self.population, self.coef_cov, 1),
        )
        fitted = with_forecast(data, fit, conditional=self.specification.conditional)
        settings = {"level": level, "sobol_seed": self.seed}
        steps = BlockSteps(
            self.specification.intervals, data, settings, self.seed, {"fitted": fitted}
        )
        interval = steps.answer(self.interval)["all"]
        found = jax.tree.map(lambda a: a[0], fitted.forecast)
        se = np.sqrt(np.maximum(found.variance, 0))
        spread = np.sqrt(np.diagonal(found.effects_cov, axis1=1, axis2=2))
        by_group = found.effects[slot], spread[slot], found.converged[slot]
        return Answer(interval.estimate[0], interval.lower[0], interval.upper[0], se, *by_group)


def _padded(size: int, least: int, step: int = 4) -> int:
    while least < size:
        least *= step
    return least
