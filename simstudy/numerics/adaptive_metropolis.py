"""A random walk that learns its proposal from its own past.

It follows the defaults of the R package MHadaptive 1.1-8 (Chivers 2012), which Emdadi Fard (2018)
uses. Its first proposal ignores the correlations, so on a thin ridge a short chain mixes slowly. It
is here to reproduce that thesis, and is not a sampler to rely on.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from simstudy.numerics import bulk_random, linalg

_STRETCH = 20  # steps between updates of the proposal
_FIRST_UPDATE = 100
_LAST_UPDATE = 0.75  # as a share of the chain
_BURN_IN = 0.2


def adaptive_metropolis(
    key: PRNGKeyArray,
    log_density: Callable[[Array], Array],
    start: Float[Array, " q"],
    mode: Float[Array, " q"],
    steps: int,
) -> tuple[Float[Array, "kept q"], Float[Array, ""]]:
    """The chain after its burn-in, and the share of accepted steps.

    The first proposal is diagonal. As in MHadaptive, its *variances* are the standard deviations
    that the Hessian at `mode` gives. Later its covariance is that of the latest half of the chain,
    if the chain moved in that half. Eigenvalues that are zero are raised to rounding level.
    """
    q, stretches = len(start), -(-steps // _STRETCH)
    for_jumps, for_decisions = jax.random.split(key)
    jumps = bulk_random.normal(for_jumps, (stretches, _STRETCH, q))
    thresholds = jnp.log(bulk_random.uniform(for_decisions, (stretches, _STRETCH)))

    def step(state: tuple, noise: tuple) -> tuple[tuple, tuple[Array, Array]]:
        (position, density), (jump, threshold) = state, noise
        trial = log_density(start + position + jump)
        accept = threshold < trial - density
        position = jnp.where(accept, position + jump, position)
        return (position, jnp.where(accept, trial, density)), (position, accept)

    def stretch(carried: tuple, index: Array) -> tuple[tuple, tuple[Array, Array]]:
        """`running` holds sums of products of (1, position, accepted), for each half stretch."""
        state, root, running = carried
        state, path = jax.lax.scan(step, state, (jumps[index] @ root.T, thresholds[index]))
        rows = jnp.column_stack([jnp.ones(_STRETCH), *path]).reshape(2, _STRETCH // 2, -1)
        sums = running[2 * index] + (rows[..., None] * rows[..., None, :]).sum(1).cumsum(0)
        running = jax.lax.dynamic_update_slice_in_dim(running, sums, 2 * index + 1, 0)
        window = sums[1] - running[index + 1]
        moments = window[:-1, 1:-1] / window[0, 0]
        values, axes = jnp.linalg.eigh(moments[1:] - jnp.outer(moments[0], moments[0]))
        learnt = axes * jnp.sqrt(jnp.maximum(values, 2 * q * jnp.finfo(float).eps * values[-1]))
        done = (index + 1) * _STRETCH
        due = (done > _FIRST_UPDATE) & (done < _LAST_UPDATE * steps)
        moved = (window[0, -1] > 0) & (values[-1] > 0)
        return (state, jnp.where(due & moved, learnt, root), running), path

    sd = jnp.sqrt(jnp.diag(linalg.inverse(-jax.hessian(log_density)(mode))))
    nothing = jnp.zeros((2 * stretches + 1, q + 2, q + 2))
    first = (jnp.zeros(q), log_density(start)), jnp.diag(jnp.sqrt(sd)), nothing
    positions, accepted = jax.lax.scan(stretch, first, jnp.arange(stretches))[1]
    kept = positions.reshape(-1, q)[int(_BURN_IN * steps) : steps]
    return start + kept, accepted.mean(dtype=float)
