"""Responses of any design from NumPy code, through one compiled program for each family."""

from typing import Any

import numpy as np
from jax import Array
from numpy.typing import NDArray

from simstudy.families.family import Family
from simstudy.numerics.bulk_random import Places, as_keys
from simstudy.numerics.compile.kernel import compiled
from simstudy.numerics.compile.sizes import in_batches
from simstudy.numerics.samplers import MOST_INVERTED_TRIALS

_ELEMENTS_A_CALL = 2**14


def draw_responses(
    family: Family, keys: NDArray, eta: NDArray, trials: Any, dispersion: Any
) -> NDArray:
    """`eta` is [data sets, responses]. Each data set has its own key and `dispersion`."""
    sets, n = eta.shape
    trials = np.broadcast_to(np.asarray(trials, float), eta.shape)
    dispersion = np.broadcast_to(np.reshape(dispersion, (-1, 1)).astype(float), eta.shape)
    if not eta.size:
        return np.zeros(eta.shape)
    if family.bounded and trials.max() > MOST_INVERTED_TRIALS:
        return _whole_rows(family, keys, eta, trials, dispersion)
    place = np.tile(np.arange(n, dtype=np.uint32), sets)
    elements = keys.repeat(n, axis=0), place, eta.ravel(), trials.ravel(), dispersion.ravel()
    drawn = in_batches(lambda *some: _elements(family, *some), _ELEMENTS_A_CALL, *elements)
    return drawn.reshape(sets, n)


def _draw_elements(
    family: Family, keys: Array, place: Array, eta: Array, trials: Array, dispersion: Array
) -> Array:
    places = Places(as_keys(keys), place)
    return family.sample(places, eta, trials, dispersion, MOST_INVERTED_TRIALS)


def _draw_rows(family: Family, keys: Array, eta: Array, trials: Array, dispersion: Array) -> Array:
    return family.sample(as_keys(keys), eta, trials, dispersion, np.inf)


_elements = compiled(_draw_elements, "family")
_whole_rows = compiled(_draw_rows, "family")
