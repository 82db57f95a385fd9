"""Tests that reduce each cluster to one number, for a treatment that whole clusters get."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simstudy.data.design import Design
from simstudy.intervals import hypotheses
from simstudy.intervals.hypotheses import JointTest, Tests
from simstudy.intervals.permutation import permutation_test
from simstudy.intervals.weighted_means import inverse_variances, least_squares
from simstudy.methods.analysis import Analysis, Question
from simstudy.methods.method import Answers, InCheck, Method
from simstudy.methods.robust import cells_of, one_table, why_not_by_cluster
from simstudy.models.arrays import times
from simstudy.models.clustered.clusters import between_columns, clusters_of
from simstudy.models.clustered.summaries import Summaries, noise, summaries
from simstudy.models.interface import UNDETERMINED, Estimates, Model
from simstudy.numerics.distinct import distinct_rows
from simstudy.study import Parameter, Status

_ROUNDING = 1e-9
_FEWEST_TO_PERMUTE = 8  # clusters in two equal arms, for a p-value under 0.05
_TOO_FEW = "The clusters can be arranged in too few ways to reject at this level."


class _Regression(NamedTuple):
    """Of the summaries on the columns `between` clusters.

    served: the columns whose coefficients it estimates. The others' are those of the fit, or 0.
    """

    summaries: Summaries
    between: NDArray
    served: NDArray
    estimates: Estimates
    df: NDArray


def _served(design: Design, between: NDArray) -> NDArray:
    """Beside arm:time, the coefficient of arm is that at time 0, which no cluster's mean shows."""
    terms = design.column_terms
    within = [set(term) for term, own in zip(terms, between, strict=True) if not own]
    interacts = [bool(term) and any(set(term) < other for other in within) for term in terms]
    return between & ~np.array(interacts)


def _why_not(model: Model) -> str | None:
    if reason := why_not_by_cluster(model):
        return reason
    design = one_table(model.design)
    clusters, every_row = clusters_of(design), np.ones((1, design.n_rows), bool)
    kept = every_row if model.used is None else model.used
    served = _served(design, between_columns(design.X, clusters.codes, kept))
    if any(own and term for own, term in zip(served, design.column_terms, strict=True)):
        return None
    return (
        f"it needs a treatment that is constant within each level of '{clusters.name}', and "
        "interacts with nothing that varies within them. Use cr2."
    )


def _regression(analysis: Analysis, weighting: str = "equal") -> _Regression:
    return analysis.once_a_fit(("summaries", weighting), lambda: _regress(analysis, weighting))


def _adjusting_fit(analysis: Analysis, between: NDArray) -> Estimates:
    """Only covariates that vary within the clusters need the model's own fit."""
    if not between.all():
        return analysis.estimates
    coef, status = np.zeros((len(analysis), len(between))), np.full(len(analysis), Status.OK)
    return Estimates("none", coef, coef[:, None] * coef[..., None], coef[:, 0], status, {}, None)


def _regress(analysis: Analysis, weighting: str) -> _Regression:
    cells, family = cells_of(analysis), analysis.model.family
    between = between_columns(cells.design.X, cells.cluster, cells.count > 0)
    fit = _adjusting_fit(analysis, between)
    adjusted = np.where(between, 0, fit.coef)
    found = summaries(family, cells, adjusted)
    x = found.x[..., between]
    if not (between.all() or _has_constant(x, found.present)):
        x = np.concatenate([x, found.present[..., None] + 0 * x[..., :1]], axis=-1)
    weights = 1.0 * found.present if weighting == "equal" else found.size
    if weighting == "variance":
        weights = inverse_variances(
            x, found.value, found.size, noise(family, cells, adjusted, found)
        )
    own = least_squares(x, found.value, weights)

    # `place` puts its coefficients among all, and `carried` passes on the error of the adjustment.
    identity = np.eye(len(between))
    place = identity[:, between] @ np.eye(between.sum(), x.shape[-1])
    carried = (identity - place @ own.solver @ found.x) * ~between
    estimates = replace(
        fit,
        coef=adjusted + times(place, own.coef),
        coef_cov=place @ own.covariance @ place.T + carried @ fit.coef_cov @ carried.mT,
        status=np.where(fit.scored, Status.OK, fit.status),
        reasons={text: applies & ~fit.scored for text, applies in fit.reasons.items()},
    )
    estimates = estimates.failed_where(fit.scored & ~own.determined, UNDETERMINED)
    return _Regression(found, between, _served(cells.design, between), estimates, own.df)


def _has_constant(x: NDArray, present: NDArray) -> bool:
    own = x[0, present[0]]
    return np.allclose(own @ np.linalg.lstsq(own, np.ones(len(own)))[0], 1)


def _serves(regression: _Regression, weights: NDArray) -> bool:
    sizes = np.abs(weights)
    return bool((sizes[..., ~regression.served] <= _ROUNDING * sizes.max()).all())


def _only(analysis: Analysis, names: list[str]) -> Analysis:
    contrasts = {name: analysis.question.contrasts[name] for name in names}
    return analysis.asking(Question(contrasts, nulls=analysis.question.nulls))


def _cluster_means(analysis: Analysis, level: float, cluster_weights: str) -> Answers:
    found, contrasts = _regression(analysis, cluster_weights), analysis.question.contrasts
    own = _only(analysis, [name for name in contrasts if _serves(found, contrasts[name])])
    estimate, se = own.contrasts_at(found.estimates)
    tests = hypotheses.t_tests(estimate, se, found.df[:, None], level, own.nulls)
    return own.tested(tests, found.estimates)


def _cluster_means_f(analysis: Analysis, matrix: NDArray, cluster_weights: str) -> JointTest:
    found = _regression(analysis, cluster_weights)
    estimate = times(matrix, found.estimates.coef) * (1 if _serves(found, matrix) else np.nan)
    return hypotheses.wald_f(estimate, matrix @ found.estimates.coef_cov @ matrix.mT, found.df)


def _permutation(analysis: Analysis, level: float, seed: int, permutations: int) -> Answers:
    found, answers = _regression(analysis), {}
    constant = _constant_coefficients(found)
    for name, weights in analysis.question.contrasts.items():
        # What does not compare clusters, such as the intercept, is the same in any arrangement.
        compares = (np.abs(weights @ constant) <= _ROUNDING * np.abs(weights).max()).all()
        if not (compares and _serves(found, weights)):
            continue
        own, limits = _only(analysis, [name]), np.full((4, len(analysis)), np.nan)
        for sets, y, columns in _by_design(found, own.matrix[:, 0]):
            given = own.nulls[sets, 0], level, permutations, seed
            limits[:, sets] = permutation_test(y, columns[:, 0], columns[:, 1:], *given)
        estimate, lower, upper, p_value = limits[..., None]
        blank = np.full(estimate.shape, np.nan)
        answer = own.tested(Tests(estimate, blank, blank, lower, upper, p_value), found.estimates)
        reasons = {**(answer[name].reasons or {}), _TOO_FEW: np.isinf(lower[:, 0])}
        answers[name] = answer[name]._replace(reasons=reasons)
    return answers


def _constant_coefficients(found: _Regression) -> NDArray:
    """Those that give every cluster the value 1, or zeros if there are none."""
    x, present = found.summaries.x * found.between, found.summaries.present
    own = x[0, present[0]]
    return np.linalg.lstsq(own, np.ones(len(own)))[0] * _has_constant(x, present)


def _by_design(found: _Regression, weights: NDArray) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
    """Data sets whose clusters have the same columns, their summaries, and those columns.

    The first column's coefficient is the contrast, and the last is 1. Sorting the clusters lets
    data sets share a design though their treatments were assigned in other orders.
    """
    value, present = found.summaries.value, found.summaries.present
    x, weights = found.summaries.x[..., found.between], weights[:, found.between]
    pivot = np.abs(weights[0]).argmax()
    treatment = x[..., pivot] / weights[:, pivot, None]
    others = np.delete(x - treatment[..., None] * weights[:, None], pivot, axis=-1)
    scale = np.abs(others).max((0, 1), initial=1e-300)
    columns = np.broadcast_arrays(treatment, *np.moveaxis(others / scale, -1, 0), present)
    table = _without_rounding(np.stack(columns, axis=-1))
    order = np.lexsort(np.moveaxis(table, -1, 0))
    table = np.take_along_axis(table, order[..., None], axis=1)
    value = np.take_along_axis(value, order, axis=1)
    kinds, first = distinct_rows(table.reshape(len(table), -1))
    for kind, own in enumerate(table[first]):
        sets, kept = np.flatnonzero(np.broadcast_to(kinds, len(value)) == kind), own[:, -1] > 0
        if kept.any():
            yield sets, value[sets][:, kept], own[kept]


def _without_rounding(values: NDArray) -> NDArray:
    """The means of equal numbers differ in their last digits."""
    fraction, exponent = np.frexp(values)
    return np.ldexp(np.round(fraction * 2**36) / 2**36, exponent)


def _if_it_can_reject(model: Model, fitter: str) -> InCheck:
    enough = clusters_of(model.design).n_known >= _FEWEST_TO_PERMUTE
    return InCheck.ALWAYS if enough else InCheck.IF_NAMED


CLUSTER_MEANS = Method(
    "cluster_means",
    _cluster_means,
    "A t test on one summary of each cluster, for a coefficient between clusters.",
    refuses=_why_not,
    options={
        "cluster_weights": Parameter(
            "equal", "of the clusters' summaries", choices=("equal", "size", "variance")
        )
    },
    jointly=_cluster_means_f,
    by_delta=False,
    cluster_specific=True,
    in_check=InCheck.ALWAYS,
)
PERMUTATION = Method(
    "permutation",
    _permutation,
    "Permutes a treatment among the clusters' summaries, and inverts that test for an interval.",
    refuses=_why_not,
    options={
        "permutations": Parameter(
            1999,
            "arrangements that a permutation test draws, if there are more",
            at_least=19,
            at_most=1_000_000,
        )
    },
    for_one_fit={"permutations": 19_999},
    by_delta=False,
    cluster_specific=True,
    in_check=_if_it_can_reject,
)
