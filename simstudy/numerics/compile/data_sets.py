"""Run a kernel for one data set on any number of them, with one compiled program."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from simstudy.numerics.compile.kernel import call
from simstudy.numerics.compile.sizes import padded

Tree = TypeVar("Tree")

_MOST_AT_ONCE = 128
_NUMBERS_AT_ONCE = 2**17


def each_data_set(function: Callable[..., Any], *trees: Any, **static: Any) -> Any:
    """`function(*trees, **static)` for each entry of the arrays' first axis, in NumPy.

    The program loops over the data sets, so none waits for a slower one, padding costs nothing, and
    a result does not depend on its neighbours.
    """
    leaves = jax.tree.leaves(trees)
    count, numbers = len(leaves[0]), sum(leaf[0].size for leaf in leaves)
    size = min(_MOST_AT_ONCE, max(_NUMBERS_AT_ONCE >> numbers.bit_length(), 1))
    fixed = {"function": function, "static": tuple(static.items())}

    def batch(start: int) -> Any:
        some = jax.tree.map(lambda array: padded(array[start : start + size], size), trees)
        real = min(size, count - start)
        results = call(_loop, fixed, {"trees": some, "count": np.int64(real)})
        return jax.tree.map(lambda array: array[:real], results)

    return concatenated(map(batch, range(0, count, size)))


def _loop(function: Callable[..., Any], static: tuple, trees: tuple, count: Any) -> Any:
    kernel = jax.jit(partial(function, **dict(static)))  # so that it is traced once

    def one(index: Any) -> Any:
        return kernel(*jax.tree.map(lambda array: array[index], trees))

    def store(index: Any, results: Any) -> Any:
        return jax.tree.map(lambda kept, new: kept.at[index].set(new), results, one(index))

    size, shapes = len(jax.tree.leaves(trees)[0]), jax.eval_shape(one, 0)
    empty = jax.tree.map(lambda shape: jnp.zeros((size, *shape.shape), shape.dtype), shapes)
    return jax.lax.fori_loop(0, count, store, empty)


def as_block(tree: Any, count: int = 1) -> Any:
    """One data set as a block of `count` equal ones, which takes no more memory."""
    return jax.tree.map(lambda array: np.broadcast_to(array, (count, *np.shape(array))), tree)


def selected(tree: Any, index: Any) -> Any:
    """Some of a block's data sets, or with a whole number one of them."""
    return jax.tree.map(lambda array: array[index], tree)


def concatenated(trees: Iterable[Tree]) -> Tree:
    """Blocks of data sets as one."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *trees)
