"""The gamma distribution with variance mu^2 / shape. Its `dispersion` is 1 / shape."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array
from numpy.typing import NDArray

from simstudy.families.family import Dispersion, Family, Predictors, Support, reciprocal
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
    exponential = True
    dispersion = Dispersion(
        "shape", "the variance is mu^2 / shape", reciprocal, reciprocal, may_vanish=False
    )

    def variance(self, at: Predictors, trials: Any = 1.0) -> Any:
        return at.dispersion * self.mean(at) ** 2

    def log_likelihood(self, y: Array, at: Predictors, trials: Array) -> Array:
        shape, log_ratio = 1 / at.dispersion, log(y) - at.eta
        return shape * (log_ratio - y * capped_exp(-at.eta) + log(shape)) - log_gamma(shape)

    def log_constant(self, y: Any, trials: Any) -> Any:
        return -special(y).xlogy(1.0, y)

    def sample(self, keys: Keys, at: Predictors, trials: Array, most_trials: float) -> Array:
        return samplers.gamma(keys, self.mean(at), at.dispersion)

    def distribution(self, y: NDArray, at: Predictors, trials: Any) -> NDArray:
        return special().gammainc(
            1 / at.dispersion, np.maximum(y, 0) / (at.dispersion * self.mean(at))
        )
