"""Responses of any design from NumPy code, through one compiled program for each family."""

from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from simstudy.families.family import Family, Predictors
from simstudy.numerics.bulk_random import Places, as_keys
from simstudy.numerics.compile.kernel import compiled
from simstudy.numerics.compile.sizes import in_batches
from simstudy.numerics.samplers import MOST_INVERTED_TRIALS

_ELEMENTS_A_CALL = 2**14


def draw_responses(family: Family, keys: NDArray, at: Predictors, trials: Any = 1.0) -> NDArray:
    """A data set for each key. Every array broadcasts against [data sets, responses]."""
    shape = len(keys), np.shape(at.eta)[-1]
    at, trials = jax.tree.map(lambda x: np.broadcast_to(np.asarray(x, float), shape), (at, trials))
    if not at.eta.size:
        return np.zeros(shape)
    if family.bounded and trials.max() > MOST_INVERTED_TRIALS:
        return _whole_rows(family, keys, at, trials)
    place = np.tile(np.arange(shape[1], dtype=np.uint32), len(keys))
    elements = keys.repeat(shape[1], axis=0), place, *jax.tree.map(np.ravel, (at, trials))
    drawn = in_batches(lambda *some: _elements(family, *some), _ELEMENTS_A_CALL, *elements)
    return drawn.reshape(shape)


def _draw_elements(
    family: Family, keys: Array, place: Array, at: Predictors, trials: Array
) -> Array:
    return family.sample(Places(as_keys(keys), place), at, trials, MOST_INVERTED_TRIALS)


def _draw_rows(family: Family, keys: Array, at: Predictors, trials: Array) -> Array:
    return family.sample(as_keys(keys), at, trials, np.inf)


_elements = compiled(_draw_elements, "family")
_whole_rows = compiled(_draw_rows, "family")
