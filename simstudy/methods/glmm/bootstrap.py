"""Each Wald method with bootstrap percentiles in place of z: simulate, then refit."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from simstudy.intervals.bootstrap import TOO_FEW_PIVOTS, draw_tallies, pivots, studentized_limits
from simstudy.methods.glmm.answers import Answers, answers
from simstudy.methods.glmm.data import Data, step
from simstudy.methods.glmm.wald import WALD, Wald, chain
from simstudy.methods.quantity import TARGETS
from simstudy.methods.registry import InCheck, Method
from simstudy.models.glmm.random_intercept.fit import Estimates
from simstudy.models.glmm.random_intercept.model import Prediction
from simstudy.models.glmm.random_intercept.programs import Draws
from simstudy.numerics import threefry
from simstudy.study import Batched, Parameter, Status

OPTIONS = {"bootstrap": Parameter(1000, "B, the draws of a _boot or _uboot method", at_least=19)}
REDRAWS_EFFECTS = {"_boot": False, "_uboot": True}
"""By the suffix of the methods' names."""


class Pivots(NamedTuple):
    values: NDArray  # [sets, draws, targets]
    tallies: dict[str, NDArray]

    def joined(self, other: "Pivots") -> "Pivots":
        values = np.concatenate([self.values, other.values], axis=1)
        return Pivots(values, jax.tree.map(np.add, self.tallies, other.tallies))


def _draw(
    data: Data, key: NDArray, quadrature_fit: Estimates, bootstrap: int, *, redraw: bool
) -> Draws:
    theta = quadrature_fit.theta
    effects = None if redraw else data.design.best_effects(data.counts, theta)
    theta, effects = jax.tree.map(lambda array: array.repeat(bootstrap, axis=0), (theta, effects))
    keys = threefry.split(key, bootstrap).swapaxes(0, 1).reshape(-1, 2)
    draws = data.design.resample(keys, theta, effects, data.targets)
    return jax.tree.map(lambda array: array.reshape(-1, bootstrap, *array.shape[1:]), draws)


def _pivots(
    data: Data, draws: Draws, refitted: Estimates, repredicted: Prediction, *, name: str
) -> Pivots:
    mse, succeeded = WALD[name].mse(repredicted), np.asarray(refitted.succeeded)
    return Pivots(
        pivots(np.asarray(repredicted.estimate) - draws.w, mse, succeeded),
        draw_tallies(mse, succeeded, np.asarray(refitted.theta.variance)),
    )


def _interval(
    data: Data,
    quadrature_fit: Estimates,
    fitted: Estimates,
    prediction: Prediction,
    drawn: Pivots,
    level: float,
    *,
    name: str,
) -> Answers:
    estimate, mse = np.asarray(prediction.estimate), WALD[name].mse(prediction)
    lower, upper, too_few = studentized_limits(estimate, mse, drawn.values, level)
    no_source = fitted.succeeded & ~quadrature_fit.succeeded
    too_few &= fitted.succeeded[:, None]
    reasons: dict[str, Any] = {"the quadrature fit that the draws come from failed": no_source}
    return answers(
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


def _shared(suffix: str) -> dict[str, Batched]:
    steps = chain(suffix) | {f"draws{suffix}": step(partial(_draw, redraw=REDRAWS_EFFECTS[suffix]))}
    for name, wald in WALD.items():
        steps[f"{name}_pivots{suffix}"] = step(
            partial(_pivots, name=name),
            draws=f"draws{suffix}",
            refitted=f"{wald.fitter}_fit{suffix}",
            repredicted=f"{wald.predictor}_prediction{suffix}",
        )
    return steps


def _method(name: str, wald: Wald, suffix: str) -> Method:
    interval = step(
        partial(_interval, name=name),
        fitted=f"{wald.fitter}_fit",
        prediction=f"{wald.predictor}_prediction",
        drawn=f"{name}_pivots{suffix}",
    )
    how = "effects redrawn" if REDRAWS_EFFECTS[suffix] else "Algorithm 1"
    return Method(
        name + suffix,
        interval,
        f"`{name}` with bootstrap percentiles ({how})",
        targets=TARGETS,
        in_check=InCheck.IF_SLOW_ONES_ARE_WANTED if name == "quadrature" else InCheck.IF_NAMED,
    )


SHARED = {name: each for suffix in REDRAWS_EFFECTS for name, each in _shared(suffix).items()}
METHODS = [_method(name, wald, suffix) for suffix in REDRAWS_EFFECTS for name, wald in WALD.items()]
