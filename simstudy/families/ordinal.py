"""Ordered categories, by a cumulative link: P(Y <= category k) = inverse link(threshold k - eta).

A response is its category's *score*, and the mean is the mean score. The thresholds take the place
of an intercept.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import singledispatch
from itertools import pairwise
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from simstudy.errors import SimstudyError
from simstudy.families.family import Expansion, Family, Predictors, Support
from simstudy.families.links import (
    PROBABILITY_LINKS,
    ComplementaryLogLog,
    Identity,
    Link,
    Logit,
    ProbabilityLink,
    Probit,
    capped_exp,
)
from simstudy.numerics.bulk_random import Keys, uniform64
from simstudy.numerics.compile.barrier import unfused
from simstudy.numerics.special import expm1_given, log, normal_density, normal_tail

FAR = 1e3
"""Stands for infinity, as the threshold beyond the last category that has a response."""
MOST_CATEGORIES = 50
_TINY = 1e-300


@dataclass(frozen=True)
class Ordinal(Family):
    """It has no categories until the data or the user give them."""

    link: ProbabilityLink
    scores: tuple[int, ...] = ()
    labels: tuple[str, ...] = field(default=(), compare=False, repr=False)

    name = "ordinal"
    title = "ordinal"
    links = PROBABILITY_LINKS
    support = Support.ORDERED
    absorbs_intercept = True
    names_elsewhere = ("cumulative", "clm", "clmm", "polr", "ordered")

    def of_categories(self, categories: object) -> Self:
        """Whole numbers that rise are their own scores. Other labels score 1, 2 and so on."""
        if isinstance(categories, str) or not isinstance(categories, Iterable):
            raise SimstudyError(
                f"categories is a list from the lowest up, such as [1, 2, 3], not {categories!r}."
            )
        labels = tuple(map(_label, categories))
        if len(set(labels)) < max(len(labels), 2):
            raise SimstudyError(
                f"An ordinal response has two or more distinct categories, unlike {list(labels)}."
            )
        if len(labels) > MOST_CATEGORIES:
            raise SimstudyError(
                f"An ordinal response may have {MOST_CATEGORIES} categories, and this one has "
                f"{len(labels)}. Merge some, or take another family."
            )
        return replace(self, scores=_scores(labels), labels=labels)

    def having(self, which: Iterable[int]) -> Self:
        """Some of the categories, by their places. They keep their scores."""
        scores, labels = zip(*((self.scores[k], self.labels[k]) for k in which), strict=True)
        return replace(self, scores=scores, labels=labels)

    @property
    def numbered(self) -> bool:
        """Whether the labels spell the scores."""
        return self.labels == tuple(map(str, self.scores))

    @property
    def threshold_names(self) -> list[str]:
        return [f"{below}|{above}" for below, above in pairwise(self.labels)]

    @property
    def values(self) -> tuple[int, ...]:
        return self.scores

    @property
    def n_thresholds(self) -> int:
        return len(self.scores) - 1

    @property
    def n_kinds(self) -> int:
        return len(self.scores)

    def kind(self, y: NDArray) -> NDArray:
        return np.searchsorted(self.scores[:-1], y)

    @property
    def concave(self) -> bool:
        return True

    @property
    def limits(self) -> tuple[float, float]:
        return self.scores[0], self.scores[-1]

    @property
    def mean_link(self) -> Link:
        return Identity()

    def refuses(self, y: NDArray) -> NDArray:
        return ~np.isin(y, self.scores)

    def _expectation(self, values: NDArray, at: Predictors) -> Any:
        """Of a value for each category."""
        total = values[-1]
        for step, threshold in zip(np.diff(values), at.thresholds, strict=True):
            total = total - step * self.link.inverse(threshold - at.eta)
        return total

    def mean(self, at: Predictors) -> Any:
        return self._expectation(np.array(self.scores), at)

    def variance(self, at: Predictors, trials: Any = 1.0) -> Any:
        centred = np.subtract(self.scores, np.mean(self.scores))
        variance = self._expectation(centred**2, at) - self._expectation(centred, at) ** 2
        return variance.clip(0)

    def _slopes(self, at: Predictors) -> list[NDArray]:
        """How fast the mean falls with each threshold."""
        pairs = zip(np.diff(self.scores), at.thresholds, strict=True)
        return [step * self.link.slope(threshold - at.eta) for step, threshold in pairs]

    def mean_slope(self, at: Predictors) -> NDArray:
        return np.sum(self._slopes(at), axis=0)

    def equivalent_eta(self, at: Predictors, other: Predictors) -> NDArray:
        """The thresholds' shifts count as much as each bears on the mean."""
        weights = [
            slope + _TINY * step * (np.abs(threshold) < FAR / 2)
            for slope, step, threshold in zip(
                self._slopes(at), np.diff(self.scores), at.thresholds, strict=True
            )
        ]
        shifts = zip(weights, at.thresholds, other.thresholds, strict=True)
        shift = sum(weight * (theirs - own) for weight, own, theirs in shifts)
        return other.eta - shift / np.maximum(sum(weights), _TINY)

    def neighbours(self, y: Array, thresholds: Sequence[Array]) -> tuple[Array, Array]:
        """The thresholds below and above each response."""
        below, above = jnp.asarray(-2 * FAR), thresholds[0]
        for score, pair in zip(
            self.scores[1:], pairwise([*thresholds, jnp.asarray(2 * FAR)]), strict=True
        ):
            below, above = (
                jnp.where(y >= score, pair[0], below),
                jnp.where(y >= score, pair[1], above),
            )
        return below, above

    def log_likelihood(self, y: Array, at: Predictors, trials: Array) -> Array:
        return self.expansion(y, at, trials).value

    def expansion(self, y: Array, at: Predictors, trials: Array) -> Expansion:
        below, above = at.below, at.above
        if below is None:
            below, above = self.neighbours(y, at.thresholds)
        return _between(self.link, below - at.eta, above - at.eta, above - below)

    def sample(self, keys: Keys, at: Predictors, trials: Array, most_trials: float) -> Array:
        latent = at.eta + self.link(uniform64(keys, at.eta.shape[keys.ndim :]))
        y = jnp.full(latent.shape, float(self.scores[0]))
        for score, threshold in zip(self.scores[1:], at.thresholds, strict=True):
            y = jnp.where(latent > threshold, score, y)
        return y

    def distribution(self, y: NDArray, at: Predictors, trials: Any) -> NDArray:
        found = np.zeros(())
        for score, threshold in zip(self.scores, at.thresholds, strict=False):
            found = np.where(y >= score, self.link.inverse(threshold - at.eta), found)
        return np.where(y >= self.scores[-1], 1.0, found)


def _label(value: object) -> str:
    """As a column's levels are spelt."""
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    return (
        str(int(value)) if isinstance(value, float) and value.is_integer() else str(value).strip()
    )


def _scores(labels: tuple[str, ...]) -> tuple[int, ...]:
    if all(label.removeprefix("-").isdecimal() for label in labels):
        numbers = tuple(map(int, labels))
        if all(low < high for low, high in pairwise(numbers)):
            return numbers
    return tuple(range(1, len(labels) + 1))


@singledispatch
def _between(link: Link, lower: Array, upper: Array, gap: Array) -> Expansion:
    """The log probability that the latent error lies between two limits, which eta lowers."""
    raise NotImplementedError


def _one_less_exp(x: Array) -> Array:
    """1 - exp(-x)."""
    return -expm1_given(-x, jnp.exp(-x))


@_between.register
def _(link: Logit, lower: Array, upper: Array, gap: Array) -> Expansion:
    over_lower, under_upper = link.inverse(-lower), link.inverse(upper)
    return Expansion(
        log(jnp.maximum(over_lower * under_upper * _one_less_exp(gap), _TINY)),
        under_upper - over_lower,
        -over_lower * (1 - over_lower) - under_upper * (1 - under_upper),
    )


@_between.register
def _(link: Probit, lower: Array, upper: Array, gap: Array) -> Expansion:
    side = jnp.where(lower + upper > 0, 1, -1)  # the smaller tails keep their digits
    mass = side * (normal_tail(side * lower) - normal_tail(side * upper))
    # XLA would compute these anew for each use.
    mass = unfused(jnp.maximum(mass, _TINY))
    at_lower, at_upper = unfused((normal_density(lower) / mass, normal_density(upper) / mass))
    first = at_lower - at_upper
    return Expansion(log(mass), first, lower * at_lower - upper * at_upper - first**2)


@_between.register
def _(link: ComplementaryLogLog, lower: Array, upper: Array, gap: Array) -> Expansion:
    before = capped_exp(lower)  # the hazard below the category
    within = jnp.exp(jnp.clip(upper, -100, 6)) * _one_less_exp(gap)
    ends = _one_less_exp(within)
    ratio = within * jnp.exp(-within) / ends
    return Expansion(log(ends) - before, before - ratio, ratio * (1 - within - ratio) - before)
