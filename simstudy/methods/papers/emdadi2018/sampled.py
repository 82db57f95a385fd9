"""The crack growth methods that simulate curves: Stirnemann's interval and its variants."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from simstudy.methods.papers.emdadi2018 import quantile_intervals as sampling
from simstudy.methods.papers.emdadi2018.fits import PinheiroBates, of_first_order
from simstudy.methods.papers.emdadi2018.specimens import Specimens, paris
from simstudy.methods.papers.emdadi2018.steps import (
    Answers,
    Finding,
    answers,
    error_if,
    for_each,
    keys_for,
    step,
    with_parameters,
)
from simstudy.models.nonlinear import mcem
from simstudy.models.nonlinear.importance import Sample
from simstudy.models.nonlinear.information import FullFit, normal_sample_cov
from simstudy.models.nonlinear.parts import Population
from simstudy.numerics.compile.options import STANDARD
from simstudy.study import Batched, Interval, Status

# Points of the confidence set, as in section 5.2.3 of the thesis.
_STCONF_POINTS, _MSTCONF_POINTS = 35, 50
_SINGULAR = "the covariance of the random effects is singular, and this method needs its inverse"


def _regular(pb: PinheiroBates) -> Finding:
    return error_if(pb.old.fit.status == Status.BOUNDARY, _SINGULAR)


def _from_posterior(
    data: Specimens, pb: PinheiroBates, posterior: Sample, level: Array, keys: Array | None
) -> Answers:
    def predict(which: Array, sample: Sample, key: Array | None) -> Interval:
        population, x = pb.old.fit.population, data.horizons[which]
        return sampling.posterior_interval(paris, population, sample, x, level, key)

    return answers(data, for_each(data, predict, posterior, keys), of_first_order(pb.old.fit))


@step(1e-3, STANDARD)
def pbst(data: Specimens, pb: PinheiroBates, posterior: Sample, level: Array) -> Answers:
    return _from_posterior(data, pb, posterior, level, None)


@step(1e-3, STANDARD)
def pbst_error(
    data: Specimens, key: Array, pb: PinheiroBates, posterior: Sample, level: Array
) -> Answers:
    return _from_posterior(data, pb, posterior, level, keys_for(data, key))


def _from_chains(
    data: Specimens,
    key: Array,
    pb: PinheiroBates,
    others: Population | None,
    draws: int,
    level: Array,
) -> Answers:
    """Every chain starts at the new specimen's parameters in the joint fit (section 4.2.5.1)."""
    population = pb.old.fit.population

    def predict(which: Array, key: Array, start: Array) -> Interval:
        past, x = data.past(which), data.horizons[which]
        return sampling.chain_union(key, paris, population, others, past, start, x, level, draws)

    interval = for_each(data, predict, keys_for(data, key), pb.linear.future.at)
    return answers(data, interval, _regular(pb), of_first_order(pb.old.fit))


@step(5e-3, STANDARD, revision=2)
def pbst_chain(data: Specimens, key: Array, pb: PinheiroBates, draws: int, level: Array) -> Answers:
    return _from_chains(data, key, pb, None, draws, level)


@step(0.1, STANDARD)
def stconf_chain(
    data: Specimens, key: Array, pb: PinheiroBates, draws: int, set_points: int | None, level: Array
) -> Answers:
    for_points, for_chains = jax.random.split(key)
    population, points = pb.old.fit.population, set_points or _STCONF_POINTS
    others = sampling.in_ellipsoid(for_points, population, pb.old.parameter_cov, level, points)
    return _from_chains(data, for_chains, pb, others, draws, level)


@step(5e-3, STANDARD)
def stconf(
    data: Specimens,
    key: Array,
    pb: PinheiroBates,
    posterior: Sample,
    set_points: int | None,
    level: Array,
) -> Answers:
    population, points = pb.old.fit.population, set_points or _STCONF_POINTS
    others = sampling.in_ellipsoid(key, population, pb.old.parameter_cov, level, points)

    def predict(which: Array, sample: Sample) -> Interval:
        x = data.horizons[which]
        return sampling.posterior_union(paris, population, others, sample, x, level)

    interval = for_each(data, predict, posterior)
    return answers(data, interval, _regular(pb), of_first_order(pb.old.fit))


def _with_nie_cov(data: Specimens, refit: FullFit) -> FullFit:
    """The covariance of Theorem 4.5, which the thesis reports and draws its box from."""
    groups, count = len(data.old.y) + 1, data.old.observed.sum() + data.observed
    cov = normal_sample_cov(refit.fit.population, groups=groups, cov_df=groups, residual_df=count)
    return refit._replace(parameter_cov=cov)


def _from_prior(
    data: Specimens,
    key: Array,
    fits: FullFit,
    draws: int,
    points: int,
    level: Array,
    *,
    vary_cov: bool = True,
) -> tuple[Interval, Finding]:
    """`fits` has a row for each new specimen, and may have a column for each horizon."""

    def predict(which: Array, key: Array, refit: FullFit, x: Array) -> Interval:
        for_points, for_draws = jax.random.split(key)
        population, others = refit.fit.population, None
        if points:
            cov = _with_nie_cov(data, refit).parameter_cov
            others = sampling.in_bonferroni_box(for_points, population, cov, level, points)
        if others is not None and not vary_cov:
            others = others._replace(cov=jnp.broadcast_to(population.cov, others.cov.shape))
        past = data.past(which)
        interval = sampling.prior_union(for_draws, paris, population, others, past, x, level, draws)
        assert refit.ess is not None
        of_fit = {
            "mcem_ess": jnp.median(refit.ess),
            "iterations": refit.fit.iterations,
            "loglik": refit.fit.loglik,
        }
        return interval._replace(diagnostics={**(interval.diagnostics or {}), **of_fit})

    def by_horizon(which: Array, key: Array, refit: FullFit, x: Array) -> Interval:
        each = jax.lax.map(lambda one: predict(which, key, *one), (refit, x[:, None]))
        return jax.tree.map(jnp.ravel, each)

    function = by_horizon if fits.fit.status.ndim == 2 else predict
    interval = for_each(data, function, keys_for(data, key), fits, data.horizons)
    return interval, _of_mcem(fits)


def _of_mcem(fits: FullFit) -> Finding:
    return Finding(fits.fit.status, mcem.reasons(fits.fit))


def _with_estimates(
    data: Specimens, given: Answers, fits: FullFit, at: int, level: Array
) -> Answers:
    if fits.fit.status.ndim == 2:
        fits = jax.tree.map(lambda values: values[:, at], fits)
    fits = jax.vmap(partial(_with_nie_cov, data))(fits)
    return with_parameters(data, given, fits, level, _of_mcem(fits))


def wmst(data: Specimens, key: Array, fits: FullFit, draws: int, level: Array) -> Answers:
    given = answers(data, *_from_prior(data, key, fits, draws, 0, level))
    return _with_estimates(data, given, fits, 0, level)


def mstconf(
    data: Specimens, key: Array, fits: FullFit, draws: int, set_points: int | None, level: Array
) -> Answers:
    return answers(data, *_from_prior(data, key, fits, draws, set_points or _MSTCONF_POINTS, level))


def mstconf_alpha(
    data: Specimens, key: Array, fits: FullFit, draws: int, set_points: int | None, level: Array
) -> Answers:
    points = set_points or _MSTCONF_POINTS
    return answers(data, *_from_prior(data, key, fits, draws, points, level, vary_cov=False))


@step(1e-4)
def wmst_prior_far(data: Specimens, prior_mcem: FullFit, level: Array) -> Answers:
    return _with_estimates(data, {}, prior_mcem, -1, level)


def on_fit(fit: str, method: Callable[..., Answers]) -> Batched:
    """A method that rests on an MCEM fit, on the one named."""
    return step(2e-3 if method is wmst else 2e-2, STANDARD, fits=fit)(method)
