"""The likelihood methods of a GLMM study, their bootstraps, and the steps that they share.

The chain is fit -> expectations -> prediction -> interval. A bootstrap runs the same steps on its
drawn data sets, under names that end in `_boot` or `_uboot`, so all methods share draws and refits.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from simstudy.intervals.bootstrap import TOO_FEW_PIVOTS, draw_tallies, pivots, studentized_limits
from simstudy.models.glmm.random_intercept import predictors
from simstudy.models.glmm.random_intercept.best_predictor import best_effects
from simstudy.models.glmm.random_intercept.blp import blp
from simstudy.models.glmm.random_intercept.expected import DEFAULT_DRAWS, Expected, expectations
from simstudy.models.glmm.random_intercept.fit import METHODS as FITTERS
from simstudy.models.glmm.random_intercept.fit import Fit, fit, predict
from simstudy.models.glmm.random_intercept.model import Counts, Prediction, Theta
from simstudy.models.glmm.random_intercept.oracle import posterior_summary
from simstudy.models.glmm.random_intercept.predictors import REDRAWS_EFFECTS, WALD, Draws, Wald
from simstudy.models.glmm.random_intercept.simulate import split
from simstudy.numerics.compile.options import UNOPTIMISED
from simstudy.studies.papers.glmm.answers import answers, parameter_answers
from simstudy.studies.papers.glmm.data import (
    BOOTSTRAP_COMPILER_OPTIONS,
    COMPILER_OPTIONS,
    Data,
    true_theta,
)
from simstudy.study import Batched, Interval, Parameter, Settings, Status

OPTIONS = {
    "bootstrap": Parameter(
        predictors.DEFAULT_BOOTSTRAP,
        "B, the draws of a _boot or _uboot method",
        at_least=predictors.FEWEST_BOOTSTRAP,
    ),
    "monte_carlo": Parameter(
        None,
        f"K, to take the MSE's expectations by Algorithm 2 (Yang used {DEFAULT_DRAWS}); "
        "by default they are exact sums where the design allows",
        kind=int,
        at_least=predictors.FEWEST_MONTE_CARLO,
    ),
}

_SETS_A_CALL = 2048
_NUMBERS_A_CALL = 2**21
_SECONDS_A_CLUSTER = 5e-7


def _over_sets(work: Callable[..., Any], data: Data, draws: Draws | None, *inputs: Any) -> Any:
    """`work(counts, *inputs)` on the replicates' own data, or on all their bootstrap draws."""
    if draws is None:
        return work(data.counts, *inputs)
    shape = draws.w.shape[:2]
    flat = jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), (draws.counts, *inputs))
    return jax.tree.map(lambda array: array.reshape(*shape, *array.shape[1:]), work(*flat))


def _fit(data: Data, draws: Draws | None = None, *, fitter: str) -> Fit:
    return _over_sets(lambda counts: fit(data.model, counts, fitter), data, draws)


def _keys(key: Array, draws: Draws | None) -> Array:
    return key if draws is None else split(key, draws.w.shape[1]).T


def _expected(
    data: Data, key: Array, fitted: Fit, monte_carlo: int | None, draws: Draws | None = None
) -> Expected:
    def work(_: Counts, keys: Array, theta: Theta) -> Expected:
        return expectations(keys, data.model, theta, monte_carlo)

    return _over_sets(work, data, draws, _keys(key, draws), fitted.theta)


def _conditional_mode(
    data: Data, fitted: Fit, draws: Draws | None = None, *, predictor: str
) -> Prediction:
    work = partial(predict, data.model, targets=data.targets, method=predictor)
    return _over_sets(work, data, draws, fitted)


def _from_expectations(
    data: Data,
    key: Array,
    fitted: Fit,
    expectation: Expected,
    monte_carlo: int | None,
    draws: Draws | None = None,
    *,
    predictor: str,
) -> Prediction:
    def work(counts: Counts, keys: Array, theta: Theta, expectation: Expected) -> Prediction:
        return predictors.predict_from_expectations(
            keys, predictor, data.model, counts, theta, expectation, data.targets, monte_carlo
        )

    return _over_sets(work, data, draws, _keys(key, draws), fitted.theta, expectation)


def _draw(data: Data, key: Array, quadrature_fit: Fit, bootstrap: int, *, redraw: bool) -> Draws:
    theta = quadrature_fit.theta
    effects = None if redraw else best_effects(data.model, data.counts, theta)
    theta, effects = jax.tree.map(lambda array: array.repeat(bootstrap, axis=0), (theta, effects))
    keys = split(key, bootstrap).T.ravel()
    draws = predictors.resample(keys, data.model, theta, effects, data.targets)
    return jax.tree.map(lambda array: array.reshape(-1, bootstrap, *array.shape[1:]), draws)


def _wald(
    data: Data,
    fitted: Fit,
    prediction: Prediction,
    level: Array,
    *,
    name: str,
    ideal: Array | None = None,
) -> dict[str, Interval]:
    z, se = ndtri((1 + level) / 2), jnp.sqrt(WALD[name].mse(prediction))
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
    with_parameters = name in FITTERS and data.layout.scores_parameters
    return found | parameter_answers(data, fitted, z) if with_parameters else found


def _ideal_blp(data: Data, key: Array, truth: dict[str, Array], quadrature_fit: Fit) -> Array:
    """The predictor at the true parameters, for the correlation of the two terms in (3.2)."""
    theta, covariance = true_theta(data, truth), quadrature_fit.covariance
    return blp(key, data.model, data.counts, theta, covariance, data.targets).estimate


def _bootstrap(
    data: Data,
    quadrature_fit: Fit,
    fitted: Fit,
    prediction: Prediction,
    draws: Draws,
    refitted: Fit,
    repredicted: Prediction,
    level: Array,
    *,
    name: str,
) -> dict[str, Interval]:
    mse, drawn_mse = WALD[name].mse(prediction), WALD[name].mse(repredicted)
    drawn = pivots(repredicted.estimate - draws.w, drawn_mse, refitted.succeeded)
    lower, upper, too_few = studentized_limits(prediction.estimate, mse, drawn, level)
    no_source = fitted.succeeded & ~quadrature_fit.succeeded
    too_few &= fitted.succeeded[:, None]
    reasons = {"the quadrature fit that the draws come from failed": no_source}
    return answers(
        data,
        prediction.estimate,
        lower,
        upper,
        level=level,
        se=jnp.sqrt(mse),
        dispersion=fitted.theta.dispersion,
        status=jnp.where(
            too_few | no_source[:, None], Status.NOT_CONVERGED, fitted.status[:, None]
        ),
        reasons=reasons | {TOO_FEW_PIVOTS: too_few} | fitted.reasons,
        diagnostics=draw_tallies(drawn_mse, refitted.succeeded, refitted.theta.variance),
    )


def _oracle(data: Data, truth: dict[str, Array], level: Array) -> dict[str, Interval]:
    """The posterior interval at the true parameters: the yardstick"""
    theta, m = true_theta(data, truth), data.model.m
    summary = posterior_summary(data.model, data.counts, theta, level)
    z = ndtri((1 + level) / 2)
    prior = jnp.array([0, -z, z, 1])[:, None] * truth["sigma"][:, None, None]
    # It answers for each cluster and for a new one, which come before any other target.
    effects = jnp.concatenate([summary, prior], axis=-1)[..., : m + int(data.targets.fresh.sum())]
    fixed = data.targets.value(theta.beta, 0 * summary[:, 0])[:, : effects.shape[-1]]
    estimate, lower, upper = (fixed + effects[:, k] for k in range(3))
    return answers(
        data, estimate, lower, upper, level=level, se=effects[:, 3], dispersion=theta.dispersion
    )


class Steps:
    """The steps of one study. `shape` gives a cell's numbers of clusters and of observations.

    In a brief study few shared steps repay the time it takes to optimise them: `only_optimised`.
    """

    def __init__(
        self, shape: Callable[[Settings], tuple[int, int]], only_optimised: Sequence[str] = ()
    ) -> None:
        self._shape = shape
        self._options = UNOPTIMISED if only_optimised else COMPILER_OPTIONS
        self.shared: dict[str, Batched] = {"ideal_blp": self.step(_ideal_blp)}
        self.methods: dict[str, Batched] = {}
        for suffix in ["", *REDRAWS_EFFECTS]:
            self._add_chain(suffix)
            for name, wald in WALD.items():
                self.methods[name + suffix] = self._interval(name, wald, suffix)
        self.methods["oracle"] = self.step(_oracle)
        for name in only_optimised:
            self.shared[name] = replace(self.shared[name], compiler_options=COMPILER_OPTIONS)

    def step(self, function: Callable[..., Any], suffix: str = "", **needs: str) -> Batched:
        """A vectorized step, which works on bootstrap draws if it has a suffix."""
        return Batched(
            function,
            size=partial(_size, self._shape, bool(suffix)),
            cost=partial(_cost, self._shape, bool(suffix)),
            vectorized=True,
            needs=needs,
            compiler_options=BOOTSTRAP_COMPILER_OPTIONS if suffix else self._options,
        )

    def _add_chain(self, suffix: str) -> None:
        source = {"draws": f"draws{suffix}"} if suffix else {}
        if suffix:
            draw = partial(_draw, redraw=REDRAWS_EFFECTS[suffix])
            self.shared[f"draws{suffix}"] = self.step(draw, suffix)
        for fitter in FITTERS:
            work: Callable[..., Any] = partial(_fit, fitter=fitter)
            self.shared[f"{fitter}_fit{suffix}"] = self.step(work, suffix, **source)
        self.shared[f"expected{suffix}"] = self.step(
            _expected, suffix, fitted=f"quadrature_fit{suffix}", **source
        )
        for predictor in dict.fromkeys(wald.predictor for wald in WALD.values()):
            needs = source | {"fitted": f"{predictors.fitter_of(predictor)}_fit{suffix}"}
            if predictor in FITTERS:
                work = partial(_conditional_mode, predictor=predictor)
            else:
                work = partial(_from_expectations, predictor=predictor)
                needs["expectation"] = f"expected{suffix}"
            self.shared[f"{predictor}_prediction{suffix}"] = self.step(work, suffix, **needs)

    def _interval(self, name: str, wald: Wald, suffix: str) -> Batched:
        needs = {
            "fitted": f"{predictors.fitter_of(wald.predictor)}_fit",
            "prediction": f"{wald.predictor}_prediction",
        }
        method = partial(_bootstrap if suffix else _wald, name=name)
        method.__doc__ = wald.description
        if suffix:
            needs |= {"refitted": needs["fitted"] + suffix, "draws": f"draws{suffix}"}
            needs["repredicted"] = needs["prediction"] + suffix
            how = "effects redrawn" if REDRAWS_EFFECTS[suffix] else "Algorithm 1"
            method.__doc__ = f"`{name}` with bootstrap percentiles ({how})"
        elif name == "blp":
            needs["ideal"] = "ideal_blp"
        return self.step(method, suffix, **needs)


def _size(shape: Callable[[Settings], tuple[int, int]], drawn: bool, settings: Settings) -> int:
    sets = min(_SETS_A_CALL, _NUMBERS_A_CALL // shape(settings)[1])
    return max(sets // settings["bootstrap"] if drawn else sets // 2, 1)


def _cost(shape: Callable[[Settings], tuple[int, int]], drawn: bool, settings: Settings) -> float:
    clusters, observations = shape(settings)
    sets = settings["bootstrap"] if drawn else 1
    return _SECONDS_A_CLUSTER * (clusters + observations / 20) * sets
