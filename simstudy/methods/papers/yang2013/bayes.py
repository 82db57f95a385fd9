"""The posterior intervals. None rests on a fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simstudy.intervals.normal import two_sided_z
from simstudy.methods.papers.steps import Step
from simstudy.methods.papers.yang2013.answers import Answers, answers
from simstudy.methods.papers.yang2013.data import Data, step, true_theta
from simstudy.methods.papers.yang2013.zero_sigma import discarding
from simstudy.models.generalized.random_intercept import hpd
from simstudy.models.generalized.random_intercept.recommended import NOT_CONVERGED
from simstudy.study import Parameter, Status

MOST_KEPT_NUMBERS = 5e7
"""Of draws times clusters, or draws times targets."""

DIAGNOSTICS = ("acceptance", "effective_size", "rhat")
OPTIONS = {
    "hpd_draws": Parameter(
        hpd.DRAWS, "draws that hpd keeps, from four chains", at_least=400, at_most=1_000_000
    ),
    "hpd_shape": Parameter(hpd.SHAPE, "shape of hpd's inverse-gamma prior", above=0),
    "hpd_scale": Parameter(hpd.SCALE, "scale of hpd's inverse-gamma prior", above=0),
}


def _recommended(data: Data, level: float, zero_sigma: str | None = None) -> Answers:
    found = data.design.recommended(data.counts, data.targets, level)
    given = answers(
        data,
        found.estimate,
        found.lower,
        found.upper,
        level=level,
        se=found.se,
        dispersion=found.dispersion,
        status=np.where(found.converged, Status.OK, Status.NOT_CONVERGED),
        reasons={NOT_CONVERGED: ~found.converged},
    )
    return discarding(given, zero_sigma, data)


def _hpd(
    data: Data,
    key: NDArray,
    level: float,
    hpd_draws: int,
    hpd_shape: float,
    hpd_scale: float,
    zero_sigma: str | None = None,
) -> Answers:
    found = data.design.hpd(key, data.counts, data.targets, level, hpd_draws, hpd_shape, hpd_scale)
    on_link, on_mean = (
        answers(
            data,
            found.estimate,
            *limits,
            level=level,
            se=found.se,
            dispersion=found.dispersion,
            status=found.status,
            reasons=found.reasons,
            diagnostics={name: getattr(found, name) for name in DIAGNOSTICS},
        )
        for limits in (found.for_link, found.for_mean)
    )
    quantities = data.layout.quantities
    given = {
        name: (on_mean if quantities[name].scale == "mean" else on_link)[name] for name in on_link
    }
    return discarding(given, zero_sigma, data)


def _oracle(
    data: Data, truth: Mapping[str, Any], level: float, zero_sigma: str | None = None
) -> Answers:
    theta, z = true_theta(data, truth), two_sided_z(level)
    summary = data.design.posterior_at(data.counts, theta, level)
    prior = np.array([0, -z, z, 1])[:, None] * truth["sigma"][:, None, None]
    # It answers for each cluster and for a new one, which come before any other target.
    answered = data.model.m + int(data.targets.fresh.sum())
    effects = np.concatenate([summary, prior], axis=-1)[..., :answered]
    fixed = data.targets.value(theta.beta, 0 * summary[:, 0])[:, :answered]
    estimate, lower, upper = (fixed + effects[:, k] for k in range(3))
    given = answers(
        data, estimate, lower, upper, level=level, se=effects[:, 3], dispersion=theta.dispersion
    )
    return discarding(given, zero_sigma, data)


RECOMMENDED = Step(
    "recommended",
    step(_recommended, size=128, cost=1e-3),
    "The posterior interval under a weak prior, by quadrature: use this one",
)
HPD = Step(
    "hpd",
    step(_hpd, size=16, cost=1e-2),
    "Yang's Bayes interval: random-walk Metropolis and the shortest interval of its draws",
)
ORACLE = Step(
    "oracle", step(_oracle), "The posterior interval at the true parameters: the yardstick"
)
