"""Take more or fewer of some items, such as a cluster's rows, and keep the mix that they have."""

from collections.abc import Sequence
from itertools import count
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri

_TINY = 1e-9
_UNLIKELY = 0.025  # that a random choice is so far from the mean
_GOLDEN = (np.sqrt(5) - 1) / 2
# What it costs to miss a share by a whole item: in one set, over all sets, and for cells.
_IN_A_SET, _OVERALL, _OF_CELLS = 1e3, 30.0, 1e-3

Sets = Sequence[np.ndarray]
"""For each set, the numbers of its items. An item may be there several times."""


class Traits(NamedTuple):
    """Each trait has a code, from 0, for every item.

    factors: each level keeps its share, to within one item.
    amounts: their codes are in order, and the items that are taken spread over them.
    cells: combinations of factors, which keep their shares as far as the factors' own allow.
    """

    factors: list[np.ndarray]
    amounts: list[np.ndarray]
    cells: Sequence[np.ndarray] = ()


def joint(traits: Sequence[np.ndarray]) -> np.ndarray:
    """A code for each combination that occurs."""
    codes = np.zeros_like(traits[0])
    for trait in traits:
        codes = np.unique(codes * (trait.max() + 1) + trait, return_inverse=True)[1]
    return codes


def choose(sets: Sets, usual: Sets, traits: Traits) -> Sets:
    """The `usual` choice from each set, if it keeps the mix; or else as many items that do.

    Released seeds give the usual one, so it stays wherever it is sound.
    """
    sound = all(_keeps_shares(sets, usual, x) for x in [*traits.factors, *traits.cells]) and all(
        _surprise(sets, usual, amount) <= 1 and _stays_alike(sets, usual, amount)
        for amount in traits.amounts
    )
    return usual if sound else _balanced(sets, usual, traits)


def _flat(sets: Sets) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All the items, the set of each, and the sets' sizes."""
    sizes = np.array([len(items) for items in sets])
    return np.concatenate(sets), np.repeat(np.arange(len(sets)), sizes), sizes


def _keeps_shares(sets: Sets, taken: Sets, factor: np.ndarray) -> bool:
    """In each set, and over all of them."""
    (items, owner, sizes), (chosen, chooser, wanted) = _flat(sets), _flat(taken)
    excess = pd.Series(np.r_[np.ones(len(chosen)), -(wanted / sizes)[owner]])
    level = factor[np.r_[chosen, items]]
    groupings = [np.r_[chooser, owner], level], [level]
    return all(excess.groupby(by).sum().abs().max() < 1 - _TINY for by in groupings)


def _surprise(sets: Sets, taken: Sets, amount: np.ndarray) -> float:
    """Above 1 where the sets' means have moved further than a random choice would move them."""
    (items, owner, sizes), (chosen, chooser, wanted) = _flat(sets), _flat(taken)
    mean = np.bincount(owner, amount[items]) / sizes
    spread = np.bincount(owner, (amount[items] - mean[owner]) ** 2) / np.maximum(sizes - 1, 1)
    extra = wanted % sizes
    variance = spread * extra * (1 - extra / sizes)
    moved, free = np.bincount(chooser, amount[chosen]) - wanted * mean, variance > _TINY
    if not free.any():
        return 0.0
    return float((moved[free] ** 2 / variance[free]).sum() / chdtri(free.sum(), _UNLIKELY))


def _stays_alike(sets: Sets, taken: Sets, amount: np.ndarray) -> bool:
    """Sets that all have the same values, such as a schedule of visits, must still have."""

    def alike(some: Sets) -> bool:
        return all(np.array_equal(np.sort(amount[x]), np.sort(amount[some[0]])) for x in some)

    return not alike(sets) or alike(taken)


def _balanced(sets: Sets, usual: Sets, traits: Traits) -> Sets:
    """Each combination of the factors gets its quota, in equal steps along the amounts."""
    total = len([*traits.factors, *traits.amounts][0])
    factors = [*traits.factors, *traits.cells] or [np.zeros(total, int)]
    weights = np.r_[np.ones(len(factors) - len(traits.cells)), [_OF_CELLS] * len(traits.cells)]
    starts = np.cumsum([0, *(factor.max() + 1 for factor in factors)])
    levels, kind = np.column_stack(factors) + starts[:-1], joint(factors)
    excess = np.zeros(starts[-1])  # it carries over, so that roundings cancel between sets

    longest = max(map(len, sets))
    schedules = [x for x in traits.amounts if len(sets) > 1 and x.max() < longest]
    others = sorted(traits.amounts, key=lambda amount: -_surprise(sets, usual, amount))
    place = np.argsort(np.lexsort([np.arange(total), *others[::-1], *schedules[::-1], kind]))
    # On a schedule all sets take the same steps. Otherwise a fixed start would favour one end.
    phases = (0.0 if schedules else (0.5 + turn * _GOLDEN) % 1 for turn in count())

    chosen = []
    for items, size in zip(sets, map(len, usual), strict=True):
        items = items[np.argsort(place[items])]
        _, firsts, counts = np.unique(kind[items], return_index=True, return_counts=True)
        quotas = _quotas(counts * size / len(items), levels[items[firsts]], weights, excess)
        steps = [
            first + ((np.arange(quota) + next(phases)) * number // quota).astype(int)
            for first, number, quota in zip(firsts, counts, quotas, strict=True)
            if quota
        ]
        chosen.append(np.sort(items[np.concatenate(steps)]))
    return chosen


def _quotas(
    shares: np.ndarray, levels: np.ndarray, weights: np.ndarray, excess: np.ndarray
) -> np.ndarray:
    """The shares, each rounded up or down so that the factors' levels stay nearest to theirs.

    levels: [shares, factors], places in `excess`, which is over all sets and is kept up to date.
    """
    floors, own = np.floor(shares + _TINY), np.zeros_like(excess)
    fractional, raised = shares - floors > _TINY, np.zeros(len(shares), bool)
    for each in own, excess:
        np.add.at(each, levels, (floors - shares)[:, None])

    def costs() -> np.ndarray:
        """Of raising each share."""
        cost = _IN_A_SET * _overshoot(own[levels]) + _OVERALL * _overshoot(excess[levels])
        return np.where(fractional & ~raised, (cost + excess[levels]) @ weights, np.inf).round(7)

    def set_raised(kind: np.integer, value: bool) -> None:
        raised[kind] = value
        for each in own, excess:
            each[levels[kind]] += 1 if value else -1

    for _ in range(round(shares.sum() - floors.sum())):
        set_raised(costs().argmin(), True)
    improved = True
    while improved:  # the last choices may have been forced
        improved = False
        for kind in np.flatnonzero(raised):
            set_raised(kind, False)
            cost = costs()
            better = cost.min() < cost[kind] - 1e-6
            set_raised(cost.argmin() if better else kind, True)
            improved |= better
    return (floors + raised).astype(int)


def _overshoot(excess: np.ndarray) -> np.ndarray:
    """1 where one more item would be a whole one too many, and -1 where a whole one is lacking."""
    return 1.0 * (excess > -1e-6) - (excess < 1e-6 - 1)
