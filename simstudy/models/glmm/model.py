"""A generalised linear mixed model with any random terms, and data drawn from it. All in NumPy.

    g(E[y | b]) = eta = offset + X beta + sum_r Z_r b_r,    each level's b_r ~ N(0, Sigma_r).

A batch of data sets lies on a first axis. Any array may have that axis or lack it, except the
terms' codes, which all data sets share.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from simstudy.families import zero_inflation
from simstudy.families.effects import DISTRIBUTIONS
from simstudy.families.family import Family
from simstudy.models.structure import Term
from simstudy.numerics import threefry


@dataclass(frozen=True, eq=False)
class Model:
    """The design. `terms` may be in any order, and results keep it."""

    family: Family
    x: NDArray  # [rows, p]
    terms: tuple[Term, ...]
    offset: Any = 0.0
    trials: Any = 1.0
    weights: Any = 1.0  # of each row's log density; 0 drops the row
    zero_x: NDArray | None = None  # [rows, r], for the log odds of an extra zero
    groups: tuple[str, ...] = ()  # the name of each term's factor, for messages
    held: bool = False  # X starts with zeros, for a coefficient that the offset now holds

    @property
    def n_rows(self) -> int:
        return self.x.shape[-2]

    @property
    def kept(self) -> NDArray:
        """The rows that count."""
        return (np.asarray(self.weights) > 0) & (np.asarray(self.trials) > np.zeros(self.n_rows))

    def of_sets(self, which: Any) -> "Model":
        """For some data sets of the batch."""

        def some(array: Any, axes: int) -> Any:
            return array[which] if np.ndim(array) > axes else array

        return replace(
            self,
            x=some(self.x, 2),
            terms=tuple(replace(term, z=some(term.z, 2)) for term in self.terms),
            offset=some(self.offset, 1),
            trials=some(self.trials, 1),
            weights=some(self.weights, 1),
            zero_x=some(self.zero_x, 2),
        )


class Parameters(NamedTuple):
    coef: NDArray  # [p]
    roots: tuple[NDArray, ...]  # for each term, any R [q, q] with Sigma = R R'
    dispersion: Any = 0.0  # as in `families/family.py`
    zero_coef: NDArray | None = None

    @property
    def covariances(self) -> tuple[NDArray, ...]:
        return tuple(root @ np.swapaxes(root, -1, -2) for root in self.roots)


class Simulated(NamedTuple):
    y: NDArray  # [sets, rows]
    effects: tuple[NDArray, ...]  # for each term, [sets, levels, q]


def simulate(
    keys: NDArray, model: Model, parameters: Parameters, distribution: str = "normal"
) -> Simulated:
    """A data set for each key [sets, 2], with effects from that entry of the catalogue."""
    for_effects, for_responses = threefry.split(keys, 2)
    levels = [term.n_levels for term in model.terms]
    effects = draw_effects(for_effects, levels, parameters, distribution)
    return Simulated(respond(for_responses, model, parameters, effects), effects)


def draw_effects(
    keys: NDArray, levels: Sequence[int], parameters: Parameters, distribution: str = "normal"
) -> tuple[NDArray, ...]:
    """For each term, the effects of so many levels."""
    effects = []
    for key, n, root in zip(
        threefry.split(keys, len(levels)), levels, parameters.roots, strict=True
    ):
        q = root.shape[-1]
        standard = DISTRIBUTIONS[distribution].standard(key, n * q).reshape(len(keys), n, q)
        effects.append(standard @ np.swapaxes(root, -1, -2))
    return tuple(effects)


def respond(
    keys: NDArray, model: Model, parameters: Parameters, effects: Sequence[NDArray]
) -> NDArray:
    """Responses [sets, rows], given the effects."""
    eta = linear_predictor(model, parameters.coef, effects)
    eta = np.broadcast_to(eta, (len(keys), model.n_rows))
    zero_eta = zero_predictor(model, parameters)
    return zero_inflation.draw(
        model.family, keys, eta, model.trials, parameters.dispersion, zero_eta
    )


def linear_predictor(model: Model, coef: NDArray, effects: Sequence[NDArray]) -> NDArray:
    """A level with a negative code has no effect."""
    eta = model.offset + times(model.x, coef)
    for term, effect in zip(model.terms, effects, strict=True):
        codes = np.asarray(term.codes)
        for k in range(term.width):
            eta = eta + term.z[..., k] * (codes >= 0) * effect[..., codes, k]
    return eta


def zero_predictor(model: Model, parameters: Parameters) -> NDArray | None:
    if model.zero_x is None or parameters.zero_coef is None:
        return None
    return times(model.zero_x, parameters.zero_coef)


def times(matrix: NDArray, vector: NDArray) -> NDArray:
    """For each data set. Its result does not depend on how many others there are."""
    return (matrix @ np.asarray(vector, float)[..., None])[..., 0]
