"""A design as numbers, its parameters, and its predictors at them. All in NumPy.

    eta = offset + X beta + sum_r Z_r b_r,    each level's b_r ~ N(0, Sigma_r).

Data sets lie on a first axis. Any array may have that axis or lack it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from simstudy.families.family import Family, Predictors
from simstudy.models.structure import Term, term_of

if TYPE_CHECKING:
    from simstudy.data.design import Columns, Design

Effects = Sequence[NDArray]
"""For each random term, [sets, levels, its effects]."""


@dataclass(frozen=True, eq=False)
class Arrays:
    """`terms` may be in any order, and results keep it."""

    family: Family
    x: NDArray  # [rows, p]
    terms: tuple[Term, ...]
    offset: NDArray | float = 0.0
    trials: NDArray | float = 1.0
    weights: NDArray | float = 1.0  # of each row's log density; 0 drops the row
    further: Mapping[str, "Columns"] = field(default_factory=dict)
    groups: tuple[str, ...] = ()  # the name of each term's factor
    held: bool = False  # X starts with zeros, for a coefficient that the offset now holds

    @classmethod
    def of(cls, design: "Design", used: NDArray | None = None) -> Self:
        weights = design.weights if design.weights is not None and design.counts_rows else 1.0
        return cls(
            design.distribution,
            design.X,
            tuple(map(term_of, design.random)),
            design.offset,
            design.trials,
            weights if used is None else weights * used,
            design.further,
            tuple(effect.group.name for effect in design.random),
        )

    @property
    def n_rows(self) -> int:
        return self.x.shape[-2]

    def along(self, slopes: Mapping[str, NDArray | float]) -> Self:
        """Rows whose eta moves as a weighted sum of the predictors does, but for the further
        coefficients. Each weight is [sets, rows] or a number, and by default 0."""
        terms = []
        for term in self.terms:
            slope = np.asarray(slopes.get(term.predictor, 0.0))[..., None]
            terms.append(replace(term, z=term.z * slope, predictor="eta"))
        x = self.x * np.asarray(slopes.get("eta", 0.0))[..., None]
        return replace(self, x=x, terms=tuple(terms), offset=0.0)

    def of_sets(self, which: int | slice | NDArray) -> Self:
        """Some of its data sets, or with a whole number one of them."""

        def some(array: NDArray | float, axes: int) -> NDArray:
            array = np.asarray(array)
            return array[which] if array.ndim > axes else array

        return replace(
            self,
            x=some(self.x, 2),
            terms=tuple(replace(term, z=some(term.z, 2)) for term in self.terms),
            offset=some(self.offset, 1),
            trials=some(self.trials, 1),
            weights=some(self.weights, 1),
            further={
                name: own._replace(X=some(own.X, 2), offset=some(own.offset, 1))
                for name, own in self.further.items()
            },
        )


class SeriesCovariance(NamedTuple):
    """Of a subject's errors, for each covariance group. A spatial structure has one visit."""

    sd: NDArray  # [groups, visits]
    corr: NDArray  # [groups, visits, visits]; for a spatial structure, at the distance `unit`
    unit: NDArray  # []

    def scaled(self, factor: NDArray) -> Self:
        """With each data set's SDs multiplied by its `factor`."""
        return self._replace(sd=factor[:, None, None] * self.sd)


class Parameters(NamedTuple):
    """Of any model, in the user's units."""

    coef: NDArray  # [p]
    roots: tuple[NDArray, ...]  # for each term, any R [q, q] with Sigma = R R'
    dispersion: NDArray | float = 0.0  # as in `Predictors`; with a formula, a typical row's
    further: Mapping[str, NDArray] = {}  # the coefficients of `Design.further`, or thresholds
    series: SeriesCovariance | None = None

    @property
    def covariances(self) -> tuple[NDArray, ...]:
        return tuple(root @ root.mT for root in self.roots)


class Held(NamedTuple):
    """The constraint contrast' coef = value. A contrast of zeros holds nothing."""

    contrast: NDArray  # [p]
    value: NDArray


def predictors(rows: Arrays, parameters: Parameters, effects: Effects | None = None) -> Predictors:
    """Without `effects`, at effects of zero."""
    values = {"dispersion": np.asarray(parameters.dispersion)[..., None]}
    for name, own in rows.further.items():
        linear = _plus_effects(
            own.offset + times(own.X, parameters.further[name]), name, rows, effects
        )
        values[name] = rows.family.further_value(name, linear)
    at = Predictors(linear_predictor(rows, parameters.coef, effects), **values)
    if not rows.family.n_thresholds:
        return at
    thresholds = np.moveaxis(parameters.further["thresholds"], -1, 0)
    return at._replace(thresholds=tuple(thresholds[..., None]))


def linear_predictor(rows: Arrays, coef: NDArray, effects: Effects | None) -> NDArray:
    return _plus_effects(rows.offset + times(rows.x, coef), "eta", rows, effects)


def _plus_effects(eta: NDArray, predictor: str, rows: Arrays, effects: Effects | None) -> NDArray:
    """A level with a negative code has no effect."""
    if effects is None:
        return eta
    for term, effect in zip(rows.terms, effects, strict=True):
        if term.predictor != predictor:
            continue
        z = term.z * (term.codes >= 0)[..., None]
        for k in range(term.width):
            eta = eta + z[..., k] * by_row(effect[..., k], term.codes)
    return eta


def by_row(of_levels: NDArray, codes: NDArray) -> NDArray:
    """From [..., levels] to [..., rows]. The codes may differ between data sets."""
    if codes.ndim == 1:
        return of_levels.take(codes, axis=-1)
    return np.take_along_axis(of_levels, codes, axis=-1)


def times(matrix: ArrayLike, vector: ArrayLike) -> NDArray:
    """For each data set. Its result does not depend on how many others there are."""
    return (np.asarray(matrix) @ np.asarray(vector, float)[..., None])[..., 0]
