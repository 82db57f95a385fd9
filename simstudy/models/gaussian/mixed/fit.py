"""ML and REML fits of a linear mixed model, with beta and sigma^2 profiled out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from simstudy.models.arrays import Held
from simstudy.models.gaussian import core
from simstudy.models.gaussian.mixed.derivatives import deviance_derivatives
from simstudy.models.gaussian.mixed.elimination import Axes, Products, roots_at, times
from simstudy.models.gaussian.mixed.sums import Sums
from simstudy.models.structure import Theta, by_pattern, first_angles, on_diagonal
from simstudy.numerics.optimize import Minimum, minimize, newton
from simstudy.numerics.patterns import Pattern, at_limit

_ZERO = 1e-4  # a standard deviation below this share of sigma is zero, as for lme4's isSingular
_BESIDE = 1e-6  # a structure's derivatives vanish at its limits, but not their directions
_ROUNDING = 1e-13  # a residual sum of squares this small beside y'y has no correct digits


class Start(NamedTuple):
    theta: Any  # in NumPy or JAX
    axes: tuple[Any, ...]  # each [q, q]


class LmmEstimates(NamedTuple):
    """A term's effects have the covariance sigma^2 (A Lambda) (A Lambda)', for its `axes` A."""

    theta: Theta
    axes: tuple[Axes, ...]
    theta_root: Float[Array, "k k"]  # R R' is the inverse observed information of theta
    coef: Float[Array, " p"]  # the EBLUE, (7) of Jiang and Zhang (2002)
    coef_cov: Float[Array, "p p"]
    residual_variance: Float[Array, ""]
    df: Float[Array, ""]  # the divisor of the residual variance
    loglik: Float[Array, ""]
    status: Int[Array, ""]

    @property
    def roots(self) -> list[Array]:
        """For each term, R with R R' the covariance of its effects over the residual variance."""
        return roots_at(self.theta, self.axes)


def fit(sums: Sums, reml: ArrayLike, start: Start, held: Held) -> LmmEstimates:
    """Newton's method on arcsinh(theta), which is linear near zero and logarithmic far out."""
    products = Products(sums)
    found = _search(products, reml, start, held)
    vanished = on_diagonal(sums.patterns) & (jnp.abs(found.x) < _ZERO)
    singular = vanished | (first_angles(sums.patterns) > 0) & at_limit(found.x)
    theta = jnp.where(vanished, 0.0, jnp.sinh(found.x))
    eliminated = products.eliminate(roots_at(theta, start.axes))
    coef, unscaled, rss, _ = core.least_squares(eliminated.products, held)
    df = core.degrees_of_freedom(sums.n, len(coef), reml)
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
        core.status(found, singular.any()),
    )


def _search(products: Products, reml: ArrayLike, start: Start, held: Held) -> Minimum:
    def deviance(x: Theta) -> Float[Array, ""]:
        eliminated = products.eliminate(roots_at(jnp.sinh(x), start.axes))
        solved = core.least_squares(eliminated.products, held)
        return core.deviance(solved, eliminated.logdet, products.sums.n, reml, profile_scale=True)

    def derivatives(x: Theta) -> tuple[Array, Array, Array]:
        theta, stretch = jnp.sinh(x), jnp.cosh(x)
        value, slope, hessian = deviance_derivatives(products, theta, start.axes, reml, held)
        bend = hessian * stretch * stretch[:, None] + np.eye(len(x)) * slope * theta
        return value, slope * stretch, bend

    # The closed form is 5 times faster with crossed slopes, and slower with one parameter.
    first = jnp.arcsinh(start.theta)
    if products.sums.n_nested == 1 and len(first) > 1:
        return newton(derivatives, first, max_step=1.0)
    return minimize(deviance, first, max_step=1.0, size=max(x.size for x in products.blocks))


def deviance_at(sums: Sums, roots: list[Array], variance: ArrayLike, reml: ArrayLike) -> Array:
    """At a given residual variance."""
    eliminated = Products(sums).eliminate(roots)
    solved = core.least_squares(eliminated.products / variance)
    logdet = eliminated.logdet + sums.n * jnp.log(variance)
    return core.deviance(solved, logdet, sums.n, reml, profile_scale=False)


def slopes(sums: Sums, fit: LmmEstimates) -> core.Slopes:
    """The last is along the error of sigma^2-hat."""
    products = Products(sums)

    def solve(theta: Theta) -> core.LeastSquares:
        solved = core.least_squares(products.eliminate(roots_at(theta, fit.axes)).products)
        return solved._replace(coef_cov=solved.coef_cov * solved.rss / fit.df)

    coef, coef_cov = core.slopes(solve, fit.theta, fit.theta_root)
    return core.Slopes(
        jnp.concatenate([coef, 0 * fit.coef[None]]),
        jnp.concatenate([coef_cov, jnp.sqrt(2 / fit.df) * fit.coef_cov[None]]),
    )


def kenward_roger(sums: Sums, fit: LmmEstimates) -> tuple[Array, Array]:
    """The parameters are a factor on all of V, and the entries of each term's covariance.

    A structured covariance is replaced by its tangent, as in mmrm's linear variant.
    Their information is the expected one, as in pbkrtest.
    """
    products = Products(sums)

    def linearised(at: Array) -> tuple[Array, Array]:
        scale = 1 + at[-1]
        parts = by_pattern(sums.patterns, fit.theta), by_pattern(sums.patterns, at[:-1])
        changes = [change / scale for change in map(linear_change, fit.axes, *parts)]
        eliminated = products.eliminate(fit.roots, changes)
        return (
            eliminated.products / (scale * fit.residual_variance),
            eliminated.logdet + sums.n * jnp.log(scale),
        )

    return core.kenward_roger(linearised, core.expected_root(linearised, len(fit.theta) + 1))


def linear_change(axes: Axes, theta: Theta, at: Array) -> Array:
    """Of a term's covariance."""
    if not isinstance(axes, Pattern):
        lower = Pattern(len(axes)).root(at)
        return times(times(axes, lower + lower.T), axes.T)
    root, change = jax.jvp(axes.root, (theta + _BESIDE,), (at,))
    return change @ root.T + root @ change.T


def reasons(fit: LmmEstimates) -> dict[str, Bool[Array, ""]]:
    return core.reasons(fit.status, "is there any variation within groups?", "A variance component")
