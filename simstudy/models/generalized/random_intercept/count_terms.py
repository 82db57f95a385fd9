"""The part of the negative binomial likelihood that is free of the linear predictor.

With a = 1 / kappa, it is the sum over the observations of log[1 (1 + a) ... (1 + (y - 1) a)]. The
factor 1 + k a occurs once for each y above k, so a tally replaces the gamma functions.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from simstudy.models.generalized.random_intercept.modes import Objective
from simstudy.numerics.special import log1p, log_rising_from

_TALLIED = 96


class Tally(NamedTuple):
    above: Float[Array, "k lanes"]  # how many y exceed k
    y: Float[Array, "observations lanes"]


def tally(y: Float[Array, "observations lanes"] | None) -> Tally | None:
    if y is None:
        return None
    exact = np.float32 if len(y) < 2**24 else np.float64
    place = np.arange(y.shape[1])[:, None], jnp.minimum(y, _TALLIED).astype(np.int32).T
    histogram = jnp.zeros((y.shape[1], _TALLIED + 1), exact).at[place].add(1)
    above = jnp.matmul(np.triu(np.ones((_TALLIED, _TALLIED + 1), exact), 1), histogram.T)
    return Tally(above.astype(float), y)


def with_count_terms(objective: Objective, counts: Tally | None, dispersion: Array) -> Objective:
    if counts is None:
        return objective
    k = np.arange(_TALLIED, dtype=float)[:, None]
    share = k / (1 + k * dispersion)
    terms = jnp.stack([log1p(k * dispersion), share, -(share**2)]) * counts.above

    def beyond_the_tally() -> Array:
        y = jnp.maximum(counts.y, _TALLIED)
        return jnp.where(y > _TALLIED, jnp.stack(log_rising_from(_TALLIED, y, dispersion)), 0).sum(
            1
        )

    rest = lax.cond(counts.above[-1].any(), beyond_the_tally, lambda: jnp.zeros(terms.shape[::2]))
    value, first, second = terms.sum(1) + rest
    return Objective(
        objective.value + value,
        objective.gradient.at[-1].add(first),
        objective.hessian.at[-1, -1].add(second),
    )
