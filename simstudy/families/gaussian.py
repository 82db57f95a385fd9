"""The normal distribution. Its `dispersion` is the variance."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from simstudy.families.family import Dispersion, Family, Support
from simstudy.families.links import Identity
from simstudy.numerics.arrays import special
from simstudy.numerics.bulk_random import Keys, normal64


@dataclass(frozen=True)
class Gaussian(Family):
    name = "gaussian"
    title = "normal"
    links = (Identity(),)
    support = Support.REAL
    dispersion = Dispersion(
        "residual_sd",
        "the standard deviation of the errors",
        lambda variance: variance**0.5,
        lambda sd: sd**2,
        may_vanish=False,
    )
    names_elsewhere = ("normal",)

    @property
    def linear(self) -> bool:
        return True

    def variance(self, mu: Any, dispersion: Any, trials: Any = 1.0) -> Any:
        return dispersion + 0 * mu

    def log_likelihood(self, y: Array, eta: Array, trials: Array, dispersion: Array) -> Array:
        return -((y - eta) ** 2 / dispersion + jnp.log(2 * jnp.pi * dispersion)) / 2

    def sample(
        self, keys: Keys, eta: Array, trials: Array, dispersion: Array, most_trials: float
    ) -> Array:
        return eta + jnp.sqrt(dispersion) * normal64(keys, eta.shape[keys.ndim :])

    def distribution(self, y: NDArray, eta: NDArray, trials: Any, dispersion: Any) -> NDArray:
        return special().ndtr((y - eta) / np.sqrt(dispersion))
