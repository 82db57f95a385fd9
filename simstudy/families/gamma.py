"""The gamma distribution with variance mu^2 / shape. Its `dispersion` is 1 / shape."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array
from numpy.typing import NDArray

from simstudy.families.family import Dispersion, Family, Support, reciprocal
from simstudy.families.links import Log, capped_exp
from simstudy.numerics import samplers
from simstudy.numerics.arrays import special
from simstudy.numerics.bulk_random import Keys
from simstudy.numerics.log_gamma import log_gamma
from simstudy.numerics.special import log


@dataclass(frozen=True)
class Gamma(Family):
    name = "gamma"
    title = "gamma"
    links = (Log(),)
    support = Support.POSITIVE
    dispersion = Dispersion(
        "shape", "the variance is mu^2 / shape", reciprocal, reciprocal, may_vanish=False
    )

    def variance(self, mu: Any, dispersion: Any, trials: Any = 1.0) -> Any:
        return dispersion * mu**2

    def log_likelihood(self, y: Array, eta: Array, trials: Array, dispersion: Array) -> Array:
        shape, log_ratio = 1 / dispersion, log(y) - eta
        return shape * (log_ratio - y * capped_exp(-eta) + log(shape)) - log_gamma(shape)

    def log_constant(self, y: Any, trials: Any) -> Any:
        return -special(y).xlogy(1.0, y)

    def sample(
        self, keys: Keys, eta: Array, trials: Array, dispersion: Array, most_trials: float
    ) -> Array:
        return samplers.gamma(keys, self.mean(eta), dispersion)

    def distribution(self, y: NDArray, eta: NDArray, trials: Any, dispersion: Any) -> NDArray:
        return special().gammainc(1 / dispersion, np.maximum(y, 0) / (dispersion * self.mean(eta)))
