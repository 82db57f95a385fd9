"""Tests whose standard errors come from the spread between clusters, whatever the model assumes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from simstudy.data.design import Design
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
from simstudy.models.clustered.linearised import linearised_equations, why_no_equations
from simstudy.models.interface import Model
from simstudy.study import Parameter

_ONE_CLUSTER = (
    "A coefficient that rests on one cluster alone has no cluster-robust standard error, since "
    "no residual shows its error."
)
_OPTIONS = {
    "robust_df": Parameter(
        None,
        "of a cluster-robust test; by default satterthwaite for cr2, and otherwise clusters",
        kind=str,
        choices=("clusters", "satterthwaite", "normal"),
    )
}


def why_not_by_cluster(model: Model) -> str | None:
    return why_no_equations(model) or why_no_clusters(one_table(model.design))


def one_table(design: Design) -> Design:
    """The draws of a random design use the same labels for other clusters."""
    return design if design.first_table is None else design.take(design.rows < design.first_table)


def cells_of(analysis: Analysis) -> Cells:
    model = analysis.model
    if isinstance(model, Marginal):
        return model.cells
    return analysis.once_a_fit("cells", lambda: Cells(model))


def _sandwiches(analysis: Analysis) -> list[tuple[NDArray, Sandwich]]:
    """For runs of the data sets that were fitted."""
    model, estimates, cells = analysis.model, analysis.estimates, cells_of(analysis)
    if isinstance(model, Marginal):
        pieces = model.equations(estimates)
    else:
        pieces = linearised_equations(model, estimates, cells)
    exact = model.family.linear or isinstance(model, Marginal)
    return [
        (sets, Sandwich(equations, cells.whitener, None if exact else estimates.coef_cov[sets]))
        for sets, equations in pieces
    ]


def _each(
    analysis: Analysis, matrix: NDArray, work: Callable[[Sandwich, NDArray], NDArray], axes: int
) -> NDArray:
    """For all the data sets, with so many `axes` of contrasts. It is NaN where the fit failed."""
    found = np.full((len(analysis), *[matrix.shape[1]] * axes), np.nan)
    for sets, sandwich in analysis.once_a_fit("sandwiches", lambda: _sandwiches(analysis)):
        found[sets] = work(sandwich, of_sets(matrix, sets))
    return found


def _covariance(kind: str, analysis: Analysis, matrix: NDArray) -> tuple[NDArray, NDArray]:
    """Of the contrasts; and which of them have none, [sets, q]."""
    lone = _each(analysis, matrix, Sandwich.rests_on_one_cluster, 1) == 1
    covariance = _each(analysis, matrix, lambda own, x: own.covariance(kind, x), 2)
    return np.where(lone[..., None] | lone[:, None], np.nan, covariance), lone


def _cluster_df(analysis: Analysis, matrix: NDArray) -> NDArray:
    """The clusters less the coefficients between them; for a contrast within them, less one."""
    cells = cells_of(analysis)
    used, most = cells.count > 0, cells.n_clusters[:, None] - 1
    # With so many rows, what is left within the clusters never sets the limit.
    counts = used * (most + matrix.shape[-1] + 2.0)
    df = between_within_df(matrix, cells.design.X, counts, [(cells.cluster, [])])
    return np.minimum(df, most) + np.zeros((len(analysis), 1))


def _reference(kind: str, robust_df: str | None) -> str:
    return robust_df or ("satterthwaite" if kind == "cr2" else "clusters")


def _test(kind: str, analysis: Analysis, level: float, robust_df: str | None) -> Answers:
    estimates, matrix = analysis.estimates, analysis.matrix
    covariance, lone = _covariance(kind, analysis, matrix)
    reference, df = _reference(kind, robust_df), np.array(np.inf)
    if reference == "satterthwaite":
        df = _each(analysis, matrix, lambda own, x: own.satterthwaite_df(kind, x), 1)
    elif reference == "clusters":
        df = _cluster_df(analysis, matrix)
    estimate, se = analysis.contrasts_at(estimates)[0], np.sqrt(np.einsum("sii->si", covariance))
    tests = hypotheses.t_tests(estimate, se, np.where(lone, np.nan, df), level, analysis.nulls)
    answers = analysis.tested(tests, estimates)
    for (name, answer), own in zip(answers.items(), lone.T, strict=True):
        answers[name] = answer._replace(reasons={_ONE_CLUSTER: own, **(answer.reasons or {})})
    return answers


def _joint_test(kind: str, analysis: Analysis, matrix: NDArray, robust_df: str | None) -> JointTest:
    estimate, reference = times(matrix, analysis.estimates.coef), _reference(kind, robust_df)
    covariance = _covariance(kind, analysis, matrix)[0]
    if reference == "satterthwaite":
        df = _each(analysis, matrix, lambda own, x: own.wishart_df(kind, x), 0)
        return hotelling_f(estimate, covariance, df)
    if reference == "clusters":
        return hypotheses.wald_f(estimate, covariance, _cluster_df(analysis, matrix).min(1))
    return hypotheses.wald_f(estimate, covariance, np.inf)


def _method(kind: str, error: str) -> Method:
    return Method(
        kind,
        partial(_test, kind),
        f"A coefficient's t test, with {error}.",
        refuses=why_not_by_cluster,
        options=_OPTIONS,
        jointly=partial(_joint_test, kind),
        in_check=InCheck.ALWAYS if kind in ("cr2", "cr3") else InCheck.IF_NAMED,
        cost=4e-4,
    )


CR0 = _method("cr0", "the plain cluster-robust error")
CR3 = _method("cr3", "the cluster-robust error of the jackknife")
FAY_GRAUBARD = _method("fay_graubard", "Fay and Graubard's cluster-robust error")
CR2 = replace(
    _method("cr2", "the bias-reduced cluster-robust error and Satterthwaite's df"),
    default_with=(Marginal,),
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
