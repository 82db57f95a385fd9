"""t and F tests that allow for the error in the variance parameters."""

import numpy as np
from numpy.typing import NDArray

from simstudy.intervals import hypotheses
from simstudy.intervals.hypotheses import JointTest
from simstudy.methods.analysis import Analysis
from simstudy.methods.method import Answers, Method
from simstudy.methods.wald import t_test
from simstudy.models.abilities import CovarianceSlopes, SmallSample
from simstudy.models.arrays import times
from simstudy.models.interface import Estimates, Model


def _slopes(analysis: Analysis[CovarianceSlopes]) -> NDArray:
    return analysis.once_a_fit("slopes", lambda: analysis.model.coef_cov_slopes(analysis.estimates))


def _satterthwaite(analysis: Analysis[CovarianceSlopes], level: float) -> Answers:
    estimates = analysis.estimates
    df = hypotheses.satterthwaite_df(analysis.matrix, estimates.coef_cov, _slopes(analysis))
    df = np.clip(df, *analysis.model.df_range)
    return t_test(analysis, estimates, estimates.coef_cov, df, level)


def _satterthwaite_f(analysis: Analysis[CovarianceSlopes], matrix: NDArray) -> JointTest:
    estimates = analysis.estimates
    covariance = matrix @ estimates.coef_cov @ matrix.mT
    slopes = matrix[:, None] @ _slopes(analysis) @ matrix[:, None].mT
    test = hypotheses.satterthwaite_f(times(matrix, estimates.coef), covariance, slopes)
    df = np.clip(test.df[:, None], *analysis.model.df_range)[:, 0]
    return hypotheses.f_test(test.statistic, test.num_df, df)


def _has_slopes(model: Model, fitter: str) -> bool:
    return isinstance(model, CovarianceSlopes) and model.has_slopes(fitter)


def _adjusted(analysis: Analysis[SmallSample]) -> tuple[Estimates, NDArray, NDArray]:
    estimates = analysis.fit("reml")
    found = analysis.once_a_fit("adjusted", lambda: analysis.model.kenward_roger(estimates))
    return estimates, *found


def _kenward_roger(analysis: Analysis[SmallSample], level: float) -> Answers:
    estimates, adjusted, slopes = _adjusted(analysis)
    df = hypotheses.satterthwaite_df(analysis.matrix, estimates.coef_cov, slopes)
    return t_test(analysis, estimates, adjusted, df, level)


def _kenward_roger_f(analysis: Analysis[SmallSample], matrix: NDArray) -> JointTest:
    estimates, adjusted, slopes = _adjusted(analysis)
    estimate = np.where(estimates.scored[:, None], times(matrix, estimates.coef), np.nan)
    covariance, adjusted = (matrix @ each @ matrix.mT for each in (estimates.coef_cov, adjusted))
    slopes = matrix[:, None] @ slopes @ matrix[:, None].mT
    return hypotheses.kenward_roger_f(estimate, covariance, adjusted, slopes)


SATTERTHWAITE = Method(
    "satterthwaite",
    _satterthwaite,
    "A coefficient's t test, on Satterthwaite's degrees of freedom.",
    needs=(CovarianceSlopes,),
    when=_has_slopes,
    jointly=_satterthwaite_f,
)
KENWARD_ROGER = Method(
    "kenward_roger",
    _kenward_roger,
    "A coefficient's t test, with Kenward and Roger's standard error and df.",
    needs=(SmallSample,),
    jointly=_kenward_roger_f,
    cost=4e-4,
    revision=2,
)
