"""Random effects and errors for any model. Released seeds depend on the order of these draws."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simstudy.families.effects import DISTRIBUTIONS
from simstudy.families.family import Predictors
from simstudy.models.arrays import Arrays, Effects
from simstudy.numerics import bulk_random, threefry


class Shapes(NamedTuple):
    """The distributions of the effects and of Gaussian errors, by their names in the catalogue."""

    effects: str = "normal"
    errors: str = "normal"


NORMAL = Shapes()


class Simulated(NamedTuple):
    y: NDArray  # [sets, rows]
    at: Predictors  # given the effects
    effects: Effects


def standard(distribution: str, keys: NDArray, count: int) -> NDArray:
    """Of variance 1. A longer draw begins with a shorter one, so padding changes no data set."""
    known = DISTRIBUTIONS[distribution]
    if distribution != "normal":
        known = known._replace(from_keys=None)
    return known.standard(keys, count)


def draw_errors(distribution: str, keys: NDArray, count: int) -> NDArray:
    """As `standard`. They are so many that normal ones repay a compiled program."""
    if distribution == "normal":
        return bulk_random.in_numpy(bulk_random.normal64, keys, count)
    return standard(distribution, keys, count)


def draw_effects(
    keys: NDArray, rows: Arrays, roots: Sequence[NDArray], distribution: str = "normal"
) -> Effects:
    """The terms of one factor share a key."""
    factors: dict[str | int, list[int]] = {}
    for place in range(len(rows.terms)):
        factors.setdefault(rows.groups[place] if rows.groups else place, []).append(place)
    effects: dict[int, NDArray] = {}
    for places, key in zip(factors.values(), threefry.split(keys, len(factors)), strict=True):
        levels = rows.terms[places[0]].n_levels
        drawn = draw_for_factor(key, levels, [roots[place] for place in places], distribution)
        effects |= zip(places, drawn, strict=True)
    return [effects[place] for place in range(len(rows.terms))]


def draw_for_factor(
    keys: NDArray, levels: int, roots: Sequence[NDArray], distribution: str
) -> Effects:
    """For each of its terms."""
    ends = np.cumsum([root.shape[-1] for root in roots])
    drawn = standard(distribution, keys, levels * ends[-1]).reshape(len(keys), levels, 1, -1)
    parts = np.split(drawn, ends[:-1], axis=-1)
    return [(part * root[..., None, :, :]).sum(-1) for part, root in zip(parts, roots, strict=True)]
