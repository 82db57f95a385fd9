"""Monte Carlo EM for a nonlinear mixed model (Emdadi Fard 2018, section 4.2.6).

The random effects are the missing data, and the E step is an importance sample. This module holds
the steps, and the fit with an adaptive proposal. The thesis's own form is in `walker`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from scipy import stats

from simstudy.models.nonlinear import importance
from simstudy.models.nonlinear.importance import Sample
from simstudy.models.nonlinear.information import FullFit, inverse_information
from simstudy.models.nonlinear.linearized import linearized
from simstudy.models.nonlinear.panel import lower_triangle, symmetric
from simstudy.models.nonlinear.parts import Mean, MixedFit, Population, Series
from simstudy.numerics import linalg
from simstudy.study import Status

# Booth and Hobert's (1999) constants: a 75% region, and M + M / 3.
_REGION = 0.75
_GROWTH = 3
_MAX_ITERATIONS = 200
_TOLERANCE = 2e-3  # of the gain in log-likelihood


class Schedule(NamedTuple):
    """The sample grows by whole blocks of draws, so that no array changes its shape."""

    block: int
    first: int
    most: int

    @classmethod
    def of(cls, draws: int, max_draws: int) -> "Schedule":
        block = -(-draws // _GROWTH)
        grows = max_draws // block > _GROWTH
        return cls(block, _GROWTH, max_draws // block) if grows else cls(draws, 1, 1)

    def grown(self, blocks: Array, wanted: Array) -> Array:
        return jnp.where(wanted, jnp.minimum(blocks + blocks // _GROWTH, self.most), blocks)

    def sample(self, key: PRNGKeyArray, draw: Callable[[Array], Sample], blocks: Array) -> Sample:
        """`blocks` blocks of draws, padded with draws of no weight."""
        if self.most == 1:
            return draw(key)

        def fill(index: Array, sample: Sample) -> Sample:
            put = partial(jax.lax.dynamic_update_slice_in_dim, start_index=index * self.block)
            return jax.tree.map(partial(put, axis=-1), sample, draw(jax.random.fold_in(key, index)))

        shapes = jax.eval_shape(draw, key)
        empty = jax.tree.map(lambda a: jnp.zeros((*a.shape[:-1], self.most * self.block)), shapes)
        return jax.lax.fori_loop(0, blocks, fill, empty._replace(log_weight=empty.rss - jnp.inf))


class Expectation(NamedTuple):
    """An E step. The statistics are v, the lower triangle of v v', and the sum of squares."""

    statistics: Float[Array, "groups k"]
    length: Float[Array, " groups"]
    loglik: Float[Array, " groups"]
    ess: Float[Array, " groups"]
    error_cov: Float[Array, "k k"]  # the Monte Carlo covariance of the statistics' totals


class _State(NamedTuple):
    population: Population
    expectation: Expectation
    blocks: Int[Array, ""]
    comparable: Bool[Array, ""]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]


def mcem(
    key: PRNGKeyArray,
    mean: Mean,
    series: Series,
    start: MixedFit,
    *,
    draws: int = 384,
    max_draws: int = 1280,
) -> FullFit:
    """Maximum likelihood, with draws around each group's mode.

    Every iteration uses the same random numbers, so the estimated likelihood is smooth. The sample
    grows from `draws` by Booth and Hobert's rule, and the fit ends when, at `max_draws`, the
    likelihood no longer rises. A missing future observation integrates out, and needs no draws.
    """
    schedule = Schedule.of(draws, max_draws)

    def expectation_at(population: Population, blocks: Array) -> Expectation:
        frame = importance.frame_at_modes(mean, series, population)

        def draw(key: PRNGKeyArray) -> Sample:
            return importance.around_modes(key, mean, series, population, frame, schedule.block)

        sample = schedule.sample(key, draw, blocks)
        return expect(sample, series.observed.sum(-1), blocks * schedule.block)

    def iterate(state: _State) -> _State:
        new = expectation_at(state.population, state.blocks)
        gain = new.loglik.sum() - state.expectation.loglik.sum()
        stalled = state.comparable & (gain < _TOLERANCE)
        converged = stalled & (state.blocks == schedule.most)
        blocks = schedule.grown(state.blocks, stalled | swamped(new, state.population))
        updated = maximize(new, state.population)
        population = jax.tree.map(partial(jnp.where, converged), state.population, updated)
        comparable = blocks == state.blocks
        return _State(population, new, blocks, comparable, state.iterations + 1, converged)

    def unfinished(state: _State) -> Array:
        finite = jnp.isfinite(state.expectation.loglik.sum())
        return finite & ~state.converged & (state.iterations < _MAX_ITERATIONS)

    no, blocks = jnp.array(False), jnp.array(schedule.first)
    nothing = no_expectation(len(series.y), len(start.coef))
    first = _State(start.population, nothing, blocks, no, jnp.array(0), no)
    end = jax.lax.while_loop(unfinished, iterate, first)
    progress = Progress(end.iterations, end.converged, end.blocks * schedule.block)
    return finish(mean, series, end.population, end.expectation, progress)


def reasons(fit: MixedFit) -> dict[str, Array]:
    return {
        "the likelihood is not finite at the starting fit": fit.status == Status.ERROR,
        "MCEM reached its limit of iterations": fit.status == Status.NOT_CONVERGED,
        "the covariance of the random effects is singular": fit.status == Status.BOUNDARY,
    }


def expect(sample: Sample, count: Array, draws: Array | int) -> Expectation:
    """Walker's ratio estimates, and their Monte Carlo error by the delta method."""
    weight, log_total = importance.normalized(sample.log_weight)
    loglik = jnp.where(count > 0, log_total - jnp.log(draws), 0)
    ess = importance.effective_size(weight)
    weight = jnp.where(count[:, None] > 0, weight, 0)
    v = sample.spherical
    moments = jnp.stack([*v, *(v[i] * v[j] for i, j in lower_triangle(len(v)))])
    if moments.shape[1] == 1:
        means, weighted = weight @ moments[:, 0].T, moments[:, 0] * weight.sum(0)
    else:
        means, weighted = jnp.einsum("gm,kgm->gk", weight, moments), (moments * weight).sum(1)
    statistics = jnp.column_stack([means, jnp.vecdot(weight, sample.rss)])
    influence = jnp.vstack([weighted, (weight * sample.rss).sum(0)]) - statistics.T @ weight
    return Expectation(statistics, count.astype(float), loglik, ess, influence @ influence.T)


def no_expectation(groups: int, q: int) -> Expectation:
    k, zeros = q + q * (q + 1) // 2 + 1, jnp.zeros(groups)
    return Expectation(jnp.zeros((groups, k)), zeros, zeros, zeros, jnp.zeros((k, k)))


def maximize(expectation: Expectation, old: Population) -> Population:
    """(4.60) to (4.62)."""
    q, root = len(old.coef), linalg.semidefinite_cholesky(old.cov)
    totals = expectation.statistics.sum(0)
    moments = totals[:-1] / (expectation.length > 0).sum()
    spread = symmetric(list(moments[q:]), q) - jnp.outer(moments[:q], moments[:q])
    variance = totals[-1] / expectation.length.sum()
    return Population(old.coef + root @ moments[:q], root @ spread @ root.T, variance)


def swamped(expectation: Expectation, old: Population) -> Bool[Array, ""]:
    """Booth and Hobert's test: whether the old value lies in the update's Monte Carlo region.

    The update is one-to-one with the statistics' totals, so the region is drawn around these.
    """
    q = len(old.coef)
    standard = np.append(np.zeros(q), np.eye(q)[np.tril_indices(q)])
    unmoved = jnp.append(
        (expectation.length > 0).sum() * standard, expectation.length.sum() * old.residual_variance
    )
    change = expectation.statistics.sum(0) - unmoved
    distance = change @ jnp.linalg.solve(expectation.error_cov, change)
    return distance < stats.chi2.ppf(_REGION, len(change))


class Progress(NamedTuple):
    iterations: Array
    converged: Array
    draws: Array


def finish(
    mean: Mean, series: Series, population: Population, last: Expectation, progress: Progress
) -> FullFit:
    """The fit, with posterior means as effects, and the linearised model's standard errors."""
    q, root = len(population.coef), linalg.semidefinite_cholesky(population.cov)
    effects, loglik = last.statistics[:, :q] @ root.T, last.loglik.sum()
    cov = inverse_information(linearized(mean, series, population.coef + effects), population)
    singular = jnp.any(jnp.diag(root) ** 2 <= 1e-8 * jnp.diag(population.cov))
    singular |= jnp.any(jnp.diag(population.cov) < 1e-6 * jnp.diag(cov)[:q])
    status = jnp.select(
        [~jnp.isfinite(loglik), ~progress.converged, singular],
        [Status.ERROR, Status.NOT_CONVERGED, Status.BOUNDARY],
        Status.OK,
    )
    fit = MixedFit(*population, cov[:q, :q], effects, loglik, progress.iterations, status)
    return FullFit(fit, cov, progress.draws, last.ess)
