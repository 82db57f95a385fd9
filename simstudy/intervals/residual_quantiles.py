"""Limits from the empirical distribution of residuals: section 2 of Jiang and Zhang (2002)."""

import numpy as np
from jaxtyping import Float, Int

Limit = Float[np.ndarray, "sets submodels"]


def residual_limits(
    residuals: Float[np.ndarray, "sets rows"],
    submodel: Int[np.ndarray, "sets rows"],
    n_submodels: int,
    level: float,
    *,
    shortest: bool,
) -> tuple[Limit, Limit]:
    """a and b with F(b) - F(a) = level, (10), for the F of each sub-model, (15) and (17).

    They are the equal-tailed pair (12), with F^-1(p) the ceil(n p)-th smallest of n residuals, or
    the closest pair. Rows whose `submodel` is `n_submodels` belong to none. A sub-model with
    no row gets NaN.
    """
    sets, rows = residuals.shape
    # Each sub-model of each data set is a cell, and `ordered` runs through the cells in turn.
    cell = submodel + (n_submodels + 1) * np.arange(sets)[:, None]
    counts = np.bincount(cell.ravel(), minlength=sets * (n_submodels + 1))
    ends, ordered = np.cumsum(counts), _sorted(residuals, submodel, n_submodels).ravel()

    def rank(share: float) -> np.ndarray:
        # 400 * (1 - 0.9) / 2 must give 20 however it rounds.
        return np.ceil(counts * share - 1e-9).astype(int)

    if shortest:
        span, here = np.minimum(rank(level), counts - 1), np.arange(sets * rows)
        there = here + np.repeat(span, counts)
        inside = there < np.repeat(ends, counts)
        widths = np.where(inside, ordered.take(there, mode="clip") - ordered, np.inf)
        starts, lower = (ends - counts)[counts > 0], np.zeros_like(counts)
        least = np.repeat(np.minimum.reduceat(widths, starts), counts[counts > 0])
        lower[counts > 0] = np.minimum.reduceat(np.where(widths > least, len(here), here), starts)
        upper = lower + span
    else:
        before = ends - counts - 1
        lower = before + np.maximum(rank((1 - level) / 2), 1)
        upper = before + rank((1 + level) / 2)
    limits = np.where(counts > 0, ordered.take([lower, upper], mode="clip"), np.nan)
    a, b = limits.reshape(2, sets, -1)[..., :-1]
    return a, b


def _sorted(residuals: np.ndarray, submodel: np.ndarray, n_submodels: int) -> np.ndarray:
    """By sub-model, and then by size."""
    if n_submodels == 1:
        return np.sort(np.where(submodel == 0, residuals, np.nan))
    order = np.argsort(residuals)
    labels = np.take_along_axis(submodel, order, 1).astype(np.min_scalar_type(n_submodels))
    order = np.take_along_axis(order, np.argsort(labels, kind="stable"), 1)
    return np.take_along_axis(residuals, order, 1)
