"""The extended Walker (1996) MCEM as Emdadi Fard (2018) defines it: Algorithms 1 and 2.

All draws come from the current N(alpha, Σ). A long series pins its parameters far more tightly than
that, so one or two draws take nearly all its weight: watch the effective sample size.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from simstudy.models.nonlinear import importance, mcem
from simstudy.models.nonlinear.importance import Sample
from simstudy.models.nonlinear.information import FullFit
from simstudy.models.nonlinear.mcem import Expectation
from simstudy.models.nonlinear.parts import Covariates, Mean, MixedFit, Population, Series
from simstudy.numerics import bulk_random

_CANDIDATES_IN_CACHE = 5000


class PartlyObserved(NamedTuple):
    """The last series has only its first `observed` values, and a missing one at `future`."""

    observed: int
    future: Covariates
    candidates: int = 100  # L


class _State(NamedTuple):
    population: Population
    loglik: Float[Array, ""]
    expectation: Expectation
    blocks: Int[Array, ""]
    reductions: Int[Array, ""]
    iterations: Int[Array, ""]


def walker(
    key: PRNGKeyArray,
    mean: Mean,
    series: Series,
    start: MixedFit,
    partly: PartlyObserved | None = None,
    *,
    draws: int = 5000,
    max_draws: int = 0,
    patience: int = 200,
    max_iterations: int = 3000,
) -> FullFit:
    """Keep an update only if the estimated likelihood does not fall; end after `patience` falls.

    M grows by Booth and Hobert's rule up to `max_draws`. By default it stays at `draws`, as in the
    thesis's own runs.
    """
    schedule = mcem.Schedule.of(draws, max_draws)
    complete = series if partly is None else _rows(series, slice(-1), slice(None))

    def of_complete(key: PRNGKeyArray, population: Population, blocks: Array) -> Expectation:
        def draw(key: PRNGKeyArray) -> Sample:
            return importance.from_prior(key, mean, complete, population, schedule.block)

        sample = schedule.sample(key, draw, blocks)
        return mcem.expect(sample, complete.observed.sum(-1), blocks * schedule.block)

    def expectation_at(key: PRNGKeyArray, population: Population, blocks: Array) -> Expectation:
        first, second = jax.random.split(key)
        old = of_complete(first, population, blocks)
        if partly is None:
            return old
        chain = partial(
            gibbs_sir, mean=mean, series=series, partly=partly, population=population,
            draws=schedule.block,
        )  # fmt: skip
        count = jnp.array([partly.observed + 1])
        new = mcem.expect(schedule.sample(second, chain, blocks), count, blocks * schedule.block)
        by_group = (jnp.concatenate(pair) for pair in zip(old[:-1], new[:-1], strict=True))
        return Expectation._make([*by_group, old.error_cov + new.error_cov])

    def loglik_at(key: PRNGKeyArray, population: Population, blocks: Array) -> Array:
        first, second = jax.random.split(key)
        loglik = of_complete(first, population, blocks).loglik.sum()
        if partly is None:
            return loglik
        return loglik + _completed_loglik(second, mean, series, partly, population, draws)

    def iterate(state: _State) -> _State:
        first, second = jax.random.split(jax.random.fold_in(key, state.iterations))
        expectation = expectation_at(first, state.population, state.blocks)
        # The first pass only records the starting values' likelihood.
        trial = jax.tree.map(
            partial(jnp.where, state.iterations == 0),
            state.population,
            mcem.maximize(expectation, state.population),
        )
        loglik = loglik_at(second, trial, state.blocks)
        blocks = state.blocks
        if schedule.most > 1:
            blocks = schedule.grown(blocks, mcem.swamped(expectation, state.population))
        rises = loglik >= state.loglik
        return _State(
            jax.tree.map(partial(jnp.where, rises), trial, state.population),
            jnp.where(rises, loglik, state.loglik),
            expectation,
            blocks,
            jnp.where(rises, 0, state.reductions + 1),
            state.iterations + 1,
        )

    def unfinished(state: _State) -> Array:
        finite = jnp.isfinite(state.expectation.loglik.sum())
        return finite & (state.reductions < patience) & (state.iterations <= max_iterations)

    nothing, zero = mcem.no_expectation(len(series.y), len(start.coef)), jnp.array(0)
    lowest = -jnp.asarray(jnp.inf, float)
    first = _State(start.population, lowest, nothing, jnp.array(schedule.first), zero, zero)
    end = jax.lax.while_loop(unfinished, iterate, first)
    converged = end.reductions >= patience
    progress = mcem.Progress(end.iterations - 1, converged, end.blocks * schedule.block)
    refit = mcem.finish(mean, series, end.population, end.expectation, progress)
    return refit._replace(fit=refit.fit._replace(loglik=end.loglik))


def gibbs_sir(
    key: PRNGKeyArray,
    mean: Mean,
    series: Series,
    partly: PartlyObserved,
    population: Population,
    draws: int,
) -> Sample:
    """Algorithm 1: draw the missing value given A, then A by resampling L fresh prior draws.

    The sums of squares include the missing value. Only the choice among the candidates depends on
    the chain, so they are evaluated beforehand, for as many steps as fit in the cache.
    """
    q, size = len(population.coef), partly.candidates
    steps = max(min(_CANDIDATES_IN_CACHE // size, draws), 1)
    for_start, for_errors, for_stretches = jax.random.split(key, 3)
    sd = jnp.sqrt(population.residual_variance)
    past = _rows(series, slice(-1, None), slice(partly.observed))

    def step(
        expected: Array, inputs: tuple[Array, Array, Array]
    ) -> tuple[Array, tuple[Array, Array]]:
        error, handicaps, futures = inputs
        missing = expected + error
        chosen = jnp.argmin(handicaps + (missing - futures) ** 2)
        return futures[chosen], (chosen, missing - futures[chosen])

    def stretch(expected: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        (for_candidates, for_choice), errors = inputs
        spherical = bulk_random.normal(for_candidates, (q, 1, steps * size)).astype(float)
        phi = importance.parameters(population, spherical)
        rss = importance.sums_of_squares(mean, past, phi).reshape(steps, size)
        future = mean(phi, partly.future).reshape(steps, size)
        # The largest of log w + Gumbel noise is a draw with probabilities proportional to w.
        gumbel = -jnp.log(-jnp.log(bulk_random.uniform(for_choice, (steps, size))))
        handicap = rss - 2 * sd**2 * gumbel
        finite = jnp.isfinite(handicap + future)
        candidates = (errors, jnp.where(finite, handicap, jnp.inf), jnp.where(finite, future, 0))
        expected, drawn = jax.lax.scan(step, expected, candidates)
        chosen, residuals = drawn
        picks = jnp.arange(steps) * size + chosen
        return expected, (spherical[:, 0, picks].T, rss.ravel()[picks] + residuals**2)

    stretches = -(-draws // steps)
    first = importance.parameters(population, jax.random.normal(for_start, (q,)))
    errors = sd * bulk_random.normal(for_errors, (stretches, steps))
    inputs = (jax.random.split(for_stretches, (stretches, 2)), errors)
    spherical, squares = jax.lax.scan(stretch, mean(first, partly.future), inputs)[1]
    squares = squares.reshape(1, -1)[:, :draws]
    return Sample(spherical.reshape(-1, q)[:draws].T[:, None], squares, jnp.zeros_like(squares))


def _completed_loglik(
    key: PRNGKeyArray,
    mean: Mean,
    series: Series,
    partly: PartlyObserved,
    population: Population,
    draws: int,
) -> Array:
    """The last series' term of the likelihood, with the missing value at its prediction (4.65)."""
    past = _rows(series, slice(-1, None), slice(partly.observed))
    sample = importance.from_prior(key, mean, past, population, draws)
    future = mean(importance.parameters(population, sample.spherical), partly.future)
    future = jnp.where(jnp.isfinite(sample.log_weight), future, 0)
    prediction = jnp.vdot(importance.normalized(sample.log_weight)[0], future)
    density = jax.scipy.stats.norm.logpdf(
        prediction, future, jnp.sqrt(population.residual_variance)
    )
    return importance.normalized(sample.log_weight + density)[1][0] - jnp.log(draws)


def _rows(series: Series, groups: slice, observations: slice) -> Series:
    """Some groups and observations. A covariate may be one row for all groups, or one column."""
    return jax.tree.map(
        lambda a: a[groups, observations] if a.ndim == 2 else a[observations], series
    )
