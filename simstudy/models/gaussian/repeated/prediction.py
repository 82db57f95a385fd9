"""A subject's unobserved visits given the observed ones, as in mmrm's vignette on prediction.

With B = Sigma_new,old Sigma_old,old^-1 and L = X_new - B X_old, they are normal with

    mean mu = L beta + B y_old,    covariance A = Sigma_new,new - B Sigma_old,new,

and estimating beta adds L Cov(beta-hat) L'. An observed visit is its own prediction, with no error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from simstudy.models.gaussian.repeated.likelihood import (
    Blocks,
    Likelihood,
    MmrmEstimates,
    Patterns,
    Subjects,
    Theta,
)
from simstudy.numerics.bulk_random import normal64

ByVisit = Float[Array, "subjects visits"]


class Moments(NamedTuple):
    """A prediction, and the three parts of its error's variance."""

    estimate: ByVisit
    noise: ByVisit  # the diagonal of A
    from_coef: ByVisit
    from_theta: ByVisit


class Linearised(NamedTuple):
    """`Moments` by the delta method, with Satterthwaite's degrees of freedom for two variances."""

    moments: Moments
    through_coef: ByVisit  # theta's part, were it to act through beta-hat alone
    df_mean: ByVisit  # of from_coef
    df_response: ByVisit  # of noise + from_coef


def _regress(patterns: Patterns, theta: Theta) -> tuple[Blocks, Blocks]:
    """I - B, which is zero in the rows of observed visits, and Sigma."""
    covariance = patterns.covariance(theta)
    weights, _ = patterns.invert(covariance)
    remainder = jnp.eye(covariance.shape[-1]) - covariance @ weights
    return jnp.where(patterns.observed[..., None], 0.0, remainder), covariance


def _mean(new: Subjects, adjusted: Array, coef: Float[Array, " p"]) -> ByVisit:
    """`adjusted` is (I - B) [X y], so whatever y holds at an unobserved visit cancels."""
    return adjusted[..., :-1] @ coef + (new.rows[..., -1] - adjusted[..., -1])


def conditional(new: Subjects, theta: Theta, coef: Array, coef_cov: Array) -> Moments:
    """The moments with theta taken as known."""
    remainder, covariance = _regress(new.patterns, theta)
    adjusted = remainder[new.pattern] @ new.rows
    noise = (remainder * covariance).sum(-1)[new.pattern]
    from_coef = (adjusted[..., :-1] @ coef_cov * adjusted[..., :-1]).sum(-1)
    return Moments(_mean(new, adjusted, coef), noise, from_coef, jnp.zeros_like(noise))


class _OfTheta(NamedTuple):
    coef: Float[Array, " p"]
    coef_cov: Float[Array, "p p"]
    remainder: Blocks  # I - B
    noise: Float[Array, "patterns visits"]


def linearised(likelihood: Likelihood, fit: MmrmEstimates, new: Subjects) -> Linearised:
    """Differentiate in theta, with beta-hat following it. A variance v gets 2 v^2 / Var(v-hat)."""

    def of_theta(theta: Theta) -> _OfTheta:
        coef, coef_cov, _, _ = likelihood.least_squares(theta)
        remainder, covariance = _regress(new.patterns, theta)
        return _OfTheta(coef, coef_cov, remainder, (remainder * covariance).sum(-1))

    # JAX differentiates what patterns share. For each subject the product rule is far cheaper.
    at, change = jax.linearize(of_theta, fit.theta)
    adjusted = at.remainder[new.pattern] @ new.rows
    x, lever = new.rows[..., :-1], adjusted[..., :-1]
    residuals, spread_lever = x @ at.coef - new.rows[..., -1], lever @ at.coef_cov
    reach = (spread_lever[:, :, None] * x[:, None]).sum(-1)  # L Cov(beta-hat) X'

    def add_squares(totals: Array, direction: Theta) -> tuple[Array, None]:
        slope = change(direction)
        remainder, through_coef = slope.remainder[new.pattern], lever @ slope.coef
        estimate = through_coef + (remainder * residuals[:, None]).sum(-1)
        from_coef = 2 * (remainder * reach).sum(-1) + (lever @ slope.coef_cov * lever).sum(-1)
        slopes = [estimate, through_coef, from_coef, from_coef + slope.noise[new.pattern]]
        return totals + jnp.stack(slopes) ** 2, None

    totals, _ = jax.lax.scan(add_squares, jnp.zeros((4, *residuals.shape)), fit.theta_root.T)
    from_theta, through_coef, of_mean, of_response = totals
    noise, from_coef = at.noise[new.pattern], (spread_lever * lever).sum(-1)

    def df(variance: ByVisit, spread: ByVisit) -> ByVisit:
        return jnp.where(spread > 0, 2 * variance**2 / spread, jnp.inf)

    return Linearised(
        Moments(_mean(new, adjusted, at.coef), noise, from_coef, from_theta),
        through_coef,
        df(from_coef, of_mean),
        df(from_coef + noise, of_response),
    )


def _draw_theta(key: PRNGKeyArray, fit: MmrmEstimates, draws: int) -> Float[Array, "draws k"]:
    return fit.theta + normal64(key, (draws, len(fit.theta)), stream=1) @ fit.theta_root.T


def sampled(
    key: PRNGKeyArray, likelihood: Likelihood, fit: MmrmEstimates, new: Subjects, draws: int
) -> Moments:
    """Var(Y) = E Var(Y | theta) + Var E(Y | theta), over draws from theta-hat's normal limit."""
    estimate = conditional(new, fit.theta, fit.coef, fit.coef_cov).estimate

    def add(totals: Array, theta: Theta) -> tuple[Array, None]:
        drawn = conditional(new, theta, *likelihood.least_squares(theta)[:2])
        shift = drawn.estimate - estimate
        return totals + jnp.stack([drawn.noise, drawn.from_coef, shift, shift**2]), None

    totals, _ = jax.lax.scan(add, jnp.zeros((4, *estimate.shape)), _draw_theta(key, fit, draws))
    noise, from_coef, shift, square = totals / draws
    return Moments(estimate, noise, from_coef, (square - shift**2) * draws / (draws - 1))


def draw(new: Subjects, theta: Theta, coef: Float[Array, " p"], normal: ByVisit) -> ByVisit:
    """Turn standard normals into N(mu, A): for e ~ N(0, Sigma), (I - B) e has covariance A."""
    remainder, covariance = _regress(new.patterns, theta)
    root = (remainder @ jnp.linalg.cholesky(covariance))[new.pattern]
    return _mean(new, remainder[new.pattern] @ new.rows, coef) + (root * normal[:, None]).sum(-1)


def simulate(
    key: PRNGKeyArray,
    likelihood: Likelihood,
    fit: MmrmEstimates,
    new: Subjects,
    draws: int,
    marginal: bool,
) -> Float[Array, "draws subjects visits"]:
    """At the estimates or, if `marginal`, at a new theta and then a new beta for each draw."""
    normals = normal64(key, (draws, *new.rows.shape[:2]), stream=2)
    if not marginal:
        return jax.vmap(lambda normal: draw(new, fit.theta, fit.coef, normal))(normals)

    def one(drawn: tuple[Theta, Array, ByVisit]) -> ByVisit:
        theta, shock, normal = drawn
        coef, coef_cov, _, _ = likelihood.least_squares(theta)
        return draw(new, theta, coef + jnp.linalg.cholesky(coef_cov) @ shock, normal)

    shocks = normal64(key, (draws, len(fit.coef)), stream=3)
    return jax.lax.map(one, (_draw_theta(key, fit, draws), shocks, normals))
