"""Every GLMM interval on one data set, on the link scale, from the kernels that the studies use."""

from collections.abc import Iterator, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from simstudy.errors import SimstudyError, raise_problems
from simstudy.fitting.standardize import first_reason
from simstudy.intervals.bootstrap import TOO_FEW_PIVOTS, draw_tallies, pivots, studentized_limits
from simstudy.models.glmm.random_intercept import fit as kernel
from simstudy.models.glmm.random_intercept import hpd as glmm_hpd
from simstudy.models.glmm.random_intercept import predictors
from simstudy.models.glmm.random_intercept.best_predictor import best_effects
from simstudy.models.glmm.random_intercept.expected import expectations
from simstudy.models.glmm.random_intercept.model import Counts, Model, Prediction, Targets, Theta
from simstudy.models.glmm.random_intercept.predictors import (
    REDRAWS_EFFECTS,
    WALD,
    Draws,
    Wald,
    fitter_of,
)
from simstudy.models.glmm.random_intercept.recommended import (
    NOT_CONVERGED,
    Recommended,
    recommended,
)
from simstudy.numerics.bulk_random import split
from simstudy.numerics.compile.kernel import compiled

METHODS = (
    "recommended",
    *WALD,
    "hpd",
    *(name + suffix for suffix in REDRAWS_EFFECTS for name in WALD),
)

_NUMBERS_A_CALL = 2**22
_MOST_KEPT_NUMBERS = 5e7  # draws times targets or clusters
_ADVICE = "method='recommended' needs no fit, and gives an interval for any data."


class Options(NamedTuple):
    level: float = 0.95
    seed: int = 1
    bootstrap: int = predictors.DEFAULT_BOOTSTRAP
    monte_carlo: int | None = None
    hpd_draws: int = glmm_hpd.DRAWS
    hpd_shape: float = glmm_hpd.SHAPE
    hpd_scale: float = glmm_hpd.SCALE

    def problems(self) -> Iterator[str]:
        least = {"bootstrap": predictors.FEWEST_BOOTSTRAP, "hpd_draws": 400}
        if self.monte_carlo is not None:
            least["monte_carlo"] = predictors.FEWEST_MONTE_CARLO
        for name, bound in least.items():
            if not (isinstance(value := getattr(self, name), Integral) and int(value) >= bound):
                yield f"{name} must be a whole number of {bound} or more, not {value!r}."
        for name in ("hpd_shape", "hpd_scale"):
            if not (isinstance(value := getattr(self, name), Real) and 0 < float(value) < np.inf):
                yield f"{name} must be a number above 0, not {value!r}."

    def words(self, use: int) -> np.ndarray:
        """The data of a random key."""
        return np.random.SeedSequence([self.seed, use]).generate_state(2)


class Limits(NamedTuple):
    estimate: Any
    lower: Any
    upper: Any
    se: Any
    dispersion: Any
    diagnostics: Mapping[str, Any]


def _key(words: Any) -> jax.Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _kernel_of(predictor: str) -> str:
    """Both likelihood fits predict by the conditional mode, and so share a compilation."""
    return "laplace" if predictor == "quadrature" else predictor


def _predict_sets(
    words: Any,
    model: Model,
    counts: Counts,
    fit: kernel.Fit,
    targets: Targets,
    predictor: str,
    monte_carlo: int | None,
) -> Prediction:
    if predictor in kernel.METHODS:
        return kernel.predict(model, counts, fit, targets, predictor)
    first, second = split(split(_key(words), len(counts.total)), 2)
    expected = expectations(first, model, fit.theta, monte_carlo)
    return predictors.predict_from_expectations(
        second, predictor, model, counts, fit.theta, expected, targets, monte_carlo
    )


def _draw_sets(
    words: Any, model: Model, theta: Theta, effects: Any, targets: Targets, sets: int
) -> Draws:
    theta, effects = jax.tree.map(lambda part: jnp.repeat(part, sets, axis=0), (theta, effects))
    return predictors.resample(split(_key(words), sets), model, theta, effects, targets)


def _sample(words: Any, *inputs: Any, draws: int, shape: float, scale: float) -> glmm_hpd.Hpd:
    found = glmm_hpd.hpd(_key(words)[None], *inputs, draws=draws, shape=shape, scale=scale)
    return jax.tree.map(lambda part: part[0], found)


def _studentize(own: Any, mse: Any, error: Any, drawn_mse: Any, fit: Any, level: float) -> Any:
    limits = studentized_limits(own, mse, pivots(error, drawn_mse, fit.succeeded), level)
    return limits, draw_tallies(drawn_mse, fit.succeeded, fit.theta.variance)


_fit = compiled(kernel.fit, "method", once=True)
_predict = compiled(_predict_sets, "predictor", "monte_carlo", once=True)
_best_effects = compiled(best_effects, once=True)
_draw = compiled(_draw_sets, "sets", once=True)
_studentized = compiled(_studentize, once=True)
_recommended = compiled(recommended, once=True)
_hpd = compiled(_sample, "draws")


class Intervals:
    """Keeps the fits that several methods rest on."""

    def __init__(self, model: Model, counts: Counts) -> None:
        self._model, self._counts = model, counts
        self._one_set = jax.tree.map(lambda part: part[None], counts)
        self._fits: dict[str, kernel.Fit] = {}

    def fit(self, method: str) -> kernel.Fit:
        """With an axis of one data set."""
        if method not in self._fits:
            self._fits[method] = _fit(self._model, self._one_set, method=method)
        return self._fits[method]

    def prediction(
        self, predictor: str, targets: Targets, options: Options | None = None
    ) -> Prediction:
        options, fit = options or Options(), self.fit(fitter_of(predictor))
        inputs = (self._model, self._one_set, fit, targets)
        return _predict(options.words(0), *inputs, _kernel_of(predictor), options.monte_carlo)

    def limits(self, method: str, targets: Targets, options: Options, *, for_mean: bool) -> Limits:
        """With `for_mean`, a shortest interval is shortest on the scale of the mean."""
        raise_problems(options.problems())
        if method == "recommended":
            found: Recommended = _recommended(self._model, self._counts, targets, options.level)
            if not found.converged:
                raise SimstudyError(f"No interval: {NOT_CONVERGED}.")
            return Limits(found.estimate, found.lower, found.upper, found.se, found.dispersion, {})
        if method == "hpd":
            return self._hpd(targets, options, for_mean)
        suffix = next((suffix for suffix in REDRAWS_EFFECTS if method.endswith(suffix)), "")
        wald = WALD[method.removesuffix(suffix)]
        fit = self._usable_fit(fitter_of(wald.predictor))
        prediction = self.prediction(wald.predictor, targets, options)
        estimate, se = prediction.estimate[0], np.sqrt(wald.mse(prediction)[0])
        reach = ndtri((1 + options.level) / 2) * se
        plain = Limits(
            estimate, estimate - reach, estimate + reach, se, fit.theta.dispersion[0], {}
        )
        if not suffix:
            return plain
        return self._bootstrap(plain, wald, REDRAWS_EFFECTS[suffix], targets, options)

    def _usable_fit(self, method: str) -> kernel.Fit:
        fit = self.fit(method)
        if not fit.succeeded[0]:
            raise SimstudyError(f"The {method} fit failed: {first_reason(fit.reasons)}. {_ADVICE}")
        return fit

    def _bootstrap(
        self, plain: Limits, wald: Wald, redraw: bool, targets: Targets, options: Options
    ) -> Limits:
        model, draws, count = self._model, int(options.bootstrap), len(targets.offset)
        _require_room("bootstrap", draws, count, "rows to predict")
        theta = self._usable_fit("quadrature").theta
        effects = None if redraw else _best_effects(model, self._one_set, theta)
        calls = -(-draws // max(_NUMBERS_A_CALL // (len(model.row) + count), 1))
        parts = []
        for call in range(1, calls + 1):
            drawn = _draw(
                options.words(2 * call), model, theta, effects, targets, -(-draws // calls)
            )
            refit = _fit(model, drawn.counts, method=fitter_of(wald.predictor))
            inputs = (model, drawn.counts, refit, targets, _kernel_of(wald.predictor))
            again = _predict(options.words(2 * call + 1), *inputs, options.monte_carlo)
            parts.append((again.estimate - drawn.w, wald.mse(again), refit))
        joined = jax.tree.map(lambda *arrays: np.concatenate(arrays)[:draws], *parts)
        limits, tallies = _studentized(plain.estimate, plain.se**2, *joined, options.level)
        if limits.too_few.any():
            raise SimstudyError(f"No interval: {TOO_FEW_PIVOTS}. {_ADVICE}")
        return plain._replace(lower=limits.lower, upper=limits.upper, diagnostics=tallies)

    def _hpd(self, targets: Targets, options: Options, for_mean: bool) -> Limits:
        _require_room("hpd_draws", options.hpd_draws, self._model.m, "groups")
        found = _hpd(
            options.words(0),
            self._model,
            self._one_set,
            targets,
            options.level,
            draws=int(options.hpd_draws),
            shape=float(options.hpd_shape),
            scale=float(options.hpd_scale),
        )
        if reason := first_reason(found.reasons):
            raise SimstudyError(f"No interval: {reason}. {_ADVICE}")
        lower, upper = found.for_mean if for_mean else found.for_link
        noted = {name: getattr(found, name) for name in ("acceptance", "effective_size", "rhat")}
        return Limits(found.estimate, lower, upper, found.se, found.dispersion, noted)


def _require_room(option: str, draws: int, count: int, what: str) -> None:
    if draws * count > _MOST_KEPT_NUMBERS:
        raise SimstudyError(
            f"{option}={draws} with {count:,} {what} needs too much memory: keep their product "
            f"under {_MOST_KEPT_NUMBERS:,.0f}, or use method='recommended'."
        )
