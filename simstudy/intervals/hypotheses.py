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
BySet = Float[np.ndarray, "*sets"]
Matrix = Float[np.ndarray, "*sets contrasts p"]
Covariance = Float[np.ndarray, "*sets p p"]
Slopes = Float[np.ndarray, "*sets k p p"]

_SINGULAR = 1e-14


class Tests(NamedTuple):
    """Two-sided. `df` is infinite for the normal, and NaN where there is none."""

    estimate: ByContrast
    se: ByContrast
    df: ByContrast
    lower: ByContrast
    upper: ByContrast
    p_value: ByContrast


class JointTest(NamedTuple):
    """F for each data set. With an infinite `df`, F is chi-squared over `num_df`.

    `df` is NaN where the p-value comes from no F distribution. A test that failed has no p-value.
    """

    statistic: BySet
    num_df: int
    df: BySet
    p_value: BySet


def f_test(statistic: BySet, num_df: int, df: BySet | float) -> JointTest:
    df = df + np.zeros(np.shape(statistic))
    exact = special().chdtrc(num_df, num_df * statistic)
    p_value = np.where(np.isinf(df), exact, special().fdtrc(num_df, df, statistic))
    return JointTest(statistic, num_df, df, p_value)


def variances(matrix: Matrix, covariance: Any) -> ByContrast:
    return (matrix @ covariance * matrix).sum(-1)


def t_tests(
    estimate: ByContrast, se: ByContrast, df: Any, level: float, null: ByContrast | float = 0.0
) -> Tests:
    """Degrees of freedom of 0 or fewer give NaN."""
    functions, ratio = special(), -np.abs((estimate - null) / se)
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


def inverse_root(covariance: Covariance) -> Covariance:
    """W with W V W' = I, or NaN for a data set whose V is not positive definite."""
    sd = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    values, vectors = safe_eigh(covariance / sd[..., None] / sd[..., None, :])
    roots = np.sqrt(np.where(values > _SINGULAR, values, np.nan))
    return vectors.mT / roots[..., None] / sd[..., None, :]


def safe_eigh(matrix: Covariance) -> tuple[ByContrast, Covariance]:
    """One data set's NaN must not stop the others."""
    finite = np.isfinite(matrix).all((-2, -1))[..., None]
    values, vectors = np.linalg.eigh(np.where(finite[..., None], matrix, 0))
    return np.where(finite, values, np.nan), vectors


def wald_f(estimate: ByContrast, covariance: Covariance, df: BySet | float) -> JointTest:
    """That the contrasts are all 0, given their covariance."""
    ratios = (inverse_root(covariance) * estimate[..., None, :]).sum(-1)
    return f_test((ratios**2).mean(-1), estimate.shape[-1], df)


def satterthwaite_f(estimate: ByContrast, covariance: Covariance, slopes: Slopes) -> JointTest:
    """F is a mean of independent squared t, and its df make its expectation theirs, as in lmerTest.

    The covariance and the slopes are those of the contrasts.
    """
    each = satterthwaite_df(safe_eigh(covariance)[1].mT, covariance, slopes)
    fewest, pooled = each.min(-1), 2 + 1 / (1 / (each - 2)).mean(-1)
    return wald_f(estimate, covariance, np.where(fewest <= 2, fewest, pooled))


def kenward_roger_f(
    estimate: ByContrast, covariance: Covariance, adjusted: Covariance, slopes: Slopes
) -> JointTest:
    """The scaled F of Kenward and Roger (1997), from the contrasts' covariances and slopes."""
    q, white = estimate.shape[-1], inverse_root(covariance)[..., None, :, :]
    relative = white @ slopes @ white.mT
    a1 = (np.trace(relative, axis1=-2, axis2=-1) ** 2).sum(-1)
    a2 = (relative**2).sum((-3, -2, -1))
    b, g = (a1 + 6 * a2) / (2 * q), ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
    c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
    mean = 1 / (1 - a2 / q)
    variance = 2 / q * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
    df = 4 + (q + 2) / (q * variance / (2 * mean**2) - 1)
    exact = np.isclose(a1, q * a2)  # there the general formula can be 0 / 0
    scale = np.where(exact, 1.0, df / (mean * (df - 2)))
    unscaled = wald_f(estimate, adjusted, np.inf).statistic
    return f_test(scale * unscaled, q, np.where(exact, 2 * q / a2, df))


def likelihood_ratio(larger: float, smaller: float, df: int) -> tuple[float, float]:
    """The statistic and its chi-squared p-value, from two maximised log-likelihoods."""
    statistic = max(2 * (larger - smaller), 0.0)
    return statistic, float(special().chdtrc(df, statistic))


def bootstrap_tests(
    estimate: ByContrast,
    se: ByContrast,
    pivots: Float[np.ndarray, "draws *sets contrasts"],
    level: float,
    null: ByContrast | float = 0.0,
) -> Tests:
    """The symmetric bootstrap-t. A pivot is (estimate* - estimate) / se*, or NaN if a refit failed.

    Of B pivots, the ceil((B + 1) level)-th smallest in size is the multiplier. The interval then
    leaves the null out just when the p-value is at most 1 - level. Too few pivots give NaN.
    """
    sizes, count = np.sort(np.abs(pivots), axis=0), (~np.isnan(pivots)).sum(0)
    rank = np.ceil((count + 1) * level - 1e-9).astype(int)
    multiplier = np.take_along_axis(sizes, np.minimum(rank, len(sizes))[None] - 1, 0)[0]
    half = np.where(rank <= count, multiplier, np.nan) * se
    p_value = (1 + (sizes >= np.abs((estimate - null) / se)).sum(0)) / (count + 1)
    p_value = np.where(np.isnan(half), np.nan, p_value)
    return Tests(estimate, se, np.full(se.shape, np.nan), estimate - half, estimate + half, p_value)


def percentile_tests(
    estimate: ByContrast,
    draws: Float[np.ndarray, "draws *sets contrasts"],
    level: float,
    null: ByContrast | float = 0.0,
) -> Tests:
    """Of B draws that exist, the limits are the floor((B + 1)(1 - level) / 2)-th from each end.

    The interval leaves the null out just when the p-value is at most 1 - level.
    """
    ordered, exists = np.sort(draws, axis=0), ~np.isnan(draws)
    count = exists.sum(0)
    rank = np.floor((count + 1) * (1 - level) / 2 + 1e-9).astype(int)
    lower, upper = (
        np.where(rank > 0, np.take_along_axis(ordered, place[None] % len(draws), 0)[0], np.nan)
        for place in (rank - 1, count - rank)
    )
    beyond = np.minimum((draws <= null).sum(0), (draws >= null).sum(0))
    p_value = np.where(rank > 0, np.minimum(2 * (beyond + 1) / (count + 1), 1), np.nan)
    centred = np.where(exists, draws - np.where(exists, draws, 0).sum(0) / count, 0)
    se = np.sqrt((centred**2).sum(0) / (count - 1))
    return Tests(estimate, se, np.full(se.shape, np.nan), lower, upper, p_value)
