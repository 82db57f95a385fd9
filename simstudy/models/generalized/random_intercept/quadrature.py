"""Adaptive Gauss-Hermite quadrature over each cluster's effect (Yang, 2013, appendix A.5).

One pass over the nodes gives the likelihood, the best predictor (A.9), its variance (A.10), its
derivatives (A.11), and the score and Hessian. Moving all of a cluster's linear predictors by t is
the same as moving the mean of its effect, so the derivatives of log f(y_i) in t are cumulants of s
given y_i. Those in sigma^2 follow from the heat equation, df/dsigma^2 = (d^2 f / dt^2) / 2. Only
the dispersion, and covariates that vary within a cluster, need their own scores at the nodes. A
Poisson cluster needs neither, since only its total depends on its effect.
"""

from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.typing import NDArray

from simstudy.families.pooled import PooledFamily
from simstudy.models.generalized.random_intercept.arrays import Arrays, Theta
from simstudy.models.generalized.random_intercept.modes import (
    AtMode,
    Clusters,
    Lanes,
    Objective,
    Rows,
    expand,
    find_modes,
)
from simstudy.models.generalized.random_intercept.pooling import pool_poisson
from simstudy.numerics.compile.barrier import unfused
from simstudy.numerics.lanes import cross_product
from simstudy.numerics.quadrature import gauss_hermite
from simstudy.numerics.special import expm1_given, log, log_of

ByParameter = Float[Array, "m parameters lanes"]

# Each data set gets the first rule that integrates its clusters to about 1e-6.
_NODE_COUNTS = np.array([7, 9, 11, 15, 19, 25, 33, 43, 57, 75, 101, 161])
# The cumulants are divided by powers of sigma^2. Where sigma^2 times a cluster's information is
# below this, they are taken at this value, and the likelihood is extrapolated.
_LEAST_SIGNAL = 1e-4
_LARGEST_SHIFT = 60.0


class Integral(NamedTuple):
    """For each cluster log f(y_i), E(s | y) and Var(s | y), with derivatives in theta.

    The likelihood leaves out the terms that `PooledFamily.log_kernel` does. `hessian` is its sum's.
    """

    loglik: Clusters
    mean: Clusters
    variance: Clusters
    score: ByParameter
    slope: ByParameter
    hessian: Float[Array, "parameters parameters lanes"]


class _Sums(NamedTuple):
    """Weighted sums over the nodes z. g holds the further scores, less their value at the mode."""

    powers: Float[Array, "m 5 lanes"]  # z^k
    mixed: Float[Array, "m further 3 lanes"] | None = None  # g z^k
    squares: Float[Array, "m further further lanes"] | None = None  # g g'
    second: Float[Array, "rows k lanes"] | None = None  # second derivatives of the rows


def objective(model: Arrays, total: Rows, vector: Array) -> Objective:
    theta = Theta.unpack(vector, model.p)
    frequency = jnp.ones((1, 1))
    if model.family.bounded and model.alike and model.largest_size + 1 < model.m:
        # There are fewer possible totals than clusters, so integrate each once.
        possible = jnp.arange(model.largest_size + 1.0)[:, None]
        frequency = ((total[:, None] == possible) & model.present[:, None]).sum(0, dtype=float)
        model = model.repeated(len(possible))
        total = jnp.broadcast_to(jnp.minimum(possible, model.sizes), frequency.shape)
    integral = integrate(model, total, theta, frequency)
    value, gradient = integral.loglik * frequency, integral.score * frequency[:, None]
    return Objective(value.sum(0), gradient.sum(0), integral.hessian)


def integrate(model: Arrays, total: Rows, theta: Theta, frequency: Array | None = None) -> Integral:
    """`frequency` weights the clusters in the Hessian, in a binomial design with one row each."""
    fixed = model.predictor(theta.beta)
    if not model.family.multiplicative or model.one_row_each:
        return integrate_from(model, fixed, total, theta, frequency)[0]
    cluster = pool_poisson(model, fixed)
    events = model.by_cluster(total)
    one_row = replace(model.repeated(model.m), size=1.0 * model.present[:, 0])
    found, shift = integrate_from(one_row, cluster.log_mean, events, theta, centre=cluster.centre)
    p, log_share = model.p, fixed - model.to_rows(cluster.log_mean)
    return found._replace(
        loglik=found.loglik + model.by_cluster(total * log_share),
        score=found.score.at[:, :p].add(model.by_cluster(cluster.within * total[:, None])),
        hessian=found.hessian.at[:p, :p].subtract(cluster.information(events - shift)),
    )


def integrate_from(
    model: Arrays,
    fixed: Rows,
    total: Rows,
    theta: Theta,
    frequency: Array | None = None,
    centre: Array | None = None,
) -> tuple[Integral, Clusters]:
    """As `integrate`, given the fixed part of the linear predictor; and the scores for the shift.

    With one row a cluster, `centre` stands in for its x.
    """
    family, size, dispersion = model.family, model.sizes, theta.dispersion
    first, second, _ = map(model.by_cluster, family.derivatives(fixed, total, size, dispersion))
    v = jnp.maximum(theta.variance, _LEAST_SIGNAL / (1 - second + first**2))
    mode = expand(
        model, fixed, total, v, dispersion, find_modes(model, fixed, total, v, dispersion)
    )
    scale = jnp.sqrt(v * mode.shrinkage)
    centre, within = _split_covariates(model, mode) if centre is None else (centre, None)
    sums = _sum_over_nodes(model, total, theta, v, mode, scale, within)

    mass = sums.powers[:, 0]
    m1, m2, m3, m4 = (sums.powers[:, k] / mass for k in range(1, 5))
    c2 = m2 - m1**2
    c3 = m3 - m1 * (3 * c2 + m1**2)
    c4 = m4 - m1 * (4 * c3 + m1 * (6 * c2 + m1**2)) - 3 * c2**2
    mean, unit = mode.effect + scale * m1, scale / v
    # Derivatives of log f(y_i) in the shift t, and then in sigma^2.
    t1, t2, t3, t4 = mean / v, (c2 * mode.shrinkage - 1) / v, c3 * unit**3, c4 * unit**4
    v1 = (t2 + t1**2) / 2
    tv = t3 / 2 + t1 * t2
    vv = t4 / 4 + t1 * (t3 + t1 * t2) + t2**2 / 2
    t1, t2, v1, tv, vv = unfused((t1, t2, v1, tv, vv))

    def spread(in_t: Array, in_v: Array) -> ByParameter:
        parts = [centre * in_t[:, None], in_v[:, None]]
        return jnp.concatenate(parts + [jnp.zeros_like(parts[1])] * family.dispersed, axis=1)

    score, t1_slope, v1_slope = spread(t1, v1), spread(t2, tv), spread(tv, vv)
    hessian = jnp.zeros(())
    if sums.mixed is not None:
        assert sums.squares is not None
        assert sums.second is not None
        g, gz, gzz = (sums.mixed[:, :, k] / mass[:, None] for k in range(3))
        with_z = gz - g * m1[:, None]
        with_zz = gzz - g * m2[:, None] - 2 * m1[:, None] * with_z
        embed = partial(_embed, model)
        gt = embed(with_z * unit[:, None])
        gv = gt * t1[:, None] + embed(with_zz * (unit**2 / 2)[:, None])
        score += embed(g + _further_scores(model, mode.eta, total, dispersion, within)[0])
        t1_slope, v1_slope = t1_slope + gt, v1_slope + gv
        inner = (sums.squares / mass[:, None, None]).sum(0) - cross_product(g, g)
        inner += _further_hessian(model, sums.second / model.to_rows(mass)[:, None], within)
        hessian = jnp.swapaxes(embed(jnp.swapaxes(embed(inner), 0, 1)), 0, 1)
        hessian += jnp.swapaxes(_chain(model, centre, gt, gv), 0, 1)
    times = 1 if frequency is None else frequency[:, None]
    hessian += _chain(model, centre, t1_slope * times, v1_slope * times)

    kernel = model.by_cluster(family.log_kernel(mode.eta, total, size, dispersion))
    loglik = kernel - mode.effect**2 / (2 * v) + log(mass * jnp.sqrt(mode.shrinkage))
    actual = theta.variance
    found = Integral(
        loglik + v1 * (actual - v),
        t1 * actual,
        c2 * mode.shrinkage * actual,
        score,
        (t1_slope * actual).at[:, model.p].add(t1),
        hessian,
    )
    return found, t1


def _split_covariates(model: Arrays, mode: AtMode) -> tuple[Array, Array | None]:
    """x as its mean in the cluster, weighted by information, and what is left of it."""
    x = model.x[..., None]
    if model.one_row_each:
        return x, None
    weight = 1e-300 - mode.rows.second[:, None]
    # A cluster that only pads the design may have no row at all.
    centre = model.by_cluster(x * weight) / (model.by_cluster(weight) + 1e-300)
    return centre, x - model.to_rows(centre)


def _sum_over_nodes(
    model: Arrays,
    total: Rows,
    theta: Theta,
    v: Clusters,
    mode: AtMode,
    scale: Clusters,
    within: Array | None,
) -> _Sums:
    family, dispersion = model.family, theta.dispersion
    rule = _choose_rule(family, jnp.sqrt(theta.variance) * (scale * model.present).max(0))
    further = family.dispersed or within is not None
    at_centre = _further_scores(model, mode.eta, total, dispersion, within)[0] if further else 0
    rate, share, rest = family.shares(mode.eta, dispersion)
    load = family.multiplier(total, model.sizes, dispersion) * rate
    # In the Poisson limit, log(1 + share * growth) / share is the growth itself.
    share = share + 1e-100
    factor = load if family.multiplicative else load / share
    tilt = model.by_cluster(total) - mode.effect / v

    def terms(k: Array) -> _Sums:
        entry = jnp.asarray(_rules())[k][rule].T
        z, powers = entry[0], entry[1:]
        shift = scale * z
        # The change from the mode, not the kernel itself, which is huge when the counts are.
        capped = jnp.minimum(shift, _LARGEST_SHIFT)
        ratio = jnp.exp(capped)
        growth = model.to_rows(expm1_given(capped, ratio))
        if not family.multiplicative:
            growth = log_of(rest + share * model.to_rows(ratio), share * growth)
        change = capped * tilt - model.by_cluster(factor * growth)
        if family.multiplicative:  # the others keep `ratio` apart already
            change = unfused(change)
        # The new axis comes before the exp, or XLA would work in place, and then not vectorise.
        weight = jnp.exp(change[:, None] + (1 - mode.shrinkage[:, None]) * z**2 / 2) * powers
        if not further:
            return _Sums(weight)
        eta = mode.eta + model.to_rows(capped)
        g, second = _further_scores(model, eta, total, dispersion, within)
        g, second = unfused((g - at_centre, second))
        mixed = g[:, :, None] * weight[:, None, :3]
        squares = mixed[:, :, :1] * g[:, None]
        return _Sums(weight, mixed, squares, second * model.to_rows(weight[:, :1]))

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(terms, jnp.asarray(0)))
    count = jnp.asarray(_NODE_COUNTS)[rule.max()]
    return lax.fori_loop(0, count, lambda k, sums: jax.tree.map(jnp.add, sums, terms(k)), zeros)


def _choose_rule(family: PooledFamily, difficulty: Lanes) -> Array:
    """A wide posterior with one steep side, as from a cluster of zeros, needs the most nodes."""
    needed = 6.5 + (6.5 if family.bounded else 10.0) * difficulty
    return (needed > _NODE_COUNTS[:-1, None]).sum(0)


@cache
def _rules() -> NDArray:
    """[node, rule, (z, w, w z, ..., w z^4)]; past a rule's last node the weight is zero."""
    table = np.zeros((_NODE_COUNTS[-1], len(_NODE_COUNTS), 6))
    for rule, count in enumerate(_NODE_COUNTS):
        z, w = gauss_hermite(count)
        table[:count, rule] = np.column_stack([z, *(w * z**k for k in range(5))])
    return table


def _further_scores(
    model: Arrays, eta: Rows, total: Rows, dispersion: Lanes, within: Array | None
) -> tuple[Array, Array]:
    """Scores for beta within clusters and for the dispersion, and second derivatives by row."""
    family, size = model.family, model.sizes
    rows = family.derivatives(eta, total, size, dispersion)
    scores, second = [], []
    if within is not None:
        scores.append(within * rows.first[:, None])
        second.append(rows.second)
    if family.dispersed:
        own, bend = family.dispersion_derivatives(family.link.inverse(eta), total, size, dispersion)
        scores.append(own[:, None])
        second += [-rows.first * family.weight(eta, dispersion)] * (within is not None) + [bend]
    return model.by_cluster(jnp.concatenate(scores, axis=1)), jnp.stack(second, axis=1)


def _further_hessian(model: Arrays, second: Array, within: Array | None) -> Array:
    bend = second[:, -1].sum(0)[None, None]
    if within is None:
        return bend
    block = cross_product(within * second[:, :1], within)
    if not model.family.dispersed:
        return block
    edge = cross_product(within, second[:, 1:2])
    top = jnp.concatenate([block, edge], axis=1)
    return jnp.concatenate([top, jnp.concatenate([jnp.swapaxes(edge, 0, 1), bend], axis=1)])


def _embed(model: Arrays, further: Array) -> ByParameter:
    """Put the further scores in their places among all parameters, on the second axis."""
    within = 0 if model.one_row_each else model.p
    zeros = jnp.zeros((len(further), model.p + 1 - within, further.shape[2]))
    return jnp.concatenate([further[:, :within], zeros, further[:, within:]], axis=1)


def _chain(model: Arrays, centre: Array, of_t1: ByParameter, of_v1: ByParameter) -> Array:
    """The rows of the Hessian that come from the scores of the shift and of sigma^2."""
    last = of_v1.sum(0, keepdims=True)
    return jnp.concatenate(
        [cross_product(centre, of_t1), last] + [jnp.zeros_like(last)] * model.family.dispersed
    )
