"""The data, the mean function and the parameters that all nonlinear fitters share.

    y_ij = f(φ_i, x_ij) + e_ij,   φ_i = β + u_i,   u_i ~ N(0, D),   e_ij ~ N(0, σ²)

A mean function is `mean(phi, x)` and works element by element: `phi[k]` is the k-th parameter, an
array that broadcasts against the covariates `x`, as in `phi[0] + phi[1] * x ** phi[2]`. It is a
static argument of the kernels, so define it once. `random` lists the positions in φ that vary
between groups; u_i is zero elsewhere.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Mean = Callable[[Any, Any], Array]
Covariates = Any
"""One array, or a tuple or dict of arrays."""


class Series(NamedTuple):
    """Groups' series, padded to one length. Without the group axis it is a single series.

    `x` broadcasts against `y`, so groups may share one row of it. Where `observed` is false, `y`
    is ignored and `x` must still lie in the mean function's domain. A group may be empty.
    """

    x: Covariates
    y: Float[Array, "*groups n"]
    observed: Bool[Array, "*groups n"]


class Population(NamedTuple):
    """β, D and σ²."""

    coef: Float[Array, " p"]
    cov: Float[Array, "q q"]
    residual_variance: Float[Array, ""]


class MixedFit(NamedTuple):
    """A fitted model. `effects` are the predicted u_i, and `status` is a `Status`."""

    coef: Float[Array, " p"]
    cov: Float[Array, "q q"]
    residual_variance: Float[Array, ""]
    coef_cov: Float[Array, "p p"]
    effects: Float[Array, "groups q"]
    loglik: Float[Array, ""]
    iterations: Int[Array, ""]
    status: Int[Array, ""]

    @property
    def population(self) -> Population:
        return Population(self.coef, self.cov, self.residual_variance)


def slope(mean: Mean, k: int) -> Mean:
    """∂f/∂φ_k, itself a mean function."""

    def derivative(phi: Sequence[Array], x: Covariates) -> Array:
        at = jnp.asarray(phi[k], float)
        along = lambda value: mean((*phi[:k], value, *phi[k + 1 :]), x)  # noqa: E731
        return jax.jvp(along, (at,), (jnp.ones_like(at),))[1]

    return derivative


def linearize(
    mean: Mean, phi: Sequence[Array] | Array, x: Covariates
) -> tuple[Float[Array, "*shape"], Float[Array, "p *shape"]]:
    """f and ∂f/∂φ, with the parameters on the first axis."""
    phi = tuple(phi)
    value, *slopes = jnp.broadcast_arrays(
        mean(phi, x), *(slope(mean, k)(phi, x) for k in range(len(phi)))
    )
    return value, jnp.stack(slopes)


def group_parameters(
    coef: Float[Array, " p"], effects: Float[Array, "q *groups"], random: Sequence[int]
) -> tuple[Array, ...]:
    """φ = β + u, as a mean function takes it."""
    return tuple(
        coef[k] + effects[random.index(k)] if k in random else coef[k] for k in range(len(coef))
    )
