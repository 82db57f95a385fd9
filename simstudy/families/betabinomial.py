"""A binomial whose probability is beta distributed. Its `dispersion` is 1 / precision."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from simstudy.families.binomial import log_choose
from simstudy.families.family import Dispersion, Family, Predictors, Support, reciprocal
from simstudy.families.links import PROBABILITY_LINKS, ProbabilityLink
from simstudy.numerics import samplers
from simstudy.numerics.bulk_random import Keys
from simstudy.numerics.log_gamma import log_rising

_LOWEST_LOG = -60.0  # of a probability: below it, powers of dispersion / probability overflow


@dataclass(frozen=True)
class BetaBinomial(Family):
    link: ProbabilityLink

    name = "betabinomial"
    title = "beta-binomial"
    links = PROBABILITY_LINKS
    support = Support.SUCCESSES
    dispersion = Dispersion(
        "precision",
        "two trials of a row have correlation 1 / (1 + precision)",
        reciprocal,
        reciprocal,
        may_vanish=True,
    )
    names_elsewhere = ("beta_binomial", "beta-binomial", "beta.binomial")

    def variance(self, at: Predictors, trials: Any = 1.0) -> Any:
        mu = self.mean(at)
        return trials * mu * (1 - mu) * (1 + trials * at.dispersion) / (1 + at.dispersion)

    def log_likelihood(self, y: Array, at: Predictors, trials: Array) -> Array:
        success, failure = self.link.log_probabilities(at.eta)
        # Stacked, so that `log_rising` is compiled once.
        stacked = jnp.broadcast_arrays(y, trials - y, success, failure)
        counts, log_p = jnp.stack(stacked[:2]), jnp.stack(stacked[2:])
        both = log_rising(counts, at.dispersion * jnp.exp(-jnp.maximum(log_p, _LOWEST_LOG)))
        return (
            y * success
            + (trials - y) * failure
            + both[0]
            + both[1]
            - log_rising(trials, at.dispersion)
        )

    def log_constant(self, y: Any, trials: Any) -> Any:
        return log_choose(trials, y)

    def sample(self, keys: Keys, at: Predictors, trials: Array, most_trials: float) -> Array:
        probability = samplers.beta(keys, self.mean(at), at.dispersion)
        return samplers.binomial(keys, trials, probability, most_trials)

    def distribution(self, y: NDArray, at: Predictors, trials: Any) -> NDArray:
        """The sum of the probabilities, each from the one before."""
        y, mu, n, a = np.broadcast_arrays(y, self.mean(at), trials, at.dispersion)
        mu = np.clip(mu, 1e-300, 1 - 2.0**-53)
        log_mass, total = np.zeros(y.shape), np.zeros(y.shape)
        for k in range(int(n.max(initial=0))):
            log_mass += (k < n) * np.log((1 - mu + k * a) / (1 + k * a))
        for k in range(int(np.minimum(y, n - 1).max(initial=-1)) + 1):
            total += (k <= y) * np.exp(np.minimum(log_mass, 0))
            left = np.maximum(n - k, 1)
            log_mass += np.log(left * (mu + k * a) / ((k + 1) * (1 - mu + (left - 1) * a)))
        return np.where(y >= n, 1.0, np.minimum(total, 1))
