"""Data sets in the form that the Gaussian kernels like, and the way back to the user's units."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from simstudy.data.design import Design
from simstudy.models.arrays import Held, times
from simstudy.numerics.whitening import whiteners

_EXACT_FIT = 1e-13  # residuals this small beside the response are rounding


def root_weights(design: Design) -> NDArray | float:
    """A new row that has no weight is only asked for its mean, which any weight gives."""
    if design.weights is None:
        return 1.0
    return np.sqrt(np.where(design.weights > 0, design.weights, 1.0))


def weighted(design: Design, matrix: NDArray) -> NDArray:
    return (
        matrix if design.weights is None else np.asarray(root_weights(design))[..., None] * matrix
    )


class Units:
    """The kernels see X W, and (y - offset - X b) / scale for the ordinary least squares b.

    The model is the same, but its sums of squares no longer depend on units or origins. With
    weights, each row is multiplied by the root of its weight. Each data set has its own units.

    pooled, x, counts: the design's row for each of its `runs`, its X W, and how often it is used.
    squares: the sum of those of y.
    valid: whether the rows determine b and leave some variance.
    """

    def __init__(self, design: Design, used: NDArray | None) -> None:
        self._design, self._used = design, used
        self._kept = np.ones((1, design.n_rows), bool) if used is None else used
        self.runs = runs = design.runs
        self.pooled, self.counts = design.firsts(runs), runs.totals(self._kept)
        self.count = self.counts.sum(1).astype(int) + np.zeros(len(design.y), int)
        self._whitener, full_rank = self.whitener_of(self.pooled.X)
        self.x = weighted(self.pooled, self.pooled.X) @ self._whitener

        count, y = np.maximum(self.count, 1), np.asarray(design.y, float)
        if design.weights is not None or design.offset.any():
            y = root_weights(design) * (y - design.offset)
        if used is not None:
            y = np.where(used, y, 0.0)
        white_ols = times(self.x.mT, runs.totals(y)) / count[:, None]
        fitted = times(self.x, white_ols)
        self._residuals = y - runs.spread(fitted)
        if used is not None:
            self._residuals *= used
        scale = np.sqrt(np.vecdot(self._residuals, self._residuals) / count)
        self.valid = full_rank & (scale > _EXACT_FIT * np.abs(fitted * (self.counts > 0)).max(1))
        self.scale = np.where(self.valid, scale, 1.0)
        self.squares = count * (scale / self.scale) ** 2
        self._ols = times(self._whitener, white_ols)
        self._transform = self.scale[:, None, None] * self._whitener

    @cached_property
    def y(self) -> NDArray:
        """[sets, rows], and 0 in a row that is not used."""
        return self._residuals / self.scale[:, None]

    @property
    def totals(self) -> NDArray:
        """Of y, in each run."""
        return self.runs.totals(self._residuals) / self.scale[:, None]

    def whitener_of(self, matrix: NDArray) -> tuple[NDArray, NDArray]:
        """For columns of `pooled`; see `whiteners`."""
        matrix = weighted(self.pooled, matrix)
        return whiteners(matrix if self._used is None else self.each(matrix, 2), self.counts)

    def each(self, array: NDArray, axes: int) -> NDArray:
        """With an axis of all the data sets, before its last `axes`."""
        return np.broadcast_to(array, (len(self.count), *array.shape[-axes:]))

    def columns(self, rows: Design) -> NDArray:
        return self.each(weighted(rows, rows.X) @ self._whitener, 2)

    def origin(self, rows: Design) -> NDArray:
        return rows.offset + times(rows.X, self._ols)

    def unit(self, rows: Design) -> NDArray:
        return self.scale[:, None] / root_weights(rows) * np.ones(rows.n_rows)

    def held(self, held: Held) -> Held:
        contrast = times(self._transform.mT, held.contrast)
        return Held(contrast, held.value - (held.contrast * self._ols).sum(-1))

    def coef(self, coef: NDArray) -> NDArray:
        return self._ols + times(self._transform, coef)

    def covariance(self, matrices: NDArray) -> NDArray:
        """Of the coefficients: [sets, p, p], or [sets, k, p, p]."""
        transform = self._transform if matrices.ndim == 3 else self._transform[:, None]
        return transform @ matrices @ transform.mT

    def loglik(self, loglik: NDArray, reml: bool) -> NDArray:
        loglik = loglik - self.count * np.log(self.scale)
        if self._design.weights is not None:
            loglik += (self._kept * np.log(root_weights(self._design))).sum(1)
        if reml:
            loglik += np.log(np.einsum("sii->si", self._transform)).sum(1)
        return loglik

    def standardised(self, rows: Design, z_whiteners: list[NDArray]) -> Design:
        """The rows as the kernels see them, where all data sets share them."""
        pairs = zip(rows.random, z_whiteners, strict=True)
        random = tuple(replace(x, Z=weighted(rows, x.Z) @ white[0]) for x, white in pairs)
        offset = np.zeros(rows.n_rows)
        return replace(rows, X=self.columns(rows)[0], offset=offset, weights=None, random=random)
