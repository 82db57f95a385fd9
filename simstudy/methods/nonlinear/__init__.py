"""The prediction intervals of a nonlinear mixed model, for any mean function."""

from typing import Any

import jax
import numpy as np
from scipy.special import ndtri

from simstudy.methods.nonlinear.steps import Data, Fitted, answers, fit_step, step
from simstudy.methods.registry import InCheck, Method, ModelMethods
from simstudy.models.nlme import predictive
from simstudy.numerics.compile.kernel import compiled
from simstudy.study import Interval


def normal(data: Data, fitted: Fitted, level: float) -> dict[str, Interval]:
    estimate, se = fitted.forecast.estimate, np.sqrt(np.maximum(fitted.forecast.variance, 0))
    half_width = ndtri((1 + level) / 2) * se
    limits = estimate - half_width, estimate + half_width
    return answers(data, fitted, Interval(estimate, *limits, se))


def _predictive_limits(data: Data, fitted: Fitted, points: Any, level: Any) -> Any:
    def limits(replicate: tuple[Data, Fitted]) -> Any:
        (model, _, past, future, _), (fit, forecast) = replicate
        given = fit.population, past, future, forecast
        return predictive.predictive_limits(model.mean, model.random, *given, points, level)

    return jax.lax.map(limits, (data, fitted))


def posterior(data: Data, fitted: Fitted, level: float, sobol_seed: int = 1) -> dict[str, Interval]:
    points = predictive.normal_points(len(data.model.random), sobol_seed)
    limits = compiled(_predictive_limits)(data.for_forecast(), fitted, points, float(level))
    return answers(data, fitted, Interval(fitted.forecast.estimate, limits[:, 0], limits[:, 1]))


def _given_start(data: Data) -> Any:
    return data.start


_BOTH = "response", "mean"
METHODS = ModelMethods(
    [
        Method(
            "normal",
            step(normal),
            "From the linearised model.",
            targets=_BOTH,
            in_check=InCheck.ALWAYS,
        ),
        Method(
            "posterior",
            step(posterior, 0.05),
            "From the group's posterior, with no linearisation.",
            targets=_BOTH,
            in_check=InCheck.ALWAYS,
        ),
    ],
    shared={"start": step(_given_start), "fitted": fit_step()},
)
# FO and least squares find no conditional modes, which `posterior` samples around.
WITHOUT_MODES = ModelMethods(
    [method for method in METHODS.entries if method.name != "posterior"], METHODS.shared
)
