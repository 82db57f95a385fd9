"""Counts with a part for their zeros. With probability logit^-1(zeros), the response is 0.

Otherwise it is `ordinary`: with zero inflation any count, and past a hurdle one above 0.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from numpy.typing import NDArray

from simstudy.families.counts import Truncated, Wrapping
from simstudy.families.family import Expansion, Family, Predictors
from simstudy.families.links import Logit
from simstudy.numerics.bulk_random import Keys, uniform64

_LOGIT = Logit()
_STREAM = 3  # of a key; the families' samplers use others


@dataclass(frozen=True)
class WithZeros(Wrapping):
    keyword: ClassVar[str]  # of `fit`
    heading: ClassVar[str]  # of its coefficients

    def zero_share(self, at: Predictors) -> Any:
        return _LOGIT.inverse(at.zeros)

    def mean(self, at: Predictors) -> Any:
        return _LOGIT.inverse(-at.zeros) * self.ordinary.mean(at)

    def variance(self, at: Predictors, trials: Any = 1.0) -> Any:
        share, mean = self.zero_share(at), trials * self.ordinary.mean(at)
        return (1 - share) * (self.ordinary.variance(at, trials) + share * mean**2)

    def log_likelihood(self, y: Array, at: Predictors, trials: Array) -> Array:
        return self.expansion(y, at, trials).value

    def sample(self, keys: Keys, at: Predictors, trials: Array, most_trials: float) -> Array:
        extra = uniform64(keys, at.eta.shape[keys.ndim :], _STREAM) < self.zero_share(at)
        return jnp.where(extra, 0.0, self.ordinary.sample(keys, at, trials, most_trials))

    def distribution(self, y: NDArray, at: Predictors, trials: Any) -> NDArray:
        share = self.zero_share(at)
        return share * (y >= 0) + (1 - share) * self.ordinary.distribution(y, at, trials)


@dataclass(frozen=True)
class ZeroInflated(WithZeros):
    keyword = "zero_inflation"
    heading = "Zero inflation, as log odds"

    @property
    def ordinary(self) -> Family:
        return self.counts

    def expansion(self, y: Array, at: Predictors, trials: Array) -> Expansion:
        plain = self.counts.expansion(y, at, trials)
        log_extra, log_ordinary = _LOGIT.log_probabilities(at.zeros)
        # Given a zero, the log odds that the counts gave it.
        odds = jnp.where(y == 0, plain.value, 0) - at.zeros
        ordinary = jnp.where(y == 0, _LOGIT.inverse(odds), 1)
        of_zero = log_extra - _LOGIT.log_probabilities(odds)[1]
        return Expansion(
            jnp.where(y == 0, of_zero, log_ordinary + plain.value),
            ordinary * plain.first,
            ordinary * (plain.second + (1 - ordinary) * plain.first**2),
        )


@dataclass(frozen=True)
class Hurdle(WithZeros):
    keyword = "hurdle"
    heading = "Hurdle, as the log odds of a zero"

    @property
    def ordinary(self) -> Family:
        return Truncated(self.link, self.counts)

    def expansion(self, y: Array, at: Predictors, trials: Array) -> Expansion:
        past = self.ordinary.expansion(jnp.maximum(y, 1), at, trials)
        log_zero, log_past = _LOGIT.log_probabilities(at.zeros)
        return Expansion(
            jnp.where(y == 0, log_zero, log_past + past.value),
            jnp.where(y == 0, 0, past.first),
            jnp.where(y == 0, 0, past.second),
        )
