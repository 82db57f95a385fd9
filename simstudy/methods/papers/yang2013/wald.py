"""The methods of the form estimate +- z sqrt(MSE), and the steps that they share.

The chain is fit -> expectations -> prediction -> interval. A bootstrap runs the same chain on its
drawn data sets, under names with its suffix, so all methods share their draws and refits.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from simstudy.intervals.normal import two_sided_z
from simstudy.methods.papers.steps import Step
from simstudy.methods.papers.yang2013.answers import Answers, answers, parameter_answers
from simstudy.methods.papers.yang2013.data import Data, step, true_theta
from simstudy.methods.papers.yang2013.zero_sigma import discarding
from simstudy.models.generalized.random_intercept.arrays import Counts, Prediction, Theta
from simstudy.models.generalized.random_intercept.expected import DEFAULT_DRAWS, Expected
from simstudy.models.generalized.random_intercept.fit import METHODS as FITTERS
from simstudy.models.generalized.random_intercept.fit import Estimates
from simstudy.models.generalized.random_intercept.programs import Draws
from simstudy.numerics import threefry
from simstudy.study import Batched, Parameter

OPTIONS = {
    "monte_carlo": Parameter(
        None,
        f"K, to take the MSE's expectations by Algorithm 2 of Yang (2013), who used "
        f"{DEFAULT_DRAWS}; by default they are exact sums where the design allows",
        kind=int,
        at_least=50,
        at_most=1_000_000,
    ),
}
SCALED = "pl_scaled"


class Wald(NamedTuple):
    """A predictor, with the MSE m1 + `m2_times` * m2."""

    predictor: str
    m2_times: int
    description: str

    @property
    def fitter(self) -> str:
        return self.predictor if self.predictor in (*FITTERS, SCALED) else "quadrature"

    def mse(self, prediction: Prediction) -> Any:
        return prediction.m1 + self.m2_times * prediction.m2


WALD = {
    "pl": Wald(
        "pl", 1, "Pseudo-likelihood, with the mixed model equations' MSE: Yang (2013), equation 2.4"
    ),
    "laplace": Wald(
        "laplace",
        1,
        "Laplace fit, with the Booth-Hobert conditional MSE: Yang (2013), equation 2.8",
    ),
    "quadrature": Wald(
        "quadrature", 1, "Quadrature fit, with the Booth-Hobert MSE: Yang (2013), equation 2.8"
    ),
    "bp": Wald("bp", 1, "Best predictor, with the Kackar-Harville MSE: Yang (2013), equation 3.14"),
    "bp_naive": Wald(
        "bp", 0, "Best predictor, as if the parameters were known: Yang (2013), equation 3.15"
    ),
    "bp_2tr": Wald("bp", 2, "Best predictor, with the correction 2 tr(AB)"),
    "blp": Wald(
        "blp", 1, "Best linear predictor, with the Kackar-Harville MSE: Yang (2013), equation 3.8"
    ),
    "blp_naive": Wald(
        "blp",
        0,
        "Best linear predictor, as if the parameters were known: Yang (2013), equation 3.9",
    ),
    SCALED: Wald(
        SCALED,
        1,
        "Pseudo-likelihood with a scale profiled out, as printed in Yang (2013), equation 2.2",
    ),
}


def _over_sets(work: Callable[..., Any], data: Data, draws: Draws | None, *inputs: Any) -> Any:
    """`work(counts, *inputs)` on the replicates' own data, or on all their bootstrap draws."""
    if draws is None:
        return work(data.counts, *inputs)
    shape = draws.w.shape[:2]
    flat = jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), (draws.counts, *inputs))
    return jax.tree.map(lambda array: array.reshape(*shape, *array.shape[1:]), work(*flat))


def _keys(key: NDArray, draws: Draws | None) -> NDArray:
    return key if draws is None else threefry.split(key, draws.w.shape[1]).swapaxes(0, 1)


def _fit(data: Data, draws: Draws | None = None, *, fitter: str) -> Estimates:
    return _over_sets(partial(data.design.fit, method=fitter), data, draws)


def _scaled_fit(data: Data, draws: Draws | None = None) -> Estimates:
    if draws is None:
        return data.design.fit_with_scale(data.counts._replace(y=data.y))
    return _over_sets(data.design.fit_with_scale, data, draws)


def _expected(
    data: Data, key: NDArray, fitted: Estimates, monte_carlo: int | None, draws: Draws | None = None
) -> Expected:
    def work(_: Counts, keys: NDArray, theta: Theta) -> Expected:
        return data.design.expectations(keys, theta, monte_carlo)

    return _over_sets(work, data, draws, _keys(key, draws), fitted.theta)


def _conditional_mode(
    data: Data, fitted: Estimates, draws: Draws | None = None, *, fitter: str
) -> Prediction:
    work = partial(data.design.conditional_mode, targets=data.targets, method=fitter)
    return _over_sets(work, data, draws, fitted)


def _best_predictor(
    data: Data, fitted: Estimates, expectation: Expected, draws: Draws | None = None
) -> Prediction:
    work = partial(data.design.best_predictor, targets=data.targets)
    return _over_sets(work, data, draws, fitted.theta, expectation)


def _best_linear_predictor(
    data: Data,
    key: NDArray,
    fitted: Estimates,
    expectation: Expected,
    monte_carlo: int | None,
    draws: Draws | None = None,
) -> Prediction:
    def work(counts: Counts, keys: NDArray, *given: Any) -> Prediction:
        predict: Callable[..., Prediction] = data.design.best_linear_predictor
        return predict(keys, counts, *given, data.targets, monte_carlo)

    return _over_sets(work, data, draws, _keys(key, draws), fitted.theta, expectation.covariance)


def _ideal_blp(
    data: Data, key: NDArray, quadrature_fit: Estimates, truth: Mapping[str, Any] | None = None
) -> Any:
    """The predictor at the true parameters, for the correlation of the two terms in (3.2)."""
    if truth is None:
        return None
    given = true_theta(data, truth), quadrature_fit.covariance, data.targets
    return data.design.best_linear_predictor(key, data.counts, *given).estimate


def chain(suffix: str = "") -> dict[str, Batched]:
    """The shared steps. With a suffix they work on the draws of that bootstrap."""
    source: dict[str, Any] = {"draws": f"draws{suffix}"} if suffix else {}
    steps = {}
    for fitter in FITTERS:
        fitted = f"{fitter}_fit{suffix}"
        steps[fitted] = step(partial(_fit, fitter=fitter), **source)
        mode = partial(_conditional_mode, fitter=fitter)
        steps[f"{fitter}_prediction{suffix}"] = step(mode, fitted=fitted, **source)
    singly: dict[str, Any] = {"draws": f"single_draws{suffix}"} if suffix else {}
    steps[f"{SCALED}_fit{suffix}"] = step(_scaled_fit, **singly)
    steps[f"{SCALED}_prediction{suffix}"] = step(
        partial(_conditional_mode, fitter="pl"), fitted=f"{SCALED}_fit{suffix}", **singly
    )
    source["fitted"] = f"quadrature_fit{suffix}"
    steps[f"expected{suffix}"] = step(_expected, **source)
    source["expectation"] = f"expected{suffix}"
    steps[f"bp_prediction{suffix}"] = step(_best_predictor, **source)
    steps[f"blp_prediction{suffix}"] = step(_best_linear_predictor, **source)
    return steps


def _interval(
    data: Data,
    fitted: Estimates,
    prediction: Prediction,
    level: float,
    *,
    name: str,
    ideal: Any = None,
    zero_sigma: str | None = None,
) -> Answers:
    z, se = two_sided_z(level), np.sqrt(WALD[name].mse(prediction))
    found = answers(
        data,
        prediction.estimate,
        prediction.estimate - z * se,
        prediction.estimate + z * se,
        level=level,
        se=se,
        dispersion=fitted.theta.dispersion,
        status=fitted.status,
        reasons=fitted.reasons,
        ideal=ideal,
    )
    if name in FITTERS and data.layout.scores_parameters:
        found |= parameter_answers(data, fitted, z)
    return discarding(found, zero_sigma, data, fitted)


def _method(name: str, wald: Wald) -> Step:
    needs: dict[str, Any] = {"ideal": "ideal_blp"} if name == "blp" else {}
    needs |= {"fitted": f"{wald.fitter}_fit", "prediction": f"{wald.predictor}_prediction"}
    interval = step(partial(_interval, name=name), **needs)
    return Step(name, interval, wald.description)


SHARED = chain() | {"ideal_blp": step(_ideal_blp)}
METHODS = [_method(name, wald) for name, wald in WALD.items()]
