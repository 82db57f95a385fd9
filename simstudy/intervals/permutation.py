"""The permutation test of one column in a regression, and the interval that inverts it.

The statistic is the column's t statistic, with the other columns held in place. Each arrangement is
at least as extreme as the observed one over an interval of null values that has a closed form. The
limits are so order statistics, and need no search.
"""

from collections.abc import Iterator
from itertools import combinations
from math import factorial, prod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simstudy.numerics import threefry

_ROUNDING = 1e-9
_NUMBERS_AT_ONCE = 2**16


class Permuted(NamedTuple):
    """Each is [sets]. Too few arrangements for the level give infinite limits."""

    estimate: NDArray
    lower: NDArray
    upper: NDArray
    p_value: NDArray


def permutation_test(
    y: NDArray,
    treatment: NDArray,
    others: NDArray,
    null: NDArray,
    level: float,
    most: int,
    seed: int,
) -> Permuted:
    """`y` is [sets, units], and the data sets share `treatment` and `others`, [units, columns].

    All arrangements are used if there are at `most` so many besides the observed one.
    """
    arranged = _arrangements(treatment, _strata(treatment, others), most, seed)
    arranged = arranged - arranged @ np.linalg.pinv(others, _ROUNDING).T @ others.T
    length = np.linalg.norm(arranged, axis=1)
    if length[0] <= _ROUNDING * np.linalg.norm(treatment):
        return Permuted(*np.full((4, len(y)), np.nan))
    directions = arranged / np.where(length > _ROUNDING * length[0], length, np.inf)[:, None]
    likeness, along = directions @ directions[0], y @ directions[0]
    always = np.abs(likeness) > 1 - _ROUNDING
    directions, likeness = directions[~always], likeness[~always]

    # In these units the null lies `distance` below the estimate.
    residuals, distance = y - along[:, None] * arranged[0] / length[0], along - null * length[0]
    needed = int((1 - level) * len(arranged) + _ROUNDING) + 1 - always.sum()
    below, above = np.full((2, len(y)), np.inf)
    extreme, size = np.full(len(y), always.sum()), max(_NUMBERS_AT_ONCE // len(arranged), 1)
    for start in range(0, len(y), size):
        sets = slice(start, start + size)
        chance = residuals[sets] @ directions.T
        ends = chance / (1 - likeness), -chance / (1 + likeness)
        reach_below, reach_above = np.maximum(*ends), -np.minimum(*ends)
        reach = np.where(distance[sets, None] > 0, reach_below, reach_above)
        tie = _ROUNDING * (np.abs(distance[sets]) + np.abs(chance).max(1, initial=0))
        extreme[sets] += (reach >= (np.abs(distance[sets]) - tie)[:, None]).sum(1)
        if needed > 0:
            below[sets] = np.partition(reach_below, -needed)[:, -needed]
            above[sets] = np.partition(reach_above, -needed)[:, -needed]
    p_value = np.where(np.isnan(distance), np.nan, extreme / len(arranged))
    limits = (along - below) / length[0], (along + above) / length[0]
    return Permuted(along / length[0], *limits, p_value)


def _strata(treatment: NDArray, others: NDArray) -> NDArray:
    """Units that agree in every column of two values, unless that leaves nothing to permute."""
    indicators = [column for column in others.T if len(np.unique(column)) <= 2]
    table = np.column_stack([0 * treatment, *indicators])
    _, first, strata = np.unique(table, axis=0, return_index=True, return_inverse=True)
    strata = strata.ravel()
    return strata if (treatment != treatment[first][strata]).any() else 0 * strata


def _arrangements(treatment: NDArray, strata: NDArray, most: int, seed: int) -> NDArray:
    """[arrangements, units], with the observed one first."""
    members = [np.flatnonzero(strata == each) for each in range(strata.max() + 1)]
    if prod(_count(treatment[units]) for units in members) > most + 1:
        noise = threefry.uniform(threefry.from_seed(seed), (most, len(treatment)))[0]
        drawn = np.empty(noise.shape)
        drawn[:, np.concatenate(members)] = treatment[np.argsort(strata + noise, axis=1)]
        return np.vstack([treatment, drawn])
    every = treatment[None]
    for units in members:
        own = np.array(list(_distinct_orders(treatment[units])))
        every = every.repeat(len(own), axis=0)
        every[:, units] = np.tile(own, (len(every) // len(own), 1))
    return np.vstack([treatment, every[(every != treatment).any(1)]])


def _count(values: NDArray) -> int:
    repeats = np.unique(values, return_counts=True)[1]
    return factorial(len(values)) // prod(map(factorial, repeats))


def _distinct_orders(values: NDArray) -> Iterator[NDArray]:
    least = values.min()
    rest = values[values > least]
    if not len(rest):
        yield values
        return
    for order in _distinct_orders(rest):
        for places in combinations(range(len(values)), len(rest)):
            found = np.full(len(values), least)
            found[list(places)] = order
            yield found
