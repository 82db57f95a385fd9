"""The conjugate model of Yang (2013), Appendix A.19, where everything has a closed form.

    y_ij | s_i ~ Poisson(s_i),    s_i ~ exponential with rate e^beta,    w = s_i

Given its cluster's total, s_i is gamma(total + 1, n + e^beta), and beta is estimated by minus the
log of the mean count. Formulas are written in the mean e^-beta, so that they hold at zero.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammainc, gammaln
from jax.typing import ArrayLike
from jaxtyping import Float

from simstudy.models.glmm.random_intercept.model import Prediction
from simstudy.numerics.cumulants import Cumulants, of_log_gamma, quantile

_LARGEST_REFINED_SHAPE = 1000.0


def best_prediction(totals: Float[Array, " m"], n: int, mean: Array) -> Prediction:
    """(total + 1) / (n + e^beta), with M1 = E Var(s_i | y) and M2 = A(beta) / I(beta)."""
    scale = mean / (1 + n * mean)
    a = scale**2 * (1 + 2 * n * mean) / (1 + n * mean)
    m2 = a / (len(totals) * n * scale + (mean == 0))
    return Prediction((totals + 1) * scale, mean * scale, m2)


def information(m: int, n: int, mean: ArrayLike) -> Array:
    """Fisher's information on beta: m n / (n + e^beta)."""
    return jnp.asarray(m * n * mean / (1 + n * mean))


def log_effects_posterior(totals: Float[Array, " m"], n: int) -> Cumulants:
    """Of log s_i, under Jeffreys's prior for beta.

    A total is geometric with the ratio q = n / (n + e^beta), so q is beta(Σ totals + 1/2, m) a
    posteriori, and n s_i is q times a gamma(total + 1) variable.
    """
    events = totals.sum() + 0.5
    log_ratio = jnp.subtract(*(jnp.stack(of_log_gamma(a)) for a in (events, events + len(totals))))
    log_scale = Cumulants(log_ratio[0] - jnp.log(n), log_ratio[1], log_ratio[2])
    return of_log_gamma(totals + 1).plus(log_scale)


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
