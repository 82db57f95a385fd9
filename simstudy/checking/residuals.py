"""Residuals of the real data and of data simulated from its fit, each from a fit of its own."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from simstudy.data.design import Design
from simstudy.families.family import Support
from simstudy.fitting.result import Fit
from simstudy.fitting.series import SeriesFit
from simstudy.models.interface import Estimates, Model
from simstudy.numerics import threefry
from simstudy.numerics.compile.data_sets import selected

SIMULATED = 199
_NUMBERS_AT_ONCE = 2**21


class Residuals(NamedTuple):
    """Each array is [data sets, rows], given the predicted effects.

    information: about the linear predictor, in each row.
    zeros: whether the response is 0, and the chance of that.
    effects: for each random term, what it adds at its mean Z, as [data sets, levels].
    """

    pearson: np.ndarray
    fitted: np.ndarray
    information: np.ndarray
    zeros: tuple[np.ndarray, np.ndarray] | None = None
    effects: tuple[np.ndarray, ...] = ()


def real_then_simulated(fit: Fit, seed: int) -> tuple[Design, Iterator[Residuals]]:
    keys = threefry.fold_in(threefry.from_seed(seed, 0, 1)[0], np.arange(SIMULATED))
    design, model = fit.design, fit._model
    pieces = np.array_split(keys, min(-(-SIMULATED * len(design.y) // _NUMBERS_AT_ONCE), SIMULATED))
    if isinstance(fit, SeriesFit):
        return design, _of_series(fit, pieces)
    fitter = model.quickest_fitter(model.likelihood_fitter(fit.method))
    return design, _of_refits(model, fitter, pieces)


def _of_refits(model: Model, fitter: str, pieces: list[np.ndarray]) -> Iterator[Residuals]:
    real = model.fit(fitter)
    if not real.scored[0]:
        return
    yield _residuals(model, real)
    for keys in pieces:
        again = model.with_responses(model.simulate(keys, model.parameters(real)).y)
        yield _residuals(again, again.fit(fitter))


@np.errstate(all="ignore")
def _residuals(model: Model, estimates: Estimates) -> Residuals:
    """Of the data sets that could be fitted."""
    design, family, effects = model.design, model.family, model.effects(estimates)
    at, y, trials = model.predictors(model.parameters(estimates), effects), design.y, design.trials
    variance = np.maximum(model.variance(at), 1e-300)
    pearson = (y - trials * family.mean(at)) / np.sqrt(variance)
    information = (trials * family.mean_slope(at)) ** 2 / variance
    is_count = family.discrete and family.support is not Support.ORDERED
    zeros = (y == 0, family.distribution(0 * y, at, trials)) if is_count else None
    typical = (own @ term.Z.mean(0) for own, term in zip(effects, design.random, strict=True))
    return selected(
        Residuals(pearson, at.eta, information, zeros, tuple(typical)), estimates.scored
    )


def _of_series(fit: SeriesFit, pieces: list[np.ndarray]) -> Iterator[Residuals]:
    """Each response given the subject's earlier ones. Without refits the tests are cautious."""
    mean = fit._predictors.eta
    residuals = fit.design.y - mean
    expected, variance = fit._model.series(fit._parameters).given_earlier(residuals)
    real = (residuals - expected) / np.sqrt(variance)
    for errors in [real, *(threefry.normal(keys, (fit.design.n_rows,)) for keys in pieces)]:
        yield Residuals(errors, mean + 0 * errors, 1 + 0 * errors)
