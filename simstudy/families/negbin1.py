"""The negative binomial with variance mu (1 + phi). Its `dispersion` is phi."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from simstudy.families.family import Dispersion, Family, Support
from simstudy.families.links import Log
from simstudy.numerics import samplers
from simstudy.numerics.arrays import special
from simstudy.numerics.bulk_random import Keys
from simstudy.numerics.log_gamma import log_rising
from simstudy.numerics.special import log1p, log1p_ratio

_AS_GOOD_AS_POISSON = 1e-12
_LOWEST_ETA = -60.0  # below it, powers of phi / mu overflow


@dataclass(frozen=True)
class LinearNegativeBinomial(Family):
    name = "negbin1"
    title = "linear negative binomial"
    links = (Log(),)
    support = Support.COUNT
    dispersion = Dispersion(
        "phi", "the variance is mu (1 + phi)", lambda phi: phi, lambda phi: phi, may_vanish=True
    )
    names_elsewhere = ("nb1", "nbinom1")

    def variance(self, mu: Any, dispersion: Any, trials: Any = 1.0) -> Any:
        return mu * (1 + dispersion)

    def log_likelihood(self, y: Array, eta: Array, trials: Array, dispersion: Array) -> Array:
        mu = self.mean(jnp.maximum(eta, _LOWEST_ETA))
        rising = log_rising(y, dispersion / mu)
        return rising + y * (eta - log1p(dispersion)) - mu * log1p_ratio(dispersion)

    def log_constant(self, y: Any, trials: Any) -> Any:
        return -special(y).gammaln(y + 1.0)

    def sample(
        self, keys: Keys, eta: Array, trials: Array, dispersion: Array, most_trials: float
    ) -> Array:
        mu = self.mean(jnp.maximum(eta, _LOWEST_ETA))
        return samplers.negative_binomial(keys, mu, dispersion / mu)

    def distribution(self, y: NDArray, eta: NDArray, trials: Any, dispersion: Any) -> NDArray:
        phi = np.maximum(dispersion, _AS_GOOD_AS_POISSON)
        count = np.floor(np.maximum(y, 0))
        below = special().betaincc(count + 1, self.mean(eta) / phi, phi / (1 + phi))
        return np.where(y < 0, 0.0, below)
