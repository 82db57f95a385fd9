"""An estimand as a function of one model's parameters.

At the estimates it is the estimate, and at the true values the truth. Parameters may have an axis
of data sets or lack it, and so may a function whose rows or covariates differ between them.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from simstudy.families.links import Identity, Link, ProbabilityLink
from simstudy.hypothesis import Hypothesis
from simstudy.models.arrays import Parameters
from simstudy.models.simulate import NORMAL, Shapes

_ROUNDING = 1e-9


class Tangent(NamedTuple):
    """value: [sets]. gradient: [sets, k], in the first k parameters of `ParameterCovariance`."""

    value: NDArray
    gradient: NDArray


class Mean(Protocol):
    def value(self, parameters: Parameters, shapes: Shapes) -> NDArray: ...
    def tangent(self, parameters: Parameters) -> Tangent: ...
    def take(self, sets: NDArray) -> Self: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class Function(ABC):
    """Intervals are formed on the scale of `link`, so that their limits are possible values."""

    hypothesis: Hypothesis = field(default_factory=Hypothesis)
    link: Link = field(default_factory=Identity)

    @property
    def limits(self) -> tuple[float, float]:
        """Where a one-sided interval ends."""
        if isinstance(self.link, Identity):
            return -np.inf, np.inf
        return 0.0, 1.0 if isinstance(self.link, ProbabilityLink) else np.inf

    @abstractmethod
    def value(self, parameters: Parameters, shapes: Shapes = NORMAL) -> NDArray:
        """`shapes` are the distributions of the effects, which a truth may need."""

    def take(self, sets: NDArray) -> Self:
        return self


@dataclass(frozen=True, eq=False)
class Linear(Function):
    """On its link's scale, weights' coef + shift. The shift is what offsets add."""

    weights: NDArray  # [p] or [sets, p]
    shift: NDArray = field(default_factory=lambda: np.zeros(()))  # [] or [sets]

    def value(self, parameters: Parameters, shapes: Shapes = NORMAL) -> NDArray:
        return self.link.inverse(self.tangent(parameters).value)

    def tangent(self, parameters: Parameters) -> Tangent:
        return Tangent((self.weights * parameters.coef).sum(-1) + self.shift, self.weights)

    def take(self, sets: NDArray) -> Self:
        weights = self.weights[sets] if self.weights.ndim > 1 else self.weights
        shift = self.shift[sets] if self.shift.ndim else self.shift
        return replace(self, weights=weights, shift=shift)


@dataclass(frozen=True, eq=False)
class Smooth(Function):
    """A mean, or its difference from a reference, or its ratio to that."""

    mean: Mean
    reference: Mean | None = None
    is_ratio: bool = False

    def value(self, parameters: Parameters, shapes: Shapes = NORMAL) -> NDArray:
        value = self.mean.value(parameters, shapes)
        if self.reference is None:
            return value
        other = self.reference.value(parameters, shapes)
        return value / other if self.is_ratio else value - other

    def tangent(self, parameters: Parameters) -> Tangent:
        """On its link's scale."""
        value, gradient = self.mean.tangent(parameters)
        if self.reference is not None:
            other, others = self.reference.tangent(parameters)
            if self.is_ratio:
                value = value / other
                gradient = (gradient - value[..., None] * others) / other[..., None]
            else:
                value, gradient = value - other, gradient - others
        on_link = self.link(value)
        return Tangent(on_link, gradient / self.link.slope(on_link)[..., None])

    def take(self, sets: NDArray) -> Self:
        reference = self.reference and self.reference.take(sets)
        return replace(self, mean=self.mean.take(sets), reference=reference)


@dataclass(frozen=True, eq=False)
class Joint(Function):
    """Type II: some terms' coefficients, as they would be without the terms that contain them.

    own, above: masks of the coefficients.
    of_design: the covariance that the design alone would give them, which the truth goes by.
    """

    own: NDArray
    above: NDArray
    of_design: NDArray

    def matrix(self, covariance: NDArray) -> NDArray:
        """[sets or 1, q, p], from the coefficients' covariance, [sets, p, p]."""
        matrix = np.eye(len(self.own))[None, self.own]
        if not self.above.any():
            return matrix
        # A failed fit has no covariance, and must not stop the others.
        sd = np.sqrt(np.einsum("sii->si", covariance))
        usable = np.isfinite(covariance).all((1, 2)) & (sd > 0).all(1)
        sd = np.where(usable[:, None], sd, 1.0)
        scaled = np.where(usable[:, None, None], covariance, 0.0) / sd[:, None] / sd[..., None]
        rows = scaled[:, self.above]
        within = rows[..., self.above] + 1e-14 * np.eye(self.above.sum())
        slopes = np.linalg.solve(within, rows[..., self.own]).mT
        matrix = matrix.repeat(len(covariance), axis=0)
        matrix[..., self.above] = -slopes * sd[:, self.own, None] / sd[:, None, self.above]
        return matrix

    def value(self, parameters: Parameters, shapes: Shapes = NORMAL) -> NDArray:
        """The largest of its contrasts in size, which is 0 just where the null holds."""
        parts = self.matrix(self.of_design[None])[0] * parameters.coef[..., None, :]
        sizes = np.abs(parts.sum(-1))
        largest = np.abs(parameters.coef[..., self.own | self.above]).max(-1, keepdims=True)
        return np.where(sizes > _ROUNDING * largest, sizes, 0.0).max(-1)


Effect = tuple[int, int]
"""A random term's place, and an effect's place in it."""


@dataclass(frozen=True, eq=False)
class Spread(Function):
    """A standard deviation, or an intraclass correlation.

    effect: whose; None for the residual's.
    intercepts: for an ICC, all the random intercepts, whose variances are in its denominator.
    latent: for an ICC, the errors' variance where it is not the dispersion.
    visit: with a covariance structure, the covariance group and the visit.
    of_dispersion: the log of the residual SD, in the coefficients of a formula for it.
    """

    effect: Effect | None
    intercepts: tuple[Effect, ...] = ()
    latent: float | None = None
    visit: tuple[int, int] | None = None
    of_dispersion: Linear | None = None

    @property
    def limits(self) -> tuple[float, float]:
        return 0.0, 1.0 if self.intercepts else np.inf

    def value(self, parameters: Parameters, shapes: Shapes = NORMAL) -> NDArray:
        if self.intercepts:
            return self.own(parameters) / (self.own(parameters) + self.rest(parameters))
        return np.sqrt(self.own(parameters))

    def own(self, parameters: Parameters) -> NDArray:
        """The variance."""
        if self.of_dispersion is not None:
            own = parameters._replace(coef=parameters.further["dispersion"])
            return np.exp(2 * self.of_dispersion.value(own))
        if self.visit is not None:
            assert parameters.series is not None
            return parameters.series.sd[..., *self.visit] ** 2
        if self.effect is None:
            return np.asarray(parameters.dispersion)
        return _variance(parameters, self.effect)

    def rest(self, parameters: Parameters) -> NDArray:
        """Of an ICC's denominator."""
        others = [_variance(parameters, each) for each in self.intercepts if each != self.effect]
        return np.asarray(sum(others) + (self.latent or parameters.dispersion))


def _variance(parameters: Parameters, effect: Effect) -> NDArray:
    term, place = effect
    return (parameters.roots[term][..., place, :] ** 2).sum(-1)
