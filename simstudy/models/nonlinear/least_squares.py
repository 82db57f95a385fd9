"""Linear and nonlinear least squares (Emdadi Fard 2018, sections 2.1 and 2.2.1)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from simstudy.models.nonlinear.parts import Mean, MixedFit, Series, linearize
from simstudy.numerics import linalg
from simstudy.study import Status

_MAX_EVALUATIONS = 500
# Of the fall in the sum of squares that a full step promises, relative to that sum.
_TOLERANCE = 1e-14
_ROUNDING = 1e-13


class LeastSquaresFit(NamedTuple):
    """`residual_variance` is RSS / df, and `coef_cov` is that times (X'X)⁻¹."""

    coef: Float[Array, " p"]
    coef_cov: Float[Array, "p p"]
    residual_variance: Float[Array, ""]
    df: Int[Array, ""]
    loglik: Float[Array, ""]
    iterations: Int[Array, ""]
    status: Int[Array, ""]

    def as_mixed(self) -> MixedFit:
        """With no random effects."""
        none: Any = np.zeros((0, 0))
        return MixedFit(self.coef, none, self.residual_variance, self.coef_cov, none, *self[4:])


class Search(NamedTuple):
    """`gram` is [X r]'[X r] at `coef`, for the Jacobian X and the residuals r."""

    coef: Float[Array, " p"]
    gram: Float[Array, "p+1 p+1"]
    step: Float[Array, " p"]
    damping: Float[Array, ""]
    evaluations: Int[Array, ""]
    converged: Bool[Array, ""]


def linear_least_squares(
    design: Float[Array, "n p"], y: Float[Array, " n"], observed: Bool[Array, " n"]
) -> LeastSquaresFit:
    """β̂ = (X'X)⁻¹ X'y over the observed rows."""
    gram = _gram(design.T, y, observed)
    coef = linalg.solve(gram[:-1, :-1], gram[:-1, -1])
    return _finish(coef, _gram(design.T, y - design @ coef, observed), observed.sum(), 1, True)


def gauss_newton(mean: Mean, series: Series, start: Float[Array, " p"]) -> LeastSquaresFit:
    """Iterate β += (X'X)⁻¹ X'r, (2.9) and (2.10), on one series or pooled over all groups.

    A step that does not lower the sum of squares is damped as by Marquardt (1963).
    """
    end = search(mean, series, start, _TOLERANCE)
    return _finish(end.coef, end.gram, series.observed.sum(), end.evaluations, end.converged)


def reasons(fit: LeastSquaresFit) -> dict[str, Array]:
    """The causes of a failed fit, as `Interval.reasons` takes them."""
    return {
        "the series is too short: it needs more observations than parameters": fit.df < 1,
        "the mean is not finite at the starting values": ~(fit.loglik > -np.inf),
        "singular gradient: the data or the starting values do not determine every parameter": (
            fit.status == Status.ERROR
        ),
        "Gauss-Newton did not converge: try other starting values": (
            fit.status == Status.NOT_CONVERGED
        ),
    }


def search(mean: Mean, series: Series, start: Float[Array, " p"], tolerance: float) -> Search:
    start = jnp.asarray(start, float)
    p = len(start)
    size_of_y = jnp.sum(jnp.where(series.observed, series.y, 0) ** 2)

    def try_step(state: Search) -> Search:
        trial = state.coef + state.step
        value, jacobian = linearize(mean, trial, series.x)
        gram = _gram(jacobian, series.y - value, series.observed)
        worse = gram[p, p] > state.gram[p, p] * (1 + _ROUNDING)
        better = jnp.isfinite(gram).all() & ~worse
        gram = jnp.where(better, gram, state.gram)
        damping = jnp.where(better, state.damping / 5, jnp.maximum(4 * state.damping, 1e-6))

        curvature, gradient = gram[:p, :p], gram[:p, p]
        # The floor lets a parameter with no effect yet, such as c in b x^c at b = 0, wait.
        ridge = (damping + 1e-13) * jnp.diag(curvature) + 1e-300
        step = linalg.solve(curvature + jnp.diag(ridge), gradient)
        negligible = tolerance * gram[p, p] + 1e-28 * size_of_y
        small = step @ gradient <= negligible
        # A damped step is small by force, so it counts only once it has failed too.
        converged = small & ((damping < 1e-9) | ~better)
        coef = jnp.where(better, trial, state.coef)
        return Search(coef, gram, step, damping, state.evaluations + 1, converged)

    def unfinished(state: Search) -> Array:
        started = (state.evaluations == 0) | jnp.isfinite(state.gram[p, p])
        return started & ~state.converged & (state.evaluations < _MAX_EVALUATIONS)

    unknown = jnp.full((p + 1, p + 1), jnp.nan)
    first = Search(start, unknown, jnp.zeros(p), jnp.zeros(()), jnp.array(0), jnp.array(False))
    return jax.lax.while_loop(unfinished, try_step, first)


def _gram(jacobian: Array, residual: Array, observed: Array) -> Float[Array, "p+1 p+1"]:
    columns = jnp.stack([jnp.where(observed, c, 0).ravel() for c in (*jacobian, residual)])
    return columns @ columns.T


def _finish(
    coef: Array, gram: Array, count: Array, iterations: Array | int, converged: Array | bool
) -> LeastSquaresFit:
    rss, df = gram[-1, -1], count - len(coef)
    unscaled = linalg.inverse(gram[:-1, :-1])
    inflation = jnp.diag(unscaled) * jnp.diag(gram)[:-1]
    usable = (df > 0) & jnp.all(inflation < 1e13)
    status = jnp.where(usable, jnp.where(converged, Status.OK, Status.NOT_CONVERGED), Status.ERROR)
    loglik = -count / 2 * (jnp.log(2 * jnp.pi * rss / count) + 1)
    variance = rss / df
    return LeastSquaresFit(
        coef, variance * unscaled, variance, df, loglik, jnp.asarray(iterations), status
    )
