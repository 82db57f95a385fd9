"""JAX's generator, Threefry-2x32 of Salmon and others (2011), in NumPy: it needs no compiling.

A key is two 32-bit words on the last axis. The n-th number of a key depends on n alone, so a longer
draw begins with a shorter one. `bulk_random` draws the same numbers inside a compiled kernel.
"""

from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

BITS_OF_ONE = np.uint64(0x3FF << 52)

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def rounds(first: Any, second: Any, stream: Any, counter: Any) -> tuple[Any, Any]:
    """Two random words, from a key's two words. The arrays are uint32, of NumPy or of JAX."""
    words = (first, second, first ^ second ^ _PARITY)
    a, b = first + stream, second + counter
    for injection in range(1, 6):
        for rotation in _ROTATIONS[1 - injection % 2]:
            a = a + b
            b = a ^ ((b << rotation) | (b >> (32 - rotation)))
        a, b = a + words[injection % 3], b + words[(injection + 1) % 3] + injection
    return a, b


def from_seed(*numbers: int) -> NDArray:
    """One key, on an axis of its own."""
    return np.random.SeedSequence(numbers).generate_state(2)[None]


def fold_in(key: NDArray, numbers: ArrayLike) -> NDArray:
    """A key for each number, as `jax.random.fold_in`."""
    key = np.asarray(key, np.uint32)
    return np.stack(rounds(key[:1], key[1:], 0, np.asarray(numbers, np.uint32)), axis=-1)


def split(keys: NDArray, n: int) -> NDArray:
    """As `jax.random.split` of each key, on a new first axis."""
    return np.moveaxis(np.stack(_words(keys, (n,), 0), axis=-1), -2, 0)


def uniform(keys: NDArray, shape: tuple[int, ...], stream: int = 1) -> NDArray:
    """The midpoints of 2⁵² equal parts of (0, 1), with the keys' shape before `shape`."""
    high, low = _words(keys, shape, stream)
    mantissa = (high.astype(np.uint64) << 32 | low) >> 12
    return (mantissa | BITS_OF_ONE).view(np.float64) - (1 - 2.0**-53)


def normal(keys: NDArray, shape: tuple[int, ...], stream: int = 1) -> NDArray:
    """Standard normal, out to 6.7 standard deviations (Box and Muller, 1958)."""
    u, v = ((word + 0.5) * 2.0**-32 for word in _words(keys, shape, stream))
    return np.sqrt(-2 * np.log(u)) * np.cos(np.pi * v)


def _words(keys: NDArray, shape: tuple[int, ...], stream: int) -> tuple[NDArray, NDArray]:
    first, second = (keys[..., k].reshape(keys.shape[:-1] + (1,) * len(shape)) for k in (0, 1))
    return rounds(first, second, stream, np.arange(prod(shape), dtype=np.uint32).reshape(shape))
