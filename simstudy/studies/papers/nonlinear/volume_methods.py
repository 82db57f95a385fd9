"""The fits and forecasts that the `volume_age` scenario compares."""

from typing import Any

import jax
import numpy as np
from scipy.special import ndtri, stdtrit

from simstudy.methods.papers.huang2013 import (
    Data,
    Fitted,
    fit_step,
    known_fit,
    normal,
    posterior,
    step,
    with_forecast,
)
from simstudy.methods.papers.steps import Step, Steps
from simstudy.models.nonlinear import first_order, least_squares
from simstudy.models.nonlinear.least_squares import LeastSquaresFit
from simstudy.models.nonlinear.parts import Population, linearize
from simstudy.numerics.compile.kernel import compiled
from simstudy.study import Interval

PARAMETERS = ("b1", "b2", "var_u1", "cov_u12", "var_u2", "residual_variance")
_RATES = np.geomspace(0.02, 50, 40)  # b1 times the mean age


def population(values: Any, xp: Any = np) -> Population:
    """From the values of `PARAMETERS`. `xp` is numpy or jax.numpy."""
    b1, b2, var_u1, cov_u12, var_u2, variance = values
    cov = xp.array([[var_u1, cov_u12], [cov_u12, var_u2]], float)
    return Population(xp.array([b1, b2], float), cov, xp.asarray(variance, float))


def by_name(population: Population) -> dict[str, Any]:
    coef, cov, variance = population
    values = *coef.T, cov[..., 0, 0], cov[..., 0, 1], cov[..., 1, 1], variance
    return dict(zip(PARAMETERS, values, strict=True))


def starting_values(data: Data) -> np.ndarray:
    """The best curve through all the plots, over a grid of b1.

    Given b1, log volume is linear in b2, which is fitted to the positive volumes.
    """
    assert data.series is not None
    (log_age, age), y, observed = jax.tree.map(lambda a: a.reshape(len(a), 1, -1), data.series)
    b1 = _RATES[:, None] / age.mean(-1, keepdims=True, where=observed)
    positive = observed & (y > 0)
    power = np.log(np.where(positive, y, 1) / b1) + b1 * age
    b2 = (positive * power * log_age).sum(-1) / (positive * log_age**2).sum(-1)
    squares = (observed * (y - b1 * np.exp(b2[..., None] * log_age - b1 * age)) ** 2).sum(-1)
    return np.stack([b1[..., 0], b2], -1)[np.arange(len(y)), squares.argmin(1)]


def _wald(estimate: Any, variance: Any, multiplier: Any) -> Interval:
    se = np.sqrt(variance)
    return Interval(estimate, estimate - multiplier * se, estimate + multiplier * se, se)


def _with_parameters(data: Data, fitted: Fitted, level: float) -> dict[str, Interval]:
    fit = fitted.fit
    answers = {name: Interval(value) for name, value in by_name(fit.population).items()}
    for k, name in enumerate(PARAMETERS[:2]):
        answers[name] = _wald(fit.coef[:, k], fit.coef_cov[:, k, k], ndtri((1 + level) / 2))
    outcome: Any = {"status": fit.status, "reasons": first_order.reasons(fit)}
    answers = {name: answer._replace(**outcome) for name, answer in answers.items()}
    return normal(data, fitted, level) | answers


def _pooled_fits(data: Data, start: Any) -> Any:
    def one(replicate: tuple[Any, Any]) -> Any:
        (model, series, _, future, _), start = replicate
        fit = least_squares.gauss_newton(model.mean, series, start)
        value, slopes = linearize(model.mean, fit.coef, future.x)
        return fit, value, fit.residual_variance + (slopes * (fit.coef_cov @ slopes)).sum(0)

    return jax.lax.map(one, (data, start))


def _pooled(data: Data, start: Any) -> tuple[LeastSquaresFit, np.ndarray, np.ndarray]:
    """Least squares, with the mean and the variance of its forecast."""
    return compiled(_pooled_fits)(data, start)


def _nls(data: Data, pooled: Any, level: float) -> dict[str, Interval]:
    fit, value, variance = pooled
    t, reasons = stdtrit(fit.df, (1 + level) / 2), least_squares.reasons(fit)
    answers = {
        name: _wald(value[:, rows], variance[:, rows], t[:, None])._replace(
            status=fit.status[:, None], reasons={text: a[:, None] for text, a in reasons.items()}
        )
        for name, rows in data.model.rows.items()
    }
    for k, name in enumerate(PARAMETERS[:2]):
        interval = _wald(fit.coef[:, k], fit.coef_cov[:, k, k], t)
        answers[name] = interval._replace(status=fit.status, reasons=reasons)
    return answers


def _mismatched(data: Data, fitted: Fitted, level: float) -> dict[str, Interval]:
    b1, b2 = np.moveaxis(np.add(fitted.fit.coef[:, None], fitted.forecast.effects), -1, 0)
    log_age, age = data.future.x
    wrong = fitted.forecast._replace(estimate=b1 * np.exp(b2 * log_age - b1 * age))
    return normal(data, fitted._replace(forecast=wrong), level)


def _oracle(
    data: Data,
    level: float,
    b1: float,
    b2: float,
    var_u1: float,
    cov_u12: float,
    var_u2: float,
    residual_variance: float,
) -> dict[str, Interval]:
    true = population([b1, b2, var_u1, cov_u12, var_u2, residual_variance])
    known = known_fit(true, np.zeros((2, 2)), len(data.future.group))
    return posterior(data, with_forecast(data, known, conditional=True), level)


_FITS = {
    "fo": "First-order fit, and the FO forecast.",
    "foce": "First-order conditional fit, and the iterated FOCE forecast.",
    "lindstrom_bates": "The Lindstrom-Bates fit, and the iterated FOCE forecast.",
}
METHODS = Steps(
    [
        Step("nls", step(_nls), "Least squares with no random effects: one curve for every plot."),
        *(
            Step(name, step(_with_parameters, needs={"fitted": f"{name}_fit"}), description)
            for name, description in _FITS.items()
        ),
        Step(
            "foce_posterior",
            step(posterior, 0.05, needs={"fitted": "foce_fit"}),
            "The FOCE fit. From the group's posterior, with no linearisation.",
        ),
        Step(
            "mismatched",
            step(_mismatched, needs={"fitted": "fo_fit"}),
            "The mistake: FO's random effects put into the nonlinear curve.",
        ),
        Step(
            "oracle",
            step(_oracle, 0.1),
            "The posterior interval at the true parameters, with normal random effects.",
        ),
    ],
    shared={
        "start": step(starting_values, 1e-4, revision=2),
        "pooled": step(_pooled, 1e-4),
        **{f"{name}_fit": fit_step(name) for name in _FITS},
    },
)
