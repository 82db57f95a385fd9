"""The empirical best linear predictor and its MSE (Yang, 2013, section 3.1).

With h = g⁻¹(w), the predictor of w is eta = g(BLP), where

    BLP = E h + Cov(h, y) Var(y)⁻¹ (y - E y)                                     (3.1)
    M1  = E[g'(h)² (BLP - h)²]                                                   (3.4)
    M2  = tr[A B],  A = E[d d'],  d = d eta / d theta,  B = I⁻¹                  (3.7)

These are evaluated as defined, not by section 4's closed forms. A is an exact sum where a target
rests on one total, and otherwise comes from Algorithm 2. Data sets lie on the last axis.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from simstudy.families.family import Predictors
from simstudy.families.pooled import PooledFamily
from simstudy.models.generalized.random_intercept.arrays import Arrays, Prediction, Targets, Theta
from simstudy.models.generalized.random_intercept.simulate import draw_counts
from simstudy.models.generalized.random_intercept.totals import nodes_for, total_distribution
from simstudy.numerics.arrays import namespace
from simstudy.numerics.bulk_random import as_keys, split
from simstudy.numerics.lanes import map_lanes
from simstudy.numerics.quadrature import gauss_hermite

_NODES = 32
# Derivatives in sigma² pass through its square root, so zero is approached, not reached.
_LEAST_VARIANCE = 1e-10
# A BLP beyond the range of the mean is put this fraction of the way from that end to E h.
_INSIDE = 1e-3
_LARGEST_LOG_TILT = 500.0
_TARGETS_AT_ONCE = 32


class _Moments(NamedTuple):
    """Of an observation's mean over s. Two rows have the covariance Σ factors * factors."""

    mean: Float[Array, "rows lanes"]
    factors: Float[Array, "rows factors lanes"]
    within: Float[Array, "rows lanes"]


class _Rule(NamedTuple):
    """BLP = intercept + Σ coefficients * totals."""

    intercept: Float[Array, " lanes"]
    coefficients: Float[Array, "rows lanes"]

    def apply(self, totals: Float[Array, "... rows lanes"]) -> Float[Array, "... lanes"]:
        return self.intercept + (self.coefficients * totals).sum(-2)


class _Predictor(NamedTuple):
    """All of one target's predictor and MSE that does not depend on the data."""

    rule: _Rule
    mean: Float[Array, " lanes"]
    m1: Float[Array, " lanes"]
    m2: Float[Array, " lanes"]


class LinearPredictor(NamedTuple):
    """BLP = intercept + coefficient * the total of the target's own cluster. `mean` is E h."""

    intercept: Float[Array, "sets targets"]
    coefficient: Float[Array, "sets targets"]
    mean: Float[Array, "sets targets"]
    m1: Float[Array, "sets targets"]
    m2: Float[Array, "sets targets"]


def on_link_scale(family: PooledFamily, blp: Array, mean: Array) -> Array:
    xp = namespace(blp)
    blp = xp.where(blp > 0, blp, _INSIDE * mean)
    if family.bounded:
        blp = xp.where(blp < 1, blp, 1 - _INSIDE * (1 - mean))
    return family.link(blp)


def from_one_total(
    model: Arrays,
    targets: Targets,
    theta: Theta,
    covariance: Float[Array, "sets parameters parameters"],
) -> LinearPredictor:
    """For clusters of one row each, and targets in one cluster or a new one. A is an exact sum."""
    nodes = nodes_for(model)

    def kernel(theta: Theta, covariance: Array) -> LinearPredictor:
        eta, size = model.predictor(theta.beta), jnp.maximum(model.sizes, 1)
        value, probability, _ = total_distribution(model.family, eta, size, *theta[1:], nodes)

        def prepare(target: Targets) -> LinearPredictor:
            row = target.cluster
            alone = replace(
                model, x=model.x[row], offset=model.offset[row], size=model.size[row], m=1
            )
            own = target._replace(cluster=jnp.zeros(1, int))
            rule, *rest = _predictor(
                alone, own, theta, covariance, value[:, row], probability[:, row[0]]
            )
            return LinearPredictor(rule.intercept, rule.coefficients[0], *rest)

        return jax.vmap(prepare)(targets)

    return map_lanes(kernel, theta, covariance, numbers_each=nodes * len(targets.offset))


def from_all_totals(
    keys: Array,
    model: Arrays,
    targets: Targets,
    total: Float[Array, "sets rows"],
    theta: Theta,
    covariance: Float[Array, "sets parameters parameters"],
    draws: int,
) -> Prediction:
    """For any design, with A by Algorithm 2. A target in one cluster cannot also be new."""

    def kernel(keys: Array, total: Array, theta: Theta, covariance: Array) -> Prediction:
        repeated = jax.tree.map(lambda part: jnp.tile(part, draws).T, theta)
        drawn = draw_counts(split(keys, draws).ravel(), model, repeated).total
        drawn = drawn.reshape(draws, len(keys), -1).swapaxes(1, 2)

        def predict(target: Targets) -> Prediction:
            rule, mean, m1, m2 = _predictor(model, target, theta, covariance, drawn, 1 / draws)
            return Prediction(on_link_scale(model.family, rule.apply(total), mean), m1, m2)

        return jax.lax.map(predict, targets, batch_size=_TARGETS_AT_ONCE)

    inputs = as_keys(keys), total, theta, covariance
    return map_lanes(kernel, *inputs, numbers_each=draws * len(model.size))


def _predictor(
    model: Arrays,
    target: Targets,
    theta: Theta,
    covariance: Array,
    totals: Float[Array, "draws rows lanes"],
    probability: Array | float,
) -> _Predictor:
    """`totals` and `probability` stand for the distribution of the data."""
    floored = theta._replace(variance=jnp.maximum(theta.variance, _LEAST_VARIANCE))
    vector = jnp.concatenate([theta.beta, jnp.stack(floored[1:])])[: model.n_parameters]
    (rule, mean), derivative = jax.linearize(
        lambda vector: _best_linear_rule(model, target, Theta.unpack(vector, model.p)), vector
    )
    units = jnp.broadcast_to(np.eye(len(vector))[..., None], (len(vector), *vector.shape))
    slopes = jax.vmap(lambda unit: derivative(unit)[0].apply(totals))(units)
    predicted = rule.apply(totals)
    over_link_slope = predicted * (1 - predicted) if model.family.bounded else predicted
    d = slopes / jnp.where(over_link_slope > 0, over_link_slope, jnp.inf)
    a = (probability * d[:, None] * d).sum(2)
    m1 = jnp.where(theta.variance > 0, _m1(model, target, floored, rule), 0)
    return _Predictor(rule, mean, jnp.maximum(m1, 0), (a * covariance).sum((0, 1)))


def _best_linear_rule(model: Arrays, target: Targets, theta: Theta) -> tuple[_Rule, Array]:
    """Equation (3.1) and E h. A cluster's Var(y) is diagonal plus factors: Woodbury's identity."""
    size = model.sizes
    rows = _moments(model.family, model.predictor(theta.beta), theta)
    mean, target_factors = _target_moments(model.family, target, theta)
    shared = jnp.zeros((model.m, *target_factors.shape[1:])).at[target.cluster].add(target_factors)
    if model.one_row_each:
        between = (rows.factors**2).sum(1)
        coefficients = (rows.factors * shared).sum(1) / (rows.within + size * between)
    else:
        scaled = rows.factors / rows.within[:, None]
        core = model.by_cluster((size[:, None] * scaled)[:, None] * rows.factors[:, :, None])
        inverse = jnp.linalg.inv(jnp.moveaxis(core, -1, 1) + np.eye(core.shape[1]))
        coefficients = (scaled * model.to_rows(jnp.einsum("mlij,mjl->mil", inverse, shared))).sum(1)
    return _Rule(mean - (coefficients * size * rows.mean).sum(0), coefficients), mean


def _moments(family: PooledFamily, eta: Float[Array, "rows lanes"], theta: Theta) -> _Moments:
    variance = theta.variance
    if family.bounded:
        z, weight = (part[:, None] for part in gauss_hermite(_NODES))
        means = family.link.inverse(eta[:, None] + jnp.sqrt(variance) * z)
        mean = (weight * means).sum(1)
        within = (weight * means * (1 - means)).sum(1) + 1e-100
        return _Moments(mean, np.sqrt(weight) * (means - mean[:, None]), within)
    averaged = Predictors(eta + variance / 2, theta.dispersion * jnp.exp(variance))
    mean, within = family.mean(averaged), family.variance(averaged) + 1e-100
    return _Moments(mean, (mean * jnp.sqrt(jnp.expm1(variance)))[:, None], within)


def _distribution_of_w(target: Targets, theta: Theta) -> tuple[Array, Array]:
    """w's mean, and its variance in units of sigma²."""
    return target.lam @ theta.beta + target.offset, target.weight @ target.weight + target.fresh**2


def _target_moments(family: PooledFamily, target: Targets, theta: Theta) -> tuple[Array, Array]:
    """E h, and the factors of E(h | s_i) for each cluster that the target involves."""
    centre, multiple = _distribution_of_w(target, theta)
    variance, delta = theta.variance, target.weight[:, None, None]
    if not family.bounded:
        mean = family.link.inverse(centre + multiple * variance / 2)
        return mean, mean * jnp.expm1(delta * variance) / jnp.sqrt(jnp.expm1(variance))
    z, weight = (part[:, None] for part in gauss_hermite(_NODES))
    sigma = jnp.sqrt(variance)
    mean = (weight * family.link.inverse(centre + jnp.sqrt(multiple) * sigma * z)).sum(0)
    own = centre + delta * sigma * z
    if len(delta) == 1:
        given = family.link.inverse(own)
    else:
        others = jnp.sqrt(jnp.maximum(multiple - delta**2, 0)) * sigma * z
        given = (weight * family.link.inverse(own[:, :, None] + others[:, None])).sum(2)
    return mean, np.sqrt(weight) * (given - (weight * given).sum(1, keepdims=True))


def _m1(model: Arrays, target: Targets, theta: Theta, rule: _Rule) -> Array:
    """Equation (3.4), exactly.

    g'(h) (BLP - h) is BLP e⁻ʷ - 1 for the log link, and (BLP - 1) eʷ + 2 BLP - 1 + BLP e⁻ʷ for
    the logit. Its square is a sum of quadratics in the BLP, each times an exp(j w). Weighting by
    exp(j w) only shifts each s_i by j delta_i sigma², so the BLP's mean and variance suffice.
    """
    centre, multiple = _distribution_of_w(target, theta)
    delta = model.to_rows(jnp.zeros(model.m).at[target.cluster].add(target.weight))[:, None]
    weights = rule.coefficients * model.sizes

    def term(j: Array, quadratic: Array) -> Array:
        eta = model.predictor(theta.beta) + j * delta * theta.variance
        rows = _moments(model.family, eta, theta)
        mean = rule.intercept + (weights * rows.mean).sum(0)
        variance = (model.by_cluster(weights[:, None] * rows.factors) ** 2).sum((0, 1))
        variance += (rule.coefficients * weights * rows.within).sum(0)
        log_tilt = jnp.minimum(j * centre + j**2 * multiple * theta.variance / 2, _LARGEST_LOG_TILT)
        moments = quadratic[0] + quadratic[1] * mean + quadratic[2] * (mean**2 + variance)
        return jnp.exp(log_tilt) * moments

    # The coefficients of 1, BLP and BLP², for j = -2, -1, ...
    quadratics = (
        np.array([[0, 0, 1], [0, -2, 4], [1, -6, 6], [2, -6, 4], [1, -2, 1]], float)
        if model.family.bounded
        else np.array([[0, 0, 1], [0, -2, 0], [1, 0, 0]], float)
    )
    return jax.vmap(term)(jnp.arange(len(quadratics)) - 2.0, jnp.asarray(quadratics)).sum(0)
