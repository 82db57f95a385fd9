"""The Gaussian core: generalised least squares and the likelihood with beta profiled out.

For y ~ N(X beta, s V), a model supplies only log|V| and the products M = [X y]' V^-1 [X y]. With
r = y - X beta-hat, twice the negative log-likelihood is

    ML:    n log(2 pi s) + log|V| + r' V^-1 r / s
    REML:  (n - p) log(2 pi s) + log|V| + r' V^-1 r / s + log|X' V^-1 X|
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from simstudy.models.arrays import Held
from simstudy.models.interface import UNDETERMINED
from simstudy.numerics.inverse import inverse_and_logdet
from simstudy.numerics.optimize import Minimum
from simstudy.study import Status

Scalar = Float[Array, ""]

_MOST_INFLATION = 1e13  # of a coefficient's variance by the other columns; more is rounding


class LeastSquares(NamedTuple):
    coef: Float[Array, " p"]
    coef_cov: Float[Array, "p p"]  # (X' V^-1 X)^-1
    rss: Scalar  # r' V^-1 r; NaN if the data do not determine beta
    logdet: Scalar  # log|X' V^-1 X|


def least_squares(products: Float[Array, "p+1 p+1"], held: Held | None = None) -> LeastSquares:
    """The generalised least squares estimate, from M."""
    coef_cov, logdet = inverse_and_logdet(products[:-1, :-1])
    coef = (coef_cov * products[-1, :-1]).sum(1)
    rss = products[-1, -1] - (coef * products[-1, :-1]).sum()
    determined = (jnp.abs(coef_cov * products[:-1, :-1]) < _MOST_INFLATION).all()
    rss += jnp.where(determined & jnp.isfinite(logdet), 0.0, jnp.nan)
    if held is None:
        return LeastSquares(coef, coef_cov, rss, logdet)
    along = (coef_cov * held.contrast).sum(1)
    variance = (along * held.contrast).sum() + (held.contrast == 0).all()
    gap = (coef * held.contrast).sum() - held.value
    return LeastSquares(
        coef - along * gap / variance,
        coef_cov - along[:, None] * along / variance,
        rss + gap**2 / variance,
        logdet,
    )


def degrees_of_freedom(n: ArrayLike, p: int, reml: ArrayLike) -> Scalar:
    """The divisor of the residual sum of squares."""
    return jnp.asarray(n, float) - jnp.where(reml, p, 0)


def deviance(
    solved: LeastSquares, logdet_v: Scalar, n: ArrayLike, reml: ArrayLike, *, profile_scale: bool
) -> Scalar:
    """-2 log-likelihood at beta-hat, and at s = 1 or at the best s. `reml` may be traced."""
    df = degrees_of_freedom(n, len(solved.coef), reml)
    misfit = df * (1 + jnp.log(solved.rss / df)) if profile_scale else solved.rss
    return df * jnp.log(2 * jnp.pi) + logdet_v + misfit + jnp.where(reml, solved.logdet, 0.0)


def status(found: Minimum, singular: ArrayLike = False) -> Int[Array, ""]:
    """How a search of the deviance ended. A flat direction counts as a boundary."""
    settled = jnp.where(found.flat.any() | singular, Status.BOUNDARY, Status.OK)
    failed = jnp.where(jnp.isfinite(found.value), Status.NOT_CONVERGED, Status.ERROR)
    return jnp.where(found.converged, settled, failed)


def reasons(status: Int[Array, ""], hint: str, parameter: str) -> dict[str, Bool[Array, ""]]:
    """hint: a question, for a search that fails. parameter: what may be at its limit."""
    return {
        UNDETERMINED: status == Status.ERROR,
        f"The likelihood has no maximum in reach: {hint}": status == Status.NOT_CONVERGED,
        f"{parameter} is at its limit, or the data do not determine it.": status == Status.BOUNDARY,
    }


class Slopes(NamedTuple):
    """How beta-hat and its covariance change along independent errors of theta-hat."""

    coef: Float[Array | np.ndarray, "k p"]
    coef_cov: Float[Array | np.ndarray, "k p p"]


def slopes(solve: Callable[[Array], LeastSquares], theta: Array, root: Array) -> Slopes:
    """R R' is the covariance of theta-hat, for this `root` R."""
    change = jax.linearize(lambda at: Slopes(*solve(at)[:2]), theta)[1]
    return jax.lax.map(change, root.T)


Linearised = Callable[[Array], tuple[Array, Scalar]]
"""M and log|V|, for a V that is linear in k parameters, which are 0 at the REML fit."""


def expected_root(linearised: Linearised, k: int) -> Float[Array, "k k"]:
    """A root of the inverse of the parameters' expected information.

    That information is -1/2 of the Hessian of log|V| + log|X' V^-1 X|.
    """

    def logdets(at: Array) -> Scalar:
        products, logdet = linearised(at)
        return logdet + least_squares(products).logdet

    information = -jax.lax.map(jax.linearize(jax.grad(logdets), jnp.zeros(k))[1], jnp.eye(k)) / 2
    diagonal = jnp.diag(information)
    scale = jnp.where(diagonal > 0, jax.lax.rsqrt(diagonal), 0.0)
    values, vectors = jnp.linalg.eigh(information * scale * scale[:, None])
    return scale[:, None] * vectors * jnp.where(values > 1e-10, jax.lax.rsqrt(values), 0.0)


def kenward_roger(
    linearised: Linearised, root: Float[Array, "k k"]
) -> tuple[Float[Array, "p p"], Float[Array, "k p p"]]:
    """Kenward and Roger's (1997) covariance of beta-hat, and the slopes of the unadjusted one.

    W = R R' is the covariance of the parameters, for their `root` R. With Phi = (X' V^-1 X)^-1, the
    adjusted covariance is Phi - sum_ij W_ij Phi_ij, where Phi_ij is a second derivative. The slopes
    are along the columns of R.
    """
    origin = jnp.zeros(len(root))

    def coef_cov(at: Array) -> Array:
        return least_squares(linearised(at)[0]).coef_cov

    def along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(
            lambda at: jax.jvp(coef_cov, (at,), (direction,))[1], (origin,), (direction,)
        )

    slopes, bends = jax.lax.map(along, root.T)
    return coef_cov(origin) - bends.sum(0), slopes
