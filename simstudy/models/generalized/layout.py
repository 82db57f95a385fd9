"""How a design's rows and random effects are arranged for the kernel.

A *factor* is a grouping with all the terms on it. The nested factors each lie within the next, and
the others are crossed. Rows are packed in *tiles*, [depth, tiles]: a tile's rows share their level
of the innermost factor, so a sum by level is a sum over the first axis, and needs no scatter.
All sizes are padded to buckets; a padded row has weight 0, and a padded level has no rows.

A row's columns of Z come in *bundles*: first those of all nested factors, then those of each
crossed one. In the kernel a row's array is [..., depth, tiles, lanes], and a factor's effects are
[width, levels, lanes].

Where the zeros have random effects, a row has two predictors and a 2 by 2 curvature. It then comes
in *copies*, along the depth: one for eta, one for the zeros' effects and, unless the curvature is
diagonal, one for their sum. A weight for each copy gives any such curvature.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from simstudy.errors import SimstudyError
from simstudy.families.zeros import WithZeros
from simstudy.models.arrays import Arrays
from simstudy.models.generalized.alike_rows import AlikeRows
from simstudy.models.structure import MOST_CROSSINGS, Term, order_terms, parent_codes
from simstudy.numerics.compile.sizes import bucket, padded
from simstudy.numerics.patterns import Pattern

MOST_IN_A_ROW = 20  # random effects that act on one row
_MOST_CROSSED_PADDED = 100  # levels; their cost is cubic
_DEPTH_WITHOUT_FACTORS = 10

Effects = tuple[Array, ...]


class Factor(NamedTuple):
    terms: tuple[Pattern, ...]
    n_levels: int

    @property
    def width(self) -> int:
        """A model without random terms has a factor of one effect, whose variance is zero."""
        return sum(term.width for term in self.terms) or 1


class Shape(NamedTuple):
    """What a program is compiled for."""

    nested: tuple[Factor, ...]
    crossed: tuple[Factor, ...]
    copies: int = 1  # of each row
    separable: bool = False  # whether the log-likelihood is a sum of a part for each random term

    @property
    def factors(self) -> tuple[Factor, ...]:
        return self.nested + self.crossed

    @property
    def patterns(self) -> list[Pattern]:
        """Of the terms, in the order of theta."""
        return [term for factor in self.factors for term in factor.terms]

    @property
    def bundles(self) -> list[tuple[Factor, ...]]:
        return [self.nested, *((factor,) for factor in self.crossed)]

    @property
    def n_crossed(self) -> int:
        return sum(factor.width * factor.n_levels for factor in self.crossed)


class Codes(NamedTuple):
    tiles: Any  # each tile's level of the innermost factor; None where each level has one tile
    parents: tuple[Any, ...]  # for each level of a nested factor, its level of the next
    crossed: tuple[Any, ...]  # for each crossed factor, [depth, tiles]


class Layout:
    """`members` lists the model's terms on each factor of `shape`."""

    def __init__(self, model: Arrays) -> None:
        nested, crossed = _factors(model)
        self.members = nested + crossed
        if not model.terms:
            codes = np.arange(model.n_rows) // _DEPTH_WITHOUT_FACTORS
            chain = [Term(np.zeros((model.n_rows, 1)), codes, int(codes[-1]) + 1)]
        else:
            chain = [model.terms[members[0]] for members in nested]
        others = [model.terms[members[0]] for members in crossed]
        levels = [bucket(term.n_levels) for term in chain] + [
            bucket(term.n_levels) if term.n_levels < _MOST_CROSSED_PADDED else term.n_levels
            for term in others
        ]
        factors = [
            Factor(tuple(model.terms[place].pattern for place in members), n)
            for members, n in zip(self.members, levels, strict=True)
        ]
        copies = _copies(model)
        separable = copies == 2 and [x.predictor for x in model.terms] == ["eta", "zeros"]
        self.shape = Shape(
            tuple(factors[: len(chain)]), tuple(factors[len(chain) :]), copies, separable
        )
        self.n_rows, self.alike = model.n_rows, AlikeRows(model)
        self.source, tiles = _tiles(self.alike.shared(np.asarray(chain[0].codes)), levels[0])
        self.source = np.tile(self.source, (copies, 1))
        parents = [
            padded(parent_codes(inner, outer), n, value=0).astype(np.int32)
            for inner, outer, n in zip(chain, chain[1:], levels, strict=False)
        ]
        across = [self.tiled(self.alike.shared(np.asarray(x.codes, np.int32))) for x in others]
        self.codes = Codes(tiles, tuple(parents), tuple(across))

    @property
    def order(self) -> list[int]:
        """The model's terms, in the order of theta."""
        return [place for members in self.members for place in members]

    @property
    def bundles(self) -> list[list[int]]:
        n = len(self.shape.nested)
        return [[place for members in self.members[:n] for place in members], *self.members[n:]]

    def tiled(self, rows: NDArray, padding: float = 0) -> NDArray:
        """[..., rows], with alike rows pooled, as [..., depth, tiles]."""
        tiles = np.take(rows, self.source, axis=-1)
        tiles[..., self.source < 0] = padding
        return tiles

    def in_copies(self, tiles: NDArray, predictor: str) -> NDArray:
        """With zeros in the copies of the rows that the predictor is no part of."""
        if (copies := self.shape.copies) == 1:
            return tiles
        has = {"eta": [1, 0, 1], "zeros": [0, 1, 1]}[predictor][:copies]
        return tiles * np.repeat(has, len(self.source) // copies)[:, None]


def _copies(model: Arrays) -> int:
    if all(term.predictor == "eta" for term in model.terms):
        return 1
    assert isinstance(model.family, WithZeros)
    return 2 if model.family.separable else 3


def _factors(model: Arrays) -> tuple[list[list[int]], list[list[int]]]:
    """The terms on each nested factor, and on each crossed one."""
    terms = model.terms
    if not terms:
        return [[]], []
    names = model.groups or [f"term {place + 1}" for place in range(len(terms))]
    order, n_nested = order_terms(terms, names)
    if (width := sum(term.width for term in terms)) > MOST_IN_A_ROW:
        raise SimstudyError(
            f"Each row has {width} random effects, and a generalised model may have "
            f"{MOST_IN_A_ROW}. To give each level of a factor f its own effect, write (1|g:f)."
        )
    path = terms[order[0]].n_levels * sum(terms[place].width for place in order[:n_nested])
    across = sum(terms[place].n_levels * terms[place].width for place in order[n_nested:])
    if path * across > MOST_CROSSINGS:
        raise SimstudyError(
            f"The crossed factors are too large: the levels of '{names[order[0]]}' have {path:,} "
            f"random effects, with those of the factors that hold them, and {across:,} others "
            f"cross these. The product of the two may be {MOST_CROSSINGS:,}."
        )

    def gathered(places: list[int]) -> list[list[int]]:
        factors: dict[tuple[int, bytes], list[int]] = {}
        for place in places:
            key = terms[place].n_levels, np.asarray(terms[place].codes, int).tobytes()
            factors.setdefault(key, []).append(place)
        return list(factors.values())

    return gathered(order[:n_nested]), gathered(order[n_nested:])


def _tiles(codes: NDArray, n_levels: int) -> tuple[NDArray, NDArray | None]:
    """The row in each place [depth, tiles], or -1, and each tile's level."""
    sizes = np.bincount(codes, minlength=n_levels)
    typical = len(codes) / np.count_nonzero(sizes)
    one_each = sizes.max() <= 2 * typical
    depth = bucket(sizes.max() if one_each else int(min(typical / 2, 20)), least=1)
    counts = np.ones(n_levels, int) if one_each else -(-sizes // depth)
    rows = np.argsort(codes, kind="stable")
    rank = np.arange(len(codes)) - np.repeat(sizes.cumsum() - sizes, sizes)
    source = np.full((depth, bucket(counts.sum())), -1)
    source[rank % depth, (counts.cumsum() - counts)[codes[rows]] + rank // depth] = rows
    levels = padded(np.repeat(np.arange(n_levels, dtype=np.int32), counts), source.shape[1])
    return source, None if one_each else levels


def take(values: Array, codes: Array) -> Array:
    """[..., levels, lanes] at each code."""
    return values.at[..., codes, :].get(mode="promise_in_bounds", wrap_negative_indices=False)


def sum_by(values: Array, codes: Array, n_levels: int) -> Array:
    """The transpose of `take`."""
    zeros = jnp.zeros((*values.shape[: -1 - codes.ndim], n_levels, values.shape[-1]))
    return zeros.at[..., codes, :].add(
        values, mode="promise_in_bounds", wrap_negative_indices=False
    )


class Groups(NamedTuple):
    """The moves between rows and levels."""

    shape: Shape
    codes: Codes

    def to_innermost(self, rows: Array) -> Array:
        """Sums by level of the innermost factor."""
        tiles = rows.sum(-3)
        if self.codes.tiles is None:
            return tiles
        return sum_by(tiles, self.codes.tiles, self.shape.nested[0].n_levels)

    def from_innermost(self, levels: Array) -> Array:
        tiles = levels if self.codes.tiles is None else take(levels, self.codes.tiles)
        return tiles[..., None, :, :]

    def to_parents(self, place: int, levels: Array) -> Array:
        return sum_by(levels, self.codes.parents[place], self.shape.nested[place + 1].n_levels)

    def cells(self, place: int) -> Array:
        """For each row, its pair of an innermost level and a level of that crossed factor."""
        codes, tiles = self.codes.crossed[place], self.codes.tiles
        innermost = jnp.arange(codes.shape[1], dtype=codes.dtype) if tiles is None else tiles
        return innermost * self.shape.crossed[place].n_levels + codes

    def at_rows(self, effects: Effects) -> list[Array]:
        """Each row's effects, by bundle."""
        n = len(self.shape.nested)
        path = effects[n - 1]
        for place in reversed(range(n - 1)):
            path = jnp.concatenate([effects[place], take(path, self.codes.parents[place])])
        return [self.from_innermost(path), *map(take, effects[n:], self.codes.crossed)]

    def totals(self, bundles: list[Array]) -> Effects:
        """The transpose of `at_rows`."""
        path, totals = self.to_innermost(bundles[0]), []
        for place, factor in enumerate(self.shape.nested):
            totals.append(path[: factor.width])
            if len(path) > factor.width:
                path = self.to_parents(place, path[factor.width :])
        levels = [factor.n_levels for factor in self.shape.crossed]
        return (*totals, *map(sum_by, bundles[1:], self.codes.crossed, levels))
