"""The empirical best predictor and its MSE (Yang, 2013, section 3.2).

    eta(y; theta) = lambda' beta + delta' E(s | y; theta)
    M(theta)      = delta' E[Var(s | y)] delta + tr[A(theta) B(theta)]               (3.13)

with A = E[d d'], d = d eta / d theta, and B the inverse Fisher information. theta holds sigma^2,
not sigma, so the second term does not vanish when sigma is estimated as zero.
"""

from jax import Array
from jaxtyping import Float

from simstudy.models.glmm.random_intercept.expected import Expected
from simstudy.models.glmm.random_intercept.model import (
    Counts,
    Effects,
    Model,
    Prediction,
    Targets,
    Theta,
)
from simstudy.models.glmm.random_intercept.quadrature import integrate
from simstudy.numerics.lanes import map_lanes


def best_effects(model: Model, counts: Counts, theta: Theta) -> Float[Array, "sets m"]:
    """E(s | y; theta), equation (A.9)."""
    return map_lanes(
        lambda total, theta: integrate(model, total, theta).mean,
        counts.total,
        theta,
        numbers_each=len(model.size),
    )


def best_predictor(
    model: Model, counts: Counts, theta: Theta, expected: Expected, targets: Targets
) -> Prediction:
    effects = Effects(best_effects(model, counts, theta), expected.variance, expected.slope)
    estimate, m1, from_mean_slope = effects.predict(targets, theta, expected.covariance)
    # Clusters are independent, so A = E[d] E[d]' + sum of delta_i^2 Cov(d_i).
    return Prediction(estimate, m1, from_mean_slope + targets.variance(expected.scatter))
