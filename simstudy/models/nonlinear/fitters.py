"""Each method's kernel, with its result in one form."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from simstudy.models.nonlinear import first_order, least_squares, liski_nummi, mcem, swamy, walker
from simstudy.models.nonlinear.parts import MixedFit, Series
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
    """`ess` is each group's effective sample size, for a Monte Carlo fit."""

    fit: MixedFit
    reasons: Mapping[str, Any]
    ess: np.ndarray | None = None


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
        none: Any = np.zeros((0, 0))
        fit = MixedFit(
            pooled.coef, none, pooled.residual_variance, pooled.coef_cov, none, *pooled[4:]
        )
        return Outcome(fit, least_squares.reasons(pooled))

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
