"""A model with its data, laid out for the kernels: observations first and groups last."""

from collections.abc import Sequence
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from simstudy.models.nonlinear.parts import Covariates, Mean, Series, group_parameters, slope

Column = Float[Array, "n groups"]

# XLA splits a longer sum into stages and stores its terms; a joint reduction is one pass.
_LONGEST_PLAIN_SUM = 32


class Panel(NamedTuple):
    """Every `Column` that it gives is zero where nothing was observed."""

    mean: Mean
    random: tuple[int, ...]
    x: Covariates
    y: Column
    observed: Bool[Array, "n groups"]

    @classmethod
    def of(cls, mean: Mean, series: Series, random: Sequence[int]) -> "Panel":
        return cls(mean, tuple(random), *jax.tree.map(lambda a: jnp.atleast_2d(a).T, series))

    def take(self, groups: ArrayLike) -> "Panel":
        width = self.y.shape[1]
        arrays = jax.tree.map(
            lambda a: a if a.shape[-1] < width else a[..., groups], (self.x, self.y, self.observed)
        )
        return Panel(self.mean, self.random, *arrays)

    def at(self, coef: Float[Array, " p"], effects: Float[Array, "q groups"]) -> tuple[Array, ...]:
        return group_parameters(coef, effects, self.random)

    def residual(self, phi: Sequence[Array]) -> Column:
        return jnp.where(self.observed, self.y - self.mean(phi, self.x), 0)

    def derivative(self, phi: Sequence[Array], *positions: int) -> Column:
        """The derivative of f by the parameters at each of `positions` in turn."""
        function = self.mean
        for k in sorted(positions):
            function = slope(function, k)
        return jnp.where(self.observed, function(phi, self.x), 0)


def totals(terms: Sequence[Column]) -> list[Float[Array, " groups"]]:
    """Each term's sum within each group."""
    if len(terms[0]) <= _LONGEST_PLAIN_SUM:
        return [term.sum(0) for term in terms]
    zeros = (0.0,) * len(terms)
    return list(jax.lax.reduce(tuple(terms), zeros, lambda a, b: tuple(map(add, a, b)), (0,)))


def symmetric(lower: Sequence[Array], size: int) -> Float[Array, "size size *batch"]:
    """The matrix whose lower triangle, row by row, is `lower`."""
    entry = dict(zip(lower_triangle(size), lower, strict=True))
    rows = [[entry[max(i, j), min(i, j)] for j in range(size)] for i in range(size)]
    return jnp.stack([jnp.stack(row) for row in rows])


def lower_triangle(size: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(size) for j in range(i + 1)]
