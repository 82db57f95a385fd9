"""The weak prior of `recommended`.

    sigma² / (sigma² + π²/3)  is uniform: the intraclass correlation on the logistic scale.
    1 / (1 + kappa)           is uniform.
    beta ~ N(centre, 2.5² (X' H X)⁻¹), where H holds the rows' leverages, scaled to sum to one.

Near zero the first is flat in sigma², not in sigma. That is what keeps the coverage up where the
data can hardly tell sigma from zero. The last does not depend on how covariates are scaled or
coded. Its centre gives every row the pooled rate, with one event added so that all-zero data
have one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from simstudy.models.generalized.random_intercept.arrays import Arrays, Counts

_LOGISTIC_VARIANCE = 3.289868133696453
_COEFFICIENT_SD = 2.5


class Coefficients(NamedTuple):
    """beta = centre + root b, where b is standard normal a priori."""

    centre: Float[Array, " p"]
    root: Float[Array, "p p"]


def coefficient_prior(model: Arrays, counts: Counts) -> Coefficients:
    x, share = model.x, model.size / model.size.sum()
    leverage = share * jnp.sum((x @ _inverse_root(x, share)) ** 2, 1) / model.p
    root = _inverse_root(x, leverage)
    events = counts.total.sum() + 1
    if model.family.bounded:
        level = jnp.log(events / (model.size.sum() + 2 - events)) - share @ model.offset
    else:
        level = jnp.log(events / (model.size @ jnp.exp(model.offset)))
    return Coefficients(level * root @ (leverage @ x @ root), _COEFFICIENT_SD * root)


def log_sigma_prior(log_sigma: Array) -> Array:
    return _log_logistic_density(2 * log_sigma - jnp.log(_LOGISTIC_VARIANCE))


def log_dispersion_prior(log_dispersion: Array) -> Array:
    return _log_logistic_density(log_dispersion)


def _log_logistic_density(x: Array) -> Array:
    return x - 2 * jax.nn.softplus(x)


def _inverse_root(x: Array, weights: Array) -> Array:
    """R with R R' = (X' W X)⁻¹. By QR, since raw covariates such as years are nearly collinear."""
    if x.shape[1] == 1:
        return (weights @ x**2)[None] ** -0.5
    triangle = jnp.linalg.qr(jnp.sqrt(weights)[:, None] * x, mode="r")
    return solve_triangular(triangle, jnp.eye(x.shape[1]))
