"""Between-within degrees of freedom: those of the analysis of variance, for any grouped design.

A contrast is *between* the levels of a factor if it cannot be estimated within them. A factor has
as many degrees of freedom as levels, less the coefficients between them, less the degrees of
freedom of the factors that it lies within. What is left over is within all the factors.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

_NONE = 1e-9  # a share of a sum of squares that is rounding


def between_within_df(
    matrix: Float[np.ndarray, "sets contrasts p"],
    x: Float[np.ndarray, "sets rows p"],
    used: Bool[np.ndarray, "sets rows"],
    factors: Sequence[Int[np.ndarray, "sets rows"]],
) -> Float[np.ndarray, "sets contrasts"]:
    """A contrast has the degrees of freedom of the smallest factor that it is between."""
    sets, x = np.arange(len(x)), x * used[..., None]
    whitener = _whitener(x)
    x, matrix = x @ whitener, matrix @ whitener
    residual = used.sum(1) - x.shape[2]
    if not factors:
        return residual[:, None] + np.zeros(matrix.shape[:2])
    levels, own, between = map(
        np.array, zip(*(_between(matrix, x, used, codes) for codes in factors), strict=True)
    )
    within = np.array([[_lies_within(a, b, used) for b in factors] for a in factors])
    df, chosen = np.zeros(own.shape), np.full(matrix.shape[:2], np.nan)
    for factor in np.argsort(levels, axis=0, kind="stable"):
        df[factor, sets] = own[factor, sets] - (within[factor, :, sets] * df.T).sum(1)
        first = np.isnan(chosen) & between[factor, sets]
        chosen = np.where(first, df[factor, sets][:, None], chosen)
    return np.where(np.isnan(chosen), (residual - df.sum(0))[:, None], chosen)


def _whitener(x: np.ndarray) -> np.ndarray:
    """W such that X W has orthonormal columns."""
    products = x.mT @ x
    scale = 1 / np.sqrt(np.maximum(np.diagonal(products, axis1=1, axis2=2), 1e-300))[..., None]
    values, vectors = np.linalg.eigh(products * scale * scale.mT)
    return scale * vectors / np.sqrt(np.maximum(values, 1e-15))[:, None]


def _cells(codes: np.ndarray) -> tuple[np.ndarray, int]:
    """A number for each level of each data set, and how many there are in a data set."""
    size = int(codes.max()) + 1
    return codes + size * np.arange(len(codes))[:, None], size


def _between(
    matrix: np.ndarray, x: np.ndarray, used: np.ndarray, codes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The levels, those less the coefficients between them, and which contrasts are between."""
    cells, size = _cells(codes)

    def totals(values: np.ndarray) -> np.ndarray:
        return np.bincount(cells.ravel(), values.ravel(), len(x) * size).reshape(-1, size)

    counts = totals(used)
    sums = np.stack([totals(column) for column in np.moveaxis(x, 2, 0)], axis=2)
    shares, directions = np.linalg.eigh(x.mT @ x - sums.mT @ (sums / counts.clip(1)[..., None]))
    constant, levels = shares < _NONE, (counts > 0).sum(1)
    outside = ((matrix @ directions) ** 2 * constant[:, None]).sum(2)
    return levels, levels - constant.sum(1), outside > _NONE * (matrix**2).sum(2)


def _lies_within(inner: np.ndarray, outer: np.ndarray, used: np.ndarray) -> np.ndarray:
    if inner is outer:
        return np.ones(len(used), bool)
    cells, size = _cells(inner)
    parent = np.zeros(len(used) * size, int)
    parent[cells[used]] = outer[used]
    return ((parent[cells] == outer) | ~used).all(1)
