"""[X y]' V^-1 [X y] and log|V| without V: the random effects are eliminated stratum by stratum.

A *stratum* is a set of effects that splits into independent groups. Each nested term is one, with
a group for each level, and costs time and memory in proportion to its levels. All crossed terms
form one more stratum with a single dense group, and the columns [X y] come last. With R the
products of a group's Z with all later columns, eliminating it subtracts

    R' W R,    W = Lambda (I + Lambda' Z'Z Lambda)^-1 Lambda',

from the products among those columns, and adds log|I + Lambda' Z'Z Lambda| to log|V|.
"""

from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from simstudy.models.lmm.model import Model
from simstudy.models.structure import Term, Theta
from simstudy.numerics.sweep import inverse_and_logdet

Square = Float[Array, "groups width width"]
_ROWS_IN_CACHE = 1 << 13


class Stratum(NamedTuple):
    """A group's columns are `copies[i]` sets of the columns of each `terms[i]` in turn."""

    terms: tuple[Term, ...]
    nested: bool

    @property
    def n_groups(self) -> int:
        return self.terms[0].n_levels if self.nested else 1

    @property
    def group(self) -> Int[Array, " rows"]:
        codes = self.terms[0].codes
        return codes if self.nested else jnp.zeros_like(codes)

    @property
    def copies(self) -> list[int]:
        return [1 if self.nested else term.n_levels for term in self.terms]

    @property
    def width(self) -> int:
        return sum(n * term.width for n, term in zip(self.copies, self.terms, strict=True))

    def split(self, columns: Float[Array, "groups width *rest"]) -> list[Array]:
        """By term, as groups by copies by the term's width by the rest."""
        sizes = [(n, term.width) for n, term in zip(self.copies, self.terms, strict=True)]
        parts = jnp.split(columns, list(accumulate(n * q for n, q in sizes))[:-1], axis=1)
        return [
            part.reshape(len(part), *size, *part.shape[2:])
            for part, size in zip(parts, sizes, strict=True)
        ]

    def sandwich(self, factors: list[Array], symmetric: Square) -> Square:
        """Lambda' symmetric Lambda."""
        if self.nested:  # one product for all groups, with nothing to transpose
            (factor,) = factors
            flat = symmetric.reshape(len(symmetric), -1) @ jnp.kron(factor, factor)
            return flat.reshape(symmetric.shape)

        def scale(columns: Square) -> Square:
            scaled = [
                jnp.einsum("ab,gcaw->gcbw", factor, part).reshape(len(part), -1, self.width)
                for factor, part in zip(factors, self.split(columns), strict=True)
            ]
            return jnp.concatenate(scaled, axis=1)

        return scale(scale(symmetric).mT)


def by_stratum(items: list | tuple, n_nested: int) -> list[list]:
    """Something for each term, gathered as the terms are in `stratify`."""
    crossed = list(items[n_nested:])
    return [[item] for item in items[:n_nested]] + [crossed] * bool(crossed)


def stratify(terms: tuple[Term, ...], n_nested: int) -> list[Stratum]:
    gathered = by_stratum(terms, n_nested)
    return [Stratum(tuple(terms), index < n_nested) for index, terms in enumerate(gathered)]


def _outer_sums(a: Array, b: Array, cell: Int[Array, " rows"], n_cells: int) -> Array:
    """For each cell, the sum of its rows' outer products. Many rows go a slab at a time."""

    def add(sums: Array, rows: list[Array]) -> tuple[Array, None]:
        a, b, cell = rows
        return sums.at[cell].add(a[:, :, None] * b[:, None], wrap_negative_indices=False), None

    zeros = jnp.zeros((n_cells, a.shape[1], b.shape[1]))
    if len(cell) < 8 * _ROWS_IN_CACHE or len(cell) % _ROWS_IN_CACHE:  # `fit` pads to a multiple
        return add(zeros, [a, b, cell])[0]
    slabs = [x.reshape(-1, _ROWS_IN_CACHE, *x.shape[1:]) for x in (a, b, cell)]
    return jax.lax.scan(add, zeros, slabs)[0]


def _cross(first: Stratum, second: Stratum) -> Float[Array, "groups width other_width"]:
    """Within each group of `first`, the products of its columns with those of a later stratum."""

    def block(a: Term, a_copies: int, b: Term, b_copies: int) -> Array:
        if a.n_levels == b.n_levels == 1:
            return (a.z.T @ b.z)[None]
        cell = a.codes * b_copies + (0 if second.nested else b.codes)
        sums = _outer_sums(a.z, b.z, cell, a.n_levels * b_copies)
        sums = sums.reshape(a.n_levels, b_copies, a.width, b.width).swapaxes(1, 2)
        return sums.reshape(first.n_groups, a_copies * a.width, b_copies * b.width)

    return jnp.block(
        [
            [block(a, i, b, j) for b, j in zip(second.terms, second.copies, strict=True)]
            for a, i in zip(first.terms, first.copies, strict=True)
        ]
    )


class Eliminated(NamedTuple):
    products: Float[Array, "p+1 p+1"]
    logdet: Float[Array, ""]
    weights: list[Square]  # W, by stratum
    solutions: list[Float[Array, "groups width later"]]  # W R


class Products:
    """One data set, reduced once for elimination at many values of theta."""

    def __init__(self, model: Model) -> None:
        fixed = Term(jnp.column_stack([model.x, model.y]), jnp.zeros(len(model.y), int), 1)
        self.model = model
        self.strata = [*stratify(model.terms, model.n_nested), Stratum((fixed,), False)]
        self.blocks = [
            jnp.concatenate([_cross(stratum, later) for later in self.strata[index:]], axis=2)
            for index, stratum in enumerate(self.strata)
        ]

    def parents(self, inner: Stratum, outer: Stratum) -> Int[Array, " groups"]:
        """For each group of a stratum, the group of a later one that holds it."""
        return jnp.zeros(inner.n_groups, int).at[inner.group].max(outer.group)

    def eliminate(self, theta: Theta) -> Eliminated:
        blocks, logdet, weights, solutions = list(self.blocks), jnp.zeros(()), [], []
        for index, factors in enumerate(by_stratum(self.model.factors(theta), self.model.n_nested)):
            stratum = self.strata[index]
            own, rest = jnp.split(blocks[index], [stratum.width], axis=2)
            penalised = jnp.eye(stratum.width) + stratum.sandwich(factors, own)
            inverse, logdets = inverse_and_logdet(penalised)
            weight = stratum.sandwich([factor.T for factor in factors], inverse)
            solution = weight @ rest
            logdet += logdets.sum()
            weights.append(weight)
            solutions.append(solution)
            for place, later in enumerate(self.strata[index + 1 :], index + 1):
                left = rest[..., : later.width]
                if later.nested:
                    parents = self.parents(stratum, later)
                    blocks[place] = blocks[place].at[parents].subtract(left.mT @ solution)
                else:
                    blocks[place] -= jnp.tensordot(left, solution, ((0, 1), (0, 1)))
                rest, solution = rest[..., later.width :], solution[..., later.width :]
        return Eliminated(blocks[-1][0], logdet, weights, solutions)
