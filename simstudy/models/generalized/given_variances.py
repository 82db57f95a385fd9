"""The posterior of the coefficients and effects at given variance parameters, for one data set.

Each lane holds one draw of those parameters. The effects are integrated out by Laplace's
approximation, and the coefficients by a normal approximation at the maximum of what is left. Third
derivatives move both from their modes toward their means.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from simstudy.families.family import Family
from simstudy.models.generalized.conditional import Conditional, Data, find_mode, inner, natural
from simstudy.models.generalized.elimination import at_own_effects, covariances, solve
from simstudy.models.generalized.layout import Codes, Effects, Groups, Shape
from simstudy.models.generalized.likelihood import rows_at_mode
from simstudy.numerics import linalg
from simstudy.numerics.compile.kernel import compiled
from simstudy.numerics.lanes import from_lanes, guarded_inverse, to_lanes

_MOST_STEPS = 25
_NEAR_ENOUGH = 0.2  # a Newton decrement, from which one more step is taken on trust
_LONGEST_STEP = 1.5  # in the whitened coefficients


class GivenVariances(NamedTuple):
    """In the search's coordinates."""

    log_likelihood: Any  # of the variance parameters, up to a constant
    coef: Any  # [p]
    coef_covariance: Any
    u: Any  # Effects
    u_slopes: Any  # minus their derivative in each coefficient, on a first axis
    inverse: Any  # Covariances of u, given the coefficients


class _Step(NamedTuple):
    found: GivenVariances
    start: tuple[Array, Effects]  # of the next step
    decrement: Array


def _step(
    family: Family, groups: Groups, data: Data, rest: Array, prior: Any, coef: Array, u: Effects
) -> _Step:
    centre, precision = prior
    at = natural(family, groups.shape, data, jnp.concatenate([coef, rest]))
    model = Conditional(family, groups, data, at)
    mode = find_mode(model, u)
    rows = rows_at_mode(model, mode)
    inverse, x = covariances(groups, mode.eliminated), data.unit * data.x

    def effects_for(of_rows: Array) -> Effects:
        return solve(groups, mode.eliminated, model.transposed(of_rows))

    u_slopes = jax.vmap(effects_for)(-rows.second * x)
    total = x - jax.vmap(lambda each: model.along(groups.at_rows(each)))(u_slopes)
    information = jnp.einsum("idtl,jdtl->ijl", -rows.second * x, total)
    information += precision * linalg.identity_like(information)
    covariance = guarded_inverse(information)
    skew = rows.third(model.along(at_own_effects(groups, inverse, model.a))) / 2
    away = coef - centre[:, None]
    gradient = (x * rows.first + total * skew).sum((1, 2)) - precision * away
    step = linalg.matvec(covariance, gradient)
    decrement = linalg.dot(step, gradient)
    if not family.linear:
        step *= jnp.minimum(1, _LONGEST_STEP / jnp.abs(step).max(0))
    of_coef = (jnp.einsum("ijl,jdtl->idtl", covariance, total) * total).sum(0)
    to_mean = linalg.matvec(covariance, (total * rows.third(of_coef)).sum((1, 2)) / 2)

    def moved(effects: Effects, by: Array) -> Effects:
        pairs = zip(effects, u_slopes, strict=True)
        return tuple(own - (slope * by[:, None, None]).sum(0) for own, slope in pairs)

    penalty = inner(mode.u, mode.u) + precision * linalg.dot(away, away) - decrement
    volume = linalg.cho_logdet(linalg.cholesky(covariance)) - mode.eliminated.log_determinant()
    value = rows.value.sum((0, 1)) + (volume - penalty) / 2
    means = moved(tuple(map(jnp.add, mode.u, effects_for(skew))), step + to_mean)
    found = GivenVariances(
        jnp.where(mode.found, value, jnp.nan),
        coef + step + to_mean,
        covariance,
        means,
        u_slopes,
        inverse,
    )
    return _Step(found, (coef + step, moved(mode.u, step)), decrement)


def _given_variances(
    family: Family, shape: Shape, codes: Codes, data: Data, points: Array, prior: Any
) -> GivenVariances:
    """`prior` is the centre and the precision of independent normal coefficients."""
    (data, points), groups = to_lanes((data, points)), Groups(shape, codes)
    p, lanes = len(data.x), points.shape[-1]
    start = points[:p], tuple(jnp.zeros((x.width, x.n_levels, lanes)) for x in shape.factors)

    def step(start: tuple[Array, Effects]) -> _Step:
        return _step(family, groups, data, points[p:], prior, *start)

    if family.linear:
        return from_lanes(step(start).found)
    blank = jax.tree.map(lambda each: jnp.zeros(each.shape), jax.eval_shape(step, start))
    last, _ = lax.while_loop(
        lambda state: (state[0].decrement > _NEAR_ENOUGH).any() & (state[1] < _MOST_STEPS),
        lambda state: (step(state[0].start), state[1] + 1),
        (blank._replace(start=start, decrement=jnp.full(lanes, jnp.inf)), 0),
    )
    value = jnp.where(last.decrement > _NEAR_ENOUGH, jnp.nan, last.found.log_likelihood)
    return from_lanes(last.found._replace(log_likelihood=value))


given_variances = compiled(_given_variances, "family", "shape")
