"""[X y]' V^-1 [X y] and log|V| without V: the random effects are eliminated stratum by stratum.

`sums.py` says what a stratum is. With R the products of a group's Z with all later columns,
eliminating it subtracts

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
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from simstudy.models.gaussian.mixed.sums import Stratum, Sums, by_stratum
from simstudy.models.structure import Theta, factors
from simstudy.numerics.inverse import inverse_and_logdet
from simstudy.numerics.patterns import Pattern

Axes = Array | Pattern
"""A term's orthogonal axes. One with a structure cannot be turned, and has its pattern here."""

Square = Float[Array, "groups width width"]
_LONGEST_WRITTEN_OUT = 4  # terms of a sum
_DEPENDENT = 1e-12  # a pivot this small beside its diagonal entry is rounding


def times(a: Array, b: Array) -> Array:
    """a @ b for each group. XLA would call a library for each tiny product."""
    if not 0 < a.shape[-1] <= _LONGEST_WRITTEN_OUT:
        return a @ b
    return reduce(add, (a[..., :, k, None] * b[..., None, k, :] for k in range(a.shape[-1])))


def roots_at(theta: Theta | np.ndarray, axes: Sequence[Axes]) -> list[Array]:
    """Each term's Lambda: its `axes` times the root that its part of theta gives."""
    patterns = [own if isinstance(own, Pattern) else Pattern(own.shape[-1]) for own in axes]
    return [
        root if isinstance(own, Pattern) or own.shape[-1] == 1 else times(own, root)
        for own, root in zip(axes, factors(patterns, theta), strict=True)
    ]


def split(stratum: Stratum, columns: Float[Array, "groups width *rest"]) -> list[Array]:
    """By term, as groups by copies by the term's width by the rest."""
    parts = jnp.split(columns, list(accumulate(stratum.sizes))[:-1], axis=1)
    return [
        part.reshape(len(part), copies, width, *part.shape[2:])
        for part, copies, width in zip(parts, stratum.copies, stratum.widths, strict=True)
    ]


def _scaled(stratum: Stratum, lambdas: list[Array], columns: Array) -> Array:
    """Lambda' columns."""
    parts = [
        times(factor.T, part).reshape(len(part), -1, columns.shape[-1])
        for factor, part in zip(lambdas, split(stratum, columns), strict=True)
    ]
    return jnp.concatenate(parts, axis=1)


def _sandwich(stratum: Stratum, lambdas: list[Array], symmetric: Square) -> Square:
    """Lambda' symmetric Lambda."""
    if stratum.nested:  # one product for all groups, with nothing to transpose
        (factor,) = lambdas
        flat = times(symmetric.reshape(len(symmetric), -1), jnp.kron(factor, factor))
        return flat.reshape(symmetric.shape)
    return _scaled(stratum, lambdas, _scaled(stratum, lambdas, symmetric).mT)


def _repeated(stratum: Stratum, matrices: list[Array]) -> Float[Array, "width width"]:
    """Each term's matrix on the diagonal, once for each of its copies."""
    return block_diag(*map(jnp.kron, map(jnp.eye, stratum.copies), matrices))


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
    """One data set, made ready for elimination at many values of the Lambdas.

    Unless it is `careful`, large effects cost digits. The sums may then be differentiated.
    """

    def __init__(self, sums: Sums, *, careful: bool = True) -> None:
        self.careful = careful
        self.sums, self.blocks = sums, list(map(jnp.asarray, sums.blocks))
        self.strata = [*sums.strata, Stratum((self.blocks[-1].shape[-1],), (1,), False)]
        self.sum_of_squares = self.blocks[-1][0, -1, -1]
        if careful and sums.n_nested:
            self.blocks[0] = _factored(self.blocks[0])
            rest = self.blocks[0][..., self.strata[0].width :]
            self._subtract(self.blocks, 0, rest, rest)

    def parents(self, inner: int, outer: int) -> Int[Array, " groups"]:
        """For each group of a stratum, the group of a later one that holds it."""
        if not self.strata[outer].nested:
            return jnp.zeros(len(self.blocks[inner]), int)
        found = jnp.asarray(self.sums.parents[inner])
        for further in self.sums.parents[inner + 1 : outer]:
            found = jnp.asarray(further)[found]
        return found

    def _subtract(self, blocks: list[Array], index: int, a: Array, b: Array) -> None:
        """Take each group's a'b from the blocks after its stratum."""
        for place, later in enumerate(self.strata[index + 1 :], index + 1):
            left = a[..., : later.width]
            if later.nested:
                parents = self.parents(index, place)
                blocks[place] = blocks[place].at[parents].subtract(times(left.mT, b))
            else:
                blocks[place] -= jnp.tensordot(left, b, ((0, 1), (0, 1)))
            a, b = a[..., later.width :], b[..., later.width :]

    def eliminate(self, roots: Sequence[Array], changes: Sequence[Array] = ()) -> Eliminated:
        """At each term's Lambda, which may be any square root.

        With `changes` to each Lambda Lambda', only products and logdet hold, to second order.
        """
        blocks, logdet, weights, solutions = list(self.blocks), jnp.zeros(()), [], []
        n_nested = self.sums.n_nested
        for index, lambdas in enumerate(by_stratum(roots, n_nested)):
            stratum, is_factored = self.strata[index], self.careful and index == 0 < n_nested
            own, rest = jnp.split(blocks[index], [stratum.width], axis=2)
            gram = times(own.mT, own) if is_factored else own
            identity, transposed = jnp.eye(stratum.width), [factor.T for factor in lambdas]
            penalised = identity + _sandwich(stratum, lambdas, gram)
            inverse, logdets = inverse_and_logdet(penalised)
            weight = _sandwich(stratum, transposed, inverse)
            if is_factored:
                root = times(own, lambdas[0])
                added = times(times(own, changes[0]), own.mT) if changes else 0.0
                inverse, logdets = inverse_and_logdet(identity + times(root, root.mT) + added)
                scaled = times(inverse, blocks[0])
                blocks[0], scaled = times(own.mT, scaled), scaled[..., stratum.width :]
                solution = times(lambdas[0], times(root.mT, scaled))
                self._subtract(blocks, 0, rest, -scaled)
            elif changes:
                change = _repeated(stratum, by_stratum(changes, n_nested)[index])
                weight, logdets = _changed(own, weight, logdets, change)
                solution = times(weight, rest)
                self._subtract(blocks, index, rest, solution)
            else:
                right = _scaled(stratum, lambdas, rest)
                solved = times(inverse, right)
                if self.careful:  # a refinement makes up for the digits that an inverse loses
                    solved += times(inverse, right - times(penalised, solved))
                solution = _scaled(stratum, transposed, solved)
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
