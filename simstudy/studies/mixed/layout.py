"""One arrangement of rows that holds each of a block's tables, though their groups differ.

It has every cell of the tables, as often as any of them has it. Runs of alike rows are arranged
whole, so unequal clusters cost no more than their number. A *place* is a run of the arrangement.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from simstudy.data.design import Design, Factor
from simstudy.numerics.distinct import places_within
from simstudy.studies.mixed.model_spec import Pooled
from simstudy.studies.mixed.tables import lies_within, ranks, shared_if_alike

_MOST_PADDING = 3  # places, for each run of the longest table
_MOST_PADDING_OF_POOLS = 10  # rows likewise, where a kernel sees only each run's totals


class Layout(NamedTuple):
    source: np.ndarray  # [tables, places]: the pooled design's row; another table's, if it has none
    counts: np.ndarray  # [tables or 1, places]: the table's rows there
    lengths: np.ndarray  # [places]: the arrangement's
    codes: dict[str, np.ndarray]  # by factor, for the pooled design's rows
    cells: dict[str, np.ndarray]  # by factor, for the places

    def by_row(self, of_places: np.ndarray) -> np.ndarray:
        return of_places.repeat(self.lengths, -1) if self.lengths.max() > 1 else of_places

    @property
    def steps(self) -> np.ndarray:
        """For each row, how many come before it in its place."""
        return np.arange(self.lengths.sum()) - self.by_row(self.lengths.cumsum() - self.lengths)

    @property
    def real(self) -> np.ndarray:
        """[tables or 1, rows]: whether the table has the row."""
        return self.steps.astype(np.int32) < self.by_row(self.counts.astype(np.int32))


def groupings(design: Design) -> dict[str, np.ndarray]:
    term = design.repeated
    factors = [term.group, term.subject] if term else []
    factors += [effect.group for effect in design.random]
    return {x.name: x.codes for x in [*factors, design.cluster] if x}


def layout_of(pooled: Pooled, by_size: bool) -> Layout | None:
    """None if the tables have too little in common.

    `by_size` lets each table's largest cluster be the first, and so on, which halves the padding.
    Where rows pool it gains little, and tables would no longer share the clusters' covariates.
    """
    design, count = pooled.design, len(pooled.tables)
    owner, lengths = pooled.tables.owner[design.rows], pooled.runs.lengths[design.rows]
    if same := _of_equal_tables(design, owner, lengths, count):
        return same
    by_size = by_size and pooled.runs.are_rows and not design.repeated
    codes = _aligned(groupings(design), owner, design, by_size)
    cell = np.zeros(len(owner), int)
    for part in [*codes.values(), *_times(design)]:
        part = _numbered(part)
        cell = _numbered(cell * (part.max() + 1) + part)
    slot = ranks(owner * (cell.max() + 1) + cell, np.arange(len(cell)))
    place = _numbered(cell * (slot.max() + 1) + slot)
    n_places = int(place.max()) + 1
    if n_places > _MOST_PADDING * np.bincount(owner).max():
        return None
    first = np.full(n_places, len(place))
    np.minimum.at(first, place, np.arange(len(place)))
    source, counts = np.tile(first, (count, 1)), np.zeros((count, n_places), int)
    source[owner, place], counts[owner, place] = np.arange(len(owner)), lengths
    pools = design.distribution.linear or design.distribution.n_kinds
    most = _MOST_PADDING_OF_POOLS if pools else _MOST_PADDING
    if counts.max(0).sum() > most * counts.sum(1).max():
        return None
    cells = {name: each[first] for name, each in codes.items()}
    return Layout(source, counts, counts.max(0), codes, cells)


def _of_equal_tables(
    design: Design, owner: np.ndarray, lengths: np.ndarray, count: int
) -> Layout | None:
    """Where all have the same groups, the rows keep their order."""
    size, factors = len(owner) // count, groupings(design)
    if (np.bincount(owner, minlength=count) != size).any():
        return None
    if design.repeated:  # a subject's label is its table's own
        subject = design.repeated.subject
        factors[subject.name] = ranks(owner, subject.codes)
    for part in [*factors.values(), *_times(design), lengths]:
        if (part.reshape(count, size) != part[:size]).any():
            return None
    cells = _aligned({name: x[:size] for name, x in factors.items()}, owner[:size], design)
    codes = {name: np.tile(each, count) for name, each in cells.items()}
    source = np.arange(len(owner)).reshape(count, size)
    return Layout(source, lengths[None, :size], lengths[:size], codes, cells)


def _times(design: Design) -> list[np.ndarray]:
    return list(design.repeated.times.T) if design.repeated else []


def _numbered(values: np.ndarray) -> np.ndarray:
    """Each one's rank among the distinct ones."""
    return pd.factorize(values, sort=True)[0]


def _aligned(
    factors: dict[str, np.ndarray], owner: np.ndarray, design: Design, by_size: bool = False
) -> dict[str, np.ndarray]:
    """Codes that keep the nesting across tables: a level's parent, and its rank within that."""
    own = {name: pd.factorize(owner * (x.max() + 1) + x)[0] for name, x in factors.items()}
    fixed = design.repeated and design.repeated.group and design.repeated.group.name
    codes: dict[str, np.ndarray] = {fixed: factors[fixed]} if fixed else {}
    names = sorted(own.keys() - codes.keys(), key=lambda name: (own[name].max(), name))
    by_size = by_size and all(lies_within(own[b], own[a]) for a, b in pairwise(names))
    for name in names:
        outer = next((x for x in reversed(codes) if lies_within(own[name], own[x])), None)
        holder = owner if outer is None else own[outer]
        rank = _ranks_by_size(holder, own[name]) if by_size else ranks(holder, own[name])
        parent = 0 if outer is None else codes[outer]
        codes[name] = _numbered(parent * (rank.max() + 1) + rank)
    return codes


def _ranks_by_size(holder: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """For each row, how many levels of its holder are larger than its own, or come first."""
    sizes, of_level = np.bincount(codes), np.zeros(codes.max() + 1, int)
    of_level[codes] = holder
    order = np.argsort(-sizes, kind="stable")
    rank = np.empty_like(order)
    rank[order] = places_within(of_level[order])
    return rank[codes]


def _factor(name: str, codes: np.ndarray, count: int) -> Factor:
    """A negative code is a new level."""
    levels = tuple(map(str, range(count + int(codes.min() < 0))))
    return Factor(name, levels, np.where(codes < 0, count, codes), count)


def arranged(
    design: Design,
    source: np.ndarray,
    cells: Mapping[str, np.ndarray],
    counts: Mapping[str, int] = {},
) -> Design:
    """The rows `source`. An array that is the same in every table has no axis of them."""
    in_order = np.array_equal(source.ravel(), np.arange(design.n_rows))

    def by_table(array: np.ndarray, _: int) -> np.ndarray:
        if in_order:
            return shared_if_alike(array.reshape(*source.shape, *array.shape[1:]))
        return shared_if_alike(array.take(source, axis=0))

    def factor(name: str) -> Factor:
        return _factor(name, cells[name], counts.get(name, int(cells[name].max()) + 1))

    taken = replace(design, y=np.zeros(design.n_rows)).with_arrays(by_table)
    random = tuple(replace(x, group=factor(x.group.name)) for x in taken.random)
    term = design.repeated and design.repeated.take(source[0])
    term = term and replace(term, subject=factor(term.subject.name))
    cluster = design.cluster
    cluster = factor(cluster.name) if cluster and cluster.name in cells else None
    return replace(taken, random=random, repeated=term, cluster=cluster, rows=source[0])
