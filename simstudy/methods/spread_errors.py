"""Standard errors of SDs and ICCs, by the delta method from those of the variances."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from simstudy.estimands.functions import Effect, Spread
from simstudy.intervals.hypotheses import inverse_root, variances
from simstudy.methods.analysis import Analysis
from simstudy.models.abilities import Likelihood, ParameterCovariance
from simstudy.models.arrays import Parameters
from simstudy.models.interface import Estimates, Model
from simstudy.models.variance_parts import root_of_noise
from simstudy.numerics.whitening import lower_root

_SCALED_UP = 1e6  # variances so large that the responses no longer count in the likelihood
_NOTHING = 1e-8  # of a variance, in its standard errors
_STEP = 3e-4  # about the share by which a step changes the variance of a level's mean


def has_errors(model: Model, fitter: str) -> bool:
    if isinstance(model, ParameterCovariance):
        return fitter != "pl"
    return isinstance(model, Likelihood) and model.linear_in_variances


def standard_errors(analysis: Analysis) -> NDArray:
    """[sets, spreads]. An SD of 0 has none."""
    is_icc = [bool(each.intercepts) for each in analysis.question.spreads.values()]
    value, se = on_variance_scale(analysis)
    return np.where(is_icc, se, se / np.where(value > _NOTHING * se, 2 * np.sqrt(value), np.nan))


def on_variance_scale(analysis: Analysis) -> tuple[NDArray, NDArray]:
    """For each spread, the variance or the ICC, and its standard error: [sets, spreads]."""
    model, estimates = analysis.model, analysis.estimates
    parameters = model.parameters(estimates)
    covariance = analysis.once_a_fit("of variances", partial(_covariance, model, estimates))
    starts = np.cumsum([0, *(q * (q + 1) // 2 for q in _widths(parameters))])
    axes = np.eye(covariance.shape[-1])

    def axis(effect: Effect | None) -> NDArray:
        if effect is None:
            return axes[starts[-1]]
        term, place = effect
        return axes[starts[term] + place * (place + 3) // 2]

    def tangent(spread: Spread) -> tuple[NDArray, NDArray]:
        own = spread.own(parameters)
        if not spread.intercepts:
            return own, np.tile(axis(spread.effect), (len(own), 1))
        total = own + spread.rest(parameters)
        of_total = sum(map(axis, spread.intercepts)) + (0 if spread.latent else axis(None))
        return own / total, (axis(spread.effect) - np.outer(own / total, of_total)) / total[:, None]

    values, gradients = zip(*map(tangent, analysis.question.spreads.values()), strict=True)
    return np.stack(values, 1), np.sqrt(variances(np.stack(gradients, 1), covariance))


def _widths(parameters: Parameters) -> list[int]:
    return [root.shape[-1] for root in parameters.roots]


def _covariance(model: Model, estimates: Estimates) -> NDArray:
    """Of the parameters of `ParameterCovariance` that follow the coefficients."""
    if isinstance(model, ParameterCovariance):
        p = estimates.coef.shape[1]
        return model.parameter_covariance(estimates)[:, p:, p:]
    assert isinstance(model, Likelihood)
    return _from_expected_information(model, estimates.fitter, model.parameters(estimates))


def _from_expected_information(model: Likelihood, fitter: str, parameters: Parameters) -> NDArray:
    """For a Gaussian model. Unlike the observed information, it serves at a variance of 0 too.

    V is linear in the variances, so the information is the second derivative of the likelihood's
    log-determinants. Steps only add variance, since none can be taken from a boundary.
    """
    residual = np.where(parameters.dispersion > 0, parameters.dispersion, 1.0)
    start = [np.nan_to_num(root) for root in parameters.roots]
    directions, levels = _directions(model, start, residual)

    def determinants(*steps: tuple[int, NDArray]) -> NDArray:
        roots, variance = list(start), residual
        for place, size in steps:
            term, column = directions[place]
            if term is None:
                variance = variance + size * residual
            else:
                wider = np.concatenate([roots[term], np.sqrt(size)[:, None, None] * column], -1)
                roots[term] = lower_root(wider)
        scaled = tuple(np.sqrt(_SCALED_UP) * root for root in roots)
        return model.loglik(fitter, Parameters(parameters.coef, scaled, _SCALED_UP * variance))

    here, trial, steps = determinants(), np.full(len(model), _STEP), []
    for place, count in enumerate(levels):
        fall = np.nan_to_num(here - determinants((place, trial)))
        steps.append((place, trial * (_STEP * count / 2 / fall.clip(1e-12))))
    single = [determinants(step) for step in steps]
    information = np.empty((len(model), len(steps), len(steps)))
    for a, b in zip(*np.tril_indices(len(steps)), strict=True):
        second = determinants(steps[a], steps[b]) - single[a] - single[b] + here
        information[:, a, b] = information[:, b, a] = second

    starts = np.cumsum([0, *(q * (q + 1) // 2 for q in _widths(parameters))])
    changes = np.zeros(information.shape)  # of each parameter, in each step
    for (place, size), (term, column) in zip(steps, directions, strict=True):
        if term is None:
            changes[:, -1, place] = size * residual
        else:
            triangle = (column @ column.mT)[:, *np.tril_indices(column.shape[1])]
            changes[:, starts[term] : starts[term + 1], place] = size[:, None] * triangle
    root = changes @ inverse_root(information).mT
    return root @ root.mT


def _directions(
    model: Model, roots: list[NDArray], residual: NDArray
) -> tuple[list[tuple[int | None, NDArray]], list[int]]:
    """Columns d whose d d' span each term's covariance matrices, and last the residual variance.

    They lie along the axes of what a level's rows say about its effects. Then each one's levels.
    """
    directions, levels = list[tuple[int | None, NDArray]](), []
    for term, (effect, root) in enumerate(zip(model.design.random, roots, strict=True)):
        noise = root_of_noise(model, term) * np.sqrt(residual)[:, None, None]
        axes = lower_root(np.concatenate([root, noise], -1))
        for a, b in zip(*np.tril_indices(root.shape[-1]), strict=True):
            directions.append((term, axes[..., [a]] + (a != b) * axes[..., [b]]))
            levels.append(effect.group.n_known)
    return [*directions, (None, residual)], [*levels, model.design.n_rows]
