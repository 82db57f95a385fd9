"""Minus the restricted log-likelihood, with its exact gradient.

Laplace's approximation integrates the coefficients b out together with the effects u, as in
glmmTMB. So the mode is that of both, and their curvature is H with a border for b:

    -sum_i l_i + |u|^2 / 2 + log|H| / 2 + log|S| / 2,    S = X' W X - X' W A H^-1 A' W X.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from simstudy.families.family import Family
from simstudy.models.generalized.conditional import (
    Conditional,
    Data,
    Natural,
    combine,
    find_mode,
    natural,
)
from simstudy.models.generalized.elimination import (
    Border,
    Eliminated,
    at_own_effects,
    covariances,
    invert,
)
from simstudy.models.generalized.layout import Effects, Groups
from simstudy.models.generalized.likelihood import laplace, rows_at_mode, total_derivatives
from simstudy.numerics import linalg

_MOST_WRITTEN_OUT = 6  # coefficients; for more, matrix products are faster


class Penalty(NamedTuple):
    """On the coefficients: precision |b|^2 / 2 - pull' b."""

    precision: Array
    pull: Array  # [p, lanes]


class AtMode(NamedTuple):
    """u: the effects, and last the coefficients as [p, 1, lanes].
    covariance: S^-1.
    pull: the slope in b of -log|H| / 2. The joint mode leaves it out, and Laplace's likelihood for
        the coefficients has it.
    """

    u: Effects
    covariance: Array
    pull: Array


class Joint(Conditional):
    """Its effects end with the coefficients."""

    def __init__(
        self, family: Family, groups: Groups, data: Data, at: Natural, on_coefficients: Penalty
    ) -> None:
        super().__init__(family, groups, data, at)
        self.precision, self.pull = on_coefficients

    def at_rows(self, u: Effects) -> list[Array]:
        return super().at_rows(u[:-1])

    def times(self, u: Effects) -> Array:
        return super().times(u) + combine(self.data.x, self.data.unit * u[-1][:, 0])

    def transposed(self, rows: Array) -> Effects:
        of_coefficients = self.data.unit * (self.data.x * rows).sum((1, 2))
        return *super().transposed(rows), of_coefficients[:, None]

    def score(self, u: Effects, first: Array) -> Effects:
        penalised = (*u[:-1], self.precision * u[-1] - self.pull[:, None])
        return super().score(penalised, first)

    def penalty(self, u: Effects) -> Array:
        coef = u[-1][:, 0]
        return super().penalty(u[:-1]) + linalg.dot(self.precision * coef / 2 - self.pull, coef)

    def eliminate(self, weight: Array) -> Eliminated:
        eliminated, x, unit = super().eliminate(weight), self.data.x, self.data.unit
        weighted = unit * weight * x
        across = jax.vmap(super().transposed)(weighted)
        solve = super().solve
        slopes = jax.vmap(lambda column: solve(eliminated, column))(across)
        information = unit * _products(weighted, x) - sum(map(_products, across, slopes))
        information += self.precision * linalg.identity_like(information)
        return eliminated._replace(border=Border(slopes, *invert(information)))

    def solve(self, eliminated: Eliminated, right: Effects) -> Effects:
        assert eliminated.border is not None
        slopes, covariance, _ = eliminated.border
        passed = sum((g * own).sum((1, 2)) for g, own in zip(slopes, right[:-1], strict=True))
        coef = linalg.matvec(covariance, right[-1][:, 0] - passed)
        alone = zip(super().solve(eliminated, right[:-1]), slopes, strict=True)
        return *(own - (g * coef[:, None, None]).sum(0) for own, g in alone), coef[:, None]


def _products(left: Array, right: Array) -> Array:
    """Of each column with each, where a column is the two axes between the first and the lanes."""
    if len(left) <= _MOST_WRITTEN_OUT:
        return (left[:, None] * right).sum((2, 3))
    return jnp.einsum("iabl,jabl->ijl", left, jnp.broadcast_to(right, left.shape))


def _mixed(matrix: Array, columns: Array) -> Array:
    """Each row of the matrix as a sum of the columns."""
    if len(matrix) <= _MOST_WRITTEN_OUT:
        return (matrix[:, :, None, None] * columns).sum(1)
    return jnp.einsum("ijl,jabl->iabl", matrix, columns)


def restricted_objective(
    family: Family, groups: Groups, data: Data, penalty: Penalty, point: Array, start: Effects
) -> tuple[Array, Array, AtMode]:
    """`point` lacks the coefficients. The value is NaN where no mode is found."""

    def at_point(point: Array) -> Natural:
        return natural(family, groups.shape, data, jnp.concatenate([0 * penalty.pull, point]))

    at, pull_back = jax.vjp(at_point, point)
    model = Joint(family, groups, data, at, penalty)
    mode = find_mode(model, start)
    rows, border = rows_at_mode(model, mode), mode.eliminated.border
    assert border is not None

    # Eta's slope in each coefficient when the effects follow, and that times S^-1.
    slopes = jax.vmap(groups.at_rows)(border.slopes)
    followed = data.unit * data.x - jax.vmap(model.along)(slopes)
    spread = _mixed(border.covariance, followed)
    given_coefficients = at_own_effects(groups, covariances(groups, mode.eliminated), model.a)
    curvature = [
        own - (g * spread[:, None]).sum(0)
        for own, g in zip(given_coefficients, slopes, strict=True)
    ]
    of_effects = model.along(given_coefficients)
    leverage = of_effects + (followed * spread).sum(0)

    partial = laplace(model, mode, rows, curvature)
    (gradient,) = pull_back(total_derivatives(model, mode, rows, partial, leverage))
    pull = (followed * rows.third(of_effects)).sum((1, 2)) / 2
    value = jnp.where(mode.found, partial.value, jnp.nan)
    return value, gradient, AtMode(mode.u, border.covariance, pull)
