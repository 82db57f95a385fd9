"""Exact float64 samplers, with a different mean in every element.

Moderate counts come from inverting the distribution function, which costs one uniform number.
Rejection samplers take over for large ones, and run only where there are any.

`key` is one key, or one for each element of the first axis, or `Places`. Rows are then independent
of each other's values. Prefer that to `vmap`, under which the rejection samplers would always run.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from simstudy.numerics.bulk_random import Keys, normal64, uniform64
from simstudy.numerics.special import log, log1p, log1p_ratio

_LARGEST_INVERTED_MEAN = 300.0
MOST_INVERTED_TRIALS = 600
"""A binomial with more trials needs real keys, and its draws depend on the whole row."""
_LARGEST_RANDOM_MEAN = 1e28  # beyond it, the spread is lost in rounding
_LONGEST_SEARCH = 3000
_GROUP = 1024  # elements that search together
_STRIDE = 8
# The first of a key's streams for each use; a rejection sampler takes two more at each attempt.
_INVERSION, _BOOST, _GAMMA, _REJECTION = 1, 2, 2**16, 2**17
_SECOND_GAMMA = 2**18  # added to the streams of the first
_TINY = 1e-300


def poisson(key: Keys, mean: Array) -> Array:
    rate = jnp.where(mean > _LARGEST_INVERTED_MEAN, 0.0, mean)
    return _with_large_poisson(key, _invert(key, jnp.exp(-rate), rate, None), mean)


def negative_binomial(key: Keys, mean: Array, dispersion: Array | float) -> Array:
    """With variance mean + dispersion * mean^2. A dispersion of zero gives the Poisson."""
    # Where the search would be long, draw the gamma variable, and the count is Poisson.
    long = (mean > _LARGEST_INVERTED_MEAN) | (mean * dispersion > _LONGEST_SEARCH / 40)
    given = jnp.broadcast_to(dispersion, mean.shape)
    mean = lax.cond(
        long.any(),
        lambda: jnp.where(long, mean * _unit_gamma(key, given, long), mean),
        lambda: mean,
    )
    dispersion = jnp.where(long, 0.0, given)
    kept = jnp.where(mean > _LARGEST_INVERTED_MEAN, 0.0, mean)
    rate = kept / (1 + dispersion * kept)
    counts = _invert(key, jnp.exp(-kept * log1p_ratio(dispersion * kept)), rate, rate * dispersion)
    return _with_large_poisson(key, counts, mean)


def binomial(key: Keys, trials: Array, probability: Array, most_trials: float = jnp.inf) -> Array:
    """`most_trials`, if small, saves compiling the rejection sampler."""
    trials = jnp.broadcast_to(trials, probability.shape)
    rarer = jnp.minimum(probability, 1 - probability)
    large = trials * rarer > _LARGEST_INVERTED_MEAN
    kept = jnp.where(large, 0.0, rarer)
    odds = kept / (1 - kept)
    counts = _invert(key, jnp.exp(trials * log1p(-kept)), trials * odds, -odds)
    if most_trials > MOST_INVERTED_TRIALS:
        sampler: Callable[..., Array] = (
            jax.vmap(jax.random.binomial) if key.ndim else jax.random.binomial
        )
        small = counts
        counts = lax.cond(
            large.any(), lambda: jnp.where(large, sampler(key, trials, rarer), small), lambda: small
        )
    return jnp.where(probability > 0.5, trials - counts, counts)


def gamma(key: Keys, mean: Array, dispersion: Array) -> Array:
    """With variance dispersion * mean^2. A draw that would round to 0 is kept above it."""
    variance = jnp.broadcast_to(dispersion, mean.shape)
    return jnp.maximum(mean * _unit_gamma(key, variance, jnp.isfinite(mean)), _TINY)


def beta(key: Keys, mean: Array, dispersion: Array) -> Array:
    """With shapes that sum to 1 / dispersion. A draw that would round to 0 or 1 is kept inside."""

    def log_gamma(share: Array, stream: int) -> Array:
        share = jnp.maximum(share, _TINY)
        factor, exponent = _gamma_parts(key, dispersion / share, jnp.isfinite(mean), stream)
        return jnp.log(share * factor) + exponent

    odds = log_gamma(mean, 0) - log_gamma(1 - mean, _SECOND_GAMMA)
    return jnp.clip(jax.nn.sigmoid(odds), _TINY, 1 - 2.0**-53)


def _invert(key: Keys, first: Array, rate: Array, growth: Array | None) -> Array:
    """Search the distribution with P(0) = first, P(k + 1) = P(k) (rate + growth k) / (k + 1)."""
    uniform = uniform64(key, first.shape[key.ndim :], _INVERSION)

    def search(group: tuple[Array, Array, Array, Array | None]) -> Array:
        left, mass, rate, growth = group

        def stride(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            left, mass, count, k = state
            for _ in range(_STRIDE):
                left -= mass
                count += left > 0
                mass *= (rate if growth is None else rate + growth * k) * (1 / (k + 1))
                k += 1
            return left, mass, count, k

        def searching(state: tuple[Array, Array, Array, Array]) -> Array:
            return (state[0] > 0).any() & (state[3] < 2 * _LONGEST_SEARCH)

        return lax.while_loop(searching, stride, (left, mass, 0 * left, jnp.zeros(())))[2]

    def in_groups(array: Array) -> Array:
        width = min(array.size, _GROUP)
        return jnp.pad(array.ravel(), (0, -array.size % width)).reshape(-1, width)

    # Rounding must not leave a uniform number above the sum of all the probabilities.
    groups = jax.tree.map(in_groups, (uniform * (1 - 1e-12), first, rate, growth))
    counts = lax.map(search, groups).ravel()[: first.size].reshape(first.shape)
    return jnp.where(jnp.isnan(first), jnp.nan, counts)


def _first_accepted(
    attempt: Callable[[Array], tuple[Array, Array]], start: Array, wanted: Array
) -> Array:
    """Repeat `attempt(number) -> (values, accepted)` until each wanted element has a value."""

    def again(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        values, waiting, number = state
        proposed, accepted = attempt(number)
        return jnp.where(waiting, proposed, values), waiting & ~accepted, number + 2

    return lax.while_loop(lambda state: state[1].any(), again, (start, wanted, jnp.asarray(0)))[0]


def _unit_gamma(key: Keys, variance: Array, wanted: Array) -> Array:
    """Gamma variables of mean 1."""
    factor, exponent = _gamma_parts(key, variance, wanted, 0)
    return factor * jnp.exp(exponent)


def _gamma_parts(key: Keys, variance: Array, wanted: Array, stream: int) -> tuple[Array, Array]:
    """Marsaglia and Tsang's (2000) draw at a shape larger by one, and the log of its correction."""
    variance, shape = jnp.maximum(variance, 1e-12), variance.shape[key.ndim :]
    d = 1 / variance + 2 / 3

    def attempt(number: Array) -> tuple[Array, Array]:
        z = normal64(key, shape, stream + _GAMMA + number)
        change = z / jnp.sqrt(9 * d)
        excess = change * (3 + change * (3 + change))
        bound = z**2 / 2 + d * (3 * log1p(change) - excess)
        return 1 + excess, log(uniform64(key, shape, stream + _GAMMA + number + 1)) < bound

    cube = _first_accepted(attempt, d, wanted & jnp.isfinite(variance))
    return d * variance * cube, variance * log(uniform64(key, shape, stream + _BOOST))


def _with_large_poisson(key: Keys, counts: Array, mean: Array) -> Array:
    """The sampler PTRS of Hoermann (1993), where the mean is above `_LARGEST_INVERTED_MEAN`."""

    def attempt(number: Array) -> tuple[Array, Array]:
        # Tied to the attempt, so that XLA does not compute them before it knows that there is one.
        root = jnp.sqrt(mean + 0.0 * number)
        b = 0.931 + 2.53 * root
        a = -0.059 + 0.02483 * b
        pair = uniform64(key, (*mean.shape[key.ndim :], 2), _REJECTION + number)
        u, v = pair[..., 0] - 0.5, pair[..., 1]
        edge = 0.5 - jnp.abs(u)
        k = jnp.floor((2 * a / edge + b) * u + mean + 0.43)
        # Stirling's form of the probability, which does not cancel at a huge mean.
        log_root_mass = k - mean - k * log1p((k - mean) / mean) - (1 - 1 / (30 * k * k)) / (12 * k)
        hat = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / edge**2 + b) * jnp.sqrt(2 * jnp.pi * k)
        return k, log(hat) <= log_root_mass

    huge = mean > _LARGEST_RANDOM_MEAN
    wanted = (mean > _LARGEST_INVERTED_MEAN) & ~huge
    return _first_accepted(attempt, jnp.where(huge, mean, counts), wanted)
