"""The compiled search for the maximum of the likelihood, for a batch of data sets."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from simstudy.families.family import Family
from simstudy.models.generalized.conditional import Data
from simstudy.models.generalized.layout import Codes, Effects, Groups, Layout, Shape
from simstudy.models.generalized.likelihood import objective
from simstudy.numerics import quasi_newton
from simstudy.numerics.compile.kernel import compiled
from simstudy.numerics.compile.sizes import padded
from simstudy.numerics.lanes import iterate_lanes, to_lanes
from simstudy.numerics.quasi_newton import Search

FLAT = 1e-4  # curvature below this, in the search's coordinates, counts as none
_LARGEST_BATCH = 256
_NUMBERS_A_BATCH = 2**20
_ROWS_AS_ONE_NUMBER = 5  # for the width of the lanes: wide ones spread the cost of each operation


class CoefficientCovariance(NamedTuple):
    """Of a restricted fit, with the variance parameters held at their estimates."""

    value: NDArray
    slopes: NDArray  # [sets, k, p, p], in each of those parameters


class Ended(NamedTuple):
    """Searches that have ended, in their coordinates. Each array leads with the data sets."""

    x: NDArray
    value: NDArray
    hessian: NDArray
    step: NDArray  # Newton's next one
    outcome: NDArray
    spherical: tuple[NDArray, ...]  # each factor's modes, [width, levels]
    given_variances: CoefficientCovariance | None = None


def _numbers(shape: Shape, rows: int) -> int:
    """In the largest working array of one data set."""
    return max(rows, (shape.nested[0].n_levels + shape.n_crossed) * shape.n_crossed // 2)


def numbers_in_a_lane(shape: Shape, own: Data) -> int:
    return max(_numbers(shape, own.y[0].size) // _ROWS_AS_ONE_NUMBER, 48)


def batch_size(layout: Layout, sets: int) -> int:
    """A design has two programs: for one data set, and for any other number."""
    rows = max(layout.source.size, layout.n_rows)
    fitting = max(_NUMBERS_A_BATCH // _numbers(layout.shape, rows), 1)
    return 1 if sets == 1 else min(1 << (fitting.bit_length() - 1), _LARGEST_BATCH)


def by_batch(work: Callable[[NDArray], Any], sets: int, size: int) -> Any:
    """`work` on the numbers of `size` data sets at a time, with its results joined.

    A last data set that is left alone is done twice, since alone it would need another program.
    """

    def batch(start: int) -> Any:
        some = np.arange(start, min(start + size, sets))
        found = work(some.repeat(2) if len(some) == 1 < size else some)
        return jax.tree.map(lambda array: array[: len(some)], found)

    with np.errstate(all="ignore"):
        results = [batch(start) for start in range(0, sets, size)]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def split_shared(data: Data, size: int) -> tuple[Data, Data]:
    """What all data sets share, and the rest padded to `size`. Each has None for the other."""
    own = jax.tree.map(lambda _: None, data)
    own = own._replace(y=data.y, origin=data.origin, unit=data.unit)
    own = jax.tree.map(lambda array, mine: array if len(array) > 1 else mine, data, own)
    shared = jax.tree.map(lambda array, mine: array if mine is None else None, data, own)
    return shared, jax.tree.map(lambda array: padded(array, size), own)


def joined(shared: Data, own: Data) -> Data:
    """In lanes, given `own` in lanes."""
    return jax.tree.map(
        lambda a, b: b if a is None else a, to_lanes(shared), own, is_leaf=lambda a: a is None
    )


def maximise(
    family: Family,
    layout: Layout,
    nodes: int,
    data: Data,
    size: int,
    start: NDArray,
    which: NDArray,
) -> Ended:
    """Only the data sets `which` are searched."""
    modes = tuple(np.zeros((size, each.width, each.n_levels)) for each in layout.shape.factors)
    states = quasi_newton.begin(padded(start, size)), modes
    shared, own = split_shared(data, size)
    search, modes = _compiled(
        family,
        layout.shape,
        nodes,
        layout.codes,
        shared,
        own,
        states,
        padded(which, size),
        np.int64(len(which)),
    )
    ended = Ended(search.x, search.value, search.hessian, search.step, search.outcome, modes)
    return jax.tree.map(lambda array: array[: len(start)], ended)


def _search(
    family: Family,
    shape: Shape,
    nodes: int,
    codes: Codes,
    shared: Data,
    own: Data,
    states: tuple[Search, Effects],
    order: Array,
    count: Array,
) -> tuple[Search, Effects]:
    def step(state: tuple[Search, Effects], own: Data) -> tuple[tuple[Search, Effects], Array]:
        search, modes = state
        data, point = joined(shared, own), quasi_newton.trial(search)
        value, gradient, found = objective(family, Groups(shape, codes), nodes, data, point, modes)
        search, moved = quasi_newton.advance(search, value, gradient)
        modes = tuple(jnp.where(moved, new, old) for new, old in zip(found, modes, strict=True))
        return (search, modes), search.outcome != quasi_newton.RUNNING

    numbers = numbers_in_a_lane(shape, own)
    return iterate_lanes(step, states, own, order=order, numbers_each=numbers, count=count)


_compiled = compiled(_search, "family", "shape", "nodes")
