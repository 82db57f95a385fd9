"""The crack growth methods that draw no random numbers, under the thesis's names."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from simstudy.intervals import growth_linear as formulas
from simstudy.intervals.growth_linear import Future, new_series, old_series
from simstudy.intervals.growth_regression import calibrated_regression, last_value_regression
from simstudy.models.nlme import least_squares, liski_nummi
from simstudy.models.nlme.information import Refit
from simstudy.models.nlme.linearized import Linearized, conditioned
from simstudy.models.nlme.model import MixedFit, Population
from simstudy.models.nlme.swamy import (
    INDEFINITE,
    TOO_SHORT,
    SwamyEstimate,
    fit_each,
    swamy_estimate,
)
from simstudy.studies.papers.crack.fits import Linear, PinheiroBates, of_first_order
from simstudy.studies.papers.crack.specimens import Specimens, paris, starting_values
from simstudy.studies.papers.crack.steps import (
    PLAIN,
    Answers,
    Finding,
    answers,
    error_if,
    for_each,
    step,
    with_parameters,
)
from simstudy.study import Batched, Interval, Status

_UNBALANCED = "the design is unbalanced: this method needs all specimens at the same lengths"
_NEGATIVE = "the prediction variance is negative, since Swamy's covariance is indefinite"
_SECONDS = 1e-4


def _balanced(data: Specimens) -> Finding:
    return error_if(not data.balanced, _UNBALANCED)


def _long_enough(linear: Linear) -> Finding:
    return error_if(~fit_each(linear.model).determined[:, -1], TOO_SHORT)


def _of_swamy(estimate: SwamyEstimate, interval: Interval) -> tuple[Finding, ...]:
    indefinite = ~jax.vmap(lambda one: one.definite)(estimate)
    return (
        error_if(~estimate.determined, TOO_SHORT),
        error_if(jnp.isnan(interval.se).any(1) & indefinite, _NEGATIVE),
        Finding(jnp.where(indefinite, Status.BOUNDARY, Status.OK), {INDEFINITE: indefinite}),
    )


def _old_estimate(linear: Linear) -> SwamyEstimate:
    return jax.vmap(lambda model: swamy_estimate(old_series(model)))(linear.model)


def _new(linear: Linear) -> Linearized:
    return jax.vmap(new_series)(linear.model)


def _over_new(formula: Callable[..., Interval], level: Array, *stacked: object) -> Interval:
    return jax.vmap(partial(formula, level=level))(*stacked)


def seber_linear(data: Specimens, linear: Linear, level: Array) -> Answers:
    """Least squares on the new specimen alone"""
    own = fit_each(_new(linear))
    variance = own.rss / own.df
    estimate = own.coef, variance[:, None, None] * own.unscaled, variance
    interval = _over_new(partial(formulas.seber, df=own.df[0]), level, *estimate, linear.future)
    return answers(data, interval, _long_enough(linear))


def swamy(data: Specimens, linear: Linear, level: Array) -> Answers:
    """Swamy's mean of the old specimens' fits"""
    estimate = _old_estimate(linear)
    interval = _over_new(formulas.population, level, estimate, linear.future)
    return answers(data, interval, _balanced(data), *_of_swamy(estimate, interval))


def mswamy(data: Specimens, linear: Linear, level: Array) -> Answers:
    """A weighted mean of Swamy's and Seber's predictions"""
    estimate = _old_estimate(linear)
    interval = _over_new(formulas.modified_swamy, level, estimate, _new(linear), linear.future)
    findings = _balanced(data), _long_enough(linear), *_of_swamy(estimate, interval)
    return answers(data, interval, *findings)


def erao(data: Specimens, linear: Linear, level: Array) -> Answers:
    """Rao's shrinkage predictor, with parameters from the old specimens"""
    estimate = _old_estimate(linear)
    interval = _over_new(partial(formulas.rao, modified=False), level, estimate, *linear)
    findings = _balanced(data), _long_enough(linear), *_of_swamy(estimate, interval)
    return answers(data, interval, *findings)


def mrao(data: Specimens, linear: Linear, level: Array) -> Answers:
    """Rao's shrinkage predictor, with parameters from all specimens"""
    estimate = jax.vmap(partial(swamy_estimate, pooled=False))(linear.model)
    interval = _over_new(partial(formulas.rao, modified=True), level, estimate, *linear)
    return answers(data, interval, _balanced(data), *_of_swamy(estimate, interval))


def liski(data: Specimens, linear: Linear, level: Array) -> Answers:
    """Liski and Nummi's EM fit and best linear predictor"""
    old = _old_estimate(linear)
    refit, interval = _em_interval(data, linear, old.population._replace(cov=old.spread), level)
    return answers(data, interval, error_if(~old.determined, TOO_SHORT), _of_em(refit))


def _em_interval(
    data: Specimens, linear: Linear, start: Population, level: Array
) -> tuple[Refit, Interval]:
    def fit(_: Array, linear: Linear, start: Population) -> Refit:
        return liski_nummi.liski_nummi(linear.model, start, linear.future.rows[0])

    refit = for_each(data, fit, linear, start)
    return refit, _over_new(formulas.best_linear, level, refit.fit, _new(linear), linear.future)


def _of_em(refit: Refit) -> Finding:
    return Finding(refit.fit.status, liski_nummi.reasons(refit.fit))


@step(1e-3, PLAIN)
def seber(data: Specimens, level: Array) -> Answers:
    """Gauss-Newton on the new specimen alone"""
    start = starting_values(data.old)
    fit = for_each(data, lambda which: least_squares.gauss_newton(paris, data.past(which), start))
    future = jax.vmap(partial(Future.of, paris))(fit.coef, data.horizons)
    estimate = fit.coef, fit.coef_cov, fit.residual_variance
    interval = _over_new(partial(formulas.seber, df=jnp.inf), level, *estimate, future)
    return answers(data, interval, Finding(fit.status, least_squares.reasons(fit)))


@step(_SECONDS)
def epb(data: Specimens, pb: PinheiroBates, level: Array) -> Answers:
    """The old specimens' mean curve; it ignores the new specimen's past"""
    old = jax.tree.map(lambda a: jnp.broadcast_to(a, (len(data.horizons), *a.shape)), pb.old)
    future = jax.vmap(partial(Future.of, paris))(old.fit.coef, data.horizons)
    finding = of_first_order(old.fit)
    given = answers(data, _over_new(formulas.population, level, old.fit, future), finding)
    return with_parameters(data, given, old, level, finding)


@step(_SECONDS)
def mpb(data: Specimens, pb: PinheiroBates, level: Array) -> Answers:
    """The mean curve of a fit that includes the new specimen"""
    fit, finding = pb.joint.fit, of_first_order(pb.joint.fit)
    future = jax.vmap(partial(Future.of, paris))(fit.coef, data.horizons)
    interval = _over_new(formulas.modified_pb, level, fit, _new(pb.linear), future)
    return with_parameters(data, answers(data, interval, finding), pb.joint, level, finding)


@step(_SECONDS)
def hall(data: Specimens, pb: PinheiroBates, level: Array) -> Answers:
    """Hall and Clutter's best linear predictor in the linearised model"""
    fit = pb.joint.fit
    interval = _over_new(formulas.best_linear, level, fit, _new(pb.linear), pb.linear.future)
    return answers(data, interval, of_first_order(fit))


@step(1e-3)
def pbliski(data: Specimens, pb: PinheiroBates, level: Array) -> Answers:
    """Liski and Nummi's method on the linearised model"""
    refit, interval = _em_interval(data, pb.linear, pb.joint.fit.population, level)
    findings = of_first_order(pb.joint.fit), _of_em(refit)
    return with_parameters(data, answers(data, interval, *findings), refit, level, *findings)


@step(_SECONDS)
def pbmswamy(data: Specimens, pb: PinheiroBates, level: Array) -> Answers:
    """mSwamy on the linearised model"""
    linear, estimate = pb.linear, _old_estimate(pb.linear)
    interval = _over_new(formulas.modified_swamy, level, estimate, _new(linear), linear.future)
    findings = of_first_order(pb.joint.fit), *_of_swamy(estimate, interval)

    def as_refit(estimate: SwamyEstimate, model: Linearized, fit: MixedFit) -> Refit:
        loglik = conditioned(model, estimate.population).loglik.sum()
        fit = fit._replace(**estimate.population._asdict(), loglik=loglik)
        return Refit(fit, estimate.parameter_cov)

    refit = jax.vmap(as_refit)(estimate, linear.model, pb.joint.fit)
    given = answers(data, interval, _long_enough(linear), *findings)
    return with_parameters(data, given, refit, level, *findings)


@step(_SECONDS)
def lr(data: Specimens, level: Array) -> Answers:
    """Regression of the future time on the last observed one"""
    curves = data.curves()[0]
    constant = error_if(
        jnp.ptp(curves.past[:, -1]) == 0,
        "the series is too short: all specimens have the same last observed time",
    )
    return answers(data, last_value_regression(curves, level), _balanced(data), constant)


@step(3e-4)
def recommended(data: Specimens, level: Array) -> Answers:
    """Ridge regressions on the recent growth, calibrated by leaving out specimens"""
    curves, typical = data.curves()
    limits = calibrated_regression(curves, level)[:3]
    return answers(data, Interval(*(typical + limit for limit in limits)))


def _on(model: str, method: Callable[..., Answers]) -> Batched:
    return step(1e-3 if method is liski else _SECONDS, linear=model)(method)


LINEAR = {
    f"{name}_{model}": _on(model, method)
    for name, method in {
        "seber": seber_linear,
        "swamy": swamy,
        "mswamy": mswamy,
        "erao": erao,
        "mrao": mrao,
        "liski": liski,
    }.items()
    for model in ("l2", "l3")
}
NONLINEAR = {
    method.function.__name__: method
    for method in (recommended, lr, hall, epb, mpb, pbliski, pbmswamy, seber)
}
