"""The beta distribution, whose shapes sum to its precision. `dispersion` is 1 / precision."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from simstudy.families.family import Dispersion, Family, Predictors, Support, reciprocal
from simstudy.families.links import PROBABILITY_LINKS, ProbabilityLink
from simstudy.numerics import samplers
from simstudy.numerics.arrays import special
from simstudy.numerics.bulk_random import Keys
from simstudy.numerics.log_gamma import log_gamma
from simstudy.numerics.special import log, log1p


@dataclass(frozen=True)
class Beta(Family):
    link: ProbabilityLink

    name = "beta"
    title = "beta"
    links = PROBABILITY_LINKS
    support = Support.PROPORTION
    dispersion = Dispersion(
        "precision",
        "the variance is mu (1 - mu) / (1 + precision)",
        reciprocal,
        reciprocal,
        may_vanish=False,
    )
    names_elsewhere = ("beta_family", "betar")

    def variance(self, at: Predictors, trials: Any = 1.0) -> Any:
        mu = self.mean(at)
        return mu * (1 - mu) * at.dispersion / (1 + at.dispersion)

    def link_noise(self, dispersion: Any) -> Any:
        return 4 * dispersion

    def log_likelihood(self, y: Array, at: Predictors, trials: Array) -> Array:
        a, b = (jnp.exp(each) / at.dispersion for each in self.link.log_probabilities(at.eta))
        log_beta = log_gamma(a) + log_gamma(b) - log_gamma(1 / at.dispersion)
        return (a - 1) * log(y) + (b - 1) * log1p(-y) - log_beta

    def sample(self, keys: Keys, at: Predictors, trials: Array, most_trials: float) -> Array:
        return samplers.beta(keys, self.mean(at), at.dispersion)

    def distribution(self, y: NDArray, at: Predictors, trials: Any) -> NDArray:
        mu = self.mean(at)
        return special().betainc(mu / at.dispersion, (1 - mu) / at.dispersion, np.clip(y, 0, 1))
