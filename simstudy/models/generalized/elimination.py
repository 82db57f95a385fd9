"""Solving with H = I + A' W A, the curvature in the spherical effects, without forming it.

A = Z Lambda, and W has a weight for each row. The nested factors are eliminated from the innermost
outward, each level on its own, so time and memory are in proportion to their levels. With D a
level's own block and R its products with the later effects, that subtracts R' D^-1 R from the
products among those. What is left for the crossed factors is one dense matrix.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from simstudy.models.generalized.layout import Effects, Groups, sum_by, take
from simstudy.numerics import linalg
from simstudy.numerics.compile.barrier import unfused
from simstudy.numerics.special import log

_LARGEST_UNROLLED = 3
_LARGEST_IN_LANES = 48  # crossed effects; beyond, LAPACK and matrix products are faster


class Stratum(NamedTuple):
    """A nested factor after its elimination."""

    inverse: Array  # D^-1, [width, width, levels, lanes]
    pivots: Array
    outer: Array | None  # D^-1 R for the factors that hold it, [width, their width, levels, lanes]
    crossed: Array | None  # and for the crossed effects, [width, levels, crossed, lanes]


class Border(NamedTuple):
    """The coefficients, where they are integrated with the effects. They are eliminated last."""

    slopes: Effects  # H^-1 A' W X, with the coefficients on a first axis
    covariance: Array  # the inverse of what is left of X' W X, [p, p, lanes]
    pivots: Array


class Eliminated(NamedTuple):
    strata: tuple[Stratum, ...]
    inverse: Array | None  # of what is left, [crossed, crossed, lanes]
    pivots: Array | None
    border: Border | None = None

    def all_pivots(self) -> list[Array]:
        """Each as [pivots, lanes]. H is positive definite if all are positive."""
        found = [stratum.pivots for stratum in self.strata] + [self.pivots]
        if self.border is not None:
            found.append(self.border.pivots)
        return [each.reshape(-1, each.shape[-1]) for each in found if each is not None]

    def log_determinant(self) -> Array:
        return jnp.concatenate([log(pivots) for pivots in self.all_pivots()]).sum(0)


class Covariances(NamedTuple):
    """The entries of H^-1 that a row can need. A level's *path* is its effects and its parents'."""

    paths: tuple[Array, ...]  # for each nested factor, [path, path, levels, lanes]
    across: tuple[Array | None, ...]  # [path, levels, crossed, lanes]
    crossed: Array | None


def eliminate(groups: Groups, a: list[Array], weight: Array) -> Eliminated:
    """`a` has the rows of A, by bundle."""
    path = groups.to_innermost((weight * a[0])[:, None] * a[0])
    across, dense = _crossed_products(groups, a, weight) if groups.shape.crossed else (None, None)
    strata = []
    for place, factor in enumerate(groups.shape.nested):
        q, outer, crossed = factor.width, None, None
        inverse, pivots = invert(path[:q, :q] + jnp.eye(q)[..., None, None])
        if across is not None:
            crossed = (inverse[:, :, :, None] * across[:q]).sum(1)
            dense -= _gram(across[:q], crossed)  # type: ignore[operator]
        if len(path) > q:
            outer = (inverse[:, :, None] * path[:q, q:]).sum(1)
            if across is not None:
                left = across[q:] - (outer[:, :, :, None] * across[:q, None]).sum(0)
                left = groups.to_parents(place, left.reshape(*left.shape[:2], -1))
                across = left.reshape(*left.shape[:2], *across.shape[2:])
            left = path[q:, q:] - (outer[:, :, None] * path[:q, None, q:]).sum(0)
            path = groups.to_parents(place, left)
        strata.append(Stratum(inverse, pivots, outer, crossed))
    if dense is None:
        return Eliminated(tuple(strata), None, None)
    dense += jnp.eye(len(dense))[..., None]
    return Eliminated(tuple(strata), *_invert_dense(dense))


def solve(groups: Groups, eliminated: Eliminated, right: Effects) -> Effects:
    """H^-1 right."""
    n, crossed = len(eliminated.strata), groups.shape.crossed
    rest = [part.swapaxes(0, 1).reshape(-1, part.shape[-1]) for part in right[n:]]
    dense = jnp.concatenate(rest) if crossed else jnp.zeros(())
    own, passed = list(right[:n]), None
    for place, stratum in enumerate(eliminated.strata):
        q = len(own[place])
        if passed is not None:
            own[place] -= passed[:q]
        if stratum.crossed is not None:
            dense -= (stratum.crossed * own[place][:, :, None]).sum((0, 1))
        if stratum.outer is not None:
            onward = (stratum.outer * own[place][:, None]).sum(0)
            passed = groups.to_parents(place, onward if passed is None else onward + passed[q:])
    if eliminated.inverse is not None:
        dense = (eliminated.inverse * dense[:, None]).sum(0)
    path = jnp.zeros(())
    for place, stratum in reversed(list(enumerate(eliminated.strata))):
        found = (stratum.inverse * own[place]).sum(1)
        if stratum.crossed is not None:
            found -= (stratum.crossed * dense).sum(2)
        if stratum.outer is not None:
            path = take(path, groups.codes.parents[place])
            found -= (stratum.outer * path).sum(1)
        own[place], path = found, found if stratum.outer is None else jnp.concatenate([found, path])
    return (*own, *(part.swapaxes(0, 1) for part in _by_factor(groups, dense, 0)))


def covariances(groups: Groups, eliminated: Eliminated) -> Covariances:
    """From the outermost factor inward: Cov(own, later) = -D^-1 R Cov(later, later)."""
    paths: list[Array] = []
    crossings: list[Array | None] = []
    dense = eliminated.inverse
    for place, stratum in reversed(list(enumerate(eliminated.strata))):
        path, outer, crossed = stratum.inverse, stratum.outer, stratum.crossed
        across = None if crossed is None or dense is None else -_times(crossed, dense)
        if outer is not None:
            parents = groups.codes.parents[place]
            above = take(paths[0], parents)
            beside = -(outer[:, :, None] * above).sum(1)
            if across is not None and crossed is not None and crossings[0] is not None:
                theirs = crossings[0][:, parents]
                beside -= (crossed[:, None] * theirs).sum(3)
                across -= (outer[:, :, :, None] * theirs).sum(1)
            path -= (beside[:, None] * outer).sum(2)
        if across is not None and crossed is not None:
            path -= (across[:, None] * crossed).sum(3)
            across = across if outer is None else jnp.concatenate([across, theirs])
        if outer is not None:
            lower = jnp.concatenate([beside.swapaxes(0, 1), above], 1)
            path = jnp.concatenate([jnp.concatenate([path, beside], 1), lower])
        paths.insert(0, path)
        crossings.insert(0, across)
    return Covariances(tuple(paths), tuple(crossings), dense)


def at_own_effects(groups: Groups, inverse: Covariances, a: list[Array]) -> list[Array]:
    """For each row i, the entries of H^-1 a_i at the row's own effects, by bundle."""
    found = [unfused(linalg.matvec(groups.from_innermost(unfused(inverse.paths[0])), a[0]))]
    if inverse.crossed is None or inverse.across[0] is None:
        return found
    codes = groups.codes.crossed
    rows = _by_factor(groups, inverse.crossed, 0)
    for f, across in enumerate(_by_factor(groups, inverse.across[0], 2)):
        cells = jnp.moveaxis(across, 3, 1)
        block = take(cells.reshape(*cells.shape[:2], -1, cells.shape[-1]), groups.cells(f))
        found[0] += (block * a[f + 1]).sum(1)
        found.append((block * a[0][:, None]).sum(0))
        for g, square in enumerate(_by_factor(groups, rows[f], 2)):
            cells = square.transpose(1, 3, 0, 2, 4)
            pairs = codes[f] * cells.shape[3] + codes[g]
            block = take(cells.reshape(*cells.shape[:2], -1, cells.shape[-1]), pairs)
            found[-1] += (block * a[g + 1]).sum(1)
    return found


def _by_factor(groups: Groups, array: Array, axis: int) -> list[Array]:
    """An axis of all crossed effects, as two axes [levels, width] for each factor."""
    parts, start = [], 0
    for factor in groups.shape.crossed:
        end = start + factor.n_levels * factor.width
        shape = (*array.shape[:axis], factor.n_levels, factor.width, *array.shape[axis + 1 :])
        parts.append(lax.slice_in_dim(array, start, end, axis=axis).reshape(shape))
        start = end
    return parts


def _crossed_products(groups: Groups, a: list[Array], weight: Array) -> tuple[Array, Array]:
    """A' W A between each innermost path and the crossed effects, and among the crossed effects."""
    factors, codes, lanes = groups.shape.crossed, groups.codes.crossed, weight.shape[-1]
    m, across, blocks = groups.shape.nested[0].n_levels, [], {}
    for f, (factor, mine) in enumerate(zip(factors, a[1:], strict=True)):
        n, q, weighted = factor.n_levels, factor.width, weight * mine
        cells = sum_by(a[0][:, None] * weighted, groups.cells(f), m * n)
        across.append(jnp.moveaxis(cells, 1, 2).reshape(len(cells), m, n * q, lanes))
        own = sum_by(mine[:, None] * weighted, codes[f], n).transpose(2, 0, 1, 3)
        blocks[f, f] = (own[:, :, None] * jnp.eye(n)[:, None, :, None, None]).reshape(
            n * q, -1, lanes
        )
        for g, other in enumerate(factors[:f]):
            k = other.n_levels
            cells = sum_by(weighted[:, None] * a[g + 1], codes[f] * k + codes[g], n * k)
            cells = cells.reshape(q, other.width, n, k, lanes).transpose(2, 0, 3, 1, 4)
            blocks[f, g] = cells.reshape(n * q, -1, lanes)
            blocks[g, f] = blocks[f, g].swapaxes(0, 1)
    places = range(len(factors))
    dense = jnp.concatenate([jnp.concatenate([blocks[f, g] for g in places], 1) for f in places])
    return jnp.concatenate(across, 2), dense


def _gram(left: Array, right: Array) -> Array:
    """The sum over effects and levels of their outer products."""
    left, right = (array.reshape(-1, *array.shape[2:]) for array in (left, right))
    if left.shape[1] > _LARGEST_IN_LANES:
        return jnp.einsum("ril,rjl->ijl", left, right)
    return (left[:, :, None] * right[:, None]).sum(0)


def _times(rows: Array, dense: Array) -> Array:
    if len(dense) > _LARGEST_IN_LANES:
        return jnp.einsum("qmil,ijl->qmjl", rows, dense)
    return (rows[:, :, :, None] * dense).sum(2)


def invert(matrix: Array) -> tuple[Array, Array]:
    """The inverses of symmetric matrices on the first two axes, and their pivots."""
    n = len(matrix)
    index = jnp.arange(n).reshape(n, *[1] * (matrix.ndim - 2))

    def sweep(k: Array | int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        swept, pivots = state
        here, pivot = index == k, swept[k, k]
        row = jnp.where(here, -1, swept[k])
        swept = jnp.where(here[:, None] | here, 0, swept) - row[:, None] * (row / pivot)
        return swept, jnp.where(here, pivot, pivots)

    state = (matrix, matrix[0])
    if n > _LARGEST_UNROLLED:
        state = lax.fori_loop(0, n, sweep, state)
    else:
        for k in range(n):
            state = sweep(k, state)
    return -state[0], state[1]


def _invert_dense(matrix: Array) -> tuple[Array, Array]:
    if len(matrix) <= _LARGEST_IN_LANES:
        return invert(matrix)

    def one(square: Array) -> tuple[Array, Array]:
        factor = jnp.linalg.cholesky(square)
        return cho_solve((factor, True), jnp.eye(len(square))), jnp.diagonal(factor) ** 2

    inverse, pivots = lax.map(one, jnp.moveaxis(matrix, -1, 0))
    return jnp.moveaxis(inverse, 0, -1), pivots.T
