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
from simstudy.models.generalized.restricted import log_volume, penalty_for
from simstudy.models.generalized.restricted_likelihood import Penalty, restricted_objective
from simstudy.models.generalized.search import batch_size, joined, numbers_in_a_lane, split_shared
from simstudy.numerics.compile.data_sets import selected
from simstudy.numerics.compile.kernel import compiled
from simstudy.numerics.compile.sizes import padded
from simstudy.numerics.lanes import iterate_lanes


class _Batch:
    """It keeps its data as the kernel takes them, and the last modes to start the next from."""

    def __init__(
        self, model: Arrays, layout: Layout, y: NDArray, size: int, restricted: bool
    ) -> None:
        self._family, self._layout, self._size = model.family, layout, size
        self._prepared = prepared = prepare(model, layout, y)
        self._data = split_shared(prepared.data, size)
        self._modes = tuple(np.zeros((size, x.width, x.n_levels)) for x in layout.shape.factors)
        self._constant, self._penalty = prepared.constant, None
        if restricted:
            self._modes += (np.zeros((size, prepared.coordinates.x.shape[-1], 1)),)
            self._constant = prepared.constant + log_volume(prepared)
            self._penalty = penalty_for(model.family, prepared, False, size)

    def loglik(self, nodes: int, parameters: Parameters) -> NDArray:
        family, layout = self._family, self._layout
        point = self._prepared.coordinates.point(family, layout, parameters)
        shared, own = self._data
        inputs = own, padded(point, self._size), self._penalty
        states = np.zeros(self._size), self._modes
        value, self._modes = _compiled(
            family, layout.shape, nodes, layout.codes, shared, inputs, states, np.int64(len(point))
        )
        return self._constant - value[: len(point)]


class AtParameters:
    """The restricted likelihood reads no coefficients."""

    def __init__(self, model: Arrays, y: NDArray, restricted: bool) -> None:
        self._count, layout = len(y), Layout(model)
        size = batch_size(layout, len(y))
        batches = np.split(np.arange(len(y)), range(size, len(y), size))
        # A last data set that is left alone is done twice, as in the fit.
        self._sets = [sets.repeat(2) if len(sets) == 1 < size else sets for sets in batches]
        self._batches = [
            _Batch(model.of_sets(x), layout, y[x], size, restricted) for x in self._sets
        ]

    def loglik(self, nodes: int, parameters: Parameters) -> NDArray:
        pairs = zip(self._batches, self._sets, strict=True)
        found = [batch.loglik(nodes, selected(parameters, sets)) for batch, sets in pairs]
        return np.concatenate(found)[: self._count]


State = tuple[Array, Effects]
Inputs = tuple[Data, Array, Penalty | None]


def _values(
    family: Family,
    shape: Shape,
    nodes: int,
    codes: Codes,
    shared: Data,
    inputs: Inputs,
    states: State,
    count: Array,
) -> State:
    def step(state: State, inputs: Inputs) -> tuple[State, Array]:
        own, point, penalty = inputs
        groups, data = Groups(shape, codes), joined(shared, own)
        if penalty is None:
            value, _, modes = objective(family, groups, nodes, data, point, state[1])
        else:
            variances = point[len(data.x) :]
            value, _, at = restricted_objective(family, groups, data, penalty, variances, state[1])
            modes = at.u
        modes = tuple(jnp.where(jnp.isfinite(value), each, 0) for each in modes)
        return (value, modes), jnp.ones(value.shape, bool)

    order, numbers = jnp.arange(len(states[0])), numbers_in_a_lane(shape, inputs[0])
    return iterate_lanes(step, states, inputs, order=order, numbers_each=numbers, count=count)


_compiled = compiled(_values, "family", "shape", "nodes")
