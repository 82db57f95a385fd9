"""Random numbers by the million.

This is JAX's own generator with its rounds written out, in `threefry`. JAX runs them as a loop on
the CPU, which takes several times as long to compile and to run.

The float64 functions take any array of keys, and put its shape before the one asked for. Each
`stream` of a key is independent of the others, which saves splitting it.
"""

from collections.abc import Callable
from functools import partial
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float32, Float64, PRNGKeyArray, UInt32
from numpy.typing import NDArray

from simstudy.numerics.compile.barrier import unfused
from simstudy.numerics.compile.kernel import compiled
from simstudy.numerics.compile.sizes import in_batches
from simstudy.numerics.special import cos_pi, log
from simstudy.numerics.threefry import BITS_OF_ONE, rounds

_PIECE, _PIECES_A_CALL = 128, 1024


class Places(NamedTuple):
    """In place of keys: for each element, a key and its place among the numbers of that key.

    Elements of any data sets can then be drawn in any order, padded, or in pieces.
    """

    keys: PRNGKeyArray
    place: UInt32[Array, "..."]

    @property
    def ndim(self) -> int:
        return self.place.ndim


Keys = Array | Places


def as_keys(words: UInt32[Array, "... 2"]) -> PRNGKeyArray:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def bits(key: PRNGKeyArray, shape: tuple[int, ...]) -> UInt32[Array, "..."]:
    """The same as `jax.random.bits`."""
    return jnp.bitwise_xor(*_threefry(key, shape, 0))


@partial(jax.jit, static_argnums=1)
def _threefry(keys: Keys, shape: tuple[int, ...], stream: Array | int) -> tuple[Array, Array]:
    counter, spread = jnp.arange(prod(shape), dtype=jnp.uint32).reshape(shape), (1,) * len(shape)
    if isinstance(keys, Places):
        counter += keys.place.reshape(keys.place.shape + spread) * prod(shape)
        keys = keys.keys
    data = jax.random.key_data(keys)
    first, second = (data[..., k].reshape(keys.shape + spread) for k in (0, 1))
    return rounds(first, second, jnp.asarray(stream, jnp.uint32), counter)


# Without `unfused`, XLA would draw a number afresh at each use.
def uniform(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float32[Array, "..."]:
    """The midpoints of 2²³ equal parts of (0, 1)."""
    return unfused(_uniform(key, shape))


def normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float32[Array, "..."]:
    """Standard normal, out to 5.3 standard deviations."""
    return unfused(2**0.5 * jax.lax.erf_inv(2 * _uniform(key, shape) - 1))


def split(keys: PRNGKeyArray, n: int) -> PRNGKeyArray:
    """As `jax.random.split` of each key, on a new first axis."""
    data = unfused(_joined(*_threefry(keys, (n,), 0)))
    return as_keys(jnp.moveaxis(jnp.stack([data >> 32, data], axis=-1).astype(jnp.uint32), -2, 0))


def uniform64(keys: Keys, shape: tuple[int, ...], stream: Array | int = 1) -> Float64[Array, "..."]:
    """The midpoints of 2⁵² equal parts of (0, 1)."""
    mantissa = _joined(*_threefry(keys, shape, stream)) >> 12
    return unfused((mantissa | BITS_OF_ONE).view(jnp.float64) - (1 - 2.0**-53))


def normal64(keys: Keys, shape: tuple[int, ...], stream: Array | int = 1) -> Float64[Array, "..."]:
    """Standard normal, out to 6.7 standard deviations (Box and Muller, 1958)."""
    # XLA vectorises three short loops, but not one long one, which takes five times as long.
    words = unfused(_joined(*_threefry(keys, shape, stream)))
    u, v = ((word + np.float64(0.5)) * 2.0**-32 for word in (words >> 32, words & 0xFFFFFFFF))
    return unfused(jnp.sqrt(unfused(-2 * log(u))) * cos_pi(v))


def _joined(high: Array, low: Array) -> Array:
    return high.astype(jnp.uint64) << 32 | low


def _uniform(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    return ((bits(key, shape) >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def in_numpy(draw: Callable[[Keys, tuple[int]], Array], keys: NDArray, count: int) -> NDArray:
    """[keys, count] by `normal64` or `uniform64`, through one program for any sizes.

    They are the numbers of `threefry`, which is several times slower but compiles nothing.
    """
    pieces = -(-count // _PIECE)
    words, places = (
        keys.repeat(pieces, axis=0),
        np.tile(np.arange(pieces, dtype=np.uint32), len(keys)),
    )
    if not len(words):
        return np.zeros((len(keys), count))
    drawn = in_batches(partial(_pieces, draw), _PIECES_A_CALL, words, places)
    return drawn.reshape(len(keys), -1)[:, :count]


def _draw_pieces(draw: Callable[[Keys, tuple[int]], Array], words: Array, places: Array) -> Array:
    return draw(Places(as_keys(words), places), (_PIECE,))


_pieces = compiled(_draw_pieces, "draw")
