"""Many small problems, a cache-sized group of *lanes* at a time.

Callers hold problems on the first axis. Kernels get them on the last, where the CPU works on
several an instruction. A kernel must keep its lanes independent of each other.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from simstudy.numerics.inverse import gauss_jordan

State = TypeVar("State")

_NUMBERS_IN_CACHE = 1536  # in one working array
_LONGEST_WRITTEN_OUT = 4  # terms of a sum


def width_for(problems: int, numbers_each: int) -> int:
    fitting = max(_NUMBERS_IN_CACHE // numbers_each, 1)
    return min(problems, 1 << (fitting.bit_length() - 1))


def to_lanes(tree: Any) -> Any:
    return jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), tree)


def from_lanes(tree: Any) -> Any:
    return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), tree)


def map_lanes(kernel: Callable[..., Any], *inputs: Any, numbers_each: int) -> Any:
    """Apply `kernel` to every problem. `numbers_each` is one problem's share of a working array."""
    problems = len(jax.tree.leaves(inputs)[0])
    width = width_for(problems, numbers_each)
    if width == problems:
        return from_lanes(kernel(*to_lanes(inputs)))

    def split(array: Array) -> Array:
        padding = [(0, -problems % width)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding, mode="edge").reshape(-1, width, *array.shape[1:])

    groups = lax.map(
        lambda group: from_lanes(kernel(*to_lanes(group))), jax.tree.map(split, inputs)
    )
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:problems], groups)


def iterate_lanes(
    step: Callable[[State, Any], tuple[State, Array]],
    states: State,
    inputs: Any,
    *,
    order: Array,
    numbers_each: int,
    count: Array | None = None,
) -> State:
    """Repeat `step(state, inputs) -> (state, finished)` on each problem until it has finished.

    A lane that finishes takes the next problem in `order`, so none waits for the slowest. With
    `count`, only so many are worked on.
    """
    problems = len(order)
    width, wanted = width_for(problems, numbers_each), problems if count is None else count

    def advance(loop: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        states, places, handed_out = loop
        idle = places >= wanted
        index = order[jnp.minimum(places, problems - 1)]
        lanes = to_lanes(jax.tree.map(lambda array: jnp.asarray(array)[index], (states, inputs)))
        stepped, finished = step(*lanes)
        home = jnp.where(idle, problems, index)
        states = jax.tree.map(
            lambda kept, new: kept.at[home].set(new, mode="drop"), states, from_lanes(stepped)
        )
        places = jnp.where(finished, handed_out + jnp.cumsum(finished) - 1, places)
        return states, places, handed_out + finished.sum()

    start = (states, jnp.arange(width), jnp.asarray(width))
    return lax.while_loop(lambda loop: (loop[1] < wanted).any(), advance, start)[0]


def sum_runs(values: Array, length: int) -> Array:
    """The sum of each `length` consecutive rows.

    XLA would fuse a plain sum with what is summed, and then vectorise neither.
    """
    values = jnp.asarray(values, float)
    if length <= _LONGEST_WRITTEN_OUT:
        runs = values.reshape(-1, length, *values.shape[1:])
        return sum((runs[:, k] for k in range(1, length)), runs[:, 0])
    window = (length,) + (1,) * (values.ndim - 1)
    return lax.reduce_window(values, 0.0, lax.add, window, window, "VALID")


def guarded_inverse(matrix: Array) -> Array:
    """Invert matrices [n, n, lanes] by Gauss-Jordan elimination, with the pivots made positive.

    It is the inverse of a positive definite matrix, and gives a descent direction for any other.
    A direction with no curvature is left out, as in a generalised inverse.
    """
    return gauss_jordan(matrix, guarded=True)[0]


def cross_product(a: Array, b: Array) -> Array:
    """a' b in each lane: [rows, i, lanes] and [rows, j, lanes] give [i, j, lanes]."""
    if a.shape[1] * b.shape[1] <= 16:
        return (a[:, :, None] * b[:, None]).sum(0)
    lanes = max(a.shape[-1], b.shape[-1])
    a, b = (jnp.broadcast_to(array, (*array.shape[:2], lanes)) for array in (a, b))
    return jnp.einsum("ril,rjl->ijl", a, b)
