"""Fits and forecasts as the steps of a study, for any mean function."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from simstudy.intervals.student import t_interval
from simstudy.models.nlme import first_order, predictive
from simstudy.models.nlme.forecast import Forecast, Future, Past, forecast
from simstudy.models.nlme.model import Mean, MixedFit, Series
from simstudy.numerics.compile.options import STANDARD
from simstudy.study import Batched, Interval, Status, batched

_BLOCK = 16
_UNSETTLED = "the FOCE iteration did not converge for a new group"


class Data(NamedTuple):
    """Groups to fit from `start`, and new groups with a past and a future."""

    series: Series
    start: Float[Array, " p"]
    past: Series
    future: Future


class Fitted(NamedTuple):
    fit: MixedFit
    forecast: Forecast


class Model(NamedTuple):
    """`targets` says which future rows each target has."""

    mean: Mean
    random: tuple[int, ...]
    targets: Mapping[str, slice]

    def fit_step(self, method: str, cost: float) -> Batched:
        def fit_and_forecast(data: Data) -> Fitted:
            fit = first_order.fit_first_order(
                self.mean, data.series, data.start, method, self.random
            )
            return self.forecast(data, fit, conditional=method != "fo")

        return in_turn(fit_and_forecast, cost)

    def forecast(self, data: Data, fit: MixedFit, *, conditional: bool) -> Fitted:
        given = fit.population, fit.coef_cov, Past(data.past), data.future
        return Fitted(fit, forecast(self.mean, self.random, conditional, *given))

    def normal(self, data: Data, fitted: Fitted, level: Array) -> dict[str, Interval]:
        interval = t_interval(fitted.forecast.estimate, fitted.forecast.variance, level, jnp.inf)
        return self.answers(data, fitted, interval)

    def posterior(self, data: Data, fitted: Fitted, level: Array) -> dict[str, Interval]:
        points: Any = predictive.normal_points(len(self.random), seed=1)
        given = fitted.fit.population, Past(data.past), data.future, fitted.forecast
        lower, upper = predictive.predictive_limits(self.mean, self.random, *given, points, level)
        return self.answers(data, fitted, Interval(fitted.forecast.estimate, lower, upper))

    def answers(self, data: Data, fitted: Fitted, interval: Interval) -> dict[str, Interval]:
        unsettled = ~fitted.forecast.converged[data.future.group]
        status = jnp.maximum(fitted.fit.status, unsettled * Status.NOT_CONVERGED)
        failed = fitted.fit.status > Status.BOUNDARY
        reasons = {
            text: applies & (failed | ~unsettled)
            for text, applies in first_order.reasons(fitted.fit).items()
        }
        whole = interval._replace(
            status=status, reasons=reasons | {_UNSETTLED: unsettled & ~failed}
        )
        return {
            name: jax.tree.map(lambda values, rows=rows: values[rows], whole)
            for name, rows in self.targets.items()
        }


def step(function: Callable[..., Any], cost: float = 2e-5, **hints: Any) -> Batched:
    return batched(function, size=_BLOCK, cost=cost, compiler_options=STANDARD, **hints)


def simulator_step(function: Callable[..., Any], cost: float = 2e-5) -> Batched:
    """Fully optimised, its random draws would take longer to compile than a study runs."""
    return batched(function, size=_BLOCK, cost=cost, compiler_options=STANDARD)


def in_turn(function: Callable[[Data], Any], cost: float) -> Batched:
    """A step whose replicates run one after another, so that none waits for the slowest."""
    return step(lambda data: jax.lax.map(function, data), cost, vectorized=True)


def interval_step(
    function: Callable[[Data, Fitted, Array], Any], fit: str, description: str, cost: float = 2e-5
) -> Batched:
    """A method that rests on the shared step named `fit`."""

    def method(data: Data, fitted: Fitted, level: Array) -> Any:
        return jax.lax.map(lambda one: function(one[0], one[1], level), (data, fitted))

    method.__doc__ = description
    return step(method, cost, vectorized=True, needs={"fitted": fit})
