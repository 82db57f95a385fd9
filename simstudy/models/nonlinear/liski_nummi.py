"""Liski and Nummi's (1996) EM algorithm, as in section 4.1.3 of Emdadi Fard (2018).

The missing datum is a future observation of the last series. It is missing by design, so the
iteration ends at the maximum likelihood fit to the observed data, wherever that observation lies.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from simstudy.models.nonlinear.information import FullFit, inverse_information
from simstudy.models.nonlinear.linearized import Linearized, conditioned, linearized
from simstudy.models.nonlinear.parts import Mean, MixedFit, Population, Series
from simstudy.models.nonlinear.swamy import semidefinite
from simstudy.numerics import linalg
from simstudy.study import Status

_MAX_ITERATIONS = 500
_TOLERANCE = 1e-9  # of the gain in log-likelihood
_STEP_LENGTHS = (1.0, 0.5, 0.2, 0.02)
_UNRESOLVED = 1e-6


class _State(NamedTuple):
    population: Population
    loglik: Float[Array, ""]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]


def em(mean: Mean, series: Series, start: MixedFit) -> FullFit:
    """The EM fit of the model linearised at the groups' parameters in `start`."""
    return liski_nummi(linearized(mean, series, start.coef + start.effects), start.population)


def liski_nummi(
    model: Linearized, start: Population, missing: Float[Array, " q"] | None = None
) -> FullFit:
    """Maximum likelihood. `missing` is the design row of the last series' future observation."""

    def iterate(state: _State) -> _State:
        trials = _updates(model, state.population, missing)
        logliks = jax.vmap(lambda trial: conditioned(model, trial).loglik.sum())(trials)
        best = jnp.argmax(logliks)
        converged = logliks[best] - state.loglik < _TOLERANCE
        chosen = jax.tree.map(lambda values: values[best], trials)
        return _State(chosen, logliks[best], state.iterations + 1, converged)

    def unfinished(state: _State) -> Array:
        return ~state.converged & ~jnp.isnan(state.loglik) & (state.iterations < _MAX_ITERATIONS)

    first = _State(start, -jnp.asarray(jnp.inf, float), jnp.array(0), jnp.array(False))
    population, loglik, iterations, converged = jax.lax.while_loop(unfinished, iterate, first)

    q = len(population.coef)
    given = conditioned(model, population)
    root = jnp.linalg.cholesky(given.precision.mean(0))
    resolved = jnp.linalg.eigvalsh(root.T @ population.cov @ root) / population.residual_variance
    status = jnp.select(
        [~jnp.isfinite(loglik), ~converged, resolved[0] < _UNRESOLVED],
        [Status.ERROR, Status.NOT_CONVERGED, Status.BOUNDARY],
        Status.OK,
    )
    cov = inverse_information(model, population)
    return FullFit(
        MixedFit(*population, cov[:q, :q], given.effects, loglik, iterations, status), cov
    )


def reasons(fit: MixedFit) -> dict[str, Array]:
    return {
        "singular design: the data do not determine every parameter": fit.status == Status.ERROR,
        "EM did not converge": fit.status == Status.NOT_CONVERGED,
        "the covariance of the random effects is singular": fit.status == Status.BOUNDARY,
    }


def _updates(model: Linearized, old: Population, missing: Array | None) -> Population:
    """One E step and M step, for each of the step lengths.

    alpha and σ² follow (4.15) and (4.16). Ψ = Σ / σ² takes a scoring step towards the root of
    (4.17), with every series' information replaced by their mean, and is kept semidefinite.
    """
    psi = old.cov / old.residual_variance
    row, unknown = jnp.zeros_like(old.coef), jnp.zeros(())
    if missing is not None:
        row = missing
        model, unknown = _complete(model, old, row)
    given = conditioned(model, old)
    precision = given.precision.sum(0)
    shrunk = given.shrinkage[-1] @ row

    spread = linalg.inverse(precision)
    change = spread @ given.score.sum(0)
    quadratic = given.quadratic.sum() - change @ given.score.sum(0)
    variance = (quadratic + unknown * (1 - row @ psi @ shrunk)) / model.length.sum()

    score = given.score - given.precision @ change
    slope = (score.T @ score + unknown * jnp.outer(shrunk, shrunk)) / variance - precision
    step = (model.length > 0).sum() * spread @ slope @ spread
    root = jnp.linalg.cholesky(spread)

    def stepped(length: Array) -> Population:
        cov = variance * semidefinite(psi + length * step, root)
        return Population(old.coef + change, cov, variance)

    return jax.vmap(stepped)(jnp.array(_STEP_LENGTHS))


def _complete(model: Linearized, population: Population, row: Array) -> tuple[Linearized, Array]:
    """The E step: the data with the missing value's conditional mean, and its variance."""
    last = jax.tree.map(lambda values: values[-1], model)
    given = conditioned(last, population)
    residual = row @ (population.coef + given.effects - last.at)
    variance = population.residual_variance + row @ population.cov @ given.shrinkage @ row
    added = Linearized(0 * row, jnp.outer(row, row), row * residual, residual**2, jnp.ones(()))
    return jax.tree.map(lambda values, more: values.at[-1].add(more), model, added), variance
