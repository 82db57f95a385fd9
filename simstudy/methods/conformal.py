"""`conformal`: an interval for a future response, calibrated on refits that did not see it.

Each row to predict is calibrated on held-out rows of which as little is known; see `Situation`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simstudy.data.design import Design
from simstudy.families.family import Family
from simstudy.intervals import cross_conformal
from simstudy.methods.analysis import Analysis
from simstudy.methods.method import Answers, InCheck, Method
from simstudy.methods.scales import at_place
from simstudy.models.abilities import Forecasts, Situation
from simstudy.models.arrays import Effects, Parameters
from simstudy.models.interface import Forecast
from simstudy.numerics import threefry
from simstudy.numerics.compile.data_sets import selected
from simstudy.study import Interval, Status

_REFITS_FAILED = "Too many of the refits without some rows failed."
_LEAST_SCORED = 0.8  # the share of the rows whose refits must succeed


class _Fitted(NamedTuple):
    """One data set and its fit."""

    model: Forecasts
    fitter: str
    parameters: Parameters
    effects: Effects


def _stabilised(family: Family, share: NDArray) -> NDArray:
    """A response for one trial, on a scale where errors are roughly symmetric."""
    if family.support.limits[0] < 0:
        return share
    return np.arcsin(np.sqrt(share)) if family.support.limits[1] == 1 else np.sqrt(share)


def _restored(family: Family, value: NDArray) -> NDArray:
    if family.support.limits[0] < 0:
        return np.clip(value, *family.limits)
    if family.support.limits[1] == 1:
        return np.sin(np.clip(value, 0, np.pi / 2)) ** 2
    return np.maximum(value, 0) ** 2


def _centre_and_sd(family: Family, forecast: Forecast) -> tuple[NDArray, NDArray]:
    """On the stabilised scale."""
    mean, variance, _ = forecast
    if family.support.limits[0] == 0:
        spread = mean * (1 - mean) if family.support.limits[1] == 1 else mean
        variance = variance / (4 * np.maximum(spread, 1e-300))
    return _stabilised(family, mean), np.sqrt(np.maximum(variance, 1e-300))


def _folds(design: Design, situation: Situation, key: NDArray) -> tuple[NDArray, NDArray]:
    """Each row's fold and its exchangeable unit. Single rows are dealt out within clusters."""
    if situation.units is None:
        clusters = [group.codes for group in design.groups.values()][:1]
        order = np.lexsort([threefry.uniform(key, (design.n_rows,)), *clusters])
        return np.argsort(order) % situation.n_folds, np.arange(design.n_rows)
    units = np.unique(situation.units, return_inverse=True)[1]
    rank = np.argsort(np.argsort(threefry.uniform(key, (units.max() + 1,))))
    return rank[units] % situation.n_folds, units


def _reach(
    one: _Fitted, situation: Situation, features: NDArray, key: NDArray, level: float
) -> NDArray | str:
    """For rows with these features, in standard deviations; or why there is none."""
    model, design, family = one.model, one.model.design, one.model.family
    folds, units = _folds(design, situation, key)
    too_few = cross_conformal.too_few(situation.unit_name, level)
    if units.max() + 1 < cross_conformal.fewest_units(level):
        return too_few
    count = max(folds.max() + 1, 2)
    blinded = model.with_responses(design.y.repeat(count, 0), folds != np.arange(count)[:, None])
    refits = blinded.fit(one.fitter)
    if refits.scored[folds].mean() < _LEAST_SCORED:
        return _REFITS_FAILED
    # A failed refit's parameters may be anything, so another's stand in for them.
    usable = np.where(refits.scored, np.arange(count), refits.scored.argmax())
    parameters, effects = selected((blinded.parameters(refits), blinded.effects(refits)), usable)
    by_each = model.own_forecast(parameters, effects, situation)
    centre, sd = (x[folds, np.arange(design.n_rows)] for x in _centre_and_sd(family, by_each))
    errors = (_stabilised(family, design.y[0] / design.trials) - centre) / sd
    scored = refits.scored[folds] & ~np.isnan(errors)
    if len(np.unique(units[scored])) < cross_conformal.fewest_units(level):
        return too_few
    if situation.units is not None:
        # A refit's mean moves against the cluster that it lacks, and would betray it.
        by_all = model.own_forecast(one.parameters, one.effects, situation)
        centre = _stabilised(family, by_all.mean[0])
    known, new = cross_conformal.curved(np.column_stack([design.X, centre])[scored], features)
    return cross_conformal.reach(errors[scored], folds[scored], units[scored], known, new, level)


def conformal(analysis: Analysis[Forecasts], level: float, key: NDArray) -> Answers:
    model, rows, family = analysis.model, analysis.rows, analysis.model.family
    estimates = analysis.fit(model.quickest_fitter(analysis.fitter))
    places = {x: q.place for x, q in analysis.question.quantities.items() if q.scale == "response"}
    wanted = np.zeros(rows.n_rows, bool)
    for place in places.values():
        wanted[place] = True
    mean, lower, upper = np.full((3, len(model), rows.n_rows), np.nan)
    reasons: dict[str, NDArray] = {}
    fitted = model.parameters(estimates), model.effects(estimates)
    for index in np.flatnonzero(estimates.scored).tolist():
        own = selected(fitted, np.s_[index : index + 1])
        one, new = _Fitted(model.in_order(index), estimates.fitter, *own), rows.of_sets(index)
        forecast = one.model.forecast(one.parameters, one.effects, new)
        centre, sd = (x[0] for x in _centre_and_sd(family, forecast))
        reach = np.full(rows.n_rows, np.nan)
        for situation in one.model.situations(new):
            if not (these := situation.rows & wanted).any():
                continue
            found = _reach(
                one, situation, np.column_stack([new.X, centre])[these], key[index], level
            )
            if isinstance(found, str):
                reasons.setdefault(found, np.zeros(mean.shape, bool))[index, these] = True
            else:
                reach[these] = found
        mean[index] = new.trials * forecast.mean[0]
        lower[index] = new.trials * _restored(family, centre - reach * sd)
        upper[index] = new.trials * _restored(family, centre + reach * sd)
    if family.discrete:  # the whole numbers within, or else the two nearest
        limits = np.ceil(lower - 1e-9), np.floor(upper + 1e-9)
        lower, upper = np.minimum(*limits), np.maximum(*limits)
    lacking = np.isnan(lower) & estimates.scored[:, None]
    status = np.where(lacking, Status.ERROR, estimates.status[:, None])
    interval = Interval(mean, lower, upper, None, status, {**reasons, **estimates.reasons})
    return {name: at_place(interval, place) for name, place in places.items()}


CONFORMAL = Method(
    "conformal",
    conformal,
    cross_conformal.DESCRIPTION,
    targets=("response",),
    needs=(Forecasts,),
    in_check=InCheck.IF_SLOW_ONES_ARE_WANTED,
    size=64,
    cost=2e-2,
    revision=2,
)
