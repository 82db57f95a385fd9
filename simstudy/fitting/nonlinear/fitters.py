"""Each method's kernel, with its result in one form."""

from typing import Any, NamedTuple

import jax
import numpy as np

from simstudy.fitting.nonlinear.specification import ALL_RANDOM, Specification
from simstudy.fitting.standardize import first_reason
from simstudy.models.nlme import first_order, least_squares, liski_nummi, mcem, swamy, walker
from simstudy.models.nlme.model import MixedFit, Series
from simstudy.numerics.compile.kernel import compiled
from simstudy.numerics.precision import in_float64
from simstudy.study import Status

_least_squares = compiled(least_squares.gauss_newton, "mean", once=True)
_first_order = compiled(
    first_order.fit_first_order, "mean", "method", "random", "diagonal", once=True
)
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
    message: str
    ess: np.ndarray | None = None


@in_float64
def estimate(
    specification: Specification, series: Series, start: np.ndarray, seed: int, draws: int | None
) -> Outcome:
    curve, _, random, method, diagonal, *_ = specification
    if method == "nls":
        pooled = _least_squares(curve, series, start)
        none: Any = np.zeros((0, 0))
        fit = MixedFit(
            pooled.coef, none, pooled.residual_variance, pooled.coef_cov, none, *pooled[4:]
        )
        return Outcome(fit, first_reason(least_squares.reasons(pooled)))

    refines = method in ALL_RANDOM
    fit = _first_order(
        curve, series, start, "lindstrom_bates" if refines else method, random, diagonal
    )
    if not refines or fit.status > Status.BOUNDARY:
        return Outcome(fit, first_reason(first_order.reasons(fit)))
    if method in _LINEARISED:
        kernel, reasons = _LINEARISED[method]
        fit = kernel(curve, series, fit).fit
        return Outcome(fit, first_reason(reasons(fit)))
    sizes = {}
    if draws is not None:
        sizes = {"draws": draws * 3 // 10 if method == "mcem" else draws, "max_draws": draws}
    refit = SAMPLED[method](jax.random.key(seed), curve, series, fit, **sizes)
    return Outcome(refit.fit, first_reason(mcem.reasons(refit.fit)), refit.ess)
