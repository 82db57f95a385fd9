"""New data from inside a kernel, for the expectations that Algorithm 2 takes by simulation."""

import jax.numpy as jnp
from jax import Array

from simstudy.families.family import Predictors
from simstudy.models.generalized.random_intercept.arrays import Arrays, Counts, Theta
from simstudy.numerics.bulk_random import Keys, Places, normal64, split


def draw_counts(keys: Array, model: Arrays, theta: Theta) -> Counts:
    """The sufficient statistics of a data set for each key, with new effects."""
    for_effects, for_counts = split(keys, 2)
    effects = jnp.sqrt(theta.variance)[:, None] * normal64(for_effects, (model.m,))
    eta = model.fixed_part(theta.beta) + model.to_rows(effects.T).T
    family, at = model.family, Predictors(eta, theta.dispersion[:, None])
    if family.dispersed:
        singly = at.with_eta(eta[:, model.row])
        return model.pool(family.sample(for_counts, singly, jnp.ones(()), model.largest_size))
    source: Keys = for_counts
    if model.place is not None:
        place = jnp.broadcast_to(model.place.astype(jnp.uint32), eta.shape)
        source = Places(jnp.broadcast_to(for_counts[:, None], eta.shape), place)
    return Counts(family.sample(source, at, model.size, model.largest_size))
