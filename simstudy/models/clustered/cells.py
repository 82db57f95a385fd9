"""A model's rows by cluster, with the alike ones taken as one.

A *cell* is the rows of a cluster that differ in nothing but their responses. All that follows needs
only their number, mean and spread, so a trial with no covariate has one cell a cluster. Clusters
with about equally many cells form a *panel*, whose arrays are [sets, clusters, slots].
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simstudy.data.design import Design
from simstudy.models.clustered.clusters import clusters_of
from simstudy.models.interface import Model
from simstudy.models.structure import elimination_order
from simstudy.numerics.distinct import places_within
from simstudy.numerics.runs import Runs
from simstudy.numerics.whitening import whiteners

_NUMBERS_AT_ONCE = 2**17


class Panel(NamedTuple):
    """cell: in each slot. An empty slot repeats its cluster's last cell, and is not `real`."""

    cell: NDArray  # [clusters, slots], or with an axis of data sets before them
    real: NDArray

    def of(self, values: NDArray) -> NDArray:
        """From [sets or 1, cells], or [cells]."""
        values = np.atleast_2d(values)
        if self.cell.ndim == 2:
            return values.take(self.cell, axis=1)
        return np.take_along_axis(values[:, None], self.cell, axis=2)

    def columns(self, matrix: NDArray) -> NDArray:
        """From [sets, cells, k] or [cells, k], to [sets or 1, clusters, k, slots]."""
        by_column = [self.of(column) for column in np.moveaxis(matrix, -1, 0)]
        return np.stack(by_column, axis=1).swapaxes(1, 2)  # each column's slots lie together


class Cells:
    """design: with a row for each cell, by cluster and within that by the nested factors.
    cluster: each cell's, from 0.
    count: [sets or 1, cells], the rows that are used. Weights that count rows count here.
    """

    def __init__(self, model: Model) -> None:
        whole = model.design
        self._y, (self._order, starts) = whole.y, _arranged(whole)
        self._runs = Runs(starts, whole.n_rows)
        self.design = whole.take(self._order[starts])
        self.cluster = np.unique(clusters_of(self.design).codes, return_inverse=True)[1]
        self._counts = model.kept & (whole.trials > 0)
        if whole.weights is not None:
            self._counts = self._counts * (
                whole.weights if whole.counts_rows else whole.weights > 0
            )
        self.count = self._totals(self._counts)

    def _totals(self, values: NDArray) -> NDArray:
        if (np.diff(self._order) != 1).any():
            values = values.take(self._order, axis=-1)
        return self._runs.totals(values)

    def _mean_of(self, values: NDArray) -> NDArray:
        every_row = len(self._counts) == 1 and (self._counts == 1).all()
        totals = self._totals(values if every_row else self._counts * values)
        return totals / np.where(self.count > 0, self.count, 1)

    @property
    def trials(self) -> NDArray:
        """Of each row of a cell, and 1 where it has none."""
        return np.where(self.design.trials > 0, self.design.trials, 1)

    @property
    def precision(self) -> NDArray:
        """Of each row of a cell: its weight, where weights do not count rows."""
        weights = self.design.weights
        if weights is None or self.design.counts_rows:
            return np.ones(self.design.n_rows)
        return np.where(weights > 0, weights, 1)

    @cached_property
    def mean(self) -> NDArray:
        """[sets, cells], of the responses for one trial."""
        return self._mean_of(self._y) / self.trials

    @cached_property
    def squares(self) -> NDArray:
        """[sets, cells], of those responses about their cell's mean."""
        if self._runs.are_rows:
            return np.zeros(self._y.shape)
        origin = self._y[:, :1]  # a large mean would take the digits
        spread = self._mean_of((self._y - origin) ** 2) - (self.mean * self.trials - origin) ** 2
        return self.count * np.maximum(spread, 0) / self.trials**2

    def by_cluster(self, values: NDArray) -> NDArray:
        """Totals, from [..., cells] to [..., clusters]."""
        return np.add.reduceat(values, np.flatnonzero(np.diff(self.cluster, prepend=-1)), axis=-1)

    @cached_property
    def n_clusters(self) -> NDArray:
        """[sets or 1], those with a row that is used."""
        return (self.by_cluster(self.count) > 0).sum(-1)

    @cached_property
    def whitener(self) -> NDArray:
        """W [p, p], such that X W is well scaled. That of the first data set serves them all."""
        x = self.design.X
        return whiteners(x[0] if x.ndim == 3 else x, self.count > 0)[0][0]

    @cached_property
    def subject_slots(self) -> int | None:
        """Where a cluster has several subjects with a covariance structure, the slots of each."""
        term = self.design.repeated
        if term is None or len(np.unique(term.subject.codes)) == self.cluster[-1] + 1:
            return None
        return int(np.bincount(term.subject.codes).max())

    @cached_property
    def panels(self) -> list[Panel]:
        """In each, a cluster has more than half the slots of the largest."""
        slot, width = places_within(self.cluster), self.subject_slots or 1
        if self.subject_slots and (term := self.design.repeated):
            subject = local_codes(term.subject.codes, self.cluster)
            slot = subject * width + places_within(term.subject.codes)
        last = np.flatnonzero(np.diff(self.cluster, append=-1))
        sizes = (slot[last] // width + 1) * width
        kinds, found = np.log2(sizes.max() / sizes).astype(int), []
        for kind in np.unique(kinds):
            members = np.flatnonzero(kinds == kind)
            cell = np.tile(last[members, None], sizes[members].max())
            real, own = np.zeros(cell.shape, bool), np.flatnonzero(kinds[self.cluster] == kind)
            places = np.searchsorted(members, self.cluster[own]), slot[own]
            cell[places], real[places] = own, True
            found.append(Panel(cell, real))
        return found

    def pieces(self, sets: NDArray) -> list[NDArray]:
        """The data sets, in runs whose arrays stay in the processor's cache."""
        size = max(_NUMBERS_AT_ONCE // (self.design.n_rows * (len(self.design.names) + 1)), 1)
        return [sets[start : start + size] for start in range(0, len(sets), size)]


def of_sets(values: NDArray, sets: NDArray, axes: int = 1) -> NDArray:
    """Some data sets of an array, if it has several. One data set's has so many `axes`."""
    return values[sets] if values.ndim > axes and len(values) > 1 else values


def local_codes(codes: NDArray, cluster: NDArray) -> NDArray:
    """For a factor that lies within the clusters, each row's level counted within its cluster."""
    _, first, level = np.unique(codes, return_index=True, return_inverse=True)
    return places_within(cluster[first])[level]


def _arranged(design: Design) -> tuple[NDArray, NDArray]:
    """The order of the rows, and where in it each cell starts."""
    factors = [design.repeated.subject.codes] if design.repeated else []
    if design.random and not design.repeated:
        places, n_nested = elimination_order(design.random)
        outermost_last = places[n_nested:] + places[:n_nested]
        factors = [design.random[place].group.codes for place in outermost_last]
    factors.append(clusters_of(design).codes)
    order, every_row = np.lexsort(factors), np.arange(design.n_rows)
    if design.repeated or design.formula.working == "ar1":
        return order, every_row
    values = [design.offset, design.trials, *np.moveaxis(design.X, -1, 0)]
    values += [column for effect in design.random for column in np.moveaxis(effect.Z, -1, 0)]
    for own in design.further.values():
        values += [own.offset, *np.moveaxis(own.X, -1, 0)]
    if design.weights is not None and not design.counts_rows:
        values.append(design.weights)
    keys = [*(np.atleast_2d(each)[0] for each in values), *factors]
    pooled = np.lexsort(keys)
    differs = np.any([np.diff(key[pooled]) != 0 for key in keys], axis=0)
    if differs.all():
        return order, every_row
    for each in values:
        if each.ndim > 1:
            differs |= np.diff(each.take(pooled, axis=1)).any(0)
    return pooled, np.flatnonzero(np.r_[True, differs])
