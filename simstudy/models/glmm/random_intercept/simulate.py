"""Draw cluster effects and responses. Each data set has its own key."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from simstudy.models.glmm.random_intercept.model import Counts, Model, Theta
from simstudy.numerics.bulk_random import normal64, uniform64
from simstudy.numerics.bulk_random import split as split


def _student(keys: Array, n: int) -> Array:
    z = normal64(keys, (6, n))
    return z[:, 0] * jnp.sqrt(3 / (z[:, 1:] ** 2).sum(1))


def _bimodal(keys: Array, n: int) -> Array:
    z = normal64(keys, (2, n))
    return (3 * jnp.sign(z[:, 0]) + z[:, 1]) / 10**0.5


EFFECTS: dict[str, Callable[[Array, int], Array]] = {
    "normal": lambda keys, n: normal64(keys, (n,)),
    "t": _student,  # 5 degrees of freedom
    "skewed": lambda keys, n: -jnp.log(uniform64(keys, (n,))) - 1,
    "bimodal": _bimodal,
    "uniform": lambda keys, n: 12**0.5 * (uniform64(keys, (n,)) - 0.5),
}
"""Distributions of the cluster effects, with mean 0 and variance 1."""


def draw_effects(
    keys: Array, variance: Float[Array, " sets"], n: int, shape: str = "normal"
) -> Float[Array, "sets n"]:
    return jnp.sqrt(variance)[:, None] * EFFECTS[shape](keys, n)


def draw_responses(
    keys: Array,
    model: Model,
    eta: Float[Array, "sets n"],
    size: Array,
    dispersion: Float[Array, " sets"],
) -> Float[Array, "sets n"]:
    """Each is the total of `size` observations or trials; for the negative binomial, of one."""
    return model.family.sample(keys, eta, size, dispersion[:, None], model.largest_size)


def draw_counts(keys: Array, model: Model, theta: Theta, effects: Float[Array, "sets m"]) -> Counts:
    """The sufficient statistics of new data, given the effects."""
    eta = model.fixed_part(theta.beta) + model.to_rows(effects.T).T
    if not model.family.dispersed:
        return Counts(draw_responses(keys, model, eta, model.size, theta.dispersion))
    return model.pool(
        draw_responses(keys, model, eta[:, model.row], jnp.ones(()), theta.dispersion)
    )
