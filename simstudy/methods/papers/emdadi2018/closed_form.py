"""The crack growth methods that draw no random numbers, under the thesis's names."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from simstudy.methods.papers.emdadi2018 import linear_intervals as formulas
from simstudy.methods.papers.emdadi2018.fits import Linear, PinheiroBates, of_first_order
from simstudy.methods.papers.emdadi2018.linear_intervals import AtHorizons, new_series, old_series
from simstudy.methods.papers.emdadi2018.regression_intervals import (
    calibrated_regression,
    last_value_regression,
)
from simstudy.methods.papers.emdadi2018.specimens import Specimens, paris, starting_values
from simstudy.methods.papers.emdadi2018.steps import (
    Answers,
    Finding,
    answers,
    error_if,
    for_each,
    step,
    with_parameters,
)
from simstudy.models.nonlinear import least_squares, liski_nummi
from simstudy.models.nonlinear.information import FullFit
from simstudy.models.nonlinear.linearized import Linearized, conditioned
from simstudy.models.nonlinear.parts import MixedFit, Population
from simstudy.models.nonlinear.swamy import (
    INDEFINITE,
    TOO_SHORT,
    SwamyEstimate,
    fit_each,
    swamy_estimate,
)
from simstudy.numerics.compile.options import STANDARD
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
    own = fit_each(_new(linear))
    variance = own.rss / own.df
    estimate = own.coef, variance[:, None, None] * own.unscaled, variance
    interval = _over_new(partial(formulas.seber, df=own.df[0]), level, *estimate, linear.future)
    return answers(data, interval, _long_enough(linear))


def swamy(data: Specimens, linear: Linear, level: Array) -> Answers:
    estimate = _old_estimate(linear)
    interval = _over_new(formulas.population, level, estimate, linear.future)
    return answers(data, interval, _balanced(data), *_of_swamy(estimate, interval))


def mswamy(data: Specimens, linear: Linear, level: Array) -> Answers:
    estimate = _old_estimate(linear)
    interval = _over_new(formulas.modified_swamy, level, estimate, _new(linear), linear.future)
    findings = _balanced(data), _long_enough(linear), *_of_swamy(estimate, interval)
    return answers(data, interval, *findings)


def erao(data: Specimens, linear: Linear, level: Array) -> Answers:
    estimate = _old_estimate(linear)
    interval = _over_new(partial(formulas.rao, modified=False), level, estimate, *linear)
    findings = _balanced(data), _long_enough(linear), *_of_swamy(estimate, interval)
    return answers(data, interval, *findings)


def mrao(data: Specimens, linear: Linear, level: Array) -> Answers:
    estimate = jax.vmap(partial(swamy_estimate, pooled=False))(linear.model)
    interval = _over_new(partial(formulas.rao, modified=True), level, estimate, *linear)
    return answers(data, interval, _balanced(data), *_of_swamy(estimate, interval))


def liski(data: Specimens, linear: Linear, level: Array) -> Answers:
    old = _old_estimate(linear)
    refit, interval = _em_interval(data, linear, old.population._replace(cov=old.spread), level)
    return answers(data, interval, error_if(~old.determined, TOO_SHORT), _of_em(refit))


def _em_interval(
    data: Specimens, linear: Linear, start: Population, level: Array
) -> tuple[FullFit, Interval]:
    def fit(_: Array, linear: Linear, start: Population) -> FullFit:
        return liski_nummi.liski_nummi(linear.model, start, linear.future.rows[0])

    refit = for_each(data, fit, linear, start)
    return refit, _over_new(formulas.best_linear, level, refit.fit, _new(linear), linear.future)


def _of_em(refit: FullFit) -> Finding:
    return Finding(refit.fit.status, liski_nummi.reasons(refit.fit))


@step(1e-3, STANDARD)
def seber(data: Specimens, level: Array) -> Answers:
    start = starting_values(data.old)
    fit = for_each(data, lambda which: least_squares.gauss_newton(paris, data.past(which), start))
    future = jax.vmap(partial(AtHorizons.of, paris))(fit.coef, data.horizons)
    estimate = fit.coef, fit.coef_cov, fit.residual_variance
    interval = _over_new(partial(formulas.seber, df=jnp.inf), level, *estimate, future)
    return answers(data, interval, Finding(fit.status, least_squares.reasons(fit)))


@step(_SECONDS)
def epb(data: Specimens, pb: PinheiroBates, level: Array) -> Answers:
    old = jax.tree.map(lambda a: jnp.broadcast_to(a, (len(data.horizons), *a.shape)), pb.old)
    future = jax.vmap(partial(AtHorizons.of, paris))(old.fit.coef, data.horizons)
    finding = of_first_order(old.fit)
    given = answers(data, _over_new(formulas.population, level, old.fit, future), finding)
    return with_parameters(data, given, old, level, finding)


@step(_SECONDS)
def mpb(data: Specimens, pb: PinheiroBates, level: Array) -> Answers:
    fit, finding = pb.joint.fit, of_first_order(pb.joint.fit)
    future = jax.vmap(partial(AtHorizons.of, paris))(fit.coef, data.horizons)
    interval = _over_new(formulas.modified_pb, level, fit, _new(pb.linear), future)
    return with_parameters(data, answers(data, interval, finding), pb.joint, level, finding)


@step(_SECONDS)
def hall(data: Specimens, pb: PinheiroBates, level: Array) -> Answers:
    fit = pb.joint.fit
    interval = _over_new(formulas.best_linear, level, fit, _new(pb.linear), pb.linear.future)
    return answers(data, interval, of_first_order(fit))


@step(1e-3)
def pbliski(data: Specimens, pb: PinheiroBates, level: Array) -> Answers:
    refit, interval = _em_interval(data, pb.linear, pb.joint.fit.population, level)
    findings = of_first_order(pb.joint.fit), _of_em(refit)
    return with_parameters(data, answers(data, interval, *findings), refit, level, *findings)


@step(_SECONDS)
def pbmswamy(data: Specimens, pb: PinheiroBates, level: Array) -> Answers:
    linear, estimate = pb.linear, _old_estimate(pb.linear)
    interval = _over_new(formulas.modified_swamy, level, estimate, _new(linear), linear.future)
    findings = of_first_order(pb.joint.fit), *_of_swamy(estimate, interval)

    def as_refit(estimate: SwamyEstimate, model: Linearized, fit: MixedFit) -> FullFit:
        loglik = conditioned(model, estimate.population).loglik.sum()
        fit = fit._replace(**estimate.population._asdict(), loglik=loglik)
        return FullFit(fit, estimate.parameter_cov)

    refit = jax.vmap(as_refit)(estimate, linear.model, pb.joint.fit)
    given = answers(data, interval, _long_enough(linear), *findings)
    return with_parameters(data, given, refit, level, *findings)


@step(_SECONDS)
def lr(data: Specimens, level: Array) -> Answers:
    curves = data.curves()[0]
    constant = error_if(
        jnp.ptp(curves.past[:, -1]) == 0,
        "the series is too short: all specimens have the same last observed time",
    )
    return answers(data, last_value_regression(curves, level), _balanced(data), constant)


@step(3e-4)
def recommended(data: Specimens, level: Array) -> Answers:
    curves, typical = data.curves()
    limits = calibrated_regression(curves, level)[:3]
    return answers(data, Interval(*(typical + limit for limit in limits)))


def on_model(model: str, method: Callable[..., Answers]) -> Batched:
    """A method of the linear models, on the one named."""
    return step(1e-3 if method is liski else _SECONDS, linear=model)(method)
