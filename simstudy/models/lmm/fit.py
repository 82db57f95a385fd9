"""ML and REML fits of a linear mixed model, with beta and sigma^2 profiled out."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from simstudy.models import gaussian
from simstudy.models.lmm.elimination import Products
from simstudy.models.lmm.model import Model
from simstudy.models.structure import Theta
from simstudy.numerics.optimize import minimize
from simstudy.study import Status

_ZERO = 1e-4  # a standard deviation below this share of sigma is zero, as for lme4's isSingular


class Fit(NamedTuple):
    theta: Theta
    theta_root: Float[Array, "k k"]  # R R' is the inverse observed information of theta
    coef: Float[Array, " p"]  # the EBLUE, (7) of Jiang and Zhang (2002)
    coef_cov: Float[Array, "p p"]
    residual_variance: Float[Array, ""]
    df: Float[Array, ""]  # the divisor of the residual variance
    loglik: Float[Array, ""]
    status: Int[Array, ""]


def fit(model: Model, reml: ArrayLike) -> Fit:
    """Newton's method on arcsinh(theta), which is linear near zero and logarithmic far out."""
    products, n = Products(model), model.used.sum()

    def deviance(x: Theta) -> Float[Array, ""]:
        eliminated = products.eliminate(jnp.sinh(x))
        return gaussian.deviance(
            eliminated.products, eliminated.logdet, n, reml, profile_scale=True
        )

    start = jnp.asarray(np.arcsinh(1.0) * model.on_diagonal)
    size = max(block.size for block in products.blocks)
    found = minimize(deviance, start, max_step=1.0, size=size)
    vanished = model.on_diagonal & (jnp.abs(found.x) < _ZERO)
    theta = jnp.where(vanished, 0.0, jnp.sinh(found.x))
    coef, unscaled, rss, _ = gaussian.least_squares(products.eliminate(theta).products)
    df = gaussian.degrees_of_freedom(n, len(coef), reml)
    return Fit(
        theta,
        jnp.sqrt(2.0) * jnp.cosh(found.x)[:, None] * found.inverse_root,
        coef,
        unscaled * rss / df,
        rss / df,
        df,
        -found.value / 2,
        gaussian.status(found, vanished.any()),
    )


def reasons(fit: Fit) -> dict[str, Bool[Array, ""]]:
    return {
        "The data do not determine the fixed effects.": fit.status == Status.ERROR,
        "The likelihood has no maximum in reach: is there any variation within groups?": (
            fit.status == Status.NOT_CONVERGED
        ),
        "A variance component is at its limit, or the data do not determine it.": (
            fit.status == Status.BOUNDARY
        ),
    }
