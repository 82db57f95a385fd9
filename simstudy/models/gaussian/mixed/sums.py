"""The cross-products of [Z X y], which are all that the likelihood needs of a data set. In NumPy.

A *stratum* is a set of effects that splits into independent groups. Each nested term is one, with
a group for each level, and costs time and memory in proportion to its levels. All crossed terms
form one more stratum with a single dense group, and the columns [X y] come last.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from simstudy.models.structure import Term, parent_codes
from simstudy.numerics.compile.data_sets import as_block
from simstudy.numerics.compile.sizes import bucket, padded
from simstudy.numerics.patterns import Pattern

Item = TypeVar("Item")

_FEWEST_LEVELS = 64  # fewer would be no faster, so small designs share their programs
_FEWEST_WIDE_LEVELS, _WIDE = 16, 4  # with so many effects, each level does cost time


class Stratum(NamedTuple):
    """A group's columns are `copies[i]` sets of a term's `widths[i]` columns, for i in turn."""

    widths: tuple[int, ...]
    copies: tuple[int, ...]
    nested: bool

    @property
    def sizes(self) -> list[int]:
        return [n * q for n, q in zip(self.copies, self.widths, strict=True)]

    @property
    def width(self) -> int:
        return sum(self.sizes)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sums:
    """blocks: by stratum, each group's products of its own columns with those and all later ones.
    parents: for each nested stratum but the last, the group of the next that holds each group.
    strata, patterns: those of the random terms.
    """

    blocks: tuple[Float[Array | np.ndarray, "groups width columns"], ...]
    parents: tuple[Int[Array | np.ndarray, " groups"], ...]
    n: Float[Array | np.ndarray, ""]
    strata: tuple[Stratum, ...] = field(metadata={"static": True})
    patterns: tuple[Pattern, ...] = field(metadata={"static": True})

    @property
    def widths(self) -> list[int]:
        """Of each term."""
        return [width for stratum in self.strata for width in stratum.widths]

    @property
    def n_nested(self) -> int:
        return sum(stratum.nested for stratum in self.strata)


class Pools(NamedTuple):
    """Rows of a design, each used `counts` times by a data set. The codes are those of all sets."""

    x: NDArray  # [sets or 1, pools, p]
    terms: Sequence[Term]  # each z is [sets or 1, pools, q]
    counts: NDArray  # [sets or 1, pools]
    totals: NDArray  # [sets, pools], of y
    squares: NDArray  # [sets], the sum of those of y


def by_stratum(items: Sequence[Item], n_nested: int) -> list[list[Item]]:
    """Something for each term, gathered as the terms are in strata."""
    found = [[item] for item in items[:n_nested]]
    return [*found, list(items[n_nested:])] if items[n_nested:] else found


def sums_of(pools: Pools, n_nested: int) -> Sums:
    """With a first axis of data sets. Each of the first `n_nested` terms lies within the next.

    Nested levels are padded, so that nearby sizes share programs. Crossed ones cost too much.
    """
    gathered, sets = by_stratum(pools.terms, n_nested), len(pools.totals)
    least = _FEWEST_LEVELS if pools.terms[0].width < _WIDE else _FEWEST_WIDE_LEVELS
    least = least if len(gathered) == n_nested else 1
    strata, blocks = [], []
    for index, terms in enumerate(gathered):
        nested = index < n_nested
        copies = tuple(1 if nested else term.n_levels for term in terms)
        strata.append(Stratum(tuple(term.width for term in terms), copies, nested))
        rows = [_with_later_columns(pools, term, index, n_nested) for term in terms]
        if nested:
            blocks.append(padded(rows[0], bucket(terms[0].n_levels, least), 1, 0))
        else:
            flat = [each.reshape(sets, 1, -1, each.shape[-1]) for each in rows]
            blocks.append(np.concatenate(flat, axis=2))
    parents = tuple(
        padded(parent_codes(inner, outer), block.shape[1], value=0)
        for inner, outer, block in zip(pools.terms, pools.terms[1:n_nested], blocks, strict=False)
    )
    n = pools.counts.sum(1) + np.zeros(sets)
    patterns = tuple(term.pattern for term in pools.terms)
    return Sums((*blocks, _of_fixed(pools)), as_block(parents, sets), n, tuple(strata), patterns)


def _with_later_columns(pools: Pools, term: Term, first: int, n_nested: int) -> NDArray:
    """[sets, levels, q, columns]: each level's products with the terms from `first`, X and y."""
    counted, levels = term.z * pools.counts[..., None], term.n_levels
    parts = []
    for place, other in enumerate(pools.terms[first:], first):
        copies = 1 if place < n_nested else other.n_levels
        cells = term.codes if place < n_nested else term.codes * copies + other.codes
        sums = _outer_sums(counted, other.z, cells, levels * copies)
        sums = sums.reshape(len(sums), levels, copies, term.width, other.width).swapaxes(2, 3)
        parts.append(sums.reshape(len(sums), levels, term.width, -1))
    parts.append(_outer_sums(counted, pools.x, term.codes, levels))
    parts.append(_outer_sums(term.z, pools.totals[..., None], term.codes, levels))
    sets = len(pools.totals)
    return np.concatenate([np.broadcast_to(x, (sets, *x.shape[1:])) for x in parts], axis=3)


def _outer_sums(a: NDArray, b: NDArray, cells: NDArray, n_cells: int) -> NDArray:
    """[sets or 1, cells, a's columns, b's]: for each cell, the sum of its rows' outer products."""
    if (cells[1:] < cells[:-1]).any():
        order = np.argsort(cells, kind="stable")
        a, b, cells = a.take(order, 1), b.take(order, 1), cells[order]
    starts = np.flatnonzero(np.diff(cells, prepend=-1))
    found = np.zeros((max(len(a), len(b)), n_cells, a.shape[2], b.shape[2]))
    for column in range(a.shape[2]):
        found[:, cells[starts], column] = np.add.reduceat(a[..., column, None] * b, starts, 1)
    return found


def _of_fixed(pools: Pools) -> NDArray:
    x, p = pools.x, pools.x.shape[2]
    found = np.empty((len(pools.totals), 1, p + 1, p + 1))
    found[:, 0, :p, :p] = x.mT @ (x * pools.counts[..., None])
    found[:, 0, :p, p] = found[:, 0, p, :p] = (pools.totals[:, None] @ x)[:, 0]
    found[:, 0, p, p] = pools.squares
    return found
