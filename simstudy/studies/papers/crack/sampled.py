"""The crack growth methods that simulate curves: Stirnemann's interval and its variants."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from simstudy.intervals import growth_sampling as sampling
from simstudy.models.nlme import mcem
from simstudy.models.nlme.importance import Sample
from simstudy.models.nlme.information import Refit, normal_sample_cov
from simstudy.studies.papers.crack.fits import PinheiroBates, of_first_order
from simstudy.studies.papers.crack.specimens import Specimens, paris
from simstudy.studies.papers.crack.steps import (
    PLAIN,
    Answers,
    Finding,
    answers,
    error_if,
    for_each,
    keys_for,
    step,
    with_parameters,
)
from simstudy.study import Interval, Status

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


@step(1e-3, PLAIN)
def pbst(data: Specimens, pb: PinheiroBates, posterior: Sample, level: Array) -> Answers:
    """Posterior quantiles of the new specimen's curve, without the measurement error"""
    return _from_posterior(data, pb, posterior, level, None)


@step(1e-3, PLAIN)
def pbst_error(
    data: Specimens, key: Array, pb: PinheiroBates, posterior: Sample, level: Array
) -> Answers:
    """PBSt with the measurement error"""
    return _from_posterior(data, pb, posterior, level, keys_for(data, key))


@step(5e-3, PLAIN)
def pbst_chain(data: Specimens, key: Array, pb: PinheiroBates, draws: int, level: Array) -> Answers:
    """PBSt from the thesis's random-walk chain, which mixes poorly"""
    population = pb.old.fit.population

    def predict(which: Array, key: Array, start: Array) -> Interval:
        past, x = data.past(which), data.horizons[which]
        return sampling.chain_interval(key, paris, population, past, start, x, level, draws)

    interval = for_each(data, predict, keys_for(data, key), pb.linear.future.at)
    return answers(data, interval, _regular(pb), of_first_order(pb.old.fit))


@step(5e-3, PLAIN)
def stconf(
    data: Specimens,
    key: Array,
    pb: PinheiroBates,
    posterior: Sample,
    set_points: int | None,
    level: Array,
) -> Answers:
    """The union of PBSt over a confidence ellipsoid of the parameters"""
    population, points = pb.old.fit.population, set_points or _STCONF_POINTS
    others = sampling.in_ellipsoid(key, population, pb.old.parameter_cov, level, points)

    def predict(which: Array, sample: Sample) -> Interval:
        x = data.horizons[which]
        return sampling.posterior_union(paris, population, others, sample, x, level)

    interval = for_each(data, predict, posterior)
    return answers(data, interval, _regular(pb), of_first_order(pb.old.fit))


def _with_nie_cov(data: Specimens, refit: Refit) -> Refit:
    """The covariance of Theorem 4.5, which the thesis reports and draws its box from."""
    groups, count = len(data.old.y) + 1, data.old.observed.sum() + data.observed
    cov = normal_sample_cov(refit.fit.population, groups=groups, cov_df=groups, residual_df=count)
    return refit._replace(parameter_cov=cov)


def _from_prior(
    data: Specimens, key: Array, fits: Refit, draws: int, points: int, level: Array
) -> tuple[Interval, Finding]:
    """`fits` has a row for each new specimen, and may have a column for each horizon."""

    def predict(which: Array, key: Array, refit: Refit, x: Array) -> Interval:
        for_points, for_draws = jax.random.split(key)
        population, others = refit.fit.population, None
        if points:
            cov = _with_nie_cov(data, refit).parameter_cov
            others = sampling.in_bonferroni_box(for_points, population, cov, level, points)
        past = data.past(which)
        interval = sampling.prior_union(for_draws, paris, population, others, past, x, level, draws)
        assert refit.ess is not None
        of_fit = {
            "mcem_ess": jnp.median(refit.ess),
            "iterations": refit.fit.iterations,
            "loglik": refit.fit.loglik,
        }
        return interval._replace(diagnostics={**(interval.diagnostics or {}), **of_fit})

    def by_horizon(which: Array, key: Array, refit: Refit, x: Array) -> Interval:
        each = jax.lax.map(lambda one: predict(which, key, *one), (refit, x[:, None]))
        return jax.tree.map(jnp.ravel, each)

    function = by_horizon if fits.fit.status.ndim == 2 else predict
    interval = for_each(data, function, keys_for(data, key), fits, data.horizons)
    return interval, _of_mcem(fits)


def _of_mcem(fits: Refit) -> Finding:
    return Finding(fits.fit.status, mcem.reasons(fits.fit))


def _with_estimates(data: Specimens, given: Answers, fits: Refit, at: int, level: Array) -> Answers:
    if fits.fit.status.ndim == 2:
        fits = jax.tree.map(lambda values: values[:, at], fits)
    fits = jax.vmap(partial(_with_nie_cov, data))(fits)
    return with_parameters(data, given, fits, level, _of_mcem(fits))


def wmst(data: Specimens, key: Array, fits: Refit, draws: int, level: Array) -> Answers:
    """Quantiles of curves from the MCEM fit's population; the limits ignore the past"""
    given = answers(data, *_from_prior(data, key, fits, draws, 0, level))
    return _with_estimates(data, given, fits, 0, level)


def mstconf(
    data: Specimens, key: Array, fits: Refit, draws: int, set_points: int | None, level: Array
) -> Answers:
    """The union of WmSt over a Bonferroni box of the parameters"""
    return answers(data, *_from_prior(data, key, fits, draws, set_points or _MSTCONF_POINTS, level))


@step(1e-4)
def wmst_prior_far(data: Specimens, prior_mcem: Refit, level: Array) -> Answers:
    """The parameters only, from the thesis's MCEM with the far observation missing"""
    return _with_estimates(data, {}, prior_mcem, -1, level)


SAMPLED = {
    "pbst": pbst,
    "pbst_error": pbst_error,
    "pbst_chain": pbst_chain,
    "stconf": stconf,
    "wmst": step(2e-3, PLAIN, fits="adaptive_mcem")(wmst),
    "mstconf": step(2e-2, PLAIN, fits="adaptive_mcem")(mstconf),
    "wmst_prior": step(2e-3, PLAIN, fits="prior_mcem")(wmst),
    "mstconf_prior": step(2e-2, PLAIN, fits="prior_mcem")(mstconf),
}
