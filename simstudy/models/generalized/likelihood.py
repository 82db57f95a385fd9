"""Minus the log-likelihood, with its exact gradient: by Laplace's approximation or by quadrature.

At the mode u, with H = I + A' W A and W minus the second derivatives of the rows' l_i,

    Laplace:     -sum_i l_i + |u|^2 / 2 + log|H| / 2,
    quadrature:  log|H| / 2 - sum_levels log sum_k w_k exp(l(u_k) - |u_k|^2 / 2 + |z_k|^2 / 2),

where u_k = u + R z_k, R R' = H^-1, and (z_k, w_k) is a product of Gauss-Hermite rules. W is the
observed curvature, as in glmmTMB. Either is first differentiated with u and H held fixed. The chain
rule then goes through H, and through the mode by du = H^-1 d(score).
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from simstudy.families.family import Expansion, Family
from simstudy.models.generalized.conditional import (
    Conditional,
    Data,
    Mode,
    Natural,
    find_mode,
    natural,
)
from simstudy.models.generalized.elimination import at_own_effects, covariances
from simstudy.models.generalized.layout import Effects, Groups
from simstudy.numerics import linalg
from simstudy.numerics.compile.barrier import unfused
from simstudy.numerics.quadrature import gauss_hermite
from simstudy.numerics.special import log

_NEGLIGIBLE_WEIGHT = 1e-14  # of a node in the corner of a product rule


class Rows(NamedTuple):
    """Each row's log-likelihood at the mode, with its derivatives in eta.

    third: for any v, the gradient of v' `second`.
    """

    eta: Array
    value: Array
    first: Array
    second: Array
    third: Callable[[Array], Array]


class Partial(NamedTuple):
    """The objective, and its derivatives in each of its arguments with the others fixed."""

    value: Array
    eta: Array
    a: list[Array]
    further: dict[str, Array] | None  # in the other predictors; None for -l's own
    u: Effects | None  # None where it is zero
    curvature: list[Array]  # twice the derivative in H, times each row of A


def objective(
    family: Family, groups: Groups, nodes: int, data: Data, point: Array, start: Effects
) -> tuple[Array, Array, Effects]:
    """The value, the gradient and the mode. The value is NaN where no mode is found."""
    at, pull_back = jax.vjp(lambda point: natural(family, groups.shape, data, point), point)
    model = Conditional(family, groups, data, at)
    mode = find_mode(model, start)
    rows = rows_at_mode(model, mode)
    if nodes == 1:
        curvature = at_own_effects(groups, covariances(groups, mode.eliminated), model.a)
        partial = laplace(model, mode, rows, curvature)
    elif groups.shape.separable:
        partial = _axis_by_axis(model, mode, rows.value, nodes)
    else:
        partial = _quadrature(model, mode, rows.value, _product_rule(nodes, len(mode.u[0])))
    leverage = model.along(partial.curvature)
    (gradient,) = pull_back(total_derivatives(model, mode, rows, partial, leverage))
    return jnp.where(mode.found, partial.value, jnp.nan), gradient, mode.u


def rows_at_mode(model: Conditional, mode: Mode) -> Rows:
    eta = model.eta(mode.u)
    if model.groups.shape.copies == 3:  # one copy's weight then moves with the others' predictors
        (value, first, second), pull_back = jax.vjp(model.rows_at, eta)
        zero = jnp.zeros_like(eta)
        return Rows(eta, value, first, second, lambda v: pull_back(Expansion(zero, zero, v))[0])
    (value, first, second), slopes = jax.jvp(model.rows_at, (eta,), (jnp.ones_like(eta),))
    return Rows(eta, value, first, second, lambda v: slopes.second * v)


def laplace(model: Conditional, mode: Mode, rows: Rows, curvature: list[Array]) -> Partial:
    value = model.penalty(mode.u) + mode.eliminated.log_determinant() / 2 - rows.value.sum((0, 1))
    direct = [-rows.first * each for each in model.at_rows(mode.u)]
    return Partial(value, -rows.first, direct, None, None, curvature)


def total_derivatives(
    model: Conditional, mode: Mode, rows: Rows, partial: Partial, leverage: Array
) -> Natural:
    """The chain rule. `leverage` is twice the derivative in each row's W."""
    u, in_weight = model.at_rows(mode.u), leverage / 2
    in_eta = unfused(-rows.third(in_weight))
    in_u = model.transposed(in_eta)
    if partial.u is not None:
        in_u = tuple(map(jnp.add, in_u, partial.u))
    solved = model.solve(mode.eliminated, in_u)
    in_score, in_first = model.at_rows(solved), model.times(solved)
    in_eta = unfused(in_eta + in_first * rows.second)
    in_a = [
        unfused(direct + in_eta * own - rows.second * bent + rows.first * back)
        for direct, own, bent, back in zip(partial.a, u, partial.curvature, in_score, strict=True)
    ]
    in_lambdas = [(z[:, None] * own).sum((2, 3)) for z, own in zip(model.data.z, in_a, strict=True)]

    def in_further(name: str) -> Array:
        change = _change(model, rows.eta, name)
        direct = -change.value if partial.further is None else partial.further[name]
        by_row = direct + in_first * change.first - in_weight * change.second
        return by_row if model.at.further[name].ndim > 1 else by_row.sum((0, 1))

    further = {name: in_further(name) for name in model.at.further}
    return Natural(partial.eta + in_eta, in_lambdas, further)


def _change(model: Conditional, eta: Array, name: str) -> Expansion:
    """The rows' derivatives in a further predictor."""
    value = model.at.further[name]
    return jax.jvp(lambda x: model.rows_at(eta, **{name: x}), (value,), (jnp.ones_like(value),))[1]


def _quadrature(
    model: Conditional, mode: Mode, at_mode: Array, rule: Array | np.ndarray
) -> Partial:
    """For one factor. It takes a node at a time, so its memory does not grow with their number."""
    groups, (u,), inverse = model.groups, mode.u, mode.eliminated.strata[0].inverse
    root, pull_back = jax.vjp(linalg.cholesky, inverse)
    peak = groups.to_innermost(at_mode) - (u * u).sum(0) / 2

    def terms(node: Array) -> tuple:
        """The node's share of each level's integral, and that times its derivatives."""
        z, log_weight = node[:-1], node[-1]
        moved = u + (root * z[:, None, None]).sum(1)
        eta = model.eta((moved,))
        rows = unfused(model.rows_at(eta))
        height = groups.to_innermost(rows.value) - (moved * moved).sum(0) / 2 - peak
        share = jnp.exp(height + log_weight)
        of_row = groups.from_innermost(share)

        def weighted(values: Array) -> Array:  # far out, a derivative may have overflowed
            return jnp.where(of_row > 0, of_row * values, 0)

        extras = {name: weighted(_change(model, eta, name).value) for name in model.at.further}
        first = weighted(rows.first)
        squares = share * z[:, None, None]
        return (
            share,
            squares,
            squares[:, None] * z[:, None, None],
            first,
            first * z[:, None, None, None],
            extras,
        )

    zeros = jax.tree.map(lambda each: jnp.zeros(each.shape), jax.eval_shape(terms, rule[0]))
    sums, _ = lax.scan(
        lambda sums, node: (jax.tree.map(jnp.add, sums, terms(node)), None),
        zeros,
        jnp.asarray(rule),
    )
    total, of_row = sums[0], groups.from_innermost(sums[0])
    # Posterior means: of z and z z' for each level, and of l' and l' z for each row.
    z, zz = sums[1] / total, sums[2] / total
    first, first_z, extras = jax.tree.map(lambda each: each / of_row, sums[3:])
    in_u = u + linalg.matvec(root, z) - model.transposed(first)[0]
    in_root = linalg.outer(u, z) + linalg.matmul(root, zz)
    in_root -= groups.to_innermost(model.a[0][:, None] * first_z)
    (in_inverse,) = pull_back(in_root)
    both = in_inverse + linalg.transpose(in_inverse)
    in_curvature = inverse - linalg.matmul(linalg.matmul(inverse, both), inverse)
    in_a = first * groups.from_innermost(u) + (groups.from_innermost(root) * first_z).sum(1)
    return Partial(
        mode.eliminated.log_determinant() / 2 - (peak + log(total)).sum(0),
        -first,
        [-in_a],
        jax.tree.map(jnp.negative, extras),
        (in_u,),
        [(groups.from_innermost(in_curvature) * model.a[0]).sum(1)],
    )


def _axis_by_axis(model: Conditional, mode: Mode, at_mode: Array, nodes: int) -> Partial:
    """For two effects whose integrand is a product, the product rule from 2 n + 1 of its n^2 nodes.

    The integrals along the two axes each count the value at the mode, which must count once.
    """
    z, log_weight = _product_rule(nodes, 1).T
    axes = np.stack([[z, 0 * z, log_weight], [0 * z, z, log_weight]]).mT
    along = lax.map(lambda rule: _quadrature(model, mode, at_mode, rule), jnp.asarray(axes))
    centre = _quadrature(model, mode, at_mode, np.zeros((1, 3)))
    return jax.tree.map(lambda both, twice: both[0] + both[1] - twice, along, centre)


def _product_rule(nodes: int, dimensions: int) -> np.ndarray:
    """A row for each node z: its coordinates, and log w + |z|^2 / 2."""
    z, weights = (np.array(list(product(each, repeat=dimensions))) for each in gauss_hermite(nodes))
    weight = weights.prod(1)
    rule = np.column_stack([z, np.log(weight) + (z * z).sum(1) / 2])
    return rule[weight > _NEGLIGIBLE_WEIGHT] if dimensions > 1 else rule
