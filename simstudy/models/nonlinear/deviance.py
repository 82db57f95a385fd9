"""The approximate deviance that FO, FOCE and Lindstrom-Bates share, with its derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from simstudy.models.nonlinear import modes
from simstudy.models.nonlinear import working_model as working
from simstudy.models.nonlinear.panel import Panel, symmetric, totals
from simstudy.numerics import linalg


class Approximation(NamedTuple):
    """The two choices that tell the first-order methods apart.

    conditional: expand around the modes, rather than around u = 0.
    minimum: let the gradient follow the design matrices as the parameters move.
    """

    conditional: bool
    minimum: bool


class Effort(NamedTuple):
    """How hard to look for the modes, and whether the gradient follows the design matrices yet."""

    tolerance: Float[Array, ""]
    evaluations: Int[Array, ""]
    restarts: Int[Array, ""]
    follows: Bool[Array, ""]


class Point(NamedTuple):
    """What is known at θ = (β, the lower triangle of L), where D = σ² L L'.

    `hessian` is that of the working model. `misfit` says how badly the worst group's mode fits.
    """

    theta: Float[Array, " k"]
    model: working.WorkingModel
    marginal: working.Marginal
    deviance: Float[Array, ""]
    gradient: Float[Array, " k"]
    hessian: Float[Array, "k k"]
    at_modes: Bool[Array, ""]
    misfit: Float[Array, ""]


def pack(coef: Float[Array, " p"], factor: Float[Array, "q q"]) -> Float[Array, " k"]:
    return jnp.concatenate([coef, factor[np.tril_indices(len(factor))]])


def unpack(theta: Float[Array, " k"], q: int) -> tuple[Float[Array, " p"], Float[Array, "q q"]]:
    p = len(theta) - q * (q + 1) // 2
    return theta[:p], jnp.tril(symmetric(list(theta[p:]), q))


def evaluate(
    panel: Panel,
    approximation: Approximation,
    theta: Float[Array, " k"],
    old: Point,
    effort: Effort,
) -> tuple[Point, Bool[Array, ""]]:
    """The point at θ, and whether a group moved to another mode than it had at `old`."""
    q, counts = len(panel.random), panel.observed.sum(0)
    count = counts.sum()
    coef, factor = unpack(theta, q)
    p = len(coef)

    effects, moved = jnp.zeros((q, len(counts))), jnp.array(False)
    at_modes, objective = jnp.array(True), effects[0]
    if approximation.conditional:
        # Start where the last working model expects the modes.
        cross = working.marginalize(old.model, factor, panel.random).cross
        score = linalg.matvec(cross, jnp.append(old.theta[:p] - coef, 1.0)[:, None])
        start = linalg.matvec(factor.T[..., None], score)
        known = coef, factor, old.marginal.rss / count
        found, moves = modes.explore(
            panel, known, start, effort.restarts, effort.tolerance, effort.evaluations
        )
        effects, moved = linalg.matvec(factor[..., None], found.spherical), moves.any()
        at_modes, objective = found.converged.all(), jnp.where(found.converged, found.objective, 0)
    model = working.expand(panel, coef, effects)
    marginal = working.marginalize(model, factor, panel.random)
    held = working.differentiate(marginal, count, panel.random)
    by_coef, by_psi = held.by_coef, held.by_psi
    if approximation.minimum:
        more = jax.lax.cond(
            effort.follows,
            lambda: _through_design(panel, approximation, coef, factor, effects, model, marginal),
            lambda: (jnp.zeros(p), jnp.zeros((q, q))),
        )
        by_coef, by_psi = by_coef + more[0], by_psi + more[1]

    rows, columns = np.tril_indices(q)
    psi_by_factor = np.eye(q)[rows][:, :, None] * factor.T[columns][:, None, :]
    psi_by_factor = (psi_by_factor + psi_by_factor.mT).reshape(len(rows), -1)
    mixed = held.coef_psi @ psi_by_factor.T
    factor_factor = psi_by_factor @ held.psi_psi @ psi_by_factor.T
    factor_factor += 2 * by_psi[np.ix_(rows, rows)] * (columns[:, None] == columns)
    return Point(
        theta,
        model,
        marginal,
        marginal.deviance(count),
        pack(by_coef, 2 * by_psi @ factor),
        jnp.vstack([jnp.hstack([held.coef_coef, mixed]), jnp.hstack([mixed.T, factor_factor])]),
        at_modes,
        modes.misfit(objective, counts, marginal.rss / count).max(),
    ), moved


def _through_design(
    panel: Panel,
    approximation: Approximation,
    coef: Array,
    factor: Array,
    effects: Array,
    model: working.WorkingModel,
    marginal: working.Marginal,
) -> tuple[Float[Array, " p"], Float[Array, "q q"]]:
    """The part of the deviance's gradient, by β and by Ψ, that comes from Z moving with them.

    With P = L (I + L'Z'Z L)⁻¹ L', d log|V| / dZ = 2 Z P. Under FO the quadratic form adds
    -2 (N / RSS) (w - Z û) û'. Under FOCE, Z also follows the mode, which solves u = Ψ Z'r and so
    moves by du = (I + Ψ H_zz)⁻¹ (dΨ Z'r - Ψ H_zx dβ), where H = Z'X - Σ r ∂²f/∂u∂φ.
    """
    p, q, random = len(coef), len(factor), panel.random
    phi = panel.at(coef, effects)
    r = panel.residual(phi)
    z = jnp.stack([panel.derivative(phi, k) for k in random])
    bend: list = [[panel.derivative(phi, k, j) for k in random] for j in range(p)]
    score = marginal.cross[:, p]
    zx = linalg.matmul(
        linalg.transpose(working.random_columns(model.rows, random)), model.rows[:, :p]
    )
    posterior = modes.posterior_covariance(factor, working.random_columns(zx, random))
    by_z = 2 * linalg.matvec(posterior[:, :, None], z)
    if not approximation.conditional:
        predicted = linalg.matvec((factor @ factor.T)[..., None], score)
        error = (r - linalg.dot(z, predicted)) * panel.observed.sum() / marginal.rss
        by_z -= 2 * error * predicted[:, None]
        return jnp.stack([linalg.dot(by_z, b).sum() for b in bend]), jnp.zeros((q, q))

    sums = totals([linalg.dot(by_z, b) for b in bend] + [r * c for b in bend for c in b])
    by_phi = jnp.stack(sums[:p])
    h = zx - linalg.transpose(jnp.stack(sums[p:]).reshape(p, q, -1))
    by_effects, h_zz = jnp.stack([by_phi[k] for k in random]), working.random_columns(h, random)
    pulled = linalg.matvec(modes.posterior_covariance(factor, h_zz), by_effects)
    follows = jnp.isfinite(pulled).all(0)
    pulled = jnp.where(follows, pulled, 0)
    adjoint = jnp.where(follows, by_effects - linalg.matvec(h_zz, pulled), 0)
    by_psi = linalg.outer(adjoint, score).sum(-1)
    return (by_phi - linalg.matvec(linalg.transpose(h), pulled)).sum(-1), (by_psi + by_psi.T) / 2
