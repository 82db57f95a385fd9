"""Residuals of the real data and of data simulated from its fit, each from a fit of its own."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from simstudy.data.design import Design
from simstudy.families import zero_inflation
from simstudy.fitting.base import FormulaFit
from simstudy.fitting.batched import gaussian, generalized
from simstudy.fitting.batched.batch import Batch
from simstudy.models.glmm import fit as general
from simstudy.models.glmm.model import Model, linear_predictor, simulate, zero_predictor
from simstudy.numerics import threefry
from simstudy.studies.mixed import pilot
from simstudy.studies.mixed.series import Series
from simstudy.studies.mixed.tables import Tables
from simstudy.studies.mixed.truth import TrueValues
from simstudy.studies.mixed.values import Values

SIMULATED = 199
_NUMBERS_AT_ONCE = 2**21


class Residuals(NamedTuple):
    """Each array is [data sets, rows], given the predicted effects.

    information: about the linear predictor, in each row.
    zeros: whether the response is 0, and the chance of that.
    effects: for each random term, its first effect as [data sets, levels].
    """

    pearson: np.ndarray
    fitted: np.ndarray
    information: np.ndarray
    zeros: tuple[np.ndarray, np.ndarray] | None = None
    effects: tuple[np.ndarray, ...] = ()


def real_then_simulated(fit: FormulaFit, seed: int) -> tuple[Design, Iterator[Residuals]]:
    keys = threefry.fold_in(threefry.from_seed(seed, 0, 1)[0], np.arange(SIMULATED))
    design = fit.design if fit.design.repeated else pilot.rows_of(fit)[1]
    pieces = np.array_split(keys, min(-(-SIMULATED * len(design.y) // _NUMBERS_AT_ONCE), SIMULATED))
    return design, _of_series(fit, pieces) if design.repeated else _of_refits(design, pieces)


def _of_refits(design: Design, pieces: list[np.ndarray]) -> Iterator[Residuals]:
    route = gaussian.as_general if design.distribution.linear else generalized.general
    data = route(Batch.of_one(design), "laplace").data
    model, y = data.model.of_sets(0), data.y
    real = general.fit(model, y)
    if not real.scored[0]:
        return
    yield _residuals(design, model, y, real)
    for keys in pieces:
        y = simulate(keys, model, real.of_sets(0).parameters).y
        refits = general.fit(model, y)
        yield _residuals(design, model, y[refits.scored], refits.of_sets(refits.scored))


def _residuals(design: Design, model: Model, y: np.ndarray, fit: general.GeneralFit) -> Residuals:
    family, at, trials = model.family, fit.parameters, model.trials
    eta, zero_eta = linear_predictor(model, at.coef, fit.modes), zero_predictor(model, at)
    given = eta, trials, at.dispersion[:, None], zero_eta
    variance = np.maximum(zero_inflation.variance(family, *given), 1e-300)
    pearson = (y - trials * zero_inflation.mean(family, eta, zero_eta)) / np.sqrt(variance)
    zeros = (
        (y == 0, zero_inflation.distribution(family, 0 * y, *given)) if family.discrete else None
    )
    information = (trials * family.link.slope(eta)) ** 2 / variance
    if family.linear:  # its kernel works on least squares residuals, with the weights taken out
        root = np.sqrt(np.ones(len(design.y)) if design.weights is None else design.weights)
        x, response = root[:, None] * design.X, root * (design.y - design.offset)
        trend = x @ np.linalg.lstsq(x, response)[0]
        eta = (trend + eta * np.sqrt(np.mean((response - trend) ** 2))) / root + design.offset
        information = information * root**2
    return Residuals(pearson, eta, information, zeros, tuple(x[..., 0] for x in fit.modes))


def _of_series(fit: FormulaFit, pieces: list[np.ndarray]) -> Iterator[Residuals]:
    """Each response given the subject's earlier ones. Without refits the tests are cautious."""
    design, mean = fit.design, fit._fitted()[None]
    truth = TrueValues(**pilot.series_estimates(fit, fit._fit.theta))  # type: ignore[attr-defined]
    tables = Tables.of([fit.data.iloc[design.rows]])
    real = Series(truth, design, tables, Values({})).innovations(design.y - mean)
    for errors in [real, *(threefry.normal(keys, (len(design.y),)) for keys in pieces)]:
        yield Residuals(errors, mean + 0 * errors, 1 + 0 * errors)
