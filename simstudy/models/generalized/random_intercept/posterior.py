"""The posterior of a GLMM's parameters under the weak prior, and where its mass lies.

The cluster effects are integrated out by adaptive Gauss-Hermite quadrature. The posterior moments
of s_i that this yields also give the derivatives: with r = s_i / sigma, shifting a cluster's linear
predictor has the score E r / sigma, and log sigma has the score E r² - 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from simstudy.models.generalized.random_intercept import prior
from simstudy.models.generalized.random_intercept.arrays import Arrays, Counts
from simstudy.numerics import linalg
from simstudy.numerics.compile.barrier import unfused
from simstudy.numerics.cumulants import Cumulants
from simstudy.numerics.quadrature import gauss_hermite
from simstudy.numerics.special import log, log_rising

_EFFECT_NODES = 11
_LARGEST_RISE = 600.0  # above a mode that was not found; it keeps exp finite
_MOST_STEPS = 80
_FULL_STEPS = 20
# A centre need only be near the mode, in posterior standard deviations: quadrature does the rest.
_NEAR_EFFECT, _NEAR_PARAMETERS = 0.2, 0.5
_DISPERSION_STENCIL = 0.05
# Away from the mode these log densities need not be concave.
_LEAST_SIGMA_CURVATURE, _LEAST_DISPERSION_CURVATURE = 1.0, 0.3


class Point(NamedTuple):
    """Parameters, with beta in the prior's standard units, and a guess of the effects' modes."""

    b: Float[Array, " p"]
    log_dispersion: Float[Array, ""]
    log_sigma: Float[Array, ""]
    modes: Float[Array, " m"]

    def moved(self, step: "Point", length: Array | float = 1.0) -> "Point":
        return jax.tree.map(lambda start, change: start + length * change, self, step)


class Effects(NamedTuple):
    """The log posterior density at a point, and the posterior of each s_i there."""

    log_density: Float[Array, ""]
    cumulants: Cumulants
    fourth_moment: Float[Array, " m"]
    modes: Float[Array, " m"]
    nodes: Float[Array, "m nodes"]
    weights: Float[Array, "m nodes"]


class Peak(NamedTuple):
    """A mode. `axes` are the principal axes of (b, log dispersion), each one sd long."""

    point: Point
    axes: Point
    log_density: Float[Array, ""]
    log_volume: Float[Array, ""]
    log_sigma_sd: Float[Array, ""]
    found: Bool[Array, ""]


class _Clusters:
    """Each cluster's log-likelihood, as a function of its effect.

    A Poisson effect multiplies all of a cluster's means alike, so its rows act as one.
    """

    def __init__(self, model: Arrays, total: Array, fixed: Array, dispersion: Array) -> None:
        self._family, self._dispersion = model.family, dispersion
        self._eta: Callable[[Array], Array]
        self._sum: Callable[[Array], Array]
        if model.family.multiplicative and not model.one_row_each:
            mean = model.by_cluster(model.size * model.family.link.inverse(fixed))
            self._data = (model.by_cluster(total), mean)
            self._constant = model.by_cluster(total * fixed)
            self._eta = self._sum = lambda values: values
        else:
            self._data, self._constant = (total, model.size), jnp.zeros(())
            self._eta, self._sum = lambda s: fixed + model.to_rows(s), model.by_cluster

    def log_kernel(self, effects: Array) -> Array:
        kernel = self._family.log_kernel(self._eta(effects), *self._data, self._dispersion)
        return self._sum(kernel) + self._constant

    def modes(self, precision: Array, start: Array) -> tuple[Array, Array]:
        """Points near the effects' posterior modes, and the standard deviations there."""

        def improve(state: tuple) -> tuple:
            modes, _, _, steps = state
            rows = self._family.derivatives(self._eta(modes), *self._data, self._dispersion)
            variance = 1 / (precision - self._sum(rows.second))
            step = variance * (self._sum(rows.first) - precision * modes)
            far = jnp.any(step**2 > _NEAR_EFFECT**2 * jnp.minimum(variance, 1))
            return modes + step * _damping(jnp.abs(step)), variance, far, steps + 1

        modes, variance, _, _ = jax.lax.while_loop(
            lambda state: state[2] & (state[3] < _MOST_STEPS), improve, (start, start, True, 0)
        )
        return modes, jnp.sqrt(variance)


class Posterior:
    def __init__(self, model: Arrays, counts: Counts) -> None:
        self.model, self.counts = model, counts
        self.coefficients = prior.coefficient_prior(model, counts)
        self._x = model.x @ self.coefficients.root
        self._base = model.fixed_part(self.coefficients.centre)
        zero = jnp.zeros(())
        self.start = Point(jnp.zeros(model.p), zero - 1, zero - 0.5, jnp.zeros(model.m))

    def beta(self, point: Point) -> Float[Array, " p"]:
        return self.coefficients.centre + self.coefficients.root @ point.b

    def effects(self, point: Point) -> Effects:
        model, counts = self.model, self.counts
        fixed, dispersion = self._base + self._x @ point.b, jnp.exp(point.log_dispersion)
        precision = jnp.exp(-2 * point.log_sigma)
        clusters = _Clusters(model, counts.total, fixed, dispersion)
        modes, scale = clusters.modes(precision, point.modes)
        z, rule = gauss_hermite(_EFFECT_NODES)
        # The clusters are on the last axis, which is the one that vectorises.
        nodes = modes + scale * z[:, None]

        def height(s: Array) -> Array:
            return clusters.log_kernel(s) - precision * s**2 / 2

        # A maximum over the nodes, or a matrix product, would leave XLA's exp unvectorised.
        top = height(modes)
        weights = jnp.exp(jnp.minimum(unfused(jax.vmap(height)(nodes)) - top, _LARGEST_RISE))
        weights *= (rule * np.exp(z**2 / 2))[:, None]
        mass, *raw = (linalg.dot(weights, z**power) for power in range(5))
        m1, m2, m3, m4 = (moment / mass for moment in raw)
        standard = Cumulants(m1, m2 - m1**2, m3 - 3 * m1 * m2 + 2 * m1**3).times(scale)
        fourth = (m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4) * scale**4

        log_density = jnp.sum(top + log(mass * scale) - point.log_sigma)
        log_density += prior.log_sigma_prior(point.log_sigma) - point.b @ point.b / 2
        if counts.y is not None:
            log_density += log_rising(counts.y, dispersion).sum()
            log_density += prior.log_dispersion_prior(point.log_dispersion)
        cumulants = standard._replace(mean=modes + standard.mean)
        return Effects(log_density, cumulants, fourth, modes, nodes.T, (weights / mass).T)

    def peak(self, start: Point, *, free_sigma: bool | Array) -> Peak:
        """The mode at the start's sigma, or with `free_sigma` that of sigma's own marginal."""

        def climb(state: tuple[Peak, Array]) -> tuple[Peak, Array]:
            peak, steps = state
            # Shorter steps break a cycle.
            length = jnp.where(steps < _FULL_STEPS, 1.0, 0.4)
            return self._newton_step(peak.point, free_sigma, length), steps + 1

        count = self.model.p + self.model.family.dispersed
        axes = jax.tree.map(lambda part: jnp.zeros((count, *part.shape)), start)
        zero = jnp.zeros(())
        unknown = Peak(start, axes, zero, zero, zero, jnp.asarray(False))
        return jax.lax.while_loop(
            lambda state: ~state[0].found & (state[1] < _MOST_STEPS), climb, (unknown, jnp.int32(0))
        )[0]

    def _within_clusters(self, point: Point, effects: Effects) -> tuple[Array, Array, Array]:
        """Each cluster's mean covariates, and the score and information of b about them."""
        model = self.model
        if model.one_row_each:
            return self._x, jnp.zeros(model.p), jnp.zeros((model.p, model.p))
        nodes, weights = effects.nodes, effects.weights
        if model.family.multiplicative:  # its derivatives are linear in exp(s): one node will do
            nodes = log((weights * model.family.link.inverse(nodes)).sum(1, keepdims=True))
            weights = jnp.ones_like(nodes)
        eta = (self._base + self._x @ point.b)[:, None] + model.to_rows(nodes)
        rows = model.family.derivatives(
            eta, self.counts.total[:, None], model.size[:, None], jnp.exp(point.log_dispersion)
        )
        weights = model.to_rows(weights)
        score, information = (weights * rows.first).sum(1), 1e-100 - (weights * rows.second).sum(1)
        share = information / model.to_rows(model.by_cluster(information))
        means = model.by_cluster(share[:, None] * self._x)
        centred = self._x - model.to_rows(means)
        return means, score @ centred, (centred.T * information) @ centred

    def _newton_step(self, point: Point, free_sigma: bool | Array, length: Array) -> Peak:
        """One step. beta and the dispersion are orthogonal, and each is coupled to log sigma."""
        dispersed, variance = self.model.family.dispersed, jnp.exp(2 * point.log_sigma)
        if dispersed:
            shifts = point.log_dispersion + _DISPERSION_STENCIL * np.array([-1, 0, 1])
            stencil = jax.vmap(lambda t: self.effects(point._replace(log_dispersion=t)))(shifts)
            effects = jax.tree.map(lambda part: part[1], stencil)
        else:
            effects = self.effects(point)
        mean, spread, third = effects.cumulants.times(variance**-0.5)
        means, score, information = self._within_clusters(point, effects)
        reliability = jnp.maximum(1 - spread, 0)
        between = means.T / jnp.sqrt(variance)
        information += (between * reliability) @ between.T + jnp.eye(self.model.p)
        curvatures, directions = _eigen(information)
        root = directions / jnp.sqrt(curvatures)
        axes = Point(root.T, 0 * curvatures, 0 * curvatures, -(means @ root).T * reliability)

        # The score along each axis, and minus its derivative in log sigma.
        along = (score + between @ mean - point.b) @ root
        coupling = between @ (2 * mean * (1 - spread) - third) @ root
        if dispersed:
            axis, slope, link = _dispersion_axis(point, stencil)
            axes = jax.tree.map(lambda old, new: jnp.concatenate([old, new[None]]), axes, axis)
            along, coupling = jnp.append(along, slope), jnp.append(coupling, link)

        square = mean**2 + spread
        fourth = effects.fourth_moment / variance**2
        spread_of_square = fourth - spread**2 + 4 * mean * (third + mean * spread)
        prior_slope, prior_bend = jax.value_and_grad(jax.grad(prior.log_sigma_prior))(
            point.log_sigma
        )
        # Integrating beta out adds this to the score, as REML does.
        restricted = jnp.sum((root.T @ between * reliability) ** 2)
        slope = jnp.sum(square - 1) + restricted + prior_slope - coupling @ along
        bend = jnp.sum(2 * square - spread_of_square) - prior_bend - coupling @ coupling
        bend = jnp.maximum(bend, _LEAST_SIGMA_CURVATURE)
        sigma_step = jnp.where(free_sigma, jnp.clip(slope / bend, -1, 1), 0.0)

        lengths = along - coupling * sigma_step
        step = jax.tree.map(lambda axis: lengths @ axis, axes)._replace(log_sigma=sigma_step)
        size = jnp.maximum(jnp.abs(self._x @ step.b).max(), jnp.abs(step.log_dispersion))
        found = jnp.maximum(jnp.abs(lengths).max(), jnp.abs(sigma_step) * jnp.sqrt(bend))
        log_volume = -jnp.log(curvatures).sum() / 2
        if dispersed:
            log_volume += jnp.log(axes.log_dispersion[-1])
        moved = point._replace(modes=effects.modes).moved(step, length * _damping(size))
        near = jnp.where(free_sigma, _NEAR_PARAMETERS / 4, _NEAR_PARAMETERS)
        log_density = effects.log_density + along @ along / 2
        return Peak(moved, axes, log_density, log_volume, bend**-0.5, found < near)


def _dispersion_axis(point: Point, stencil: Effects) -> tuple[Point, Array, Array]:
    """By differences: the axis, the score along it, and minus its derivative in log sigma."""
    below, centre, above = stencil.log_density
    bend = (2 * centre - below - above) / _DISPERSION_STENCIL**2
    sd = jnp.maximum(bend, _LEAST_DISPERSION_CURVATURE) ** -0.5
    per_difference = sd / (2 * _DISPERSION_STENCIL)
    mean, variance, _ = stencil.cumulants
    squares = jnp.sum(mean**2 + variance, 1) * jnp.exp(-2 * point.log_sigma)
    drift = (stencil.modes[2] - stencil.modes[0]) * per_difference
    axis = Point(0 * point.b, sd, 0 * sd, drift)
    return axis, (above - below) * per_difference, (squares[0] - squares[2]) * per_difference


def _damping(size: Array) -> Array:
    """Newton's method is safe on these likelihoods if a step of `size` is cut to log(1 + size)."""
    return 1 / (1 + size / 2)


def _eigen(matrix: Array) -> tuple[Array, Array]:
    return (matrix[0], jnp.ones((1, 1))) if len(matrix) == 1 else jnp.linalg.eigh(matrix)
