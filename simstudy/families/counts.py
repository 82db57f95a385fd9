"""Families of counts that are Poisson given a gamma variable, and those without their zeros."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from simstudy.families.family import Expansion, Family, Predictors, Support
from simstudy.families.links import Log
from simstudy.numerics import samplers
from simstudy.numerics.arrays import namespace
from simstudy.numerics.bulk_random import Keys, uniform64
from simstudy.numerics.special import expm1_given, log, log1p_ratio

_LOWEST_ETA = -30.0  # below it, a count above 0 is 1 to rounding
_TINY = 1e-100
_STREAM = 4  # of a key; the samplers and the zeros use others


@dataclass(frozen=True)
class CountFamily(Family):
    links = (Log(),)
    support = Support.COUNT

    @abstractmethod
    def mixing_variance(self, at: Predictors) -> Any:
        """That of the gamma variable: a, where the count's variance is mu + a mu^2."""

    def log_of_zero(self, at: Predictors) -> Any:
        """log P(Y = 0), for NumPy and JAX."""
        mu = self.link.inverse(at.eta)
        excess = self.mixing_variance(at) * mu
        if namespace(excess) is not np:
            return -mu * log1p_ratio(excess)
        excess = np.maximum(excess, _TINY)
        return -mu * np.log1p(excess) / excess


@dataclass(frozen=True)
class Wrapping(Family):
    """It goes by the name of the counts, and has their dispersion."""

    counts: CountFamily

    def __post_init__(self) -> None:
        for name in ("name", "title", "links", "support", "dispersion"):
            object.__setattr__(self, name, getattr(self.counts, name))

    def log_constant(self, y: Any, trials: Any) -> Any:
        return self.counts.log_constant(y, trials)


@dataclass(frozen=True)
class Truncated(Wrapping):
    """Given that the count is above 0. Its mean is not the inverse link."""

    @property
    def takes(self) -> str:
        return "a count above 0"

    def refuses(self, y: NDArray) -> NDArray:
        return y == 0

    def mean(self, at: Predictors) -> Any:
        at = _within_range(at)
        return self.counts.mean(at) / self._above_zero(at)

    def variance(self, at: Predictors, trials: Any = 1.0) -> Any:
        at = _within_range(at)
        mu, mean = self.counts.mean(at), self.mean(at)
        variance = mean * (1 + mu * (1 + self.counts.mixing_variance(at)) - mean)
        return namespace(variance).maximum(variance, 0)

    def _above_zero(self, at: Predictors) -> Any:
        log_of_zero = self.counts.log_of_zero(at)
        if namespace(log_of_zero) is np:
            return -np.expm1(log_of_zero)
        return -expm1_given(log_of_zero, jnp.exp(log_of_zero))

    def log_likelihood(self, y: Array, at: Predictors, trials: Array) -> Array:
        return self.expansion(y, at, trials).value

    def expansion(self, y: Array, at: Predictors, trials: Array) -> Expansion:
        within = _within_range(at)
        whole, zero = (self.counts.expansion(count, within, trials) for count in (y, 0 * y))
        above_zero = -expm1_given(zero.value, jnp.exp(zero.value))
        odds = jnp.exp(zero.value) / above_zero
        beyond = (y - 1) * (at.eta - within.eta)  # far down, only the term y eta still moves
        return Expansion(
            whole.value - log(above_zero) + beyond,
            whole.first + odds * zero.first,
            whole.second + odds * zero.second + odds * zero.first**2 / above_zero,
        )

    def sample(self, keys: Keys, at: Predictors, trials: Array, most_trials: float) -> Array:
        """As events in time: when the first falls, given that one does, then how many follow."""
        at = _within_range(at)
        mu, a = self.counts.mean(at), jnp.maximum(self.counts.mixing_variance(at), _TINY)
        uniform = uniform64(keys, at.eta.shape[keys.ndim :], _STREAM)
        hazard = -jnp.log1p(-uniform * self._above_zero(at))
        spent = jnp.minimum(jnp.expm1(a * hazard) / a, mu)
        following = (mu - spent) * (1 + a) / (1 + a * spent)
        if not self.dispersed:
            return 1 + samplers.poisson(keys, following)
        return 1 + samplers.negative_binomial(keys, following, a / (1 + a))

    def distribution(self, y: NDArray, at: Predictors, trials: Any) -> NDArray:
        at = at.with_eta(np.maximum(at.eta, _LOWEST_ETA / 2))
        above = 1 - self.counts.distribution(y, at, trials)
        return np.where(y < 1, 0.0, np.clip(1 - above / self._above_zero(at), 0, 1))


def _within_range(at: Predictors) -> Predictors:
    xp = namespace(at.eta)
    return at.with_eta(xp.where(at.eta < _LOWEST_ETA, _LOWEST_ETA, at.eta))
