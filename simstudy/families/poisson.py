"""The Poisson distribution, whose variance is its mean."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array
from numpy.typing import NDArray

from simstudy.families.counts import CountFamily
from simstudy.families.family import Predictors
from simstudy.families.pooled import PooledFamily
from simstudy.numerics import samplers
from simstudy.numerics.arrays import special
from simstudy.numerics.bulk_random import Keys


@dataclass(frozen=True)
class Poisson(PooledFamily, CountFamily):
    """`trials` is an exposure: the response is the total of that many counts."""

    name = "poisson"
    title = "Poisson"
    exponential = True
    additive = True
    multiplicative = True

    def variance(self, at: Predictors, trials: Any = 1.0) -> Any:
        return trials * self.mean(at)

    def mixing_variance(self, at: Predictors) -> Any:
        return 0.0

    def log_of_zero(self, at: Predictors) -> Any:
        return -self.mean(at)

    def log_likelihood(self, y: Array, at: Predictors, trials: Array) -> Array:
        return self.log_kernel(at.eta, y, trials, at.dispersion)

    def log_constant(self, y: Any, trials: Any) -> Any:
        return special(y, trials).xlogy(y, trials) - special(y).gammaln(y + 1.0)

    def sample(self, keys: Keys, at: Predictors, trials: Array, most_trials: float) -> Array:
        return samplers.poisson(keys, trials * self.mean(at))

    def distribution(self, y: NDArray, at: Predictors, trials: Any) -> NDArray:
        return np.where(y < 0, 0.0, special().pdtr(np.maximum(y, 0), trials * self.mean(at)))

    def log_kernel(self, eta: Array, total: Array, size: Array, dispersion: Any) -> Array:
        return total * eta - size * self.link.inverse(eta)

    def curvature(self, dispersion: Any) -> Any:
        return 0.0
