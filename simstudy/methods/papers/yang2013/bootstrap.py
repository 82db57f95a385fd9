"""Each Wald method with bootstrap percentiles in place of z: simulate, then refit."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from simstudy.intervals.bootstrap import TOO_FEW_PIVOTS, draw_tallies, pivots, studentized_limits
from simstudy.methods.papers.steps import Step
from simstudy.methods.papers.yang2013.answers import Answers, answers
from simstudy.methods.papers.yang2013.data import Data, step
from simstudy.methods.papers.yang2013.wald import SCALED, WALD, Wald, chain
from simstudy.methods.papers.yang2013.zero_sigma import DISCARD, discarding
from simstudy.models.generalized.random_intercept.arrays import Prediction, Targets
from simstudy.models.generalized.random_intercept.fit import Estimates
from simstudy.models.generalized.random_intercept.programs import Draws
from simstudy.numerics import threefry
from simstudy.study import Batched, Parameter, Status

OPTIONS = {
    "bootstrap": Parameter(1000, "B, the draws of a bootstrap method", at_least=19, at_most=100_000)
}
REDRAWN, AS_WRITTEN = "_uboot", "_alg1"
SUFFIXES = {
    "_boot": "effects held at their best predictors",
    REDRAWN: "effects redrawn",
    AS_WRITTEN: "Algorithm 1 of Yang, 2013, as written",
}


class Pivots(NamedTuple):
    values: NDArray  # [sets, draws, targets]
    tallies: dict[str, NDArray]


def _draw(
    data: Data,
    key: NDArray,
    quadrature_fit: Estimates,
    bootstrap: int,
    *,
    suffix: str,
    singly: bool = False,
) -> Draws:
    """As written, `w` holds only a new cluster's effect, and each method adds its own estimate."""
    design, theta, targets, effects = data.design, quadrature_fit.theta, data.targets, None
    if suffix == AS_WRITTEN:
        for_rule, key = threefry.split(key, 2)
        effects = design.best_linear_effects(
            for_rule, data.counts, theta, quadrature_fit.covariance
        )
        targets = Targets(*(0 * part for part in targets))._replace(fresh=targets.fresh)
    elif suffix != REDRAWN:
        effects = design.best_effects(data.counts, theta)
    theta, effects = jax.tree.map(lambda array: array.repeat(bootstrap, axis=0), (theta, effects))
    keys = threefry.split(key, bootstrap).swapaxes(0, 1).reshape(-1, 2)
    draws = design.resample(keys, theta, effects, targets, singly)
    return jax.tree.map(lambda array: array.reshape(-1, bootstrap, *array.shape[1:]), draws)


def _draw_singly(
    data: Data,
    key: NDArray,
    quadrature_fit: Estimates,
    bootstrap: int,
    shared: Draws,
    *,
    suffix: str,
) -> Draws:
    """For a method that needs every observation, where the shared draws have only totals."""
    if shared.counts.y is not None:
        return shared
    return _draw(data, key, quadrature_fit, bootstrap, suffix=suffix, singly=True)


def _pivots(
    data: Data,
    draws: Draws,
    refitted: Estimates,
    repredicted: Prediction,
    *,
    name: str,
    centre: Prediction | None = None,
    zero_sigma: str | None = None,
) -> Pivots:
    mse, succeeded = WALD[name].mse(repredicted), np.asarray(refitted.succeeded)
    variance, error = (
        np.asarray(refitted.theta.variance),
        np.asarray(repredicted.estimate) - draws.w,
    )
    if centre is not None:
        error -= np.asarray(centre.estimate)[:, None]
    kept = succeeded & (variance > 0) if zero_sigma == DISCARD else succeeded
    return Pivots(pivots(error, mse, kept), draw_tallies(mse, succeeded, variance))


def _interval(
    data: Data,
    quadrature_fit: Estimates,
    fitted: Estimates,
    prediction: Prediction,
    drawn: Pivots,
    level: float,
    *,
    name: str,
    zero_sigma: str | None = None,
) -> Answers:
    estimate, mse = np.asarray(prediction.estimate), WALD[name].mse(prediction)
    lower, upper, too_few = studentized_limits(estimate, mse, drawn.values, level)
    no_source = fitted.succeeded & ~quadrature_fit.succeeded
    too_few &= fitted.succeeded[:, None]
    reasons: dict[str, Any] = {"the quadrature fit that the draws come from failed": no_source}
    found = answers(
        data,
        estimate,
        lower,
        upper,
        level=level,
        se=np.sqrt(mse),
        dispersion=fitted.theta.dispersion,
        status=np.where(too_few | no_source[:, None], Status.NOT_CONVERGED, fitted.status[:, None]),
        reasons=reasons | {TOO_FEW_PIVOTS: too_few} | fitted.reasons,
        diagnostics=drawn.tallies,
    )
    return discarding(found, zero_sigma, data, fitted)


def _shared(suffix: str) -> dict[str, Batched]:
    steps, shared, single = chain(suffix), f"draws{suffix}", f"single_draws{suffix}"
    steps[shared] = step(partial(_draw, suffix=suffix))
    steps[single] = step(partial(_draw_singly, suffix=suffix), shared=shared)
    for name, wald in WALD.items():
        needs: dict[str, Any] = {
            "draws": single if name == SCALED else shared,
            "refitted": f"{wald.fitter}_fit{suffix}",
            "repredicted": f"{wald.predictor}_prediction{suffix}",
        }
        if suffix == AS_WRITTEN:
            needs["centre"] = f"{wald.predictor}_prediction"
        steps[f"{name}_pivots{suffix}"] = step(partial(_pivots, name=name), **needs)
    return steps


def _method(name: str, wald: Wald, suffix: str) -> Step:
    interval = step(
        partial(_interval, name=name),
        fitted=f"{wald.fitter}_fit",
        prediction=f"{wald.predictor}_prediction",
        drawn=f"{name}_pivots{suffix}",
    )
    return Step(
        name + suffix,
        interval,
        f"`{name}` with bootstrap percentiles ({SUFFIXES[suffix]})",
    )


SHARED = {name: each for suffix in SUFFIXES for name, each in _shared(suffix).items()}
METHODS = [_method(name, wald, suffix) for suffix in SUFFIXES for name, wald in WALD.items()]
