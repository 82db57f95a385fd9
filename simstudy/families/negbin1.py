"""The negative binomial with variance mu (1 + phi). Its `dispersion` is phi."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from simstudy.families.counts import CountFamily
from simstudy.families.family import Dispersion, Predictors
from simstudy.numerics import samplers
from simstudy.numerics.arrays import special
from simstudy.numerics.bulk_random import Keys
from simstudy.numerics.log_gamma import log_rising
from simstudy.numerics.special import log1p, log1p_ratio

_AS_GOOD_AS_POISSON = 1e-12
_LOWEST_ETA = -60.0  # below it, powers of phi / mu overflow


@dataclass(frozen=True)
class LinearNegativeBinomial(CountFamily):
    name = "negbin1"
    title = "linear negative binomial"
    dispersion = Dispersion(
        "phi", "the variance is mu (1 + phi)", lambda phi: phi, lambda phi: phi, may_vanish=True
    )
    names_elsewhere = ("nb1", "nbinom1")

    def variance(self, at: Predictors, trials: Any = 1.0) -> Any:
        return self.mean(at) * (1 + at.dispersion)

    def mixing_variance(self, at: Predictors) -> Any:
        return at.dispersion / self.mean(at)

    def log_likelihood(self, y: Array, at: Predictors, trials: Array) -> Array:
        mu = self.link.inverse(jnp.maximum(at.eta, _LOWEST_ETA))
        rising = log_rising(y, at.dispersion / mu)
        return rising + y * (at.eta - log1p(at.dispersion)) - mu * log1p_ratio(at.dispersion)

    def log_constant(self, y: Any, trials: Any) -> Any:
        return -special(y).gammaln(y + 1.0)

    def sample(self, keys: Keys, at: Predictors, trials: Array, most_trials: float) -> Array:
        mu = self.link.inverse(jnp.maximum(at.eta, _LOWEST_ETA))
        return samplers.negative_binomial(keys, mu, at.dispersion / mu)

    def distribution(self, y: NDArray, at: Predictors, trials: Any) -> NDArray:
        phi = np.maximum(at.dispersion, _AS_GOOD_AS_POISSON)
        count = np.floor(np.maximum(y, 0))
        below = special().betaincc(count + 1, self.mean(at) / phi, phi / (1 + phi))
        return np.where(y < 0, 0.0, below)
