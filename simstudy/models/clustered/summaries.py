"""One number for each cluster, on the link's scale, as in Hayes and Moulton (2017)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simstudy.families.family import Family, Predictors
from simstudy.models.arrays import times
from simstudy.models.clustered.cells import Cells

_MOST_STEPS = 200
_SETTLED = 1e-10


class Summaries(NamedTuple):
    """value: [sets, clusters], and 0 for a cluster that is not `present`.
    x: [sets or 1, clusters, p], each cluster's mean columns.
    size: [sets or 1, clusters], its rows, trials or weights.
    """

    value: NDArray
    x: NDArray
    size: NDArray

    @property
    def present(self) -> NDArray:
        return self.size > 0


def summaries(family: Family, cells: Cells, coef: NDArray) -> Summaries:
    """The intercept at which a cluster's expected total is its observed one.

    `coef`, [sets or 1, p], adjusts for covariates, and is 0 for the other columns. If a cluster has
    no events, or nothing else, every cluster of its data set gets half an event and half a failure.
    """
    design, weights = cells.design, cells.count * cells.trials * cells.precision
    size = cells.by_cluster(weights)
    present, divisor = size > 0, np.where(size > 0, size, 1)

    def mean_of(values: NDArray) -> NDArray:
        return cells.by_cluster(weights * values) / divisor

    mean = mean_of(cells.mean)
    if family.discrete:
        extreme = present & ((mean <= 0) | (family.bounded & (mean >= 1)))
        half = 0.5 * extreme.any(1, keepdims=True)
        mean = (mean * size + half) / (divisor + 2 * half * family.bounded)
    wanted, known = family.link(mean), design.offset + times(design.X, coef)
    value = wanted - mean_of(known)
    for _ in range(0 if family.linear or not known.any() else _MOST_STEPS):
        gap = wanted - family.link(mean_of(family.link.inverse(value[:, cells.cluster] + known)))
        going = (present & (np.abs(gap) > _SETTLED)).any(1, keepdims=True)
        if not going.any():
            break
        value = np.where(going & present, value + gap, value)
    x = np.stack([mean_of(column) for column in np.moveaxis(design.X, -1, 0)], axis=-1)
    return Summaries(np.where(present, value, 0), x, size)


def noise(family: Family, cells: Cells, coef: NDArray, found: Summaries) -> NDArray:
    """[sets]: the variance that one row or trial gives a summary, at the mean of all.

    Where the family has a dispersion, it comes from the spread within the clusters.
    """
    weights = cells.trials * cells.precision
    overall = (cells.count * weights * cells.mean).sum(1) / found.size.sum(1)
    at = Predictors(family.link(overall))
    if not family.dispersed:
        return family.variance(at) / family.mean_slope(at) ** 2
    eta = found.value[:, cells.cluster] + cells.design.offset + times(cells.design.X, coef)
    squares = cells.squares + cells.count * (cells.mean - family.link.inverse(eta)) ** 2
    df = cells.count.sum(1) - cells.n_clusters - (coef != 0).sum(1)
    return (weights * squares).sum(1) / df / family.link.slope(at.eta) ** 2
