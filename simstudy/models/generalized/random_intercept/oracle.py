"""The equal-tailed posterior interval of each cluster's effect, at known parameters.

It covers at exactly its level, so it checks the simulation, and shows what estimation costs.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from simstudy.models.generalized.random_intercept.arrays import Arrays, Theta
from simstudy.models.generalized.random_intercept.modes import Rows, at_mode
from simstudy.numerics.lanes import map_lanes

_CELLS = 64
_DROP = 15.0  # in log density, where the grid ends


def posterior_summary(
    model: Arrays, total: Float[Array, "sets rows"], theta: Theta, level: Array | float
) -> Float[Array, "sets 4 m"]:
    """The mean, lower limit, upper limit and standard deviation of each s_i given y."""
    return map_lanes(
        lambda total, theta: _summarise(model, total, theta, (1 - level) / 2),
        total,
        theta,
        numbers_each=4 * len(model.size),
    )


def _summarise(model: Arrays, total: Rows, theta: Theta, tail: Array | float) -> Array:
    mode = at_mode(model, total, theta)
    scale = jnp.sqrt(theta.variance * mode.shrinkage)

    def kernel(shift: Array) -> Array:
        eta = mode.eta + model.to_rows(shift)
        return model.family.log_kernel(eta, total, model.sizes, theta.dispersion)

    at_peak = kernel(0 * scale)

    @jax.vmap
    def log_density(z: Array) -> Array:
        """At mode + scale z, less its value at the mode."""
        change = model.by_cluster(kernel(scale * z) - at_peak)
        return change - mode.score * scale * z - mode.shrinkage * z**2 / 2

    def narrow(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = side * jnp.sqrt(bracket[0] * bracket[1])
        inside = log_density(middle) > -_DROP
        return jnp.where(inside, middle, bracket[0]), jnp.where(inside, bracket[1], middle)

    # The density is log-concave, and falls at least as fast as the prior.
    side = np.array([-1.0, 1.0])[:, None, None]
    furthest = side * jnp.sqrt(2 * _DROP / mode.shrinkage)
    _, (first, last) = lax.fori_loop(0, 7, narrow, (side + 0 * furthest, furthest))

    step = (last - first) / _CELLS
    z = first + step * np.arange(_CELLS + 1)[:, None, None]
    density = jnp.exp(log_density(z))
    density /= density.sum(0)
    mean = (density * z).sum(0)
    spread = jnp.sqrt((density * (z - mean) ** 2).sum(0))
    lower = first + step * _tail_position(density, tail)
    upper = last - step * _tail_position(density[::-1], tail)
    return jnp.stack([*(mode.effect + scale * at for at in (mean, lower, upper)), scale * spread])


def _tail_position(density: Array, tail: Array | float) -> Array:
    """Where, in cells from the start of the grid, the distribution function reaches `tail`."""
    slope = jnp.pad((density[2:] - density[:-2]) / 2, [(1, 1), (0, 0), (0, 0)])
    _, running = lax.scan(lambda so_far, new: (so_far + new,) * 2, 0 * density[0], density)
    cumulative = running - density / 2 - slope / 12  # the trapezoid rule with Euler's correction
    cell = jnp.clip((cumulative <= tail).sum(0) - 1, 0, _CELLS - 1)[None]
    (start, end), (left, right) = (
        [jnp.take_along_axis(values, cell + k, 0)[0] for k in (0, 1)]
        for values in (cumulative, density)
    )
    # Within the cell the density is taken to be exponential.
    growth = jnp.maximum(right / left - 1, -1 + 1e-12) + 1e-100
    return cell[0] + jnp.log1p(growth * (tail - start) / (end - start)) / jnp.log1p(growth)
