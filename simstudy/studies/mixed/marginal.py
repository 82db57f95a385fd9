"""The truth that a GEE aims at: the coefficients of the population's mean.

They are those of the true model's columns, on the GEE's link, that best fit the design's means over
the random effects. That fit is exact for a log link with random intercepts, and for any link where
the fixed effects are saturated.
"""

import numpy as np
from numpy.typing import NDArray

from simstudy.data.design import Design
from simstudy.estimands.binding import targets_of
from simstudy.estimands.functions import Joint, Linear
from simstudy.estimands.population import means_by_row
from simstudy.families.family import Family
from simstudy.methods.method import Answers
from simstudy.models.arrays import Arrays
from simstudy.models.clustered import gee
from simstudy.numerics.whitening import whiteners
from simstudy.studies.mixed import estimands
from simstudy.studies.mixed.model_spec import ModelSpec
from simstudy.studies.mixed.replicates import Replicates

_ROUNDING = 1e-9  # of a coefficient's part in the linear predictor


def is_averaged(truth: ModelSpec, model: ModelSpec, template: Design) -> bool:
    """Whether an analysis is a GEE of the true mean response, with coefficients of its own.

    `template` is the true model's.
    """
    true, own = truth.distribution, model.distribution
    if not model.parsed.working or model.response != truth.response or template.nonlinear:
        return False
    if true.n_thresholds:  # its columns have no intercept
        return False
    if true.bounded and not own.bounded and not template.binary:  # it would model the counts
        return False
    return own.link != true.link or not true.linear


def with_averaged_truths(answers: Answers, data: Replicates, model: ModelSpec) -> Answers:
    """An estimand on the response scale is the population's already."""
    template, family = data.model.template(data.sample, data.pilot), model.distribution
    if data.truth is None or not is_averaged(data.model, model, template):
        return answers
    coef = data.once(("averaged", family), lambda: _coefficients(data, template, family))
    truths = dict(zip(template.names, coef, strict=True))
    if data.estimands:
        on_link = [
            x.name for x in targets_of(data.estimands, template) if not x.estimand.population
        ]
        truths = {
            name: function.value(data.truth.parameters._replace(coef=coef))
            for name, function in estimands.functions_for(data, template, on_link).items()
            if isinstance(function, Linear | Joint)
        }
    return {
        name: answer._replace(truth=truths[name] + np.zeros(len(data)))
        if name in truths
        else answer
        for name, answer in answers.items()
    }


def _coefficients(data: Replicates, template: Design, family: Family) -> NDArray:
    """A random design's fixed sample stands for it, so that all replicates have one truth."""
    assert data.truth is not None
    design, _, runs = data.model.pooled(template, data.sample)
    means = means_by_row(Arrays.of(design), *data.truth)[0]
    count = runs.lengths[design.rows] * (design.weights if design.counts_rows else 1.0)
    (whitener,), _ = whiteners(design.X, np.ones((1, design.n_rows), bool))
    same = family.name == design.family
    dispersion = np.full(1, data.truth.parameters.dispersion if same else 1.0)
    coef = whitener @ gee.fitted_to_means(
        family, design.X @ whitener, design.offset, count * design.trials, means, dispersion
    )
    rounding = np.abs(coef * design.X).max(0) < _ROUNDING
    return np.where(rounding | _without_effect(design, data.truth.parameters.coef), 0.0, coef)


def _without_effect(design: Design, coef: NDArray) -> NDArray:
    """Columns whose true null also holds on average, though the best fit may miss 0 a little.

    An interaction of variables that both have effects is not one: averaging bends the link.
    """
    formula, terms = design.formula, design.column_terms
    others = [term for effect in formula.random for term in effect.terms]
    others += [term for _, own in formula.further for term in own.fixed]
    elsewhere = {node for term in others for node in term}
    active = elsewhere | {node for term, x in zip(terms, coef, strict=True) if x for node in term}
    idle = [set(term) - (elsewhere if len(term) == 1 else active) for term in terms]
    return (coef == 0) & np.array(list(map(bool, idle))) & (() in terms)
