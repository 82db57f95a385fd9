"""Arrays are padded to a few sizes, so that nearby designs share their compiled programs."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

# At or just above the round sizes that designs mostly have, and soon whole vectors of the CPU.
_SIZES = (1, 2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 56, 64, 80, 104, 128, 160, 200, 256)


def bucket(size: int, least: int = 1) -> int:
    """At most 30% larger."""
    size = int(max(size, least))
    if size <= _SIZES[-1]:
        return next(step for step in _SIZES if step >= size)
    step = 2 ** (size.bit_length() - 3)
    return -(-size // step) * step


def padded(array: Any, size: int, axis: int = 0, value: Any = None) -> Any:
    """Lengthened to `size` with `value`, or else with copies of its last entry."""
    extra = size - array.shape[axis]
    if not extra:
        return array
    filler = np.take(array, np.full(extra, -1), axis)
    return np.concatenate([array, filler if value is None else np.full_like(filler, value)], axis)


def in_batches(function: Callable[..., Any], size: int, *trees: Any) -> Any:
    """`function` on exactly `size` entries of the first axis at a time, with its results joined."""
    count = len(jax.tree.leaves(trees)[0])

    def batch(start: int) -> Any:
        some = jax.tree.map(lambda array: padded(array[start : start + size], size), trees)
        return jax.tree.map(lambda array: array[: count - start], function(*some))

    results = [batch(start) for start in range(0, count, size)]
    if len(results) == 1:
        return results[0]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)
