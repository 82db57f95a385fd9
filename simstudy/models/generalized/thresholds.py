"""An ordinal model's thresholds, in the search: an intercept, and a coordinate for each gap.

The intercept is one more coefficient of the kernel, its last, so a restricted fit integrates it
out. The *cuts* are the thresholds plus that intercept, and their weighted mean is 0.
A gap is log(1 + e^x): above 0, and yet straight as it runs off under separation, which the
curvature then shows.

A data set may leave categories empty. One between others has no gap, and beyond the first or the
last that has a response the cuts are as good as infinite. Such a category's coordinate is idle.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from simstudy.families.ordinal import FAR, Ordinal

_STRAIGHT = 40.0  # beyond it a gap is its coordinate, to rounding
_WIDENING = 1.15  # of the first guess, since covariates and effects spread the thresholds out


class Cuts(NamedTuple):
    """Each array has a first axis of the data sets, or in a kernel a last one."""

    of_gaps: Any  # [cuts, gaps]
    ends: Any  # [cuts]: -FAR, 0 or FAR
    weights: Any  # [cuts]
    idle: Any  # [gaps]

    def thresholds(self, intercept: NDArray, spacing: NDArray) -> NDArray:
        gaps = np.where(spacing.real > _STRAIGHT, spacing, np.log(1 + np.exp(spacing)))
        finite = (self.of_gaps @ gaps[..., None])[..., 0] - intercept[..., None]
        return np.where(self.ends == 0, finite, self.ends)

    def coordinates(self, thresholds: NDArray) -> tuple[NDArray, NDArray]:
        """The inverse of `thresholds`."""
        gaps = np.where(self.idle, 1.0, np.diff(thresholds))
        return -(self.weights * thresholds).sum(-1), gaps + np.log(-np.expm1(-gaps))


class Start(NamedTuple):
    cuts: Cuts
    spacing: NDArray
    eta: NDArray  # [sets, rows], with the intercept: what each response suggests


def start_for(family: Ordinal, y: NDArray, weights: NDArray) -> Start:
    """From the categories' shares. `y` and `weights` are [sets or 1, rows]."""
    sets, count = len(y), len(family.scores)
    category = family.kind(y)
    cells = category + count * np.arange(sets)[:, None]
    sizes = np.bincount(cells.ravel(), (weights + 0 * y).ravel(), sets * count).reshape(sets, count)
    shares = sizes / sizes.sum(1, keepdims=True).clip(1e-300)
    below = shares.cumsum(1)[:, :-1]
    above = shares[:, ::-1].cumsum(1)[:, -2::-1]
    ends = np.select([below == 0, above == 0], [-FAR, FAR], 0.0)
    idle = (sizes[:, 1:-1] == 0) | (ends[:, :-1] != 0) | (ends[:, 1:] != 0)
    pull = below * above
    pull /= pull.sum(1, keepdims=True).clip(1e-300)
    sums = np.tri(count - 1, count - 2, -1) * ~idle[:, None]
    cuts = Cuts((sums - pull[:, None] @ sums) * (ends == 0)[..., None], ends, pull, idle)

    def quantile(share: NDArray) -> NDArray:
        return _WIDENING * family.link(share.clip(1e-12, 1 - 1e-12))

    intercept, spacing = cuts.coordinates(quantile(below))
    middles = quantile(shares.cumsum(1) - shares / 2)
    middles += (intercept - (shares * middles).sum(1))[:, None]
    return Start(cuts, spacing.clip(-20), np.take_along_axis(middles, category, 1))
