"""`recommended` for coefficients: a t test from the restricted fit, under a weak prior.

Its variance counts the error in the variance parameters. Its degrees of freedom are
Satterthwaite's, kept near those of the design: on their own they are erratic with few clusters,
and infinite where a variance is estimated as zero.

docs/inference.md says how the constants were chosen, and how well they hold.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simstudy.intervals import hypotheses
from simstudy.intervals.hypotheses import JointTest
from simstudy.methods.analysis import Analysis
from simstudy.methods.method import Answers, InCheck, Method
from simstudy.methods.profile import RESTRICTED
from simstudy.methods.wald import df_between_within, t_test
from simstudy.models.abilities import Penalised, PenalisedFit
from simstudy.models.arrays import times
from simstudy.models.interface import Estimates


class Rule(NamedTuple):
    added: float  # times the variance that the error in the variance parameters adds
    most_df: float  # times the contrast's degrees of freedom between or within clusters


INDEPENDENT_EFFECTS = Rule(added=1.0, most_df=2.0)
# Through their correlation, the clusters' slopes act as a covariate for their intercepts. That
# uses up a degree of freedom, which the restricted likelihood does not count.
CORRELATED_EFFECTS = Rule(added=2.5, most_df=1.25)


def _rule(analysis: Analysis) -> Rule:
    return CORRELATED_EFFECTS if analysis.model.design.has_correlations else INDEPENDENT_EFFECTS


def _fit(analysis: Analysis[Penalised]) -> tuple[PenalisedFit, NDArray]:
    """With the covariance for the tests."""
    fit = analysis.once_a_fit("penalised", analysis.model.penalised_fit)
    return fit, fit.estimates.coef_cov + _rule(analysis).added * fit.added


def _own_fit(analysis: Analysis[Penalised]) -> Estimates:
    """A Gaussian model's has the coefficients of the restricted fit, and no other parameters."""
    return analysis.fit("reml") if analysis.model.family.linear else _fit(analysis)[0].estimates


def _df_range(analysis: Analysis, matrix: NDArray) -> tuple[NDArray, NDArray]:
    """The design's fewest, [sets, 1], and each contrast's most.

    A covariate that varies a little within clusters has many by design, and few in fact. Where
    variances differ, a few of the clusters may carry a contrast, so the design sets no fewest.
    """
    p = matrix.shape[-1]
    coefficients = np.broadcast_to(np.eye(p), (len(matrix), p, p))
    df = df_between_within(analysis, np.concatenate([coefficients, matrix], axis=1))
    fewest = df.min(1, keepdims=True) * analysis.model.design.has_equal_variances
    return np.maximum(fewest, 1), _rule(analysis).most_df * df[:, p:]


def _test(analysis: Analysis[Penalised], level: float) -> Answers:
    (estimates, slopes, _), covariance = _fit(analysis)
    df = hypotheses.satterthwaite_df(analysis.matrix, estimates.coef_cov, slopes)
    df = np.clip(df, *_df_range(analysis, analysis.matrix))
    return t_test(analysis, estimates, covariance, df, level)


def _joint_test(analysis: Analysis[Penalised], matrix: NDArray) -> JointTest:
    (estimates, slopes, _), covariance = _fit(analysis)
    estimate = np.where(estimates.scored[:, None], times(matrix, estimates.coef), np.nan)
    known = matrix @ estimates.coef_cov @ matrix.mT
    slopes = matrix[:, None] @ slopes @ matrix[:, None].mT
    df = hypotheses.satterthwaite_f(estimate, known, slopes).df
    fewest, most = _df_range(analysis, matrix)
    df = np.clip(df, fewest[:, 0], most.min(1))
    return hypotheses.wald_f(estimate, matrix @ covariance @ matrix.mT, df)


TEST = Method(
    "recommended",
    _test,
    "A coefficient's t test from the restricted fit, made to hold its level with few clusters.",
    needs=(Penalised,),
    in_check=InCheck.ALWAYS,
    jointly=_joint_test,
    own_fit=_own_fit,
    of_spreads=RESTRICTED,
    cost=1e-3,
    revision=3,
)
