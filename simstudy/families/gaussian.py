"""The normal distribution. Its `dispersion` is the variance."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from simstudy.errors import SimstudyError
from simstudy.families.family import Dispersion, Family, Predictors, Support
from simstudy.families.links import Identity
from simstudy.numerics.arrays import special
from simstudy.numerics.bulk_random import Keys, normal64


@dataclass(frozen=True)
class Gaussian(Family):
    name = "gaussian"
    title = "normal"
    links = (Identity(),)
    support = Support.REAL
    dispersion: ClassVar[Dispersion | None] = Dispersion(
        "residual_sd",
        "the variance is residual_sd^2",
        lambda variance: variance**0.5,
        lambda sd: sd**2,
        may_vanish=False,
    )
    names_elsewhere = ("normal",)

    @property
    def linear(self) -> bool:
        return True

    def variance(self, at: Predictors, trials: Any = 1.0) -> Any:
        return at.dispersion + 0 * self.mean(at)

    def log_likelihood(self, y: Array, at: Predictors, trials: Array) -> Array:
        return -((y - at.eta) ** 2 / at.dispersion + jnp.log(2 * jnp.pi * at.dispersion)) / 2

    def sample(self, keys: Keys, at: Predictors, trials: Array, most_trials: float) -> Array:
        return at.eta + jnp.sqrt(at.dispersion) * normal64(keys, at.eta.shape[keys.ndim :])

    def distribution(self, y: NDArray, at: Predictors, trials: Any) -> NDArray:
        return special().ndtr((y - at.eta) / np.sqrt(at.dispersion))


@dataclass(frozen=True)
class KnownVariance(Gaussian):
    """With a variance of 1, so that a row's weight is the reciprocal of its known variance."""

    dispersion = None

    def require_future_weights(self, column: str) -> None:
        raise SimstudyError(
            f"A future response's known variance goes in the new rows' column '{column}', so it "
            "takes no weights."
        )

    @property
    def weight_in_words(self) -> tuple[str, str]:
        return "variance", "or predict the true effect with target='mean' (--target mean)"

    def variance(self, at: Predictors, trials: Any = 1.0) -> Any:
        return 1 + 0 * self.mean(at)

    def link_noise(self, dispersion: Any) -> Any:
        return 1 + 0 * dispersion

    def log_likelihood(self, y: Array, at: Predictors, trials: Array) -> Array:
        return super().log_likelihood(y, at._replace(dispersion=1.0), trials)

    def sample(self, keys: Keys, at: Predictors, trials: Array, most_trials: float) -> Array:
        return super().sample(keys, at._replace(dispersion=1.0), trials, most_trials)

    def distribution(self, y: NDArray, at: Predictors, trials: Any) -> NDArray:
        return super().distribution(y, at._replace(dispersion=1.0), trials)
