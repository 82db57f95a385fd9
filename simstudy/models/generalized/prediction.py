"""The linear predictor of any row at the conditional modes, with its mean squared error.

Booth and Hobert (1998) approximate that error, given the data, by

    Var(eta | y) + d' Cov(psi) d,

where psi is all the parameters and d is the predictor's derivative in them, through the modes too.
Var(eta | y) is a' H^-1 a for the row's levels that the data have, plus z' Sigma z for each new one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from simstudy.families.family import Family, Predictors
from simstudy.models.arrays import Arrays, Parameters, linear_predictor, predictors
from simstudy.models.generalized.conditional import Conditional, Data, natural
from simstudy.models.generalized.coordinates import prepare
from simstudy.models.generalized.elimination import Covariances, covariances, eliminate, solve
from simstudy.models.generalized.fit import GeneralFit, by_term, parameter_changes
from simstudy.models.generalized.layout import Codes, Effects, Groups, Layout, Shape
from simstudy.models.generalized.search import batch_size, by_batch, joined, split_shared
from simstudy.numerics.compile.kernel import compiled
from simstudy.numerics.compile.sizes import padded
from simstudy.numerics.lanes import from_lanes, to_lanes

_LARGEST_BATCH = 32
_STEP = 1e-6  # standard errors


class Predicted(NamedTuple):
    """Each array is [sets, rows]."""

    at: Predictors
    mse: NDArray  # of eta
    mse_for_mean: NDArray  # of the equivalent eta, which counts the other predictors' errors


def predict(model: Arrays, y: NDArray, fit: GeneralFit, rows: Arrays) -> Predicted:
    """`fit` is that of `model` to `y`. In the terms of `rows`, a negative code is a new level."""
    y, layout = np.asarray(y, float), Layout(model)
    size = min(batch_size(layout, len(y)), _LARGEST_BATCH)

    def batch(some: NDArray) -> Predicted:
        mine, theirs = model.of_sets(some), rows.of_sets(some)
        return _predict(mine, layout, y[some], fit.of_sets(some), theirs, size)

    return by_batch(batch, len(y), size)


def _predict(
    model: Arrays, layout: Layout, y: NDArray, fit: GeneralFit, rows: Arrays, size: int
) -> Predicted:
    data = prepare(model, layout, y).data
    shared, own = split_shared(
        data._replace(origin=fit.coordinates.origin, unit=fit.coordinates.unit), size
    )
    found_at = jax.tree.map(
        lambda array: padded(array, size), (fit.point, fit.point_root, fit.spherical)
    )
    found = _compiled(model.family, layout.shape, layout.codes, shared, own, *found_at)
    inverse, mode_changes = jax.tree.map(lambda array: array[: len(y)], found)

    # Changes along each column of the covariance's root, on a first axis.
    parameters = fit.parameters
    changes = parameter_changes(model.family, layout, fit)
    effect_changes = [
        u @ root_change.swapaxes(-1, -2) + change.swapaxes(0, 1) @ root.swapaxes(-1, -2)
        for u, change, root, root_change in zip(
            by_term(model, layout, fit.spherical),
            by_term(model, layout, mode_changes),
            parameters.roots,
            changes.roots,
            strict=True,
        )
    ]
    at = predictors(rows, parameters, fit.modes)

    def mse(form: Arrays, through_others: NDArray | float) -> NDArray:
        d = linear_predictor(form, changes.coef, effect_changes) + through_others
        a = [term.z @ root for term, root in zip(form.terms, parameters.roots, strict=True)]
        return 0 * at.eta + conditional_variance(layout, inverse, form, a) + (d**2).sum(0)

    of_eta = mse(rows.along({"eta": 1.0}), 0.0)
    moved = predictors(rows, _moved(parameters, changes), fit.modes)
    through_others = (rows.family.equivalent_eta(at, moved) - at.eta) / _STEP
    if not through_others.any():
        return Predicted(at, of_eta, of_eta)
    return Predicted(at, of_eta, mse(rows.along(rows.family.equivalent_slopes(at)), through_others))


def _moved(parameters: Parameters, changes: Parameters) -> Parameters:
    """With the further predictors' parameters a short step along each of their `changes`."""
    further = {name: x + _STEP * changes.further[name] for name, x in parameters.further.items()}
    dispersion = np.abs(parameters.dispersion + _STEP * changes.dispersion)
    return parameters._replace(dispersion=dispersion, further=further)


def conditional_variance(layout: Layout, inverse: Any, rows: Arrays, a: list[Any]) -> Any:
    """`a` has each term's rows of Z R, [sets, rows, q]."""
    if not a:
        return 0.0
    shape, variance = layout.shape, 0.0
    codes = [np.asarray(rows.terms[members[0]].codes) for members in layout.members]
    known = []
    for members, code in zip(layout.members, codes, strict=True):
        columns = np.concatenate([a[place] for place in members], axis=-1)
        variance = variance + (code < 0) * (columns**2).sum(-1)
        known.append((code >= 0)[:, None] * columns)

    def form(left: NDArray, middle: NDArray, right: NDArray) -> NDArray:
        return np.einsum("sri,sijr,srj->sr", left, middle, right)

    n, start, places = len(shape.nested), 0, []
    for factor, code in zip(shape.crossed, codes[n:], strict=True):
        places.append(start + np.maximum(code, 0) * factor.width + np.arange(factor.width)[:, None])
        start += factor.n_levels * factor.width
    if places:
        place, crossed = np.concatenate(places), np.concatenate(known[n:], axis=-1)
        variance = variance + form(crossed, inverse.crossed[:, place[:, None], place], crossed)
    waiting = np.ones(rows.n_rows, bool)
    for level, code in enumerate(codes[:n]):  # a row's path starts at its innermost known level
        path = np.concatenate(known[level:n], axis=-1) * (waiting & (code >= 0))[:, None]
        variance = variance + form(path, inverse.paths[level][..., code], path)
        if places:
            variance = variance + 2 * form(path, inverse.across[level][:, :, code, place], crossed)
        waiting &= code < 0
    return variance


def _sensitivities(
    family: Family,
    shape: Shape,
    codes: Codes,
    shared: Data,
    own: Data,
    point: Array,
    root: Array,
    u: Effects,
) -> tuple[Covariances, Effects]:
    """Entries of H^-1, and the modes' derivative along each column of `root`."""
    own, point, root, u = to_lanes((own, point, root, u))
    data, groups = joined(shared, own), Groups(shape, codes)

    def score(point: Array) -> Effects:
        model = Conditional(family, groups, data, natural(family, shape, data, point))
        return model.score(u, model.rows_at(model.eta(u)).first)

    model = Conditional(family, groups, data, natural(family, shape, data, point))
    eliminated = eliminate(groups, model.a, -model.rows_at(model.eta(u)).second)
    changes = lax.map(
        lambda along: solve(groups, eliminated, jax.jvp(score, (point,), (along,))[1]),
        jnp.swapaxes(root, 0, 1),
    )
    return from_lanes((covariances(groups, eliminated), changes))


_compiled = compiled(_sensitivities, "family", "shape")
