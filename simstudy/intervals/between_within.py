"""Between-within degrees of freedom: those of the analysis of variance, for any grouped design.

Each random effect of a factor is a *stratum*, and so is the factor's intercept. A contrast is
*between* the levels of a stratum if it could not be estimated with a fixed effect for each of them.
So a covariate with a random slope is between the levels, though it varies within them.

A stratum has as many degrees of freedom as levels, less the coefficients between them, less the
degrees of freedom of the same effect of the factors that it lies within. What is left over is
within all the strata.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simstudy.numerics.whitening import whiteners

_NONE = 1e-9  # a share of a sum of squares that is rounding

Factor = tuple[NDArray, Sequence[NDArray]]
"""Each row's level, perhaps by data set, and the Z of each of the factor's terms."""


class _Stratum(NamedTuple):
    codes: NDArray
    column: NDArray  # [sets or 1, rows]
    levels: NDArray  # [sets]
    df: NDArray  # [sets], with nothing taken off for outer strata
    between: NDArray  # [sets, contrasts]


def between_within_df(
    matrix: NDArray, x: NDArray, counts: NDArray, factors: Sequence[Factor]
) -> NDArray:
    """[sets or 1, contrasts]. `counts` [sets or 1, rows] is how often each row was observed.

    The matrix too may have an axis of data sets.
    A contrast has the degrees of freedom of the smallest factor that it is between. Sparsely
    crossed factors may leave none within the strata: it then has those of the poorest stratum.
    """
    used = counts > 0
    by_row = np.broadcast_shapes(used.shape, *(codes.shape for codes, _ in factors))
    x = np.broadcast_to(x, np.broadcast_shapes(x.shape, (*by_row, 1))) * used[..., None]
    whitener = whiteners(x, used)[0] / np.sqrt(np.maximum(used.sum(1), 1))[:, None, None]
    x, matrix = x @ whitener, matrix @ whitener
    strata = [
        _stratum(matrix, x, used, codes, column)
        for codes, terms in sorted(factors, key=lambda factor: len(np.unique(factor[0])))
        for column in _columns(terms, x.shape[1])
    ]
    df: list[NDArray] = []
    for place, stratum in enumerate(strata):
        outer = [index for index in range(place) if _lies_within(stratum, strata[index], used)]
        df.append(stratum.df - sum(df[index] for index in outer))
        for index in outer:  # with no more levels, it is the same stratum again
            stratum.between[stratum.levels == strata[index].levels] = False
    within = counts.sum(1) - x.shape[2] - sum(df) + np.zeros(len(x))
    if strata:
        poorest = np.min([np.where(each > 0, each, np.inf) for each in df], 0)
        within = np.where(within > 0, within, np.where(np.isinf(poorest), 0, poorest))
    chosen, fewest = within[:, None] + np.zeros(matrix.shape[:2]), np.full(matrix.shape[:2], np.inf)
    for stratum, own in zip(strata, df, strict=True):
        levels, own = stratum.levels[:, None], own[:, None]
        better = stratum.between & ((levels < fewest) | ((levels == fewest) & (own < chosen)))
        chosen, fewest = np.where(better, own, chosen), np.where(better, levels, fewest)
    return chosen


def _columns(terms: Sequence[NDArray], rows: int) -> list[NDArray]:
    """The intercept, and each effect that is not constant."""
    columns = [np.atleast_2d(column) for z in terms for column in np.moveaxis(z, -1, 0)]
    return [
        np.ones((1, rows)),
        *(x for x in columns if (np.ptp(x, axis=1) > _NONE * np.abs(x).max()).any()),
    ]


def _stratum(
    matrix: NDArray, x: NDArray, used: NDArray, codes: NDArray, column: NDArray
) -> _Stratum:
    """The columns of `x` are orthonormal."""
    size = int(codes.max()) + 1
    cells = (codes + size * np.arange(len(x))[:, None]).ravel()
    z = np.broadcast_to(column * used, x.shape[:2])

    def totals(values: NDArray) -> NDArray:
        return np.bincount(cells, values.ravel(), len(x) * size).reshape(-1, size)

    squares = totals(z**2)
    sums = np.stack([totals(z * each) for each in np.moveaxis(x, 2, 0)], axis=2)
    explained = sums.mT @ (sums / np.where(squares > 0, squares, 1)[..., None])
    shares, directions = np.linalg.eigh(np.eye(x.shape[2]) - explained)
    constant, levels = shares < _NONE, (squares > 0).sum(1)
    outside = ((matrix @ directions) ** 2 * constant[:, None]).sum(2)
    between = outside > _NONE * (matrix**2).sum(2)
    return _Stratum(codes, column, levels, levels - constant.sum(1), between)


def _lies_within(inner: _Stratum, outer: _Stratum, used: NDArray) -> bool:
    if not np.array_equal(inner.column, outer.column):
        return False
    own, others, rows = np.broadcast_arrays(inner.codes, outer.codes, used.any(0))
    parent = np.zeros(own.max() + 1, int)
    parent[own[rows]] = others[rows]
    return bool((parent[own[rows]] == others[rows]).all())
