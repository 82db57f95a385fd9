"""Identities and random streams, all derived from values and never from order."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence


def canonical(value: Any) -> Any:
    """One spelling for equal values: 1.0 is 1, and an unset key is no key.

    Leaving None out lets a study gain an optional parameter without changing its cells.
    """
    if isinstance(value, Mapping):
        return {name: canonical(item) for name, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [canonical(item) for item in value]
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value


def _digest(values: tuple[Any, ...]) -> bytes:
    return hashlib.sha256(json.dumps(canonical(values), sort_keys=True).encode()).digest()


def identity(*values: Any) -> str:
    return _digest(values).hex()[:16]


def stream(seed: int, parameters: Mapping[str, Any], step: str) -> np.ndarray:
    """Four 32-bit words that, with a replicate's index, give a step its random numbers."""
    return np.frombuffer(_digest((seed, parameters, step))[:16], dtype="<u4")


class _HashedSeed(ISpawnableSeedSequence):
    """Seeds by a hash: NumPy's SeedSequence would cost more than all else in a replicate."""

    def __init__(self, label: bytes) -> None:
        self._label, self._spawned = label, 0

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> np.ndarray:
        size = n_words * np.dtype(dtype).itemsize
        return np.frombuffer(bytearray(hashlib.shake_128(self._label).digest(size)), dtype)

    def spawn(self, n_children: int) -> list["_HashedSeed"]:
        children = range(self._spawned, self._spawned + n_children)
        self._spawned += n_children
        return [_HashedSeed(b"%s/%d" % (self._label, child)) for child in children]


def generators(words: np.ndarray, replicates: range) -> list[np.random.Generator]:
    label = words.tobytes()
    seeds: list[Any] = [_HashedSeed(b"%s%d" % (label, replicate)) for replicate in replicates]
    return [*map(np.random.Generator, map(np.random.PCG64, seeds))]


def global_seeds(words: np.ndarray, replicates: range) -> list[int]:
    """For NumPy's legacy state. The odd stride keeps a stream's replicates distinct."""
    first, stride = int(words[2]), int(words[3]) | 1
    return [(first + replicate * stride) % 2**32 for replicate in replicates]
