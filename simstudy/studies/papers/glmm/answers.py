"""From limits on the link scale to an answer for each of a study's targets."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from simstudy.models.glmm.random_intercept.fit import Fit
from simstudy.models.glmm.random_intercept.totals import count_limits
from simstudy.studies.papers.glmm.data import Data
from simstudy.study import Interval, Status


def answers(
    data: Data,
    estimate: Array,
    lower: Array,
    upper: Array,
    *,
    level: Array | float,
    se: Array | None = None,
    dispersion: Array | float = 0.0,
    status: Any = Status.OK,
    reasons: Mapping[str, Any] | None = None,
    diagnostics: Mapping[str, Any] | None = None,
    ideal: Array | None = None,
) -> dict[str, Interval]:
    """The limits are for `data.targets`, or for as many of the first as the method answers.

    A status, reason or diagnostic is given for each data set, or for each of its targets.
    `ideal` is the predictor at the true parameters, and becomes a diagnostic on each scale.
    """
    family, found = data.model.family, {}
    for name, (place, scale, trials) in data.layout.quantities.items():
        if place.stop > estimate.shape[-1]:
            continue

        def part(value: Any, place: slice = place) -> Any:
            return value[..., place] if jnp.ndim(value) == estimate.ndim else value

        w, low, high, error = map(part, (estimate, lower, upper, se))
        if scale == "link":
            answer = Interval(w, low, high, error)
        elif scale == "mean":
            mu = family.mean(w)
            error = None if se is None else error * family.variance(mu, 0.0)  # the delta method
            answer = Interval(mu, family.mean(low), family.mean(high), error)
        else:
            shape = (jnp.asarray(trials), jnp.asarray(dispersion)[..., None])
            answer = Interval(
                trials * family.mean(w), *count_limits(family, low, high, *shape, level)
            )
        noted = {label: part(value) for label, value in (diagnostics or {}).items()}
        if ideal is not None:
            noted["ideal"] = part(ideal) if scale == "link" else trials * family.mean(part(ideal))
        found[name] = answer._replace(
            status=part(status),
            reasons={text: part(value) for text, value in (reasons or {}).items()},
            diagnostics=noted,
        )
    return found


def parameter_answers(data: Data, fit: Fit, z: Array) -> dict[str, Interval]:
    """Wald intervals; those of sigma and kappa are formed on a log scale (`Fit.scale_limits`)."""
    found = {}
    for k, name in enumerate(data.layout.coefficients):
        estimate, se = fit.theta.beta[:, k], jnp.sqrt(fit.covariance[:, k, k])
        found[name] = Interval(estimate, estimate - z * se, estimate + z * se, se)
    lower, upper = fit.scale_limits(z)
    found["sigma"] = Interval(
        jnp.sqrt(fit.theta.variance), jnp.sqrt(lower[:, 0]), jnp.sqrt(upper[:, 0])
    )
    if data.model.family.dispersed:
        found["kappa"] = Interval(1 / fit.theta.dispersion, 1 / upper[:, 1], 1 / lower[:, 1])
    return {
        name: answer._replace(status=fit.status, reasons=fit.reasons)
        for name, answer in found.items()
    }
