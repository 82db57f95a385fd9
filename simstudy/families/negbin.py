"""The negative binomial with variance mu + mu^2 / kappa. Its `dispersion` is 1 / kappa."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array
from numpy.typing import NDArray

from simstudy.families.counts import CountFamily
from simstudy.families.family import Dispersion, Predictors, reciprocal
from simstudy.families.pooled import PooledFamily
from simstudy.numerics import samplers
from simstudy.numerics.arrays import special
from simstudy.numerics.bulk_random import Keys
from simstudy.numerics.log_gamma import log_rising
from simstudy.numerics.special import log1p_ratio, log1p_ratio_derivatives

_AS_GOOD_AS_POISSON = 1e-12


@dataclass(frozen=True)
class NegativeBinomial(PooledFamily, CountFamily):
    name = "negbin"
    title = "negative binomial"
    exponential = True
    dispersion = Dispersion(
        "kappa", "the variance is mu + mu^2 / kappa", reciprocal, reciprocal, may_vanish=True
    )
    names_elsewhere = ("nb", "nbinom", "nbinom2", "negative.binomial", "negative_binomial")

    def variance(self, at: Predictors, trials: Any = 1.0) -> Any:
        mu = self.mean(at)
        return mu * (1 + at.dispersion * mu)

    def mixing_variance(self, at: Predictors) -> Any:
        return at.dispersion

    def log_likelihood(self, y: Array, at: Predictors, trials: Array) -> Array:
        return self.log_kernel(at.eta, y, 1.0, at.dispersion) + log_rising(y, at.dispersion)

    def log_constant(self, y: Any, trials: Any) -> Any:
        return -special(y).gammaln(y + 1.0)

    def sample(self, keys: Keys, at: Predictors, trials: Array, most_trials: float) -> Array:
        return samplers.negative_binomial(keys, self.mean(at), at.dispersion)

    def distribution(self, y: NDArray, at: Predictors, trials: Any) -> NDArray:
        a = np.maximum(at.dispersion, _AS_GOOD_AS_POISSON)
        odds = a * self.mean(at)
        below = special().betaincc(np.floor(np.maximum(y, 0)) + 1, 1 / a, odds / (1 + odds))
        return np.where(y < 0, 0.0, below)

    def log_kernel(self, eta: Array, total: Array, size: Any, dispersion: Any) -> Array:
        mu = self.link.inverse(eta)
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
