"""The conjugate model of Yang (2013), Appendix A.19.

    y_ij | s_i ~ Poisson(s_i),    s_i ~ exponential with rate exp(x_i' beta),    w = s_i

Given its cluster's total, s_i is gamma(total + 1, n + rate). A total is geometric with the ratio
q = n / (n + rate). Formulas are written in the mean 1 / rate, so that they hold at zero. With an
intercept alone, the estimate and the posterior have closed forms.
"""

from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammainc, gammaln
from jax.typing import ArrayLike
from jaxtyping import Float

from simstudy.models.generalized.random_intercept.arrays import Prediction
from simstudy.numerics.cumulants import Cumulants, of_log_gamma, pooled, quantile
from simstudy.numerics.linalg import cholesky, inverse

_LARGEST_REFINED_SHAPE = 1000.0
_NEWTON_STEPS = 25  # a mean that heads for 0 falls by the factor e in each
_LONGEST_STEP = 2.0
_SETTLED = 1e-6
NODES = 17  # for each coefficient
_GRID_REACH = 3.2  # sinh of this many standard deviations: with no events, a tail is exponential

Totals = Float[Array, " m"]
Design = Float[Array, "m p"]


class Coefficients(NamedTuple):
    """`finite` is False where the likelihood grows as some clusters' means go to 0."""

    beta: Float[Array, " p"]
    mean: Float[Array, " m"]
    covariance: Float[Array, "p p"]
    finite: Array


def fit(totals: Totals, n: int, x: Design) -> Coefficients:
    """Maximum likelihood, with the inverse of Fisher's information."""
    if x.shape[1] == 1:
        beta, finite = -jnp.log(totals.mean(keepdims=True) / n), totals.any()
    else:
        beta, finite = _newton(totals, n, x)
    mean = jnp.exp(-x @ beta) * totals.any()
    covariance = inverse(_information(n, x, mean + ~totals.any()))
    return Coefficients(beta, mean, covariance, finite & totals.any())


def _newton(totals: Totals, n: int, x: Design) -> tuple[Array, Array]:
    """The log-likelihood is a logistic regression's, with `totals` successes and one failure."""

    def improve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        odds = jnp.log(n) - x @ state[0]
        ratio, rest = jax.nn.sigmoid(odds), jax.nn.sigmoid(-odds)
        step = inverse(x.T * ((totals + 1) * ratio * rest) @ x) @ (x.T @ (ratio - totals * rest))
        reach = jnp.abs(x @ step).max()
        return state[0] + step / jnp.maximum(reach / _LONGEST_STEP, 1), reach

    start = inverse(x.T @ x) @ (x.T @ -jnp.log((totals + 0.5) / n))
    beta, reach = jax.lax.fori_loop(0, _NEWTON_STEPS, improve, (start, jnp.ones(())))
    return beta, reach < _SETTLED


def _information(n: int, x: Design, mean: Array) -> Float[Array, "p p"]:
    return x.T * (n * mean / (1 + n * mean)) @ x


def posterior_mean(totals: Totals, n: int, mean: Array) -> Array:
    return (totals + 1) * mean / (1 + n * mean)


def best_prediction(totals: Totals, n: int, x: Design, fitted: Coefficients) -> Prediction:
    """(total + 1) / (n + rate), with M1 = E Var(s_i | y) and M2 = tr(A B)."""
    mean = fitted.mean
    scale = mean / (1 + n * mean)
    a = scale**2 * (1 + 2 * n * mean) / (1 + n * mean)
    m2 = a * (x @ fitted.covariance * x).sum(1)
    return Prediction(posterior_mean(totals, n, mean), mean * scale, m2)


def log_effects_posterior(totals: Totals, n: int, x: Design) -> Cumulants:
    """Of log s_i, under Jeffreys's prior for beta: n s_i is q_i times a gamma(total + 1) variable.

    With an intercept alone, q is beta(Σ totals + 1/2, m) a posteriori.
    """
    if x.shape[1] == 1:
        shapes = totals.sum() + 0.5, totals.sum() + 0.5 + len(totals)
        log_ratio = Cumulants(*jnp.subtract(*(jnp.stack(of_log_gamma(a)) for a in shapes)))
    else:
        log_ratio = _log_ratio_on_grid(totals, n, x)
    return of_log_gamma(totals + 1).plus(log_ratio._replace(mean=log_ratio.mean - jnp.log(n)))


def _log_ratio_on_grid(totals: Totals, n: int, x: Design) -> Cumulants:
    """The grid is centred on a fit with the half event a coefficient that the prior is worth."""
    m, p = x.shape
    near = fit(totals + p / (2 * m), n, x)
    t = np.array([*product(np.linspace(-_GRID_REACH, _GRID_REACH, NODES), repeat=p)])
    odds = jnp.log(n) - (near.beta + np.sinh(t) @ cholesky(near.covariance).T) @ x.T
    log_ratio = jax.nn.log_sigmoid(odds)
    root = cholesky(jnp.einsum("mi,mj,km->ijk", x, x, jnp.exp(log_ratio)))
    log_prior = jnp.nan_to_num(jnp.log(jnp.diagonal(root)).sum(1), nan=-jnp.inf)
    loglik = (totals * log_ratio + jax.nn.log_sigmoid(-odds)).sum(1)
    weight = jax.nn.softmax(loglik + log_prior + np.log(np.cosh(t)).sum(1))
    return pooled(weight[:, None], Cumulants(log_ratio, 0 * log_ratio, 0 * log_ratio))


def gamma_quantile(shape: Array, probability: ArrayLike) -> Array:
    """For shapes of one or more: Newton's method in log x, from the three-cumulant quantile."""
    # Past this the start is exact to many digits, and the incomplete gamma function is slow.
    refined = jnp.minimum(shape, _LARGEST_REFINED_SHAPE)

    def improve(_: int, log_x: Array) -> Array:
        x = jnp.exp(log_x)
        density = jnp.exp(refined * log_x - x - gammaln(refined))
        return log_x + jnp.clip((probability - gammainc(refined, x)) / density, -1, 1)

    rough, start = (quantile(of_log_gamma(a), probability) for a in (shape, refined))
    return jnp.exp(jnp.where(shape > refined, rough, jax.lax.fori_loop(0, 6, improve, start)))
