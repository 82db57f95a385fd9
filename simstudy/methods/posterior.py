"""Posterior intervals."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from simstudy.data.design import Design
from simstudy.families.links import Log
from simstudy.methods.analysis import Analysis
from simstudy.methods.method import Answers, InCheck, Method
from simstudy.methods.quantity import TARGETS
from simstudy.methods.scales import at_place, on_each_scale, with_outcome
from simstudy.models.abilities import GroupPosterior, KnownVariances, Posterior
from simstudy.models.interface import Model
from simstudy.study import Interval

_LEVELS_FOR_EQUAL_TAILS = 30


def _as_rows(analysis: Analysis) -> Design:
    """Each contrast as a row with no random effect."""
    matrix = analysis.matrix[0]
    rows = analysis.model.design.of_sets(0).take(np.zeros(len(matrix), int))
    return replace(
        rows.with_arrays(lambda array, _: np.zeros(array.shape)), X=matrix, repeated=None
    )


def _of_contrasts(analysis: Analysis[Posterior], level: float) -> Answers:
    link = analysis.model.posterior(_as_rows(analysis), level, analysis.nulls).link
    return {name: at_place(link, place) for place, name in enumerate(analysis.question.contrasts)}


def _lower_tails_of_means(model: Model, rows: Design) -> NDArray:
    """For each row, its mean's lower tail as a share of an equal one.

    Few levels leave their variance open, so a new level's effect has long tails. The log link
    stretches the upper one and squeezes the lower. Moving the misses to the upper side then
    shortens the interval a great deal, and keeps its coverage, which a tighter prior does not.
    """
    shares = np.ones(rows.n_rows)
    if isinstance(model.family.link, Log):
        seen = model.kept[0] & (np.atleast_2d(model.design.trials)[0] > 0)
        for own, asked in zip(model.design.random, rows.random, strict=True):
            share = max(len(np.unique(own.group.codes[seen])), 1) / _LEVELS_FOR_EQUAL_TAILS
            new = asked.group.codes >= asked.group.n_known
            shares[new] = np.minimum(shares[new], share)
    return shares


def _recommended(analysis: Analysis[Posterior], level: float) -> Answers:
    """A mean whose tails are not equal is asked for at copies of its rows."""
    rows = replace(analysis.rows.of_sets(0), y=analysis.rows.y)  # the responses that are given
    quantities = dict(analysis.question.quantities)
    source, shares = np.arange(rows.n_rows), np.ones(rows.n_rows)
    of_means = _lower_tails_of_means(analysis.model, rows)
    for name, quantity in quantities.items():
        own = np.arange(rows.n_rows)[quantity.place]
        if quantity.scale == "mean" and (of_means[own] < 1).any():
            quantities[name] = quantity._replace(place=len(source) + np.arange(len(own)))
            source, shares = np.append(source, own), np.append(shares, of_means[own])
    rows = rows.take(source)
    limits = analysis.model.posterior(rows, level, below=shares * (1 - level) / 2)
    question = replace(analysis.question, rows=rows, quantities=quantities)
    return on_each_scale(analysis.asking(question), limits, level)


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
    default_with=(KnownVariances,),
    in_check=InCheck.ALWAYS,
    alike=True,
    size=64,
    cost=1e-2,
    revision=3,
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
