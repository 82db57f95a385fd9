"""The empirical best predictor and its MSE (Yang, 2013, section 3.2).

    eta(y; theta) = lambda' beta + delta' E(s | y; theta)
    M(theta)      = delta' E[Var(s | y)] delta + tr[A(theta) B(theta)]               (3.13)

with A = E[d d'], d = d eta / d theta, and B the inverse Fisher information. theta holds sigma^2,
not sigma, so the second term does not vanish when sigma is estimated as zero.
"""

from jaxtyping import Array, Float

from simstudy.models.generalized.random_intercept.arrays import (
    Arrays,
    Effects,
    Prediction,
    Targets,
    Theta,
)
from simstudy.models.generalized.random_intercept.expected import Expected
from simstudy.models.generalized.random_intercept.quadrature import integrate
from simstudy.numerics.lanes import map_lanes


def best_effects(
    model: Arrays, total: Float[Array, "sets rows"], theta: Theta
) -> Float[Array, "sets m"]:
    """E(s | y; theta), equation (A.9)."""

    def kernel(total: Array, theta: Theta) -> Array:
        return integrate(model, total, theta).mean

    return map_lanes(kernel, total, theta, numbers_each=len(model.size))


def best_predictor(
    effects: Float[Array, "sets m"], theta: Theta, expected: Expected, targets: Targets
) -> Prediction:
    """From `best_effects`, in NumPy."""
    averaged = Effects(effects, expected.variance, expected.slope)
    estimate, m1, from_mean_slope = averaged.predict(targets, theta, expected.covariance)
    # Clusters are independent, so A = E[d] E[d]' + sum of delta_i^2 Cov(d_i).
    return Prediction(estimate, m1, from_mean_slope + targets.variance(expected.scatter))
