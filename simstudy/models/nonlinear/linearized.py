"""The random coefficient model Z_i = X_i A_i + E_i, held as each group's sums of products.

It is the model itself where the mean is linear in its parameters, and otherwise the expansion
(4.29) of Emdadi Fard (2018). Swamy's and Liski and Nummi's methods work on it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from simstudy.models.nonlinear.parts import Mean, Population, Series, linearize


class Linearized(NamedTuple):
    """X'X, X'r and r'r, for the Jacobian X and the residuals r at the parameters `at`."""

    at: Float[Array, "*groups q"]
    xx: Float[Array, "*groups q q"]
    xr: Float[Array, "*groups q"]
    rr: Float[Array, "*groups"]
    length: Float[Array, "*groups"]


class Conditioned(NamedTuple):
    """With Ψ = Σ / σ², H = I + X Ψ X' and e = Z - X alpha, for each group."""

    shrinkage: Float[Array, "*groups q q"]  # (I + X'X Ψ)⁻¹
    precision: Float[Array, "*groups q q"]  # X'H⁻¹X
    score: Float[Array, "*groups q"]  # X'H⁻¹e
    effects: Float[Array, "*groups q"]  # Ψ X'H⁻¹e, the best predictor of A - alpha
    quadratic: Float[Array, "*groups"]  # e'H⁻¹e
    loglik: Float[Array, "*groups"]


def linearized(mean: Mean, series: Series, at: Float[Array, "*groups q"]) -> Linearized:
    value, jacobian = linearize(mean, jnp.moveaxis(at, -1, 0)[..., None], series.x)
    columns = jnp.stack(
        [jnp.where(series.observed, c, 0) for c in (*jacobian, series.y - value)], -2
    )
    gram = columns @ columns.mT
    count = series.observed.sum(-1, dtype=float)
    return Linearized(at, gram[..., :-1, :-1], gram[..., :-1, -1], gram[..., -1, -1], count)


def conditioned(model: Linearized, population: Population) -> Conditioned:
    variance = population.residual_variance
    psi = population.cov / variance
    offset = model.at - population.coef
    xe = model.xr + jnp.matvec(model.xx, offset)
    ee = model.rr + jnp.vecdot(offset, model.xr + xe)

    inflation = jnp.eye(len(psi)) + model.xx @ psi
    # Not `linalg.inverse`: this is not symmetric, and Swamy's Ψ may be indefinite.
    shrinkage = jnp.linalg.inv(inflation)
    score = jnp.matvec(shrinkage, xe)
    effects = score @ psi
    quadratic = ee - jnp.vecdot(xe, effects)
    deviance = model.length * jnp.log(2 * jnp.pi * variance) + quadratic / variance
    deviance += jnp.linalg.slogdet(inflation)[1]
    return Conditioned(shrinkage, shrinkage @ model.xx, score, effects, quadratic, -deviance / 2)
