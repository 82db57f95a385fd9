"""Equal-tailed posterior intervals."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from simstudy.data.design import Design
from simstudy.methods.analysis import Analysis
from simstudy.methods.method import COEFFICIENT, Answers, InCheck, Method
from simstudy.methods.quantity import TARGETS
from simstudy.methods.scales import at_place, on_each_scale, with_outcome
from simstudy.models.abilities import GroupPosterior, Posterior
from simstudy.models.interface import Model
from simstudy.study import Interval


def _with_contrasts(analysis: Analysis) -> Design:
    """The rows to predict, and after them each contrast as a row with no random effect."""
    rows, matrix = analysis.question.rows, analysis.matrix[0]
    own = 0 if rows is None else rows.n_rows
    source = (analysis.model.design if rows is None else rows).of_sets(0)
    both = source.take(np.r_[np.arange(own), np.zeros(len(matrix), int)])

    def blanked(array: NDArray, axes: int) -> NDArray:
        return np.concatenate([array[:own], np.zeros(array[own:].shape)])

    both = both.with_arrays(blanked)
    return replace(both, X=np.vstack([both.X[:own], matrix]))


def _recommended(analysis: Analysis[Posterior], level: float) -> Answers:
    rows = _with_contrasts(analysis)
    first = rows.n_rows - len(analysis.question.contrasts)
    nulls = np.hstack([np.zeros((len(analysis), first)), analysis.nulls])
    limits = analysis.model.posterior(rows, level, nulls)
    answers = on_each_scale(analysis, limits, level)
    for place, name in enumerate(analysis.question.contrasts, first):
        answers[name] = at_place(limits.link, place)
    return answers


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


RECOMMENDED = Method(
    "recommended",
    _recommended,
    "The posterior interval under a weak prior, which averages over the variances",
    targets=(*TARGETS, COEFFICIENT),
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
