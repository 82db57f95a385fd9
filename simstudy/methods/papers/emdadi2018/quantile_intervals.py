"""The prediction intervals of Emdadi Fard (2018) that are quantiles of simulated curves.

As the thesis defines them they leave out the measurement error. Each series has a group axis of
length one, and `x` holds the horizons.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from simstudy.models.nonlinear import importance
from simstudy.models.nonlinear.importance import Sample
from simstudy.models.nonlinear.information import pack, unpack
from simstudy.models.nonlinear.modes import conditional_modes
from simstudy.models.nonlinear.parts import Mean, Population, Series
from simstudy.numerics import bulk_random, linalg
from simstudy.numerics.adaptive_metropolis import adaptive_metropolis
from simstudy.study import Interval

_HALVINGS = 22
_TRIES_A_POINT = 40  # for a positive definite point of the Bonferroni box


def posterior_interval(
    mean: Mean,
    population: Population,
    posterior: Sample,
    x: Float[Array, " horizons"],
    level: ArrayLike,
    error_key: PRNGKeyArray | None = None,
) -> Interval:
    """PBSt, (4.52) and (4.54). With `error_key` the measurement error is added to each curve."""
    curves = _curves(mean, population, posterior.spherical[:, 0], x)
    weight = importance.normalized(posterior.log_weight)[0]
    estimate = curves @ weight[0]
    if error_key is not None:
        curves += jnp.sqrt(population.residual_variance) * bulk_random.normal(
            error_key, weight.shape
        )
    lower, upper = outer_quantiles(curves, weight, level)
    ess = importance.effective_size(weight[0])
    return Interval(estimate, lower, upper, diagnostics={"ess": ess})


def chain_union(
    key: PRNGKeyArray,
    mean: Mean,
    population: Population,
    others: Population | None,
    past: Series,
    start: Float[Array, " q"],
    x: Float[Array, " horizons"],
    level: ArrayLike,
    draws: int,
) -> Interval:
    """PBSt from the thesis's sampler, or with `others` StConf, from a chain for each point.

    The prediction, and the acceptance rate that is the diagnostic, are those at the estimate.
    """

    def at_point(key: PRNGKeyArray, point: Population) -> tuple[Array, ...]:
        root = jnp.linalg.cholesky(point.cov)

        def log_density(phi: Array) -> Array:
            v = linalg.solve_lower(root, phi - point.coef)
            squares = jnp.where(past.observed, (past.y - mean(phi, past.x)) ** 2, 0).sum()
            return -(linalg.dot(v, v) + squares / point.residual_variance) / 2

        mode = point.coef + conditional_modes(mean, past, point).effects[0]
        chain, acceptance = adaptive_metropolis(key, log_density, start, mode, draws)
        curves = mean(chain.T, x[:, None])
        limits = outer_quantiles(curves, jnp.full((1, len(chain)), 1 / len(chain)), level)
        return curves.mean(1), *limits, acceptance

    points = _with(population, others)
    keys = jax.random.split(key, len(points.coef))
    estimate, lower, upper, acceptance = jax.vmap(at_point)(keys, points)
    return Interval(
        estimate[0], lower.min(0), upper.max(0), diagnostics={"acceptance": acceptance[0]}
    )


def posterior_union(
    mean: Mean,
    population: Population,
    others: Population,
    posterior: Sample,
    x: Float[Array, " horizons"],
    level: ArrayLike,
) -> Interval:
    """StConf (4.55): the union of PBSt over the estimate and `others`, a stack of parameters.

    The posterior sample at the estimate serves them all, reweighted by likelihood and prior.
    """
    phi = jnp.stack(importance.parameters(population, posterior.spherical[:, 0]))
    points = _with(population, others)

    def log_joint(point: Population) -> Array:
        v = linalg.solve_lower(jnp.linalg.cholesky(point.cov), phi - point.coef[:, None])
        return -(linalg.dot(v, v) + posterior.rss[0] / point.residual_variance) / 2

    joint = jax.vmap(log_joint)(points)
    weight = importance.normalized(posterior.log_weight + joint - joint[0])[0]
    curves = _curves(mean, population, posterior.spherical[:, 0], x)
    lower, upper = outer_quantiles(curves, weight, level)
    ess = importance.effective_size(weight).min()
    return Interval(curves @ weight[0], lower, upper, diagnostics={"ess": ess})


def prior_union(
    key: PRNGKeyArray,
    mean: Mean,
    population: Population,
    others: Population | None,
    past: Series,
    x: Float[Array, " horizons"],
    level: ArrayLike,
    draws: int,
) -> Interval:
    """WmSt (4.69), or with `others` mStConf (Theorem 4.6).

    The prediction (4.65) weights prior draws by the likelihood of the past. The limits are the
    draws' unweighted quantiles, so they ignore the past.
    """
    sample = importance.from_prior(key, mean, past, population, draws)
    spherical, weight = sample.spherical[:, 0], importance.normalized(sample.log_weight[0])[0]
    estimate = _curves(mean, population, spherical, x) @ weight
    equal = jnp.full((1, draws), 1 / draws)

    def limits(point: Population) -> tuple[Array, Array]:
        return outer_quantiles(_curves(mean, point, spherical, x), equal, level)

    lower, upper = jax.lax.map(limits, _with(population, others))
    ess = importance.effective_size(weight)
    return Interval(estimate, lower.min(0), upper.max(0), diagnostics={"ess": ess})


def in_ellipsoid(
    key: PRNGKeyArray, estimate: Population, cov: Float[Array, "k k"], level: ArrayLike, points: int
) -> Population:
    """Points spread uniformly over the Wald ellipsoid of (3.19) and (3.20).

    It is drawn for alpha, the log-Cholesky factor of Σ and log σ², so every point is valid.
    """
    q, k = len(estimate.coef), len(cov)
    lower = np.tril_indices(q)

    def constrained(free: Array) -> Population:
        root = jnp.zeros((q, q)).at[lower].set(free[q:-1])
        root = jnp.where(np.eye(q, dtype=bool), jnp.diag(jnp.exp(jnp.diag(root))), root)
        return Population(free[:q], root @ root.T, jnp.exp(free[-1]))

    root = jnp.linalg.cholesky(estimate.cov)
    root = jnp.where(np.eye(q, dtype=bool), jnp.diag(jnp.log(jnp.diag(root))), root)
    centre = pack(Population(estimate.coef, root, jnp.log(estimate.residual_variance)))
    jacobian = jax.jacfwd(lambda free: pack(constrained(free)))(centre)
    axes = jnp.linalg.solve(jacobian, jnp.linalg.cholesky(cov))

    # Wilson and Hilferty's chi-square quantile.
    radius = jnp.sqrt(k * (1 - 2 / (9 * k) + ndtri(level) * np.sqrt(2 / (9 * k))) ** 3)
    # A point on the sphere in k + 2 dimensions projects to one that is uniform in the k-ball.
    normal = bulk_random.normal(key, (points, k + 2)).astype(float)
    ball = normal[:, :k] / jnp.linalg.norm(normal, axis=1, keepdims=True)
    return jax.vmap(constrained)(centre + radius * ball @ axes.T)


def in_bonferroni_box(
    key: PRNGKeyArray, estimate: Population, cov: Float[Array, "k k"], level: ArrayLike, points: int
) -> Population:
    """Points spread uniformly over the positive definite part of section 4.2.6.4's box.

    The box is that of Bonferroni intervals for alpha and Σ. If too few tries are positive definite,
    the estimate stands in for the rest.
    """
    q, centre = len(estimate.coef), pack(estimate)
    half_width = -ndtri((1 - level) / (2 * (len(centre) - 1))) * jnp.sqrt(jnp.diag(cov))
    offsets = 2 * bulk_random.uniform(key, (points * _TRIES_A_POINT, len(centre))) - 1
    tries = centre + offsets * half_width.at[-1].set(0)
    covs = jax.vmap(lambda point: unpack(point, q).cov, out_axes=-1)(tries)
    definite = jnp.isfinite(linalg.cholesky(covs)[-1, -1])
    chosen = jnp.flatnonzero(definite, size=points, fill_value=len(tries))
    return jax.vmap(lambda point: unpack(point, q))(jnp.vstack([tries, centre])[chosen])


def outer_quantiles(
    values: Float[Array, "horizons draws"], weight: Float[Array, "sets draws"], level: ArrayLike
) -> tuple[Float[Array, " horizons"], Float[Array, " horizons"]]:
    """The lowest lower and the highest upper equal-tailed quantile, over the sets of weights.

    Bisection on the weighted distribution functions is many times faster than XLA's sort.
    """
    horizons = len(values)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        below = (values <= middle[..., None]).reshape(2 * horizons, -1).astype(float) @ weight.T
        short = jnp.stack(
            [below[:horizons].max(1) < (1 - level) / 2, below[horizons:].min(1) < (1 + level) / 2]
        )
        return jnp.where(short, middle, bracket[0]), jnp.where(short, bracket[1], middle)

    ends = jnp.stack([values.min(1)] * 2), jnp.stack([values.max(1)] * 2)
    lower, upper = jax.lax.fori_loop(0, _HALVINGS, halve, ends)[1]
    defined = jnp.isfinite(weight.sum())
    return jnp.where(defined, lower, jnp.nan), jnp.where(defined, upper, jnp.nan)


def _curves(
    mean: Mean, population: Population, spherical: Float[Array, "q draws"], x: Array
) -> Float[Array, "horizons draws"]:
    return mean(importance.parameters(population, spherical), x[:, None])


def _with(estimate: Population, others: Population | None) -> Population:
    first = jax.tree.map(lambda value: value[None], estimate)
    return first if others is None else jax.tree.map(lambda *v: jnp.concatenate(v), first, others)
