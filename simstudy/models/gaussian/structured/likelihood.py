"""ML and REML fits of a `Panel`, and what small-sample tests need of them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from simstudy.models.arrays import Held
from simstudy.models.gaussian import core
from simstudy.models.gaussian.mixed.fit import linear_change
from simstudy.models.gaussian.structured.panel import Panel, Reduced, Variances
from simstudy.models.structure import Theta, by_pattern, first_angles, on_diagonal
from simstudy.numerics.optimize import Minimum, minimize
from simstudy.numerics.patterns import at_limit

_ZERO = 1e-4  # a standard deviation below this share of the errors' is zero
_MOST_EXPANDED = 2  # parameters; the cost of a Taylor series grows with their square


def _expanded(function: Callable[[Theta], Reduced], at: Theta) -> Reduced:
    """Its Taylor series about this very point, which has the same value and two derivatives."""

    def with_slopes(at: Theta) -> tuple[Reduced, tuple[Reduced, Reduced]]:
        slopes, value = jax.jacfwd(lambda at: (function(at),) * 2, has_aux=True)(at)
        return slopes, (value, slopes)

    origin = jax.lax.stop_gradient(at)
    bends, (value, slopes) = jax.jacfwd(with_slopes, has_aux=True)(origin)
    step = at - origin

    def series(value: Array, slope: Array, bend: Array) -> Array:
        return value + (slope * step).sum(-1) + (bend * jnp.outer(step, step / 2)).sum((-2, -1))

    return jax.tree.map(series, value, slopes, bends)


def _for_two_derivatives(panel: Panel, theta: Theta) -> Reduced:
    """The products at theta, in a form whose first two derivatives cost less.

    Most of the work is on the rows, and only the parameters of R bear on that. If those are few,
    the products are replaced by their Taylor series in them. One SD for all rows only scales them.
    """
    first = panel.ends[1 if panel.one_sd else 0]

    def reduced(own: Theta) -> Reduced:
        at = panel.variances(jnp.append(jnp.zeros(first), own))
        return panel.reduced(at._replace(log_sd=panel.offset) if panel.one_sd else at)

    own = theta[first:]
    found = _expanded(reduced, own) if 0 < len(own) <= _MOST_EXPANDED else reduced(own)
    log_sd = theta[panel.ends[0] : first].sum()
    blocks = tuple(jnp.exp(-2 * log_sd) * block for block in found.blocks)
    return Reduced(blocks, found.logdet + 2 * panel.n * log_sd)


def deviance_at(panel: Panel, at: Variances, reml: ArrayLike) -> Array:
    return panel.deviance(panel.eliminate(at), reml)


class StructuredFit(NamedTuple):
    theta: Theta
    theta_root: Float[Array, "k k"]  # R R' is the inverse observed information of theta
    roots: list[Array]
    typical_sd: Float[Array, ""]
    series: Theta
    coef: Float[Array, " p"]
    coef_cov: Float[Array, "p p"]
    rss: Float[Array, ""]  # r' V^-1 r
    loglik: Float[Array, ""]
    status: Int[Array, ""]


def fit(panel: Panel, reml: ArrayLike, start: Theta, held: Held) -> StructuredFit:
    def deviance(theta: Theta) -> Array:
        eliminated = panel.eliminated(_for_two_derivatives(panel, theta), panel.roots(theta))
        return panel.deviance(eliminated, reml, held)

    if len(start):
        size = panel.columns.size * (2 if panel.patterns is None else panel.counts.shape[1])
        found = minimize(deviance, start, max_step=1.0, size=size)
    else:
        value, empty = deviance(start), jnp.zeros((0, 0))
        found = Minimum(start, value, start, empty, jnp.isfinite(value), jnp.asarray(1))
    of_terms = found.x[: panel.ends[0]]
    vanished = on_diagonal(panel.terms) & (jnp.abs(of_terms) < _ZERO)
    singular = vanished | (first_angles(panel.terms) > 0) & at_limit(of_terms)
    theta = jnp.append(jnp.where(vanished, 0.0, of_terms), found.x[panel.ends[0] :])
    coef, coef_cov, rss, _ = panel.least_squares(theta, held)
    root, status = jnp.sqrt(2.0) * found.inverse_root, core.status(found, singular.any())
    variances = panel.roots(theta), panel.typical_sd(theta), panel.series(theta)
    return StructuredFit(theta, root, *variances, coef, coef_cov, rss, -found.value / 2, status)


def slopes(panel: Panel, fit: StructuredFit) -> core.Slopes:
    return core.slopes(panel.least_squares, fit.theta, fit.theta_root)


def kenward_roger(panel: Panel, fit: StructuredFit) -> tuple[Array, Array]:
    """With V taken as linear in its parameters. Their information is the expected one, as for a
    linear mixed model."""
    first = panel.ends[0]
    axes = [term if term.structured else jnp.eye(term.width) for term in panel.terms]

    def errors(rest: Theta) -> Array:
        return panel.errors(panel.variances(jnp.append(fit.theta[:first], rest)))

    at_fit, change = jax.linearize(errors, fit.theta[first:])

    def linearised(step: Theta) -> tuple[Array, Array]:
        parts = by_pattern(panel.terms, jnp.sinh(fit.theta)), by_pattern(panel.terms, step)
        changes = [fit.typical_sd**2 * each for each in map(linear_change, axes, *parts)]
        eliminated = panel.eliminated(
            panel.reduced_by(at_fit + change(step[first:])), fit.roots, changes
        )
        return eliminated.products, eliminated.logdet

    return core.kenward_roger(linearised, core.expected_root(linearised, len(fit.theta)))


def reasons(fit: StructuredFit) -> dict[str, Bool[Array, ""]]:
    hint = "too few rows for these variances?"
    return core.reasons(fit.status, hint, "A variance or a correlation")
