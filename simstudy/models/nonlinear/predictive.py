"""Limits from a group's predictive distribution under the nonlinear model, with no linearisation.

    F(t) = ∫ Φ((t - f(x₀, β + u)) / s) p(u | y) du

After one or two measurements p(u | y) is a curved ridge, and may have several modes. So the
integral takes quasi-random points: a third from the population, a third from around the mode, and
a third from small normals along the ridge that the first two have found. Each is weighted by the
posterior over the mixture of the three (Hesterberg's defensive sampling).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from simstudy.models.nonlinear import modes
from simstudy.models.nonlinear.calibration import cross_products, whitened
from simstudy.models.nonlinear.forecast import Forecast, Future, Past
from simstudy.models.nonlinear.panel import Panel
from simstudy.models.nonlinear.parts import Mean, Population, group_parameters
from simstudy.numerics import linalg
from simstudy.numerics.special import log

_POINTS = 1024
_WIDENING = 1.5
_ANCHORS, _REACH = 64, 0.25  # the small normals, and their length along the ridge
# The least noise, as a share of the linearised standard error. It smooths the steps of F.
_SMOOTHING = 0.03


class _Sample(NamedTuple):
    effects: Float[Array, "q points"]
    weight: Float[Array, " points"]
    residual: Float[Array, "n points"] | None


class _Normals(NamedTuple):
    """An equal mixture. `root` is the Cholesky factor of each component's precision."""

    centre: Float[Array, "q k"]
    root: Float[Array, "q q k"]

    def draw(self, points: Float[Array, "q points"]) -> Float[Array, "q points"]:
        blocks = points.reshape(*self.centre.shape, -1)
        away = linalg.solve_lower_transposed(self.root[..., None], blocks)
        return (self.centre[..., None] + away).reshape(points.shape)

    def over_prior(self, s: Float[Array, "q points"]) -> Float[Array, " points"]:
        root, offsets = self.root[..., None], s[:, None] - self.centre[..., None]
        away = linalg.matvec(linalg.transpose(root), offsets)
        twice_log = linalg.cho_logdet(root) - linalg.dot(away, away) + linalg.dot(s, s)
        return jnp.exp(jnp.minimum(twice_log / 2, 700)).mean(0)


def normal_points(q: int, seed: int) -> Float[np.ndarray, "q points"]:
    """Scrambled Sobol points of the standard normal distribution."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    return ndtri(qmc.Sobol(q, seed=seed).random(_POINTS).clip(1e-12)).T


def predictive_limits(
    mean: Mean,
    random: tuple[int, ...],
    population: Population,
    past: Past,
    future: Future,
    linear: Forecast,
    points: Float[Array, "q points"],
    level: Float[Array, ""] | float,
) -> Float[Array, "2 rows"]:
    """Equal-tailed limits. The uncertainty of β̂ enters as in `linear`, the FOCE forecast.

    It is fastest when the rows of a group are adjacent.
    """
    panel = whitened(mean, past.series, random, past.whitening)
    noise = population.residual_variance * future.fresh + linear.from_coef
    noise = jnp.sqrt(jnp.maximum(noise, _SMOOTHING**2 * linear.variance))
    tails = jnp.array([1 - level, 1 + level]) / 2

    def sample_of(group: Array) -> _Sample:
        sample = _sample(panel.take(group[None]), population, linear.effects[group], points)
        return sample._replace(residual=None) if future.link is None else sample

    def one_row(last: tuple[Array, _Sample], row: Array) -> tuple[tuple[Array, _Sample], Array]:
        x, group, _, link = jax.tree.map(lambda a: a[row], future)
        sample = jax.lax.cond(group == last[0], lambda: last[1], lambda: sample_of(group))
        centres = mean(group_parameters(population.coef, sample.effects, random), x)
        if link is not None:
            centres += link @ sample.residual
        guess = linear.estimate[row] + ndtri(tails) * jnp.sqrt(linear.variance[row])
        limits = _quantiles(centres, sample.weight, noise[row], tails, guess)
        return (group, sample), jnp.where(noise[row] > 0, limits, guess)

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(sample_of, future.group[0]))
    first = jnp.full_like(future.group[0], -1), nothing
    return jax.lax.scan(one_row, first, jnp.arange(len(future.group)))[1].T


def _sample(
    panel: Panel, population: Population, mode: Float[Array, " q"], points: Array
) -> _Sample:
    """Weighted draws for a panel of one group, in terms of s with u = √σ² L s, s ~ N(0, I)."""
    coef, variance = population.coef, population.residual_variance
    factor, identity = modes.relative_factor(population), jnp.eye(len(points))[..., None]

    def effects_of(s: Array) -> Array:
        return linalg.matvec(jnp.sqrt(variance) * factor[..., None], s)

    def expanded(effects: Array) -> tuple[Array, Array]:
        """The likelihood's gradient in s, and the posterior's Gauss-Newton curvature."""
        phi = panel.at(coef, effects)
        z = [panel.derivative(phi, k) for k in panel.random]
        sums = cross_products(z, [*z, panel.residual(phi)])
        gradient = factor.T @ sums[:, -1] / jnp.sqrt(variance)
        return gradient, modes.spherical_curvature(factor, sums[:, :-1])

    def weighted(proposals: list[_Normals]) -> tuple[Array, _Sample]:
        s = jnp.hstack([points, *(proposal.draw(points) for proposal in proposals)])
        residual = panel.residual(panel.at(coef, effects_of(s)))
        mixture = sum((proposal.over_prior(s) for proposal in proposals), jnp.ones(()))
        log_weight = -(residual**2).sum(0) / (2 * variance) - log(mixture)
        possible = jnp.isfinite(log_weight)
        weight = jax.nn.softmax(jnp.where(possible, log_weight, -jnp.inf))
        return s, _Sample(effects_of(s), weight, jnp.where(possible, residual, 0))

    centre, curvature = expanded(mode[:, None])
    around_mode = _Normals(centre, linalg.cholesky(curvature) / _WIDENING)
    s, pilot = weighted([around_mode])

    # Flattened weights spread the anchors into the tails, where the limits lie.
    mass = jnp.cumsum(jnp.sqrt(pilot.weight))
    anchors = s[:, jnp.searchsorted(mass, (np.arange(_ANCHORS) + 0.5) / _ANCHORS * mass[-1])]
    gradient, curvature = expanded(effects_of(anchors))
    root = linalg.cholesky(curvature + identity / _REACH**2)
    centres = anchors + linalg.cho_solve(root, gradient - anchors)
    usable = jnp.isfinite(centres).all(0)
    along = _Normals(jnp.where(usable, centres, 0), jnp.where(usable, root / _WIDENING, identity))
    return weighted([around_mode, along])[1]


def _quantiles(centres: Array, weight: Array, noise: Array, tails: Array, guess: Array) -> Array:
    """Of a mixture of normals, by Newton's method inside a shrinking bracket."""
    possible = jnp.isfinite(centres) & (weight > 1e-14)
    weight, centres = jnp.where(possible, weight, 0), jnp.where(possible, centres, guess.mean())
    weight /= weight.sum()

    def improve(state: tuple) -> tuple:
        steps, at, low, high, _ = state
        t = (at[:, None] - centres) / noise
        excess = (1 + jax.lax.erf(t / np.sqrt(2)) @ weight) / 2 - tails
        density = jnp.exp(-t * t / 2) @ weight / (np.sqrt(2 * np.pi) * noise)
        low, high = jnp.where(excess < 0, at, low), jnp.where(excess < 0, high, at)
        newton = at - excess / density
        close = jnp.abs(excess) < 1e-3 * tails[0]
        fallback = jnp.where(close, at, (low + high) / 2)
        at = jnp.where((newton >= low) & (newton <= high), newton, fallback)
        return steps + 1, at, low, high, close.all()

    low, high = jnp.full(2, centres.min() - 8 * noise), jnp.full(2, centres.max() + 8 * noise)
    start = jnp.array(0), jnp.clip(guess, low, high), low, high, jnp.array(False)
    return jax.lax.while_loop(lambda state: (state[0] < 100) & ~state[-1], improve, start)[1]
