"""[X y]' V^-1 [X y] and log|V| without V: the random effects are eliminated stratum by stratum.

A *stratum* is a set of effects that splits into independent groups. Each nested term is one, with
a group for each level, and costs time and memory in proportion to its levels. All crossed terms
form one more stratum with a single dense group, and the columns [X y] come last. With R the
products of a group's Z with all later columns, eliminating it subtracts

    R' W R,    W = Lambda (I + Lambda' Z'Z Lambda)^-1 Lambda',

from the products among those columns, and adds log|I + Lambda' Z'Z Lambda| to log|V|.

That subtraction loses its digits when the effects are large. So the first stratum, whose Z'Z does
not depend on theta, is factored once as [Z'Z R] = U' [U T]. T'T is subtracted once, and each theta
adds T' N T back, with N = (I + U Lambda Lambda' U')^-1.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import accumulate
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from simstudy.models.gaussian.mixed.arrays import Arrays
from simstudy.models.structure import Term, Theta
from simstudy.numerics.inverse import inverse_and_logdet

Square = Float[Array, "groups width width"]
_ROWS_IN_CACHE = 1 << 13
_LONGEST_WRITTEN_OUT = 4  # terms of a sum
_DEPENDENT = 1e-12  # a pivot this small beside its diagonal entry is rounding


def times(a: Array, b: Array) -> Array:
    """a @ b for each group. XLA would call a library for each tiny product."""
    if not 0 < a.shape[-1] <= _LONGEST_WRITTEN_OUT:
        return a @ b
    return reduce(add, (a[..., :, k, None] * b[..., None, k, :] for k in range(a.shape[-1])))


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

    def scaled(self, factors: list[Array], columns: Float[Array, "groups width n"]) -> Array:
        """Lambda' columns."""
        parts = [
            times(factor.T, part).reshape(len(part), -1, columns.shape[-1])
            for factor, part in zip(factors, self.split(columns), strict=True)
        ]
        return jnp.concatenate(parts, axis=1)

    def sandwich(self, factors: list[Array], symmetric: Square) -> Square:
        """Lambda' symmetric Lambda."""
        if self.nested:  # one product for all groups, with nothing to transpose
            (factor,) = factors
            flat = symmetric.reshape(len(symmetric), -1) @ jnp.kron(factor, factor)
            return flat.reshape(symmetric.shape)
        return self.scaled(factors, self.scaled(factors, symmetric).mT)

    def repeated(self, matrices: list[Array]) -> Float[Array, "width width"]:
        """Each term's matrix on the diagonal, once for each of its copies."""
        return block_diag(*map(jnp.kron, map(jnp.eye, self.copies), matrices))


def by_stratum(items: Sequence, n_nested: int) -> list[list]:
    """Something for each term, gathered as the terms are in `stratify`."""
    crossed = list(items[n_nested:])
    return [[item] for item in items[:n_nested]] + [crossed] * bool(crossed)


def stratify(terms: tuple[Term, ...], n_nested: int) -> list[Stratum]:
    gathered = by_stratum(terms, n_nested)
    return [Stratum(tuple(terms), index < n_nested) for index, terms in enumerate(gathered)]


def _outer_sums(a: Array, b: Array, cell: Int[Array, " rows"], n_cells: int) -> Array:
    """For each cell, the sum of its rows' outer products. Many rows go a slab at a time."""

    def add_rows(sums: Array, rows: list[Array]) -> tuple[Array, None]:
        a, b, cell = rows
        return sums.at[cell].add(a[:, :, None] * b[:, None], wrap_negative_indices=False), None

    zeros = jnp.zeros((n_cells, a.shape[1], b.shape[1]))
    if len(cell) < 8 * _ROWS_IN_CACHE or len(cell) % _ROWS_IN_CACHE:  # a bucket is a multiple
        return add_rows(zeros, [a, b, cell])[0]
    slabs = [x.reshape(-1, _ROWS_IN_CACHE, *x.shape[1:]) for x in (a, b, cell)]
    return jax.lax.scan(add_rows, zeros, slabs)[0]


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


def _factored(block: Float[Array, "groups width columns"]) -> Array:
    """[U T] from [Z'Z R]. Where a group's Z lacks full rank, U has rows of zeros."""
    left, rows, width = block, [], block.shape[1]
    for k in range(width):
        pivot = left[:, k, k, None]
        kept = pivot > _DEPENDENT * block[:, k, k, None]
        rows.append(left[:, k] * jnp.where(kept, jax.lax.rsqrt(pivot), 0.0))
        left = left - rows[-1][:, :width, None] * rows[-1][:, None]
    return jnp.stack(rows, axis=1)


class Eliminated(NamedTuple):
    products: Float[Array, "p+1 p+1"]
    logdet: Float[Array, ""]
    weights: list[Square]  # W, by stratum
    solutions: list[Float[Array, "groups width later"]]  # W R
    # The first stratum's Z' V^-1 [Z and later columns], with V holding that stratum alone; then
    # the [Z'Z R] of each later stratum when its turn came.
    blocks: list[Float[Array, "groups width columns"]]


class Products:
    """One data set, reduced once for elimination at many values of theta."""

    def __init__(self, model: Arrays) -> None:
        def in_use(columns: Array) -> Array:
            return jnp.where(model.used[:, None], columns, 0.0)

        terms = tuple(Term(in_use(term.z), term.codes, term.n_levels) for term in model.terms)
        fixed = in_use(jnp.column_stack([model.x, model.y]))
        last = Stratum((Term(fixed, jnp.zeros(len(model.y), int), 1),), False)
        self.model, self.strata = model, [*stratify(terms, model.n_nested), last]
        self.blocks = [
            jnp.concatenate([_cross(stratum, later) for later in self.strata[index:]], axis=2)
            for index, stratum in enumerate(self.strata)
        ]
        self.sum_of_squares = self.blocks[-1][0, -1, -1]
        if model.n_nested:
            self.blocks[0] = _factored(self.blocks[0])
            rest = self.blocks[0][..., self.strata[0].width :]
            self._subtract(self.blocks, 0, rest, rest)

    def parents(self, inner: Stratum, outer: Stratum) -> Int[Array, " groups"]:
        """For each group of a stratum, the group of a later one that holds it."""
        return jnp.zeros(inner.n_groups, int).at[inner.group].max(outer.group)

    def _subtract(self, blocks: list[Array], index: int, a: Array, b: Array) -> None:
        """Take each group's a'b from the blocks after its stratum."""
        for place, later in enumerate(self.strata[index + 1 :], index + 1):
            left = a[..., : later.width]
            if later.nested:
                parents = self.parents(self.strata[index], later)
                blocks[place] = blocks[place].at[parents].subtract(times(left.mT, b))
            else:
                blocks[place] -= jnp.tensordot(left, b, ((0, 1), (0, 1)))
            a, b = a[..., later.width :], b[..., later.width :]

    def eliminate(self, theta: Theta, changes: Sequence[Array] = ()) -> Eliminated:
        """With `changes` to each Lambda Lambda', only products and logdet hold, to 2nd order."""
        blocks, logdet, weights, solutions = list(self.blocks), jnp.zeros(()), [], []
        n_nested = self.model.n_nested
        for index, factors in enumerate(by_stratum(self.model.factors(theta), n_nested)):
            stratum, is_factored = self.strata[index], index == 0 < n_nested
            own, rest = jnp.split(blocks[index], [stratum.width], axis=2)
            gram = times(own.mT, own) if is_factored else own
            identity, transposed = jnp.eye(stratum.width), [factor.T for factor in factors]
            penalised = identity + stratum.sandwich(factors, gram)
            inverse, logdets = inverse_and_logdet(penalised)
            weight = stratum.sandwich(transposed, inverse)
            if is_factored:
                root = times(own, factors[0])
                added = times(times(own, changes[0]), own.mT) if changes else 0.0
                inverse, logdets = inverse_and_logdet(identity + times(root, root.mT) + added)
                scaled = times(inverse, blocks[0])
                blocks[0], scaled = times(own.mT, scaled), scaled[..., stratum.width :]
                solution = times(factors[0], times(root.mT, scaled))
                self._subtract(blocks, 0, rest, -scaled)
            elif changes:
                change = stratum.repeated(by_stratum(changes, n_nested)[index])
                weight, logdets = _changed(own, weight, logdets, change)
                solution = times(weight, rest)
                self._subtract(blocks, index, rest, solution)
            else:
                right = stratum.scaled(factors, rest)
                solved = times(inverse, right)
                # One refinement makes up for the digits that an explicit inverse loses.
                solved += times(inverse, right - times(penalised, solved))
                solution = stratum.scaled(transposed, solved)
                self._subtract(blocks, index, right, solved)
            logdet += logdets.sum()
            weights.append(weight)
            solutions.append(solution)
        return Eliminated(blocks[-1][0], logdet, weights, solutions, blocks[:-1])


def _changed(gram: Square, weight: Square, logdets: Array, change: Array) -> tuple[Square, Array]:
    """W and the log-determinant, to second order in a change of the effects' covariance."""
    left = jnp.eye(len(change)) - weight @ gram
    step = gram @ left @ change
    first, second = jnp.trace(step, axis1=1, axis2=2), (step * step.mT).sum((1, 2))
    return weight + left @ (change - change @ step) @ left.mT, logdets + first - second / 2
