"""ML and REML fits of a linear mixed model, with beta and sigma^2 profiled out."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from simstudy.models.arrays import Held
from simstudy.models.gaussian import core
from simstudy.models.gaussian.mixed.arrays import Arrays, turned
from simstudy.models.gaussian.mixed.derivatives import deviance_derivatives
from simstudy.models.gaussian.mixed.elimination import Products
from simstudy.models.structure import Theta
from simstudy.numerics.optimize import Minimum, minimize, newton
from simstudy.study import Status

_ZERO = 1e-4  # a standard deviation below this share of sigma is zero, as for lme4's isSingular
_ROUNDING = 1e-13  # a residual sum of squares this small beside y'y has no correct digits
_MOST_DENSE = 128  # effects; up to here the closed form gains more than nesting does


class Start(NamedTuple):
    theta: Any  # in NumPy or JAX
    axes: tuple[Any, ...]  # each [q, q]


class LmmEstimates(NamedTuple):
    """A term's effects have the covariance sigma^2 (A Lambda) (A Lambda)', for its `axes` A."""

    theta: Theta
    axes: tuple[Float[Array, "q q"], ...]
    theta_root: Float[Array, "k k"]  # R R' is the inverse observed information of theta
    coef: Float[Array, " p"]  # the EBLUE, (7) of Jiang and Zhang (2002)
    coef_cov: Float[Array, "p p"]
    residual_variance: Float[Array, ""]
    df: Float[Array, ""]  # the divisor of the residual variance
    loglik: Float[Array, ""]
    status: Int[Array, ""]

    def on_axes(self, model: Arrays) -> Arrays:
        """The model that `theta` belongs to."""
        return replace(model, terms=turned(model.terms, self.axes))


def fit(model: Arrays, reml: ArrayLike, start: Start, held: Held) -> LmmEstimates:
    """Newton's method on arcsinh(theta), which is linear near zero and logarithmic far out."""
    later = sum(term.n_levels * term.width for term in model.terms[1:])
    all_dense = 1 < model.n_nested < len(model.terms) and later <= _MOST_DENSE
    n_nested = 1 if all_dense else model.n_nested
    model = replace(model, terms=turned(model.terms, start.axes), n_nested=n_nested)
    products, n = Products(model), model.used.sum()
    found = _search(products, reml, jnp.arcsinh(start.theta), held)
    vanished = model.on_diagonal & (jnp.abs(found.x) < _ZERO)
    theta = jnp.where(vanished, 0.0, jnp.sinh(found.x))
    coef, unscaled, rss, _ = core.least_squares(products.eliminate(theta).products, held)
    df = core.degrees_of_freedom(n, len(coef), reml)
    found = found._replace(converged=found.converged & (rss > _ROUNDING * products.sum_of_squares))
    return LmmEstimates(
        theta,
        start.axes,
        jnp.sqrt(2.0) * jnp.cosh(found.x)[:, None] * found.inverse_root,
        coef,
        unscaled * rss / df,
        rss / df,
        df,
        -found.value / 2,
        core.status(found, vanished.any()),
    )


def _search(products: Products, reml: ArrayLike, start: Theta, held: Held) -> Minimum:
    def deviance(x: Theta) -> Float[Array, ""]:
        eliminated, n = products.eliminate(jnp.sinh(x)), products.model.used.sum()
        solved = core.least_squares(eliminated.products, held)
        return core.deviance(solved, eliminated.logdet, n, reml, profile_scale=True)

    def derivatives(x: Theta) -> tuple[Array, Array, Array]:
        theta, stretch = jnp.sinh(x), jnp.cosh(x)
        value, slope, hessian = deviance_derivatives(products, theta, reml, held)
        bend = hessian * stretch * stretch[:, None] + np.eye(len(x)) * slope * theta
        return value, slope * stretch, bend

    # The closed form is 5 times faster with crossed slopes, and slower with one parameter.
    if products.model.n_nested == 1 and len(start) > 1:
        return newton(derivatives, start, max_step=1.0)
    return minimize(deviance, start, max_step=1.0, size=max(x.size for x in products.blocks))


def deviance_at(model: Arrays, theta: Theta, variance: ArrayLike, reml: ArrayLike) -> Array:
    """At a given residual variance."""
    eliminated, n = Products(model).eliminate(theta), model.used.sum()
    solved = core.least_squares(eliminated.products / variance)
    logdet = eliminated.logdet + n * jnp.log(variance)
    return core.deviance(solved, logdet, n, reml, profile_scale=False)


def coef_cov_slopes(model: Arrays, fit: LmmEstimates) -> Float[Array, "k+1 p p"]:
    """How Cov(beta-hat) changes along independent errors of theta-hat and of sigma^2-hat."""
    products = Products(fit.on_axes(model))

    def coef_cov(theta: Theta) -> Array:
        solved = core.least_squares(products.eliminate(theta).products)
        return solved.coef_cov * solved.rss / fit.df

    slopes = jax.lax.map(jax.linearize(coef_cov, fit.theta)[1], fit.theta_root.T)
    return jnp.concatenate([slopes, jnp.sqrt(2 / fit.df) * fit.coef_cov[None]])


def kenward_roger(model: Arrays, fit: LmmEstimates) -> tuple[Array, Array]:
    """The parameters are a factor on all of V, and the entries of each term's covariance."""
    products, n = Products(fit.on_axes(model)), model.used.sum()

    def linearised(at: Array) -> tuple[Array, Array]:
        scale = 1 + at[-1]
        changes = [(lower + lower.T) / scale for lower in model.factors(at[:-1])]
        eliminated = products.eliminate(fit.theta, changes)
        return (
            eliminated.products / (scale * fit.residual_variance),
            eliminated.logdet + n * jnp.log(scale),
        )

    return core.kenward_roger(linearised, len(fit.theta) + 1)


def reasons(fit: LmmEstimates) -> dict[str, Bool[Array, ""]]:
    return {
        "The data do not determine the fixed effects.": fit.status == Status.ERROR,
        "The likelihood has no maximum in reach: is there any variation within groups?": (
            fit.status == Status.NOT_CONVERGED
        ),
        "A variance component is at its limit, or the data do not determine it.": (
            fit.status == Status.BOUNDARY
        ),
    }
