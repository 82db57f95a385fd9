"""The empirical best linear predictor and its MSE (Yang, 2013, section 3.1).

With h = g⁻¹(w), the predictor of w is eta = g(BLP), where

    BLP = E h + Cov(h, y) Var(y)⁻¹ (y - E y)                                     (3.1)
    M1  = E[g'(h)² (BLP - h)²]                                                   (3.4)
    M2  = tr[A B],  A = E[d d'],  d = d eta / d theta,  B = I⁻¹                  (3.7)

These are evaluated as defined, not by section 4's closed forms. A is an exact sum where a target
rests on one total, and otherwise comes from Algorithm 2. Data sets lie on the last axis.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from simstudy.families.pooled import PooledFamily
from simstudy.models.glmm.random_intercept.expected import DEFAULT_DRAWS
from simstudy.models.glmm.random_intercept.model import Counts, Model, Prediction, Targets, Theta
from simstudy.models.glmm.random_intercept.simulate import draw_counts, draw_effects, split
from simstudy.models.glmm.random_intercept.totals import total_distribution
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

    def estimate(self, family: PooledFamily, totals: Array) -> Array:
        blp = self.rule.apply(totals)
        blp = jnp.where(blp > 0, blp, _INSIDE * self.mean)
        if family.bounded:
            blp = jnp.where(blp < 1, blp, 1 - _INSIDE * (1 - self.mean))
        return family.link(blp)


def blp(
    keys: Array,
    model: Model,
    counts: Counts,
    theta: Theta,
    covariance: Float[Array, "sets parameters parameters"],
    targets: Targets,
    draws: int | None = None,
) -> Prediction:
    """With `draws`, A is always by Algorithm 2. A target in one cluster cannot also be new."""
    if draws is None and model.one_row_each and targets.cluster.shape[1] == 1:
        numbers = _NODES * (1 if model.alike else len(targets.offset))
        kernel = partial(_from_one_total, model, targets)
        return map_lanes(kernel, counts.total, theta, covariance, numbers_each=numbers)
    draws = draws or DEFAULT_DRAWS
    general = partial(_from_all_totals, model, targets, draws)
    inputs = keys, counts.total, theta, covariance
    return map_lanes(general, *inputs, numbers_each=draws * len(model.size))


def _from_one_total(
    model: Model, targets: Targets, total: Array, theta: Theta, covariance: Array
) -> Prediction:
    family, distinct = model.family, 1 if model.alike else model.m
    nodes = min(_NODES, model.largest_size + 1) if family.bounded else _NODES
    eta, size = model.predictor(theta.beta)[:distinct], model.sizes[:distinct]
    value, probability, _ = total_distribution(family, eta, size, *theta[1:], nodes)

    def prepare(target: Targets) -> _Predictor:
        row = jnp.minimum(target.cluster, distinct - 1)
        x, offset, size = (jnp.asarray(part)[row] for part in (model.x, model.offset, model.size))
        alone = replace(model, x=x, offset=offset, size=size, m=1)
        own = target._replace(cluster=jnp.zeros(1, int))
        return _predictor(alone, own, theta, covariance, value[:, row], probability[:, row[0]])

    kinds, kind = _kinds(model, targets)
    predictors = jax.tree.map(lambda part: part[kind], jax.vmap(prepare)(kinds))
    estimate = predictors.estimate(family, total[targets.cluster])
    return Prediction(estimate, predictors.m1, predictors.m2)


def _kinds(model: Model, targets: Targets) -> tuple[Targets, np.ndarray]:
    """Where clusters are alike, targets that differ only in their cluster share a predictor."""
    if not (model.alike and all(isinstance(part, np.ndarray) for part in targets)):
        return targets, np.arange(len(targets.offset))
    described = np.column_stack([targets.lam, targets.offset, targets.weight, targets.fresh])
    _, first, kind = np.unique(described, axis=0, return_index=True, return_inverse=True)
    return Targets(*(part[first] for part in targets)), kind.ravel()


def _from_all_totals(
    model: Model,
    targets: Targets,
    draws: int,
    keys: Array,
    total: Array,
    theta: Theta,
    covariance: Array,
) -> Prediction:
    lanes = len(keys)
    repeated = jax.tree.map(lambda part: jnp.tile(part, draws).T, theta)
    for_effects, for_counts = split(split(keys, draws).ravel(), 2)
    effects = draw_effects(for_effects, repeated.variance, model.m)
    drawn = draw_counts(for_counts, model, repeated, effects).total
    drawn = drawn.reshape(draws, lanes, -1).swapaxes(1, 2)

    def predict(target: Targets) -> Prediction:
        predictor = _predictor(model, target, theta, covariance, drawn, 1 / draws)
        return Prediction(predictor.estimate(model.family, total), predictor.m1, predictor.m2)

    return jax.lax.map(predict, targets, batch_size=_TARGETS_AT_ONCE)


def _predictor(
    model: Model,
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


def _best_linear_rule(model: Model, target: Targets, theta: Theta) -> tuple[_Rule, Array]:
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
        means = family.mean(eta[:, None] + jnp.sqrt(variance) * z)
        mean = (weight * means).sum(1)
        within = (weight * means * (1 - means)).sum(1) + 1e-100
        return _Moments(mean, np.sqrt(weight) * (means - mean[:, None]), within)
    mean = family.mean(eta + variance / 2)
    within = family.variance(mean, theta.dispersion * jnp.exp(variance)) + 1e-100
    return _Moments(mean, (mean * jnp.sqrt(jnp.expm1(variance)))[:, None], within)


def _distribution_of_w(target: Targets, theta: Theta) -> tuple[Array, Array]:
    """w's mean, and its variance in units of sigma²."""
    return target.lam @ theta.beta + target.offset, target.weight @ target.weight + target.fresh**2


def _target_moments(family: PooledFamily, target: Targets, theta: Theta) -> tuple[Array, Array]:
    """E h, and the factors of E(h | s_i) for each cluster that the target involves."""
    centre, multiple = _distribution_of_w(target, theta)
    variance, delta = theta.variance, target.weight[:, None, None]
    if not family.bounded:
        mean = family.mean(centre + multiple * variance / 2)
        return mean, mean * jnp.expm1(delta * variance) / jnp.sqrt(jnp.expm1(variance))
    z, weight = (part[:, None] for part in gauss_hermite(_NODES))
    sigma = jnp.sqrt(variance)
    mean = (weight * family.mean(centre + jnp.sqrt(multiple) * sigma * z)).sum(0)
    own = centre + delta * sigma * z
    if len(delta) == 1:
        given = family.mean(own)
    else:
        others = jnp.sqrt(jnp.maximum(multiple - delta**2, 0)) * sigma * z
        given = (weight * family.mean(own[:, :, None] + others[:, None])).sum(2)
    return mean, np.sqrt(weight) * (given - (weight * given).sum(1, keepdims=True))


def _m1(model: Model, target: Targets, theta: Theta, rule: _Rule) -> Array:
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
