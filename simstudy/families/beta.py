"""The beta distribution, whose shapes sum to its precision. `dispersion` is 1 / precision."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from simstudy.families.family import Dispersion, Family, Support, reciprocal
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

    def variance(self, mu: Any, dispersion: Any, trials: Any = 1.0) -> Any:
        return mu * (1 - mu) * dispersion / (1 + dispersion)

    def link_noise(self, dispersion: Any) -> Any:
        return 4 * dispersion

    def log_likelihood(self, y: Array, eta: Array, trials: Array, dispersion: Array) -> Array:
        a, b = (jnp.exp(each) / dispersion for each in self.link.log_probabilities(eta))
        log_beta = log_gamma(a) + log_gamma(b) - log_gamma(1 / dispersion)
        return (a - 1) * log(y) + (b - 1) * log1p(-y) - log_beta

    def sample(
        self, keys: Keys, eta: Array, trials: Array, dispersion: Array, most_trials: float
    ) -> Array:
        return samplers.beta(keys, self.mean(eta), dispersion)

    def distribution(self, y: NDArray, eta: NDArray, trials: Any, dispersion: Any) -> NDArray:
        mu = self.mean(eta)
        return special().betainc(mu / dispersion, (1 - mu) / dispersion, np.clip(y, 0, 1))
