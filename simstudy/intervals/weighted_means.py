"""The regression of clusters' summaries on their columns. A weight of 0 leaves a cluster out.

`x` is [sets or 1, clusters, p], `y` is [sets, clusters], and weights are [sets or 1, clusters].
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simstudy.numerics.whitening import whiteners


class LeastSquares(NamedTuple):
    """solver: [sets or 1, p, clusters], which gives the coefficients from y."""

    coef: NDArray
    covariance: NDArray
    squares: NDArray
    df: NDArray
    solver: NDArray
    determined: NDArray


def least_squares(x: NDArray, y: NDArray, weights: NDArray) -> LeastSquares:
    root, count = np.sqrt(weights)[..., None], (weights > 0).sum(1)
    white, determined = whiteners(root * x, weights > 0)
    white = white / np.sqrt(count)[:, None, None]
    solver = white @ (root**2 * x @ white).mT
    coef = solver @ y[..., None]
    squares = (weights * (y - (x @ coef)[..., 0]) ** 2).sum(1)
    df = count - x.shape[-1] + np.zeros(len(y))
    covariance = (squares / df)[:, None, None] * (white @ white.mT)
    return LeastSquares(coef[..., 0], covariance, squares, df, solver, determined)


def inverse_variances(x: NDArray, y: NDArray, size: NDArray, noise: NDArray) -> NDArray:
    """Kerry and Bland's (2001) weights, for summaries with the variance between + noise / size.

    The variance between clusters is that of the analysis of variance, and at least 0.
    """
    by_size = least_squares(x, y, size)
    leverage = (x * by_size.solver.mT).sum(-1)
    between = (by_size.squares - by_size.df * noise) / (size * (1 - leverage)).sum(1)
    weights = size / (size * between.clip(0)[:, None] + noise[:, None])
    # With one row in each cluster the two variances cannot be told apart.
    return np.where(np.isfinite(weights).all(1, keepdims=True), weights, size > 0)
