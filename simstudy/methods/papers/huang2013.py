"""The steps of the volume-age scenario: fits, and forecasts for plots that they did not see.

Every array has a leading axis of replicates. Replicates run one after another, so that none waits
for the slowest.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import ndtri

from simstudy.models.nonlinear import first_order, predictive
from simstudy.models.nonlinear.forecast import Forecast, Future, Past, forecast
from simstudy.models.nonlinear.parts import Mean, MixedFit, Series
from simstudy.numerics.compile.kernel import compiled
from simstudy.study import Batched, Interval, Status

_BLOCK = 16
_UNSETTLED = "the FOCE iteration did not converge for a new group"


@jax.tree_util.register_static
@dataclass(frozen=True)
class Model:
    """targets: each one's name, with the start, stop and step of its future rows.
    method, diagonal: how it is fitted, as for `fit_first_order`.
    """

    mean: Mean
    random: tuple[int, ...]
    targets: tuple[tuple[str, int, int | None, int], ...]
    method: str = "lindstrom_bates"
    diagonal: bool = False

    @property
    def rows(self) -> dict[str, slice]:
        return {name: slice(*bounds) for name, *bounds in self.targets}


class Data(NamedTuple):
    """Groups to fit, and new groups with a past and a future. `start` is a user's starting β."""

    model: Model
    series: Series | None
    past: Past
    future: Future
    start: Any = None

    def for_forecast(self) -> "Data":
        """Without what only a fit reads, so that forecasts share their compiled programs."""
        return Data(Model(self.model.mean, self.model.random, ()), None, self.past, self.future)


class Fitted(NamedTuple):
    fit: MixedFit
    forecast: Forecast


def step(function: Callable[..., Any], cost: float = 2e-5, **hints: Any) -> Batched:
    return Batched(function, size=_BLOCK, cost=cost, compiled=False, **hints)


def fit_step(method: str | None = None) -> Batched:
    """The fit by `method`, or else by the model's own, and its forecast."""

    def fit_and_forecast(data: Data, start: Any) -> Fitted:
        model = replace(data.model, method=method or data.model.method)
        fit = compiled(_fits)(model, data.series, start)
        return with_forecast(data, fit, conditional=model.method != "fo")

    return step(fit_and_forecast, 2e-3, revision=2)


def with_forecast(data: Data, fit: MixedFit, *, conditional: bool) -> Fitted:
    given = data.for_forecast(), fit.population, fit.coef_cov
    return Fitted(fit, compiled(_forecasts, "conditional")(*given, conditional))


def known_fit(population: Any, coef_cov: Any, replicates: int) -> MixedFit:
    """Parameters that are given rather than estimated."""
    fit = *population, coef_cov, 0.0, 0.0, 0, Status.OK
    return MixedFit._make(np.repeat(np.asarray(field)[None], replicates, 0) for field in fit)


def answers(data: Data, fitted: Fitted, interval: Interval) -> dict[str, Interval]:
    """An answer for each target, with the statuses of the fit and of the forecast."""
    converged, group = np.asarray(fitted.forecast.converged), np.asarray(data.future.group)
    unsettled = ~np.take_along_axis(converged, group, 1)
    of_fit = fitted.fit.status[:, None]
    failed = of_fit > Status.BOUNDARY
    reasons = {
        text: applies[:, None] & (failed | ~unsettled)
        for text, applies in first_order.reasons(fitted.fit).items()
    }
    reasons[_UNSETTLED] = unsettled & ~failed
    status = np.maximum(of_fit, unsettled * int(Status.NOT_CONVERGED))

    def at(rows: slice) -> Interval:
        fields = (None if values is None else values[:, rows] for values in interval[:4])
        causes = {text: applies[:, rows] for text, applies in reasons.items()}
        return Interval(*fields)._replace(status=status[:, rows], reasons=causes)

    return {name: at(rows) for name, rows in data.model.rows.items()}


def normal(data: Data, fitted: Fitted, level: float) -> dict[str, Interval]:
    estimate, se = fitted.forecast.estimate, np.sqrt(np.maximum(fitted.forecast.variance, 0))
    half_width = ndtri((1 + level) / 2) * se
    limits = estimate - half_width, estimate + half_width
    return answers(data, fitted, Interval(estimate, *limits, se))


def posterior(data: Data, fitted: Fitted, level: float) -> dict[str, Interval]:
    points = predictive.normal_points(len(data.model.random), seed=1)
    limits = compiled(_predictive_limits)(data.for_forecast(), fitted, points, float(level))
    return answers(data, fitted, Interval(fitted.forecast.estimate, limits[:, 0], limits[:, 1]))


def _predictive_limits(data: Data, fitted: Fitted, points: Any, level: Any) -> Any:
    def limits(replicate: tuple[Data, Fitted]) -> Any:
        (model, _, past, future, _), (fit, forecast) = replicate
        given = fit.population, past, future, forecast
        return predictive.predictive_limits(model.mean, model.random, *given, points, level)

    return jax.lax.map(limits, (data, fitted))


def _fits(model: Model, series: Series, start: Any) -> MixedFit:
    fit = partial(
        first_order.fit_first_order,
        model.mean,
        method=model.method,
        random=model.random,
        diagonal=model.diagonal,
    )
    return jax.lax.map(lambda one: fit(*one), (series, start))


def _forecasts(data: Data, population: Any, coef_cov: Any, conditional: bool) -> Forecast:
    one = partial(forecast, data.model.mean, data.model.random, conditional)
    return jax.lax.map(lambda given: one(*given), (population, coef_cov, data.past, data.future))
