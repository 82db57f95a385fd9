"""Equal-tailed posterior intervals."""

from dataclasses import replace
from functools import partial

import numpy as np

from simstudy.data.design import Design
from simstudy.methods.analysis import Analysis
from simstudy.methods.method import Answers, InCheck, Method
from simstudy.methods.quantity import TARGETS
from simstudy.methods.scales import at_place, on_each_scale, with_outcome
from simstudy.models.abilities import GroupPosterior, Posterior
from simstudy.models.interface import Model
from simstudy.study import Interval


def _as_rows(analysis: Analysis) -> Design:
    """Each contrast as a row with no random effect."""
    matrix = analysis.matrix[0]
    rows = analysis.model.design.of_sets(0).take(np.zeros(len(matrix), int))
    return replace(rows.with_arrays(lambda array, _: np.zeros(array.shape)), X=matrix)


def _of_contrasts(analysis: Analysis[Posterior], level: float) -> Answers:
    link = analysis.model.posterior(_as_rows(analysis), level, analysis.nulls).link
    return {name: at_place(link, place) for place, name in enumerate(analysis.question.contrasts)}


def _recommended(analysis: Analysis[Posterior], level: float) -> Answers:
    return on_each_scale(analysis, analysis.model.posterior(analysis.rows.of_sets(0), level), level)


def _of_groups(analysis: Analysis[GroupPosterior], level: float, seed: int) -> Answers:
    model, estimates = analysis.model, analysis.estimates
    found, answers = analysis.prediction(estimates), {}
    assert found.response is not None
    for name, (place, scale, _) in analysis.question.quantities.items():
        response = scale == "response"
        lower, upper = analysis.once(
            ("group posterior", level, response, seed),
            partial(model.group_posterior, estimates, analysis.rows, level, response, seed),
        )
        estimate, variance = found.response[:2] if response else (found.at.eta, found.mse)
        interval = Interval(estimate, lower, upper, np.sqrt(variance))
        answers[name] = at_place(with_outcome(interval, estimates, found.failures), place)
    return answers


def _has_group_posterior(model: Model, fitter: str) -> bool:
    return isinstance(model, GroupPosterior) and model.has_group_posterior(fitter)


TEST = Method(
    "posterior",
    _of_contrasts,
    "A coefficient's posterior interval under a weak prior, which averages over the variances.",
    needs=(Posterior,),
    alike=True,
    size=64,
    cost=1e-2,
)
RECOMMENDED = Method(
    "recommended",
    _recommended,
    "A prediction's posterior interval under a weak prior, which averages over the variances.",
    targets=TARGETS,
    needs=(Posterior,),
    in_check=InCheck.ALWAYS,
    alike=True,
    size=64,
    cost=1e-2,
    revision=2,
)
OF_GROUPS = Method(
    "posterior",
    _of_groups,
    "From the group's posterior, with no linearisation.",
    targets=TARGETS,
    needs=(GroupPosterior,),
    when=_has_group_posterior,
    in_check=InCheck.ALWAYS,
    size=16,
    cost=5e-2,
)
