"""The likelihood at given parameters, for profiles, which ask for it hundreds of times."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from simstudy.families.family import Family
from simstudy.models.arrays import Arrays, Parameters
from simstudy.models.generalized.conditional import Data
from simstudy.models.generalized.coordinates import prepare
from simstudy.models.generalized.layout import Codes, Effects, Groups, Layout, Shape
from simstudy.models.generalized.likelihood import objective
from simstudy.models.generalized.search import batch_size, joined, numbers_in_a_lane, split_shared
from simstudy.numerics.compile.data_sets import selected
from simstudy.numerics.compile.kernel import compiled
from simstudy.numerics.compile.sizes import padded
from simstudy.numerics.lanes import iterate_lanes


class AtParameters:
    """It keeps the data as the kernel takes them, and the last modes to start the next from."""

    def __init__(self, model: Arrays, y: NDArray) -> None:
        self._family, self._layout = model.family, Layout(model)
        self._size = size = batch_size(self._layout, len(y))
        self._batches = np.split(np.arange(len(y)), range(size, len(y), size))
        # A data set that is left alone is done twice, since alone it would need another program.
        self._sets = [x.repeat(2) if len(x) == 1 < size else x for x in self._batches]
        with np.errstate(all="ignore"):
            self._prepared = [prepare(model.of_sets(x), self._layout, y[x]) for x in self._sets]
        self._data = [split_shared(each.data, size) for each in self._prepared]
        factors = self._layout.shape.factors
        zeros = tuple(np.zeros((size, each.width, each.n_levels)) for each in factors)
        self._modes = [zeros] * len(self._batches)

    def loglik(self, nodes: int, parameters: Parameters) -> NDArray:
        family, layout, found = self._family, self._layout, []
        for place, (sets, prepared) in enumerate(zip(self._sets, self._prepared, strict=True)):
            point = prepared.coordinates.point(family, layout, selected(parameters, sets))
            states = np.zeros(self._size), self._modes[place]
            given = *self._data[place], padded(point, self._size), states, np.int64(len(sets))
            value, self._modes[place] = _compiled(family, layout.shape, nodes, layout.codes, *given)
            found.append((prepared.constant - value[: len(sets)])[: len(self._batches[place])])
        return np.concatenate(found)


def _values(
    family: Family,
    shape: Shape,
    nodes: int,
    codes: Codes,
    shared: Data,
    own: Data,
    points: Array,
    states: tuple[Array, Effects],
    count: Array,
) -> tuple[Array, Effects]:
    def step(
        state: tuple[Array, Effects], inputs: tuple[Data, Array]
    ) -> tuple[tuple[Array, Effects], Array]:
        data = joined(shared, inputs[0])
        value, _, modes = objective(family, Groups(shape, codes), nodes, data, inputs[1], state[1])
        modes = tuple(jnp.where(jnp.isfinite(value), each, 0) for each in modes)
        return (value, modes), jnp.ones(value.shape, bool)

    order, numbers = jnp.arange(len(points)), numbers_in_a_lane(shape, own)
    return iterate_lanes(
        step, states, (own, points), order=order, numbers_each=numbers, count=count
    )


_compiled = compiled(_values, "family", "shape", "nodes")
