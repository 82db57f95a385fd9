"""Tests and intervals for linear combinations of coefficients, in NumPy, for any model.

Arrays may have leading axes of data sets. `slopes` say how the estimated covariance V of the
coefficients changes along independent standard errors of the variance parameters, so that
Var(c' V c) is the sum of the (c' slope c)^2.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from simstudy.numerics.arrays import special

ByContrast = Float[np.ndarray, "*sets contrasts"]
Matrix = Float[np.ndarray, "*sets contrasts p"]
Covariance = Float[np.ndarray, "*sets p p"]
Slopes = Float[np.ndarray, "*sets k p p"]


class Tests(NamedTuple):
    """Two-sided, of the value 0. `df` is infinite for the normal, and NaN where there is none."""

    estimate: ByContrast
    se: ByContrast
    df: ByContrast
    lower: ByContrast
    upper: ByContrast
    p_value: ByContrast


class JointTest(NamedTuple):
    """F, with its degrees of freedom. With an infinite `df`, F is chi-squared over `num_df`."""

    statistic: float
    num_df: int
    df: float

    @property
    def p_value(self) -> float:
        if np.isinf(self.df):
            return float(special().chdtrc(self.num_df, self.num_df * self.statistic))
        return float(special().fdtrc(self.num_df, self.df, self.statistic))


def variances(matrix: Matrix, covariance: Any) -> ByContrast:
    return (matrix @ covariance * matrix).sum(-1)


def t_tests(estimate: ByContrast, se: ByContrast, df: Any, level: float) -> Tests:
    """Degrees of freedom of 0 or fewer give NaN."""
    functions, ratio = special(), -np.abs(estimate / se)
    if np.isinf(df).all():
        multiplier, tail = functions.ndtri((1 + level) / 2), functions.ndtr(ratio)
    else:
        multiplier, tail = functions.stdtrit(df, (1 + level) / 2), functions.stdtr(df, ratio)
    half = multiplier * se
    return Tests(estimate, se, df + np.zeros(se.shape), estimate - half, estimate + half, 2 * tail)


def satterthwaite_df(matrix: Matrix, covariance: Covariance, slopes: Slopes) -> ByContrast:
    """2 v^2 / Var(v), for each contrast's variance v."""
    spread = (variances(matrix[..., None, :, :], slopes) ** 2).sum(-2)
    return 2 * variances(matrix, covariance) ** 2 / spread


def wald_f(estimate: np.ndarray, covariance: np.ndarray, df: float) -> JointTest:
    """Of one data set's contrasts together, given their covariance."""
    sd = np.sqrt(np.diag(covariance))
    ratios = estimate / sd
    square = ratios @ np.linalg.solve(covariance / sd / sd[:, None], ratios)
    return JointTest(float(square) / len(sd), len(sd), float(df))


def satterthwaite_f(estimate: np.ndarray, covariance: np.ndarray, slopes: np.ndarray) -> JointTest:
    """F is a mean of independent squared t, and its df make its expectation theirs, as in lmerTest.

    The covariance and the slopes are those of the contrasts.
    """
    each = satterthwaite_df(np.linalg.eigh(covariance)[1].T, covariance, slopes)
    if len(each) == 1 or each.min() <= 2:
        return wald_f(estimate, covariance, each.min())
    return wald_f(estimate, covariance, 2 + len(each) / (1 / (each - 2)).sum())


def kenward_roger_f(
    estimate: np.ndarray, covariance: np.ndarray, adjusted: np.ndarray, slopes: np.ndarray
) -> JointTest:
    """The scaled F of Kenward and Roger (1997), from the contrasts' covariances and slopes."""
    q, relative = len(estimate), np.linalg.solve(covariance, slopes)
    a1, a2 = (np.trace(relative, axis1=1, axis2=2) ** 2).sum(), (relative * relative.mT).sum()
    if q == 1 or np.isclose(a1, q * a2):  # F is exact; the general formula can be 0 / 0
        return wald_f(estimate, adjusted, 2 * q / a2)
    b, g = (a1 + 6 * a2) / (2 * q), ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
    c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
    mean = 1 / (1 - a2 / q)
    variance = 2 / q * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
    df = 4 + (q + 2) / (q * variance / (2 * mean**2) - 1)
    test = wald_f(estimate, adjusted, df)
    return test._replace(statistic=test.statistic * df / (mean * (df - 2)))


def likelihood_ratio(larger: float, smaller: float, df: int) -> tuple[float, float]:
    """The statistic and its chi-squared p-value, from two maximised log-likelihoods."""
    statistic = max(2 * (larger - smaller), 0.0)
    return statistic, float(special().chdtrc(df, statistic))


def bootstrap_tests(
    estimate: ByContrast,
    se: ByContrast,
    pivots: Float[np.ndarray, "draws *sets contrasts"],
    level: float,
) -> Tests:
    """The symmetric bootstrap-t. A pivot is (estimate* - estimate) / se*, or NaN if a refit failed.

    Of B pivots, the ceil((B + 1) level)-th smallest in size is the multiplier. The interval then
    leaves 0 out just when the p-value is at most 1 - level. With too few pivots the limits are NaN.
    """
    sizes, count = np.sort(np.abs(pivots), axis=0), (~np.isnan(pivots)).sum(0)
    rank = np.ceil((count + 1) * level - 1e-9).astype(int)
    multiplier = np.take_along_axis(sizes, np.minimum(rank, len(sizes))[None] - 1, 0)[0]
    half = np.where(rank <= count, multiplier, np.nan) * se
    p_value = (1 + (sizes >= np.abs(estimate / se)).sum(0)) / (count + 1)
    p_value = np.where(np.isnan(half), np.nan, p_value)
    return Tests(estimate, se, np.full(se.shape, np.nan), estimate - half, estimate + half, p_value)
