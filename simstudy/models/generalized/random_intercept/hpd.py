"""`hpd`: the Bayes interval of Yang (2013), sections 4.2.3 and 4.3.3."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from simstudy.intervals.hpd import chen_shao, ordered
from simstudy.models.generalized.random_intercept.arrays import Arrays, Counts, Targets
from simstudy.models.generalized.random_intercept.metropolis import (
    CHAINS,
    Sample,
    one_sided,
    sample_posterior,
)
from simstudy.numerics.bulk_random import as_keys, split
from simstudy.numerics.lanes import from_lanes, to_lanes, width_for
from simstudy.numerics.mcmc import effective_sample_size, split_rhat
from simstudy.numerics.special import log1p
from simstudy.study import Status

DRAWS, SHAPE, SCALE = 4000, 0.01, 0.01
_LARGEST_RHAT = 1.05
_LEAST_EFFECTIVE_SIZE = 100
_MOST_SETS = 16
_DRAWS_FOR_A_CACHED_NUMBER = 2000  # bounds the memory of the kept draws

Limits = tuple[Float[Array, "*sets targets"], Float[Array, "*sets targets"]]


class Hpd(NamedTuple):
    """All on the link scale. `for_mean` is the interval that is shortest on the response scale."""

    estimate: Float[Array, "*sets targets"]
    se: Float[Array, "*sets targets"]
    for_link: Limits
    for_mean: Limits
    dispersion: Float[Array, "*sets"]
    acceptance: Float[Array, "*sets"]
    effective_size: Float[Array, "*sets"]
    rhat: Float[Array, "*sets"]
    improper: Bool[Array, "*sets"]

    @property
    def _unmixed(self) -> Array:
        return ~((self.rhat <= _LARGEST_RHAT) & (self.effective_size >= _LEAST_EFFECTIVE_SIZE))

    @property
    def status(self) -> np.ndarray:
        mixing = np.where(self._unmixed, Status.NOT_CONVERGED, Status.OK)
        return np.where(self.improper, Status.ERROR, mixing)

    @property
    def reasons(self) -> dict[str, Array]:
        return {
            "the posterior is improper: no cluster's own mean has a finite estimate": self.improper,
            f"the chains have not mixed: R-hat is over {_LARGEST_RHAT} or the effective sample "
            f"size under {_LEAST_EFFECTIVE_SIZE}": self._unmixed,
        }


def hpd(
    keys: Array,
    model: Arrays,
    counts: Counts,
    targets: Targets,
    level: ArrayLike,
    draws: int,
    shape: ArrayLike,
    scale: ArrayLike,
) -> Hpd:
    """For data sets on the first axis, each with a key."""

    def kernel(keys: Array, counts: Counts) -> Hpd:
        for_walk, for_fresh = split(keys, 2)
        sample = sample_posterior(for_walk, model, counts, draws=draws, shape=shape, scale=scale)
        each = from_lanes((for_fresh, counts.total, sample))
        return to_lanes(jax.lax.map(lambda one: _summary(model, targets, level, *one), each))

    return from_lanes(kernel(as_keys(keys), to_lanes(counts)))


def sets_a_call(model: Arrays, draws: int) -> int:
    numbers = max(CHAINS * len(model.size), draws * model.m // _DRAWS_FOR_A_CACHED_NUMBER)
    return width_for(_MOST_SETS, numbers)


def _summary(
    model: Arrays, targets: Targets, level: ArrayLike, key: Array, total: Array, sample: Sample
) -> Hpd:
    """Of one data set's draws. The diagnostics are the worst over beta, sigma and the effects."""
    watched = jnp.concatenate([sample.beta, sample.log_sigma[:, None], sample.effects], 1)
    variables = watched.swapaxes(0, 1).reshape(watched.shape[1], -1)
    beta, log_sigma, effects = variables[: model.p], variables[model.p], variables[model.p + 1 :]
    fresh = jnp.exp(log_sigma) * jax.random.normal(key, log_sigma.shape)

    def summarise(target: Targets) -> tuple[Array, Array, Limits, Limits]:
        values = target.lam @ beta + target.offset + target.fresh * fresh
        values += jnp.sum(target.weight[:, None] * effects[target.cluster], 0)
        ranked = ordered(values)
        limits = chen_shao(ranked, level), chen_shao(ranked, level, model.family.link.inverse)
        return values.mean(), values.std(), *limits

    # Where sigma's tail is long a variance need not exist, and both diagnostics rest on variances.
    tamed = (jnp.sign(watched) * log1p(jnp.abs(watched))).swapaxes(1, 2)
    estimate, se, for_link, for_mean = jax.lax.map(summarise, targets)
    return Hpd(
        estimate,
        se,
        for_link,
        for_mean,
        dispersion=jnp.exp(sample.log_dispersion).mean() * model.family.dispersed,
        acceptance=sample.acceptance.mean(),
        effective_size=effective_sample_size(tamed).min(),
        rhat=split_rhat(tamed).max(),
        improper=one_sided(model, total).all(),
    )
