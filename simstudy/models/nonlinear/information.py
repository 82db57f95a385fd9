"""Large-sample covariances of the estimates of (alpha, Σ, σ²).

The parameters are listed in that order, with the lower triangle of Σ row by row.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from simstudy.models.nonlinear.linearized import Linearized, conditioned
from simstudy.models.nonlinear.parts import MixedFit, Population
from simstudy.numerics import linalg


class FullFit(NamedTuple):
    """A fit, with the covariance of all its parameters.

    A Monte Carlo fit adds the last E step's draws a group, and each group's effective sample size.
    """

    fit: MixedFit
    parameter_cov: Float[Array, "k k"]
    draws: Array | None = None
    ess: Float[Array, " groups"] | None = None


def pack(population: Population) -> Float[Array, " k"]:
    lower = population.cov[np.tril_indices(len(population.cov))]
    return jnp.concatenate([population.coef, lower, population.residual_variance[None]])


def unpack(parameters: Float[Array, " k"], q: int) -> Population:
    return Population(parameters[:q], _duplication(q) @ parameters[q:-1], parameters[-1])


def inverse_information(model: Linearized, population: Population) -> Float[Array, "k k"]:
    """The inverse of the expected information, (4.18) to (4.22) of Emdadi Fard (2018).

    With R_i = X_i'(I + X_i Ψ X_i')⁻¹X_i and the duplication matrix G, twice the information of
    (vech Ψ, σ²) is [G'(Σ R⊗R)G, G'vec(Σ R)/σ²; ., N/σ⁴]. The thesis prints the pseudoinverse of G
    there, which would double the standard errors off the diagonal.
    """
    q, variance = len(population.coef), population.residual_variance
    r = conditioned(model, population).precision
    basis = _duplication(q)
    turned = jnp.einsum("gij,jka->gika", r, basis)
    by_psi = jnp.einsum("gika,gkib->ab", turned, turned)
    mixed = jnp.einsum("giia->a", turned)[:, None] / variance
    by_variance = jnp.full((1, 1), model.length.sum() / variance**2)
    relative = 2 * linalg.inverse(jnp.block([[by_psi, mixed], [mixed.T, by_variance]]))

    # The delta method, from Ψ to Σ = σ² Ψ.
    jacobian = (variance * jnp.eye(len(relative))).at[:, -1].set(pack(population)[q:] / variance)
    return block_diag(variance * linalg.inverse(r.sum(0)), jacobian @ relative @ jacobian.T)


def normal_sample_cov(
    population: Population, *, groups: Array | int, cov_df: Array | int, residual_df: Array
) -> Float[Array, "k k"]:
    """The covariance if the A_i and the errors were seen: Nie's (2007) limit for long series."""
    cov = population.cov
    i, j = np.tril_indices(len(cov))
    wishart = cov[np.ix_(i, i)] * cov[np.ix_(j, j)] + cov[np.ix_(i, j)] * cov[np.ix_(j, i)]
    return block_diag(
        cov / groups, wishart / cov_df, 2 * population.residual_variance**2 / residual_df
    )


def _duplication(q: int) -> np.ndarray:
    """The array that takes a lower triangle to its symmetric matrix."""
    rows, columns = np.tril_indices(q)
    basis = np.zeros((q, q, len(rows)))
    basis[rows, columns, range(len(rows))] = basis[columns, rows, range(len(rows))] = 1
    return basis
