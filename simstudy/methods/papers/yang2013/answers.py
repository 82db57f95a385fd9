"""From limits on the link scale to an answer for each target."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from simstudy.methods.papers.yang2013.data import Data
from simstudy.models.generalized.random_intercept.fit import Estimates
from simstudy.study import Interval, Status

Answers = dict[str, Interval]


def answers(
    data: Data,
    estimate: Any,
    lower: Any,
    upper: Any,
    *,
    level: float,
    se: Any,
    dispersion: Any,
    status: Any = Status.OK,
    reasons: Mapping[str, Any] | None = None,
    diagnostics: Mapping[str, Any] | None = None,
    ideal: Any = None,
) -> Answers:
    """The limits are for `data.targets`, or for as many of the first as the method answers.

    A status, reason or diagnostic is given for each data set, or for each of its targets.
    `ideal` is the predictor at the true parameters, and becomes a diagnostic on each scale.
    """
    family, found = data.design.family, {}
    mean = family.link.inverse
    for name, (place, scale, trials) in data.layout.quantities.items():
        assert isinstance(place, slice)
        if place.stop > estimate.shape[-1]:
            continue

        def part(value: Any, place: slice = place) -> Any:
            return value[..., place] if np.ndim(value) == estimate.ndim else value

        w, low, high, error = map(part, (estimate, lower, upper, se))
        if scale == "link":
            answer = Interval(w, low, high, error)
        elif scale == "mean":
            by_delta_method = error * family.link.slope(w)
            answer = Interval(mean(w), mean(low), mean(high), by_delta_method)
        else:
            limits = data.design.count_limits(low, high, trials, dispersion[:, None], level)
            answer = Interval(trials * mean(w), *limits)
        noted = {label: part(value) for label, value in (diagnostics or {}).items()}
        if ideal is not None:
            noted["ideal"] = part(ideal) if scale == "link" else trials * mean(part(ideal))
        found[name] = answer._replace(
            status=np.broadcast_to(status, len(w)) if np.ndim(status) == 0 else part(status),
            reasons={text: part(value) for text, value in (reasons or {}).items()},
            diagnostics=dict(sorted(noted.items())),
        )
    return found


def parameter_answers(data: Data, fit: Estimates, z: float) -> Answers:
    """Wald intervals. Those of sigma and the dispersion are formed on a log scale."""
    found = {}
    for k, name in enumerate(data.layout.coefficients):
        estimate, se = fit.theta.beta[:, k], np.sqrt(fit.covariance[:, k, k])
        found[name] = Interval(estimate, estimate - z * se, estimate + z * se, se)
    lower, upper = fit.scale_limits(z)
    found["sigma"] = Interval(
        np.sqrt(fit.theta.variance), np.sqrt(lower[:, 0]), np.sqrt(upper[:, 0])
    )
    if further := data.design.family.dispersion:
        ends = further.reported(lower[:, 1]), further.reported(upper[:, 1])
        estimate = further.reported(fit.theta.dispersion)
        found[further.name] = Interval(estimate, np.minimum(*ends), np.maximum(*ends))
    return {
        name: answer._replace(status=fit.status, reasons=fit.reasons)
        for name, answer in found.items()
    }
