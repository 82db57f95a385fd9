"""The negative binomial with variance mu + mu^2 / kappa. Its `dispersion` is 1 / kappa."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array
from numpy.typing import NDArray

from simstudy.families.family import Dispersion, Support, reciprocal
from simstudy.families.links import Log
from simstudy.families.pooled import PooledFamily
from simstudy.numerics import samplers
from simstudy.numerics.arrays import special
from simstudy.numerics.bulk_random import Keys
from simstudy.numerics.log_gamma import log_rising
from simstudy.numerics.special import log1p_ratio, log1p_ratio_derivatives

_AS_GOOD_AS_POISSON = 1e-12


@dataclass(frozen=True)
class NegativeBinomial(PooledFamily):
    name = "negbin"
    title = "negative binomial"
    links = (Log(),)
    support = Support.COUNT
    dispersion = Dispersion(
        "kappa", "the variance is mu + mu^2 / kappa", reciprocal, reciprocal, may_vanish=True
    )
    names_elsewhere = ("nb", "nbinom", "nbinom2", "negative.binomial", "negative_binomial")

    def variance(self, mu: Any, dispersion: Any, trials: Any = 1.0) -> Any:
        return mu * (1 + dispersion * mu)

    def log_likelihood(self, y: Array, eta: Array, trials: Array, dispersion: Array) -> Array:
        return self.log_kernel(eta, y, 1.0, dispersion) + log_rising(y, dispersion)

    def log_constant(self, y: Any, trials: Any) -> Any:
        return -special(y).gammaln(y + 1.0)

    def sample(
        self, keys: Keys, eta: Array, trials: Array, dispersion: Array, most_trials: float
    ) -> Array:
        return samplers.negative_binomial(keys, self.mean(eta), dispersion)

    def distribution(self, y: NDArray, eta: NDArray, trials: Any, dispersion: Any) -> NDArray:
        a = np.maximum(dispersion, _AS_GOOD_AS_POISSON)
        odds = a * self.mean(eta)
        below = special().betaincc(np.floor(np.maximum(y, 0)) + 1, 1 / a, odds / (1 + odds))
        return np.where(y < 0, 0.0, below)

    def log_kernel(self, eta: Array, total: Array, size: Any, dispersion: Any) -> Array:
        mu = self.mean(eta)
        return total * eta - (size + dispersion * total) * mu * log1p_ratio(dispersion * mu)

    def curvature(self, dispersion: Any) -> Any:
        return dispersion

    def multiplier(self, total: Array, size: Array, dispersion: Any) -> Array:
        return size + dispersion * total

    def dispersion_derivatives(
        self, mu: Array, total: Array, size: Array, dispersion: Array
    ) -> tuple[Array, Array]:
        _, slope, bend = log1p_ratio_derivatives(dispersion * mu)
        rate = mu / (1 + dispersion * mu)
        return -total * rate - size * mu**2 * slope, total * rate**2 - size * mu**3 * bend
