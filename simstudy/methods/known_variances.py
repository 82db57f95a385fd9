"""The usual tests and intervals of a meta-analysis and of a small-area model."""

import numpy as np
from numpy.typing import NDArray

from simstudy.intervals import hypotheses
from simstudy.intervals.hypotheses import JointTest
from simstudy.methods.analysis import Analysis
from simstudy.methods.method import Answers, InCheck, Method
from simstudy.methods.quantity import TARGETS
from simstudy.methods.wald import t_test, wald_answers
from simstudy.models.abilities import KnownVariances
from simstudy.models.arrays import times

_TOO_FEW = "The interval needs two more levels than there are fixed effects."


def _scaled(analysis: Analysis[KnownVariances]) -> tuple[NDArray, NDArray]:
    """The coefficients' covariance, and its degrees of freedom."""
    factor, df = analysis.model.dispersion_factor(analysis.estimates)
    return factor[:, None, None] * analysis.estimates.coef_cov, df


def _knapp_hartung(analysis: Analysis[KnownVariances], level: float) -> Answers:
    covariance, df = _scaled(analysis)
    return t_test(analysis, analysis.estimates, covariance, df[:, None], level)


def _knapp_hartung_f(analysis: Analysis[KnownVariances], matrix: NDArray) -> JointTest:
    covariance, df = _scaled(analysis)
    estimate = times(matrix, analysis.estimates.coef)
    return hypotheses.wald_f(estimate, matrix @ covariance @ matrix.mT, df)


def _plug_in(
    analysis: Analysis[KnownVariances], level: float, df: NDArray, added: NDArray | float = 0.0
) -> Answers:
    """With so much `added` to the MSE at the estimated variance."""
    found = analysis.prediction(analysis.estimates)
    assert found.response is not None
    mse = found.mse + added
    response = found.response._replace(variance=found.response.variance + added, df=df)
    failures = {_TOO_FEW: np.broadcast_to(df[:, None] < 1, mse.shape)}
    found = found._replace(mse=mse, mse_for_mean=mse, df=df, response=response, failures=failures)
    return wald_answers(analysis, analysis.estimates, found, level)


def _higgins_thompson_spiegelhalter(analysis: Analysis[KnownVariances], level: float) -> Answers:
    model = analysis.model
    return _plug_in(analysis, level, model.n_levels() - len(model.design.names) - 1.0)


def _prasad_rao(analysis: Analysis[KnownVariances], level: float) -> Answers:
    """The term counts twice: once for the predictor's own error, and once for the bias of the MSE
    at the estimated variance. For ML that bias has a further term, so the fit is by REML."""
    by_reml = Analysis(analysis.model, "reml", analysis.question)
    added = analysis.model.error_from_variance(by_reml.estimates, analysis.rows)
    return _plug_in(by_reml, level, np.full(len(analysis), np.inf), 2 * added)


ENTRIES = [
    Method(
        "knapp_hartung",
        _knapp_hartung,
        "A coefficient's t test, with its variance scaled by the weighted residuals' mean square.",
        needs=(KnownVariances,),
        jointly=_knapp_hartung_f,
        in_check=InCheck.ALWAYS,
    ),
    Method(
        "higgins_thompson_spiegelhalter",
        _higgins_thompson_spiegelhalter,
        "The usual interval for a new study's effect: t on two fewer df than there are studies.",
        targets=TARGETS,
        needs=(KnownVariances,),
        in_check=InCheck.ALWAYS,
    ),
    Method(
        "prasad_rao",
        _prasad_rao,
        "The z interval for an area's mean, with an MSE that counts the error of the variance.",
        targets=TARGETS,
        needs=(KnownVariances,),
        in_check=InCheck.ALWAYS,
    ),
]
