"""Counts with a part for their zeros. With probability logit^-1(zeros), the response is 0.

Otherwise it is `ordinary`: with zero inflation any count, and past a hurdle one above 0.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from simstudy.families.counts import Truncated, Wrapping
from simstudy.families.family import Expansion, Family, Predictors
from simstudy.families.links import Logit
from simstudy.numerics.bulk_random import Keys, uniform64

_LOGIT = Logit()
_STREAM = 3  # of a key; the families' samplers use others


class InZeros(NamedTuple):
    """A row's derivatives in the predictor of the zeros, and in both that and eta."""

    first: Array
    second: Array
    cross: Array


@dataclass(frozen=True)
class WithZeros(Wrapping):
    keyword: ClassVar[str]  # of `fit`
    heading: ClassVar[str]  # of its coefficients
    separable: ClassVar[bool]  # whether the log-likelihood is a sum of a part for each predictor
    shifts_with_mean = False  # more zeros are not smaller counts

    @property
    def n_kinds(self) -> int:
        return 2 * self.counts.n_kinds

    def kind(self, y: NDArray) -> NDArray:
        return 1 * (y > 0)

    def zero_share(self, at: Predictors) -> Any:
        return _LOGIT.inverse(at.zeros)

    def mean(self, at: Predictors) -> Any:
        return _LOGIT.inverse(-at.zeros) * self.ordinary.mean(at)

    def variance(self, at: Predictors, trials: Any = 1.0) -> Any:
        share, mean = self.zero_share(at), trials * self.ordinary.mean(at)
        return (1 - share) * (self.ordinary.variance(at, trials) + share * mean**2)

    def log_likelihood(self, y: Array, at: Predictors, trials: Array) -> Array:
        return self.expansion(y, at, trials).value

    @abstractmethod
    def in_zeros(self, y: Array, at: Predictors, trials: Array) -> InZeros: ...

    def equivalent_slopes(self, at: Predictors) -> dict[str, NDArray | float]:
        return {"eta": 1.0, "zeros": -self.zero_share(at)}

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
    separable = False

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

    def in_zeros(self, y: Array, at: Predictors, trials: Array) -> InZeros:
        plain, share = self.counts.expansion(y, at, trials), self.zero_share(at)
        extra = jnp.where(y == 0, _LOGIT.inverse(at.zeros - jnp.where(y == 0, plain.value, 0)), 0)
        doubt = extra * (1 - extra)
        return InZeros(extra - share, doubt - share * (1 - share), -doubt * plain.first)


@dataclass(frozen=True)
class Hurdle(WithZeros):
    keyword = "hurdle"
    heading = "Hurdle, as the log odds of a zero"
    separable = True
    fits_zeros_exactly = True

    @property
    def ordinary(self) -> Family:
        return Truncated(self.link, self.counts)

    @property
    def concave(self) -> bool:
        """A truncated Poisson count is still of an exponential family, with eta its parameter."""
        return not self.dispersed

    def expansion(self, y: Array, at: Predictors, trials: Array) -> Expansion:
        past = self.ordinary.expansion(jnp.maximum(y, 1), at, trials)
        log_zero, log_past = _LOGIT.log_probabilities(at.zeros)
        return Expansion(
            jnp.where(y == 0, log_zero, log_past + past.value),
            jnp.where(y == 0, 0, past.first),
            jnp.where(y == 0, 0, past.second),
        )

    def in_zeros(self, y: Array, at: Predictors, trials: Array) -> InZeros:
        share = self.zero_share(at)
        return InZeros((y == 0) - share, -share * (1 - share), jnp.zeros_like(share))

    # A count past the hurdle is at least 1, so eta alone cannot give every mean. The equivalent
    # eta is therefore the log of the mean, shifted to meet eta at `at`.

    def equivalent_eta(self, at: Predictors, other: Predictors) -> NDArray:
        return at.eta + np.log(self.mean(other) / self.mean(at))

    def from_equivalent(self, at: Predictors, eta: NDArray) -> tuple[NDArray, NDArray]:
        mean = self.mean(at) * self.link.inverse(eta - at.eta)
        return mean, mean

    def equivalent_slopes(self, at: Predictors) -> dict[str, NDArray | float]:
        of_eta = self.ordinary.mean_slope(at) / self.ordinary.mean(at)
        return super().equivalent_slopes(at) | {"eta": of_eta}
