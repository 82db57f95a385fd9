"""Each method's kernel, with its result in one form."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from simstudy.models.nonlinear import first_order, least_squares, liski_nummi, mcem, swamy, walker
from simstudy.models.nonlinear.error_fit import Kinds, Timing, fit_errors
from simstudy.models.nonlinear.parts import MixedFit, Series
from simstudy.models.nonlinear.serial import ESTIMATE, Errors
from simstudy.models.nonlinear.specification import ALL_RANDOM, Specification
from simstudy.numerics.compile.kernel import compiled
from simstudy.numerics.precision import in_float64
from simstudy.study import Status

_LINEARISED = {
    "swamy": (compiled(swamy.swamy, "mean", once=True), swamy.reasons),
    "liski_nummi": (compiled(liski_nummi.em, "mean", once=True), liski_nummi.reasons),
}
SAMPLED = {
    name: compiled(kernel, "mean", "draws", "max_draws")
    for name, kernel in (("mcem", mcem.mcem), ("mcem_prior", walker.walker))
}


class Outcome(NamedTuple):
    """`ess` is each group's effective sample size, for a Monte Carlo fit.

    `correlation` and `power` are those of the errors.
    """

    fit: MixedFit
    reasons: Mapping[str, Any]
    ess: np.ndarray | None = None
    correlation: float = 0.0
    power: float = 0.0


@in_float64
def estimate(
    specification: Specification,
    series: Series,
    start: np.ndarray,
    seed: int,
    draws: int | None,
    *,
    once: bool,
) -> Outcome:
    """With `once`, no other data set follows, so a short compilation matters most."""
    curve, _, random, method, diagonal, *_ = specification
    if method == "nls":
        pooled = compiled(least_squares.gauss_newton, "mean", once=once)(curve, series, start)
        return Outcome(pooled.as_mixed(), least_squares.reasons(pooled))

    refines = method in ALL_RANDOM
    static = "mean", "method", "random", "diagonal"
    fit = compiled(first_order.fit_first_order, *static, once=once)(
        curve, series, start, "lindstrom_bates" if refines else method, random, diagonal
    )
    if not refines or fit.status > Status.BOUNDARY:
        return Outcome(fit, first_order.reasons(fit))
    if method in _LINEARISED:
        kernel, reasons = _LINEARISED[method]
        fit = kernel(curve, series, fit).fit
        return Outcome(fit, reasons(fit))
    sizes = {}
    if draws is not None:
        sizes = {"draws": draws * 3 // 10 if method == "mcem" else draws, "max_draws": draws}
    refit = SAMPLED[method](jax.random.key(seed), curve, series, fit, **sizes)
    return Outcome(refit.fit, mcem.reasons(refit.fit), refit.ess)


@in_float64
def with_errors(
    specification: Specification,
    series: Series,
    times: np.ndarray,
    errors: Errors,
    plain: Outcome,
    *,
    once: bool,
) -> Outcome:
    """From the fit with independent, equal errors. `times` are laid out as the series are."""
    if plain.fit.status == Status.ERROR:
        return plain
    curve, _, random, method, diagonal, *_ = specification
    kinds = Kinds(
        bool(errors.correlation), errors.correlation == ESTIMATE, errors.power == ESTIMATE
    )
    gaps = np.diff(times, prepend=times[:, :1]) * series.observed
    unit = np.median(gaps[gaps > 0]) if gaps.any() else 1.0
    held = [0.0 if value in (None, ESTIMATE) else value for value in errors.parameters.values()]
    timing = Timing._make([gaps / unit, *np.array([unit, *held], float)])
    static = "mean", "method", "random", "diagonal", "kinds"
    fit, correlation, power, at_limit = compiled(fit_errors, *static, once=once)(
        curve, series, plain.fit, timing, method, random, diagonal, kinds
    )
    reasons = first_order.reasons(fit._replace(status=np.where(at_limit, Status.OK, fit.status)))
    reasons["the errors' correlation is 0 or 1, or their parameters are not determined"] = at_limit
    return Outcome(fit, reasons, None, float(correlation), float(power))
