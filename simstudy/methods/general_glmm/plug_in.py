"""Intervals about the conditional modes, with Booth and Hobert's MSE: by z, or by a bootstrap."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simstudy.families import zero_inflation
from simstudy.intervals.bootstrap import TOO_FEW_PIVOTS, pivots, studentized_limits
from simstudy.intervals.student import t_interval
from simstudy.methods.general_glmm.data import Answers, Data, answers, step
from simstudy.methods.quantity import TARGETS
from simstudy.methods.registry import InCheck, Method
from simstudy.models.glmm.block import GlmmBlock
from simstudy.models.glmm.fit import GeneralFit
from simstudy.models.glmm.model import (
    draw_effects,
    linear_predictor,
    respond,
    zero_predictor,
)
from simstudy.models.glmm.prediction import Predicted, predict
from simstudy.numerics import threefry
from simstudy.study import Interval, Status

FITTERS = ("quadrature", "laplace")
_NUMBERS_AT_ONCE = 2**20  # in the bootstrap's data sets


def _block(data: Data, fitter: str) -> GlmmBlock:
    return GlmmBlock.of(data.model, data.y, fitter)


def _fit(data: Data, *, by: str) -> GeneralFit:
    return _block(data, by).fit()


def _predicted(data: Data, fitted: GeneralFit) -> Predicted:
    return predict(data.model, data.y, fitted, data.rows)


def _both_scales(predicted: Predicted) -> tuple[NDArray, NDArray]:
    """The linear predictor beside the link of the mean, and their MSEs."""
    of_mean = predicted.of_mean()
    return np.hstack([predicted.eta, of_mean[0]]), np.hstack([predicted.mse, of_mean[1]])


def _answers(
    data: Data, fit: GeneralFit, predicted: Predicted, both: Interval, level: float, **outcome: Any
) -> Answers:
    halves = zip(*(np.hsplit(part, 2) for part in both[:4]), strict=True)
    link, of_mean = (Interval(*half) for half in halves)
    extra = zero_inflation.share(predicted.zero_eta)
    outcome = {"status": fit.status, "reasons": fit.reasons()} | outcome
    return answers(data, link, of_mean, fit.parameters.dispersion, extra, level, **outcome)


def _wald(data: Data, fitted: GeneralFit, predicted: Predicted, level: float) -> Answers:
    both = t_interval(*_both_scales(predicted), level, np.inf)
    return _answers(data, fitted, predicted, both, level)


def _pivots(one: Data, fit: GeneralFit, keys: NDArray, fitter: str, redraw: bool) -> NDArray:
    """[draws, both scales of each row]. A row's new levels always get effects of their own."""
    model, rows, truth = one.model, one.rows, fit.parameters
    for_effects, for_y, for_new = threefry.split(keys, 3)
    effects = fit.modes
    if redraw:
        effects = draw_effects(for_effects, [term.n_levels for term in model.terms], truth)
    y = respond(for_y, model, truth, effects)
    eta = linear_predictor(rows, truth.coef, effects) + np.zeros((len(keys), 1))
    fresh = draw_effects(for_new, [rows.n_rows] * len(rows.terms), truth)
    for term, effect in zip(rows.terms, fresh, strict=True):
        eta += (np.asarray(term.codes) < 0) * (term.z * effect).sum(-1)
    true = np.hstack([eta, eta + zero_inflation.log_ordinary(zero_predictor(rows, truth))])
    drawn = replace(one, y=y)
    refitted = _fit(drawn, by=fitter)
    estimate, mse = _both_scales(_predicted(drawn, refitted))
    return pivots(estimate - true, mse, refitted.scored)


def _bootstrap(
    data: Data,
    fitted: GeneralFit,
    predicted: Predicted,
    key: NDArray,
    level: float,
    bootstrap: int,
    *,
    by: str,
    redraw: bool,
) -> Answers:
    estimate, mse = _both_scales(predicted)
    limits, too_few = np.full((2, *mse.shape), np.nan), np.zeros(len(mse), bool)
    pieces = -(-bootstrap * (data.model.n_rows + data.rows.n_rows) // _NUMBERS_AT_ONCE)
    for index in np.flatnonzero(fitted.scored).tolist():
        one, fit = data.one(index), fitted.of_sets(np.s_[index : index + 1])
        keys = np.array_split(threefry.split(key[index], bootstrap), min(pieces, bootstrap))
        drawn = np.vstack([_pivots(one, fit, some, by, redraw) for some in keys])
        found = studentized_limits(estimate[index], mse[index], drawn, level)
        limits[:, index], too_few[index] = found[:2], found.too_few.any()
    return _answers(
        data,
        fitted,
        predicted,
        Interval(estimate, limits[0], limits[1], np.sqrt(mse)),
        level,
        status=np.where(too_few, Status.NOT_CONVERGED, fitted.status),
        reasons={TOO_FEW_PIVOTS: too_few} | fitted.reasons(),
    )


def _methods(fitter: str) -> list[Method]:
    needs: Any = {"fitted": f"{fitter}_fit", "predicted": f"{fitter}_prediction"}

    def in_check(fit: Any, when: InCheck) -> InCheck:
        return when if fit.method == fitter else InCheck.IF_NAMED

    found = [
        Method(
            fitter,
            step(_wald, cost=5e-4, **needs),
            f"{fitter.capitalize()} fit, with the Booth-Hobert conditional MSE",
            targets=TARGETS,
            in_check=partial(in_check, when=InCheck.ALWAYS),
        )
    ]
    for suffix, redraw, how in (
        ("_boot", False, "effects kept"),
        ("_uboot", True, "effects redrawn"),
    ):
        found.append(
            Method(
                fitter + suffix,
                step(partial(_bootstrap, by=fitter, redraw=redraw), 2, 0.5, **needs),
                f"`{fitter}` with bootstrap percentiles ({how})",
                targets=TARGETS,
                in_check=partial(in_check, when=InCheck.IF_SLOW_ONES_ARE_WANTED),
            )
        )
    return found


def _chosen_fit(data: Data, block: GlmmBlock) -> GeneralFit:
    return block.fit()


SHARED = {"block": step(_block), "fit": step(_chosen_fit)}
for _fitter in FITTERS:
    SHARED[f"{_fitter}_fit"] = step(partial(_fit, by=_fitter))
    SHARED[f"{_fitter}_prediction"] = step(_predicted, fitted=f"{_fitter}_fit")
METHODS = [method for fitter in FITTERS for method in _methods(fitter)]
