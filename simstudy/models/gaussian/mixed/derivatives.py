"""The deviance's gradient and Hessian in closed form, for one nested term and any crossed ones.

Let P be the REML projection, S = Z'PZ and u = Z'Py, and let D and E be changes in the covariance
of all the effects. With w = df / rss, the deviance changes by

    first order:   tr(S D) - w u'Du
    second order:  -tr(S D S E) + 2 w u'D S E u - w (u'Du) (u'Eu) / rss

For ML the traces have V^-1 in place of P. S is never formed for the nested term: there it is block
diagonal, less K C K', where K holds that term's products with the later columns.
"""

from collections.abc import Sequence
from itertools import accumulate

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from simstudy.models.arrays import Held
from simstudy.models.gaussian import core
from simstudy.models.gaussian.mixed.elimination import Axes, Products, roots_at, times
from simstudy.models.structure import Theta


def _quadratic_forms(axes: Sequence[Axes], k: int) -> Float[Array, "entries k k"]:
    """theta' F theta, for each F, is an entry of a term's Lambda Lambda'."""
    forms = [jnp.einsum("iac,jbc->abij", unit, unit) for unit in roots_at(np.eye(k), axes)]
    joined = jnp.concatenate([form.reshape(-1, *form.shape[2:]) for form in forms])
    return (joined + joined.mT) / 2


def _of_entries(theta: Theta, axes: Sequence[Axes]) -> tuple[Array, Float[Array, "entries k k"]]:
    """The first and second derivatives of the entries of each term's Lambda Lambda'."""

    def entries(theta: Theta) -> Array:
        return jnp.concatenate([(root @ root.T).ravel() for root in roots_at(theta, axes)])

    bends, jacobian = jax.jacfwd(lambda at: (jax.jacfwd(entries)(at),) * 2, has_aux=True)(theta)
    return jacobian, bends


def _pairs(a: Float[Array, "i q j r"], b: Float[Array, "i q j r"]) -> Float[Array, "q*q r*r"]:
    """tr(a' D b E), where D and E each repeat one entry for every level."""
    q, r = a.shape[1], a.shape[3]
    return jnp.einsum("iajc,ibjd->abcd", a, b).reshape(q * q, r * r)


def _times_each_entry(columns: Float[Array, "levels q c"], u: Float[Array, "levels q"]) -> Array:
    """columns' D u, where D repeats one entry for every level."""
    return jnp.einsum("gac,gb->abc", columns, u).reshape(u.shape[1] ** 2, -1)


def deviance_derivatives(
    products: Products, theta: Theta, axes: Sequence[Axes], reml: ArrayLike, held: Held
) -> tuple[Float[Array, ""], Theta, Float[Array, "k k"]]:
    sums, eliminated = products.sums, products.eliminate(roots_at(theta, axes))
    solved, n = core.least_squares(eliminated.products, held), sums.n
    value = core.deviance(solved, eliminated.logdet, n, reml, profile_scale=True)
    widths, p = sums.widths, len(solved.coef)
    q, sizes = widths[0], [size for stratum in sums.strata[1:] for size in stratum.sizes]
    own, k = jnp.split(eliminated.blocks[0], [q], axis=2)

    # The later columns are [crossed Z, X, y]. `fixed` gives X and y net of the crossed effects.
    fixed, weight = jnp.eye(p + 1), jnp.zeros((p + 1, p + 1))
    if sizes:
        fixed = jnp.concatenate([-eliminated.solutions[1][0], fixed])
        weight = jnp.pad(eliminated.weights[1][0], (0, p + 1))
    residual = (fixed * jnp.append(-solved.coef, 1.0)).sum(1)
    from_coef = times(times(fixed[:, :-1], solved.coef_cov), fixed[:, :-1].T)
    c = weight + jnp.where(reml, from_coef, 0.0)  # for the traces

    u = (k * residual).sum(-1)
    kc = times(k.reshape(-1, len(c)), c).reshape(k.shape)
    low_rank = jnp.stack([(kc * k[:, b, None]).sum(-1) for b in range(q)], axis=-1)
    crossings = jnp.einsum("gai,gbj->abij", k, kc)
    traces = {
        (0, 0): jnp.einsum("gac,gbd->abcd", own - low_rank, own - low_rank).reshape(q * q, -1)
        - jnp.einsum("gac,gbd->abcd", low_rank, low_rank).reshape(q * q, -1)
        + jnp.einsum("abij,dcji->abdc", crossings, crossings).reshape(q * q, -1)
    }
    diagonals, us = [(own - low_rank).sum(0)], [u]
    # D u for each entry: its products with the later columns, and with Z before they are removed.
    reach = [_times_each_entry(k, u)]
    direct = {(0, 0): jnp.einsum("gac,gbd->abcd", own, u[:, :, None] * u[:, None])}
    if sizes:
        dense = eliminated.blocks[1][0]
        d, ends = len(dense), list(accumulate(sizes))
        spans = [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]
        with_nested = k[..., :d] - kc @ dense.T
        with_crossed = dense[:, :d] - dense @ c @ dense.T
        for i, span in enumerate(spans, 1):
            rows = dense[span].reshape(-1, widths[i], len(c))
            us.append((rows * residual).sum(-1))
            reach.append(_times_each_entry(rows, us[i]))
            part = with_nested[..., span].reshape(len(u), q, -1, widths[i])
            traces[0, i] = _pairs(part, part)
            for j, other in enumerate(spans[i - 1 :], i):
                part = with_crossed[span, other].reshape(len(rows), widths[i], -1, widths[j])
                traces[i, j] = _pairs(part, part)
                if i == j:
                    diagonals.append(jnp.trace(part, axis1=0, axis2=2))
            for j in range(i + 1):
                columns = reach[j][:, span].reshape(-1, len(rows), widths[i])
                direct[j, i] = jnp.einsum("egc,gd->ecd", columns, us[i])

    def symmetric(parts: dict[tuple[int, int], Array]) -> Array:
        def part(i: int, j: int) -> Array:
            return parts[i, j].reshape(widths[i] ** 2, -1) if i <= j else part(j, i).T

        return jnp.block([[part(i, j) for j in range(len(us))] for i in range(len(us))])

    w = core.degrees_of_freedom(n, p, reml) / solved.rss
    squares = jnp.concatenate([(each.T @ each).ravel() for each in us])
    slope = jnp.concatenate([each.ravel() for each in diagonals]) - w * squares
    joined = jnp.concatenate(reach)
    quadratic = symmetric(direct) - joined @ (weight + from_coef) @ joined.T
    bend = w * (2 * quadratic - squares[:, None] * squares / solved.rss) - symmetric(traces)

    if any(pattern.structured for pattern in sums.patterns):
        jacobian, bends = _of_entries(theta, axes)
    else:
        forms = _quadratic_forms(axes, len(theta))
        jacobian, bends = 2 * (forms * theta).sum(-1), 2 * forms
    hessian = jacobian.T @ bend @ jacobian + jnp.tensordot(slope, bends, 1)
    return value, slope @ jacobian, hessian
