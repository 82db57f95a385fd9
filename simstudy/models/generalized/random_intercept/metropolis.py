"""Draws from the posterior of Yang (2013), (4.6) and (4.10), by random-walk Metropolis.

beta has a flat prior and sigma² an inverse-gamma one. kappa, for which Yang has none, has that of
`recommended`. The dissertation moves all m means at once, which sticks wherever sigma is small.
This walk has the same target, but moves in standardised coordinates, a block at a time:

    s_i  = (its approximate mean, given beta and sigma) + (its approximate sd) z_i
    beta = (its approximate mean, given sigma) + (its approximate sd) b

The approximations affect only how well the chains mix. Each chain of each data set is a lane.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from simstudy.models.generalized.random_intercept.arrays import Arrays, Counts
from simstudy.models.generalized.random_intercept.posterior import Posterior
from simstudy.models.generalized.random_intercept.prior import log_dispersion_prior
from simstudy.numerics import bulk_random
from simstudy.numerics.mcmc import OPTIMAL_STEP, metropolis, random_walk_noise
from simstudy.numerics.special import log, log_rising

CHAINS = 4
# Sigma's posterior can be far wider than under the weak prior, so its jumps take these in turn.
_SIGMA_STRETCHES = (1.0, 1.7, 3.0)
_SWEEPS_A_DRAW = len(_SIGMA_STRETCHES)
_WARM_UP = 0.2
_START_SPREAD = 1.5


class Sample(NamedTuple):
    beta: Float[Array, "draws p chains sets"]
    effects: Float[Array, "draws m chains sets"]
    log_sigma: Float[Array, "draws chains sets"]
    log_dispersion: Float[Array, "draws chains sets"]
    acceptance: Float[Array, "draws chains sets"]


class _Guide(NamedTuple):
    """A quadratic fit to the likelihood, at the mode under the weak prior."""

    beta: Float[Array, "p *lanes"]
    axes: Float[Array, "p p *lanes"]
    within: Float[Array, "p *lanes"]  # the information along each axis, within clusters
    score: Float[Array, "p *lanes"]  # and the score
    means: Float[Array, "m p *lanes"]  # how far each axis moves each cluster
    information: Float[Array, "m *lanes"]
    pull: Float[Array, "m *lanes"]  # the score of s_i at zero
    one_sided: Bool[Array, "m *lanes"]
    log_sigma: Array
    log_sigma_sd: Array
    log_dispersion: Array
    log_dispersion_sd: Array


class _Frame(NamedTuple):
    """What (b, log sigma) fixes: s = centre + spread z, and the log prior with its Jacobian."""

    position: Float[Array, "p+1 lanes"]
    beta: Float[Array, "p lanes"]
    variance: Float[Array, " lanes"]
    centre: Float[Array, "m lanes"]
    spread: Float[Array, "m lanes"]
    log_prior: Float[Array, " lanes"]


class _State(NamedTuple):
    frame: _Frame
    z: Float[Array, "m lanes"]
    log_dispersion: Float[Array, " lanes"]
    heights: Float[Array, "m lanes"]


def one_sided(model: Arrays, total: Float[Array, " rows"]) -> Bool[Array, " m"]:
    """Clusters of all zeros or all successes, whose likelihood has no maximum."""
    totals = model.by_cluster(total)
    return (totals == 0) | ((totals == model.by_cluster(model.size)) & model.family.bounded)


def _guide(model: Arrays, counts: Counts) -> _Guide:
    posterior = Posterior(model, counts)
    peak = posterior.peak(posterior.start, free_sigma=True)
    point, beta = peak.point, posterior.beta(peak.point)
    axes = posterior.coefficients.root @ peak.axes.b[: model.p].T
    eta = model.fixed_part(beta) + model.to_rows(point.modes)
    rows = model.family.derivatives(eta, counts.total, model.size, jnp.exp(point.log_dispersion))
    information = model.by_cluster(-rows.second) + 1e-100
    x = model.x @ axes
    means = model.by_cluster(-rows.second[:, None] * x) / information[:, None]
    centred = x - model.to_rows(means)
    return _Guide(
        beta,
        axes,
        -rows.second @ centred**2,
        rows.first @ centred,
        means,
        information,
        model.by_cluster(rows.first) + information * point.modes,
        one_sided(model, counts.total),
        point.log_sigma,
        peak.log_sigma_sd,
        point.log_dispersion,
        peak.axes.log_dispersion[-1],
    )


class _Walk(NamedTuple):
    model: Arrays
    counts: Counts
    guide: _Guide
    shape: ArrayLike
    scale: ArrayLike

    def start(self, jump: Array) -> _State:
        """Dispersed about the mode, so that R-hat can tell."""
        m, guide = self.model.m, self.guide
        z, frame = jump[:m], self._frame(_START_SPREAD * jump[m:-1])
        log_dispersion = guide.log_dispersion + _START_SPREAD * jump[-1] * guide.log_dispersion_sd
        return _State(frame, z, log_dispersion, self._heights(frame, z, log_dispersion))

    def move_effects(self, state: _State, jump: Array, uniform: Array) -> tuple[_State, Array]:
        """Given the parameters the clusters are independent: each accepts for itself."""
        z = state.z + OPTIMAL_STEP * jump
        heights = self._heights(state.frame, z, state.log_dispersion)
        (z, heights), accepted = metropolis(
            uniform, heights - state.heights, (z, heights), (state.z, state.heights)
        )
        return state._replace(z=z, heights=heights), accepted.mean(0, dtype=float)

    def move_parameters(self, state: _State, jump: Array, uniform: Array) -> tuple[_State, Array]:
        frame = self._frame(state.frame.position + OPTIMAL_STEP * jump / len(jump) ** 0.5)
        heights = self._heights(frame, state.z, state.log_dispersion)
        log_ratio = jnp.sum(heights - state.heights, 0) + frame.log_prior - state.frame.log_prior
        return metropolis(uniform, log_ratio, state._replace(frame=frame, heights=heights), state)

    def move_dispersion(
        self, state: _State, own_terms: Array, jump: Array, uniform: Array
    ) -> tuple[_State, Array]:
        proposed = state.log_dispersion + OPTIMAL_STEP * self.guide.log_dispersion_sd * jump
        heights, terms = self._heights(state.frame, state.z, proposed), self.own_terms(proposed)
        moved = state._replace(log_dispersion=proposed, heights=heights)
        log_ratio = jnp.sum(heights - state.heights, 0) + terms - own_terms
        return metropolis(uniform, log_ratio, (moved, terms), (state, own_terms))[0]

    def own_terms(self, log_dispersion: Array) -> Array:
        """The part of the log posterior that depends on the dispersion alone."""
        if self.counts.y is None:
            return jnp.zeros(())
        rising = log_rising(self.counts.y, jnp.exp(log_dispersion)).sum(0)
        return rising + log_dispersion_prior(log_dispersion)

    def _frame(self, position: Array) -> _Frame:
        guide = self.guide
        log_sigma = guide.log_sigma + guide.log_sigma_sd * position[-1]
        variance = jnp.exp(2 * log_sigma)
        # A one-sided likelihood cuts off part of the prior, and what is left grows with sigma.
        fade = jnp.where(guide.one_sided, jnp.exp(jnp.minimum(guide.log_sigma - log_sigma, 0)), 1)
        information, pull = guide.information * fade**2, guide.pull * fade
        shrinkage = 1 / (1 + variance * information)
        between = jnp.sum((shrinkage * information)[:, None] * guide.means**2, 0)
        score = guide.score + jnp.sum((shrinkage * pull)[:, None] * guide.means, 0)
        sds = jax.lax.rsqrt(guide.within + between)
        along = sds * (position[:-1] + sds * score)
        pull -= information * jnp.sum(guide.means * along, 1)
        jacobian = log(sds).sum(0) + log(shrinkage).sum(0) / 2
        return _Frame(
            position,
            guide.beta + jnp.sum(guide.axes * along, 1),
            variance,
            variance * shrinkage * pull,
            jnp.sqrt(variance * shrinkage),
            jacobian - 2 * log_sigma * self.shape - self.scale / variance,
        )

    def _heights(self, frame: _Frame, z: Array, log_dispersion: Array) -> Array:
        model, effects = self.model, frame.centre + frame.spread * z
        eta = model.predictor(frame.beta) + model.to_rows(effects)
        rows = model.family.log_kernel(eta, self.counts.total, model.sizes, jnp.exp(log_dispersion))
        return model.by_cluster(rows) - effects**2 * (0.5 / frame.variance)


def sample_posterior(
    keys: Array, model: Arrays, counts: Counts, *, draws: int, shape: ArrayLike, scale: ArrayLike
) -> Sample:
    """`draws` from four chains together, under sigma² ~ inverse gamma(shape, scale).

    The data sets lie on the last axis of `counts`, and each has one key.
    """
    m, kept = model.m, -(-draws // CHAINS)
    guide = jax.vmap(partial(_guide, model), -1, -1)(counts)
    tiled, guides = jax.tree.map(lambda part: jnp.tile(part, CHAINS), (counts, guide))
    walk = _Walk(model, tiled, guides, shape, scale)

    def words(keys: Array) -> Array:
        """Drawn inside the loop: all at once they would not fit in the cache."""
        some = partial(bulk_random.bits, shape=(_SWEEPS_A_DRAW, m + model.p + 2, CHAINS))
        return jax.vmap(some, out_axes=-1)(keys).reshape(_SWEEPS_A_DRAW, -1, CHAINS * len(keys))

    stretches = np.ones((_SWEEPS_A_DRAW, model.p + 1, 1))
    stretches[:, -1, 0] = _SIGMA_STRETCHES

    def sweep(state: _State, inputs: tuple[Array, Array]) -> tuple[_State, Array]:
        (jump, uniform), stretch = random_walk_noise(inputs[0]), inputs[1]
        state, effects_accepted = walk.move_effects(state, jump[:m], uniform[:m])
        state, accepted = walk.move_parameters(state, stretch * jump[m:-1], uniform[m])
        return state, (effects_accepted + accepted) / 2

    def draw(carried: tuple[_State, Array], keys: Array) -> tuple[tuple, Sample]:
        (state, own_terms), word = carried, words(keys)
        state, acceptance = jax.lax.scan(sweep, state, (word, jnp.asarray(stretches)))
        if model.family.dispersed:
            noise = random_walk_noise(word[0, -1])
            state, own_terms = walk.move_dispersion(state, own_terms, *noise)
        frame = state.frame
        effects = frame.centre + frame.spread * state.z
        parameters = log(frame.variance) / 2, state.log_dispersion
        return (state, own_terms), Sample(frame.beta, effects, *parameters, acceptance.mean(0))

    steps = kept + int(_WARM_UP * kept)
    keys = jax.vmap(partial(jax.random.split, num=1 + steps), out_axes=1)(keys)
    start = walk.start(random_walk_noise(words(keys[0])[0])[0])
    _, sample = jax.lax.scan(draw, (start, walk.own_terms(start.log_dispersion)), keys[1:])
    return jax.tree.map(lambda x: x[-kept:].reshape(kept, *x.shape[1:-1], CHAINS, -1), sample)
