"""The Poisson distribution, whose variance is its mean."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array
from numpy.typing import NDArray

from simstudy.families.family import Support
from simstudy.families.links import Log
from simstudy.families.pooled import PooledFamily
from simstudy.numerics import samplers
from simstudy.numerics.arrays import special
from simstudy.numerics.bulk_random import Keys


@dataclass(frozen=True)
class Poisson(PooledFamily):
    """`trials` is an exposure: the response is the total of that many counts."""

    name = "poisson"
    title = "Poisson"
    links = (Log(),)
    support = Support.COUNT
    additive = True
    multiplicative = True

    def variance(self, mu: Any, dispersion: Any, trials: Any = 1.0) -> Any:
        return trials * mu

    def log_likelihood(self, y: Array, eta: Array, trials: Array, dispersion: Array) -> Array:
        return self.log_kernel(eta, y, trials, dispersion)

    def log_constant(self, y: Any, trials: Any) -> Any:
        return special(y, trials).xlogy(y, trials) - special(y).gammaln(y + 1.0)

    def sample(
        self, keys: Keys, eta: Array, trials: Array, dispersion: Array, most_trials: float
    ) -> Array:
        return samplers.poisson(keys, trials * self.mean(eta))

    def distribution(self, y: NDArray, eta: NDArray, trials: Any, dispersion: Any) -> NDArray:
        return np.where(y < 0, 0.0, special().pdtr(np.maximum(y, 0), trials * self.mean(eta)))

    def log_kernel(self, eta: Array, total: Array, size: Array, dispersion: Any) -> Array:
        return total * eta - size * self.mean(eta)

    def curvature(self, dispersion: Any) -> Any:
        return 0.0
