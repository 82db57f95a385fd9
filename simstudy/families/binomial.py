"""The binomial distribution. With one trial, a binary response."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from simstudy.families.family import Predictors, Support
from simstudy.families.links import PROBABILITY_LINKS, ProbabilityLink
from simstudy.families.pooled import PooledFamily
from simstudy.numerics import samplers
from simstudy.numerics.arrays import special
from simstudy.numerics.bulk_random import Keys
from simstudy.numerics.special import log1p


@dataclass(frozen=True)
class Binomial(PooledFamily):
    link: ProbabilityLink

    name = "binomial"
    title = "binomial"
    links = PROBABILITY_LINKS
    support = Support.SUCCESSES
    exponential = True
    additive = True
    names_elsewhere = ("bernoulli", "logistic")

    def variance(self, at: Predictors, trials: Any = 1.0) -> Any:
        mu = self.mean(at)
        return trials * mu * (1 - mu)

    def log_likelihood(self, y: Array, at: Predictors, trials: Array) -> Array:
        success, failure = self.link.log_probabilities(at.eta)
        return y * success + (trials - y) * failure

    def log_constant(self, y: Any, trials: Any) -> Any:
        if isinstance(y, np.ndarray) and np.max(trials, initial=0) <= 1:  # 0/1 data have none
            return np.zeros(np.broadcast_shapes(y.shape, np.shape(trials)))
        return log_choose(trials, y)

    def sample(self, keys: Keys, at: Predictors, trials: Array, most_trials: float) -> Array:
        return samplers.binomial(keys, trials, self.mean(at), most_trials)

    def distribution(self, y: NDArray, at: Predictors, trials: Any) -> NDArray:
        k = np.floor(np.clip(y, 0, np.maximum(trials - 1, 0)))
        inside = special().betaincc(k + 1, np.maximum(trials - k, 1), self.mean(at))
        return np.where(y < 0, 0.0, np.where(y >= trials, 1.0, inside))

    def log_kernel(self, eta: Array, total: Array, size: Array, dispersion: Any) -> Array:
        return total * eta - size * (jnp.maximum(eta, 0) + log1p(jnp.exp(-jnp.abs(eta))))

    def curvature(self, dispersion: Any) -> Any:
        return 1.0


def log_choose(trials: Any, y: Any) -> Any:
    log_gamma = special(trials, y).gammaln
    return log_gamma(trials + 1.0) - log_gamma(y + 1.0) - log_gamma(trials - y + 1.0)
