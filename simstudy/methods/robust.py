"""Tests whose standard errors come from the spread between clusters, whatever the model assumes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from simstudy.intervals import hypotheses
from simstudy.intervals.between_within import between_within_df
from simstudy.intervals.hypotheses import JointTest
from simstudy.intervals.sandwich import Sandwich, hotelling_f
from simstudy.methods.analysis import Analysis
from simstudy.methods.method import Answers, InCheck, Method
from simstudy.methods.wald import t_test
from simstudy.models.abilities import Marginal
from simstudy.models.arrays import times
from simstudy.models.clustered.cells import Cells, of_sets
from simstudy.models.clustered.clusters import why_no_clusters
from simstudy.models.clustered.linearised import linearised_equations
from simstudy.models.interface import Model

_ONE_CLUSTER = (
    "A coefficient that rests on one cluster alone has no cluster-robust standard error, since "
    "no residual shows its error."
)


def why_not_by_cluster(model: Model) -> str | None:
    if model.design.nonlinear:
        return "it is for linear and generalised linear models, and not for a curve."
    if further := list(model.design.further):
        return f"it takes a model of the mean alone, with no formula for the {further[0]}."
    return why_no_clusters(model.design)


def cells_of(analysis: Analysis) -> Cells:
    model = analysis.model
    if isinstance(model, Marginal):
        return model.cells
    return analysis.once_a_fit("cells", lambda: Cells(model))


def _sandwiches(analysis: Analysis) -> list[tuple[NDArray, Sandwich]]:
    """For runs of the data sets that were fitted."""
    model, estimates = analysis.model, analysis.estimates
    if isinstance(model, Marginal):
        pieces = model.equations(estimates)
    else:
        pieces = linearised_equations(model, estimates, cells_of(analysis))
    return [(sets, Sandwich(equations)) for sets, equations in pieces]


def _each(
    analysis: Analysis, matrix: NDArray, work: Callable[[Sandwich, NDArray], NDArray], axes: int
) -> NDArray:
    """For all the data sets, with so many `axes` of contrasts. It is NaN where the fit failed."""
    found = np.full((len(analysis), *[matrix.shape[1]] * axes), np.nan)
    contrasts = matrix @ cells_of(analysis).whitener
    for sets, sandwich in analysis.once_a_fit("sandwiches", lambda: _sandwiches(analysis)):
        found[sets] = work(sandwich, of_sets(contrasts, sets))
    return found


def _covariance(kind: str, analysis: Analysis, matrix: NDArray) -> tuple[NDArray, NDArray]:
    """Of the contrasts; and which of them have none, [sets, q]."""

    def cross_product(sandwich: Sandwich, contrasts: NDArray) -> NDArray:
        influence = sandwich.influence(kind, contrasts)
        return influence.mT @ influence

    lone = _each(analysis, matrix, Sandwich.rests_on_one_cluster, 1) == 1
    covariance = _each(analysis, matrix, cross_product, 2)
    return np.where(lone[..., None] | lone[:, None], np.nan, covariance), lone


def _cluster_df(analysis: Analysis, matrix: NDArray) -> NDArray:
    """The clusters less the coefficients between them; for a contrast within them, less one."""
    cells = cells_of(analysis)
    used, most = cells.count > 0, cells.n_clusters[:, None] - 1
    # With so many rows, what is left within the clusters never sets the limit.
    counts = used * (most + matrix.shape[-1] + 2.0)
    df = between_within_df(matrix, cells.design.X, counts, [(cells.cluster, [])])
    return np.minimum(df, most) + np.zeros((len(analysis), 1))


def _test(kind: str, analysis: Analysis, level: float) -> Answers:
    estimates, matrix = analysis.estimates, analysis.matrix
    covariance, lone = _covariance(kind, analysis, matrix)
    if kind == "cr2":
        df = np.where(lone, np.nan, _each(analysis, matrix, Sandwich.satterthwaite_df, 1))
    else:
        df = _cluster_df(analysis, matrix)
    estimate, se = analysis.contrasts_at(estimates)[0], np.sqrt(np.einsum("sii->si", covariance))
    tests = hypotheses.t_tests(estimate, se, df, level, analysis.nulls)
    return {
        name: answer._replace(reasons={_ONE_CLUSTER: own, **(answer.reasons or {})})
        for (name, answer), own in zip(
            analysis.tested(tests, estimates).items(), lone.T, strict=True
        )
    }


def _joint_test(kind: str, analysis: Analysis, matrix: NDArray) -> JointTest:
    estimate = times(matrix, analysis.estimates.coef)
    covariance = _covariance(kind, analysis, matrix)[0]
    if kind == "cr2":
        return hotelling_f(estimate, covariance, _each(analysis, matrix, Sandwich.wishart_df, 0))
    return hypotheses.wald_f(estimate, covariance, _cluster_df(analysis, matrix).min(1))


def _method(
    kind: str, description: str, in_check: InCheck, when: Callable[[Model, str], bool] | None = None
) -> Method:
    return Method(
        kind,
        partial(_test, kind),
        description,
        when=when,
        refuses=why_not_by_cluster,
        jointly=partial(_joint_test, kind),
        in_check=in_check,
        cost=4e-4,
    )


CR2 = _method(
    "cr2",
    "A coefficient's t test, with the bias-reduced cluster-robust error and Satterthwaite's df.",
    in_check=InCheck.IF_NAMED,
    when=lambda model, _: not isinstance(model, Marginal),
)
CR2_FOR_GEE = replace(CR2, needs=(Marginal,), when=None)
"""It is a marginal model's default, and so has a place of its own in the registry."""
CR0 = _method(
    "cr0", "A coefficient's t test, with the plain cluster-robust error.", InCheck.IF_NAMED
)
CR3 = _method(
    "cr3",
    "A coefficient's t test, with the cluster-robust error of the jackknife.",
    InCheck.IF_NAMED,
)


def _model_based(analysis: Analysis[Marginal], level: float) -> Answers:
    covariance = analysis.model.model_based_covariance(analysis.estimates)
    return t_test(analysis, analysis.estimates, covariance, np.array(np.inf), level)


def _model_based_f(analysis: Analysis[Marginal], matrix: NDArray) -> JointTest:
    covariance = matrix @ analysis.model.model_based_covariance(analysis.estimates) @ matrix.mT
    return hypotheses.wald_f(times(matrix, analysis.estimates.coef), covariance, np.inf)


MODEL_BASED = Method(
    "model_based",
    _model_based,
    "A coefficient's z test, which takes a GEE's working correlation as true.",
    needs=(Marginal,),
    jointly=_model_based_f,
)
