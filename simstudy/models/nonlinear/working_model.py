"""The linear mixed model that stands in for the nonlinear one around φ_i = β + u*_i.

    w_i = y_i - f(φ_i) + Z_i u*_i  ≈  X_i δ + Z_i u_i + e_i,    V_i = I + Z_i Ψ Z_i',    Ψ = D / σ²

This is (3.17) of Emdadi Fard (2018), and [12] and [23] of Huang, Meng and Yang (2013), with δ the
change in β. With σ² profiled out, its deviance (3.18) is Σ log|V_i| + N log Σ w_i' V_i⁻¹ w_i.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from simstudy.models.nonlinear.panel import Panel, lower_triangle, symmetric, totals
from simstudy.numerics import linalg


class WorkingModel(NamedTuple):
    """[X_i w_i] rotated so that only q `rows` involve u_i; `rest` is the others' Gram matrix."""

    rows: Float[Array, "q p+1 groups"]
    rest: Float[Array, "p+1 p+1"]


class Marginal(NamedTuple):
    """The working model at one Ψ: [X w]'V⁻¹[X w] in all, and Z'V⁻¹[X w] by group."""

    logdet: Float[Array, ""]
    gram: Float[Array, "p+1 p+1"]
    cross: Float[Array, "q p+1 groups"]

    @property
    def rss(self) -> Float[Array, ""]:
        return self.gram[-1, -1]

    def deviance(self, count: Array) -> Float[Array, ""]:
        """-2 log-likelihood, with all constants."""
        return self.logdet + count * (jnp.log(2 * jnp.pi * self.rss / count) + 1)


def expand(
    panel: Panel, coef: Float[Array, " p"], effects: Float[Array, "q groups"]
) -> WorkingModel:
    """Linearise at u* = `effects`."""
    p, q = len(coef), len(panel.random)
    phi = panel.at(coef, effects)
    order = [*panel.random, *(k for k in range(p) if k not in panel.random)]
    columns = [*(panel.derivative(phi, k) for k in order), panel.residual(phi)]
    gram = symmetric(totals([columns[i] * columns[j] for i, j in lower_triangle(p + 1)]), p + 1)
    rows = linalg.transpose(linalg.semidefinite_cholesky(gram[:, :q]))
    rest = jnp.zeros((p + 1, p + 1))
    rest = rest.at[q:, q:].set((gram[q:, q:] - _gram(rows[:, q:])).sum(-1))
    working = rows[:, p] + linalg.matvec(rows[:, :q], effects)
    back = np.append(np.argsort(order), p)
    rows = jnp.stack([*(rows[:, k] for k in back[:p]), working], 1)
    return WorkingModel(rows, rest[np.ix_(back, back)])


def random_columns(matrix: Array, random: Sequence[int]) -> Array:
    return jnp.stack([matrix[:, k] for k in random], 1)


def marginalize(
    model: WorkingModel, factor: Float[Array, "q q"], random: Sequence[int]
) -> Marginal:
    """Integrate out the random effects, at Ψ = L L'."""
    zl = linalg.matmul(random_columns(model.rows, random), factor[..., None])
    root = linalg.cholesky(linalg.identity_like(zl) + linalg.matmul(zl, linalg.transpose(zl)))
    white = linalg.solve_lower(root, model.rows)
    cross = linalg.matmul(linalg.transpose(random_columns(white, random)), white)
    logdet = 2 * jnp.log(linalg.diagonal(root).prod(0)).sum()
    return Marginal(logdet, model.rest + _gram(white).sum(-1), cross)


class Derivatives(NamedTuple):
    """Of the deviance by δ and by Ψ, whose entries are taken row by row as if unrelated."""

    by_coef: Float[Array, " p"]
    by_psi: Float[Array, "q q"]
    coef_coef: Float[Array, "p p"]
    coef_psi: Float[Array, "p q*q"]
    psi_psi: Float[Array, "q*q q*q"]


def differentiate(marginal: Marginal, count: Array, random: Sequence[int]) -> Derivatives:
    """With K = Z'V⁻¹Z, B = Z'V⁻¹X, g = Z'V⁻¹w and c = N / RSS, along symmetric E and F:

    d/dΨ = Σ K - c g g',   d²/dδ dE = 2c Σ B'E g,   d²/dE dF = Σ tr(E K F (2c g g' - K)),

    less the outer product that profiling σ² takes from the Hessian.
    """
    q, p = marginal.cross.shape[0], marginal.cross.shape[1] - 1
    c = count / marginal.rss
    k = random_columns(marginal.cross, random)
    g, b = marginal.cross[:, p], marginal.cross[:, :p]
    gg = c * linalg.outer(g, g)
    by_coef, explained = -2 * c * marginal.gram[:p, p], gg.sum(-1)
    fall = -explained.ravel()
    return Derivatives(
        by_coef,
        k.sum(-1) - explained,
        2 * c * marginal.gram[:p, :p] - jnp.outer(by_coef, by_coef) / count,
        2 * c * jnp.einsum("ipm,jm->pij", b, g).reshape(p, -1) - jnp.outer(by_coef, fall) / count,
        jnp.einsum("jkm,lim->ijkl", k, 2 * gg - k).reshape(q * q, -1)
        - jnp.outer(fall, fall) / count,
    )


def _gram(rows: Float[Array, "k columns groups"]) -> Float[Array, "columns columns groups"]:
    return linalg.matmul(linalg.transpose(rows), rows)
