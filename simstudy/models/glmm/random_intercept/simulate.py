"""New data from inside a kernel, for the expectations that Algorithm 2 takes by simulation."""

import jax.numpy as jnp
from jax import Array

from simstudy.models.glmm.random_intercept.model import Counts, Model, Theta
from simstudy.numerics.bulk_random import Keys, Places, normal64, split


def draw_counts(keys: Array, model: Model, theta: Theta) -> Counts:
    """The sufficient statistics of a data set for each key, with new effects."""
    for_effects, for_counts = split(keys, 2)
    effects = jnp.sqrt(theta.variance)[:, None] * normal64(for_effects, (model.m,))
    eta = model.fixed_part(theta.beta) + model.to_rows(effects.T).T
    family, given = model.family, (theta.dispersion[:, None], model.largest_size)
    if family.dispersed:
        return model.pool(family.sample(for_counts, eta[:, model.row], jnp.ones(()), *given))
    source: Keys = for_counts
    if model.place is not None:
        place = jnp.broadcast_to(model.place.astype(jnp.uint32), eta.shape)
        source = Places(jnp.broadcast_to(for_counts[:, None], eta.shape), place)
    return Counts(family.sample(source, eta, model.size, *given))
