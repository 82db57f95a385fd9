"""From limits for the linear predictor to an answer for each quantity, on its own scale."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from simstudy.intervals.normal import two_sided_z
from simstudy.intervals.response import response_limits
from simstudy.methods.analysis import Analysis
from simstudy.methods.method import Answers
from simstudy.models.abilities import Limits
from simstudy.models.interface import Estimates
from simstudy.study import Interval, Status


def with_outcome(
    interval: Interval, estimates: Estimates, failures: Mapping[str, NDArray] | None = None
) -> Interval:
    """With the status of the fit. `failures` marks rows, [sets, rows], that have no interval."""
    status, reasons = estimates.status, dict(estimates.reasons)
    if failures:
        failed = {text: rows & estimates.scored[:, None] for text, rows in failures.items()}
        status = np.where(np.any([*failed.values()], 0), Status.NOT_CONVERGED, status[:, None])
        reasons = failed | reasons
    return interval._replace(status=status, reasons=reasons)


def at_place(interval: Interval, place: int | slice | NDArray) -> Interval:
    """Some of its rows. What is given for each data set, and not for each row, stays."""

    def part(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {label: part(each) for label, each in value.items()}
        return value[:, place] if np.ndim(value) == 2 else value

    return Interval(*map(part, interval))


def on_each_scale(analysis: Analysis, limits: Limits, level: float) -> Answers:
    found = {}
    for name, (place, scale, _) in analysis.question.quantities.items():
        link = at_place(limits.link, place)._replace(p_value=None)
        if scale == "link":
            found[name] = link
            continue
        if scale == "response" and limits.response is not None:
            answer = at_place(limits.response, place)
        elif scale == "response":
            answer = _of_response(analysis, limits, place, level)
        else:
            answer = _of_mean(analysis, limits, place)
        diagnostics = answer.diagnostics or link.diagnostics
        found[name] = Interval(*answer[:4], link.status, link.reasons, diagnostics)
    return found


def _at(limits: Limits, place: slice | NDArray) -> Any:
    shape = limits.link.estimate.shape
    return jax.tree.map(lambda each: np.broadcast_to(each, shape)[:, place], limits.at)


def _of_mean(analysis: Analysis, limits: Limits, place: slice | NDArray) -> Interval:
    family, at, own = analysis.model.family, _at(limits, place), at_place(limits.for_mean, place)
    (estimate, slope), (lower, _), (upper, _) = (family.from_equivalent(at, x) for x in own[:3])
    se = None if own.se is None else own.se * slope
    return Interval(estimate, lower, upper, se)


def _of_response(
    analysis: Analysis, limits: Limits, place: slice | NDArray, level: float
) -> Interval:
    """It takes the interval for eta as that of a normal distribution."""
    model, at = analysis.model, _at(limits, place)
    link = at_place(limits.for_mean if model.family.shifts_with_mean else limits.link, place)
    trials = analysis.rows.trials[..., place]
    centre, se = (link.lower + link.upper) / 2, (link.upper - link.lower) / (2 * two_sided_z(level))
    wanted = level if limits.response_level is None else limits.response_level
    wanted = np.broadcast_to(wanted, limits.link.estimate.shape)[:, place]
    lower, upper = response_limits(model.family, at.with_eta(centre), se, trials, wanted)
    mean = model.family.from_equivalent(at, limits.for_mean.estimate[:, place])[0]
    return Interval(trials * mean, lower, upper)
