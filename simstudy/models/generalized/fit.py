"""Full or restricted maximum likelihood for a batch of data sets from one `Arrays`, from NumPy."""

from collections.abc import Callable
from enum import IntEnum
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from simstudy.errors import SimstudyError
from simstudy.families.family import Family
from simstudy.models import structure
from simstudy.models.arrays import Arrays, Parameters
from simstudy.models.generalized.coordinates import Coordinates, Prepared, prepare
from simstudy.models.generalized.layout import Layout
from simstudy.models.generalized.restricted import maximise_restricted
from simstudy.models.generalized.search import (
    FLAT,
    CoefficientCovariance,
    Ended,
    batch_size,
    by_batch,
    maximise,
)
from simstudy.models.interface import UNDETERMINED
from simstudy.models.other_correlations import Reached, best_of_starts
from simstudy.numerics.patterns import at_limit
from simstudy.numerics.quasi_newton import CONVERGED
from simstudy.study import Status

_SADDLE = -1e-2  # and below this it cannot be rounding
_NO_LOSS = 1e-5  # twice the log-likelihood that setting a parameter to zero may cost
_NODES = {1: 21, 2: 11}  # by the number of effects
_RETRIES = 3
_COMPLEX_STEP = 1e-30

Maximise = Callable[[NDArray, NDArray], Ended]
"""From the starts of all the data sets, and the numbers of those to search."""


class Cause(IntEnum):
    """Why a fit's status is not OK."""

    NONE = 0
    SINGULAR = 1
    NO_DISPERSION = 2
    NO_DISPERSION_IN_PART = 3
    NO_EXTRA_ZEROS = 4
    UNDETERMINED_VARIANCE = 5
    SEPARATION = 6
    NO_MAXIMUM = 7
    ALIASED = 8
    INVALID = 9


CAUSES = {
    Cause.NONE: (Status.OK, ""),
    Cause.SINGULAR: (Status.BOUNDARY, "A variance is zero, or a correlation is 1 or -1."),
    Cause.NO_DISPERSION: (Status.BOUNDARY, "The responses show no overdispersion."),
    Cause.NO_DISPERSION_IN_PART: (
        Status.BOUNDARY,
        "Some rows show no overdispersion, so a coefficient of the dispersion is infinite.",
    ),
    Cause.NO_EXTRA_ZEROS: (
        Status.BOUNDARY,
        "The probability of an extra zero is 0 or 1 in some rows.",
    ),
    Cause.UNDETERMINED_VARIANCE: (
        Status.BOUNDARY,
        "The data do not determine every variance parameter.",
    ),
    Cause.SEPARATION: (
        Status.NOT_CONVERGED,
        "A coefficient is infinite (separation): the covariates pick out rows whose responses are "
        "all zero, all successes, or all at one end of their range.",
    ),
    Cause.NO_MAXIMUM: (Status.NOT_CONVERGED, "The search found no maximum of the likelihood."),
    Cause.ALIASED: (Status.ERROR, UNDETERMINED),
    Cause.INVALID: (Status.ERROR, "The likelihood cannot be computed for these responses."),
}


class GeneralFit(NamedTuple):
    """Each array has a first axis of the data sets."""

    parameters: Parameters
    covariance: NDArray  # of `vector(parameters)`, from the observed information
    modes: tuple[NDArray, ...]  # for each term, [levels, q]
    loglik: NDArray
    status: NDArray
    cause: NDArray
    # In the search's coordinates, for prediction:
    coordinates: Coordinates
    point: NDArray
    point_root: NDArray  # R R' is the point's covariance
    spherical: tuple[NDArray, ...]  # for each factor, [width, levels]
    # Of a restricted fit, in the user's units. Its slopes are as in `intervals/hypotheses.py`.
    given_variances: CoefficientCovariance | None = None

    @property
    def coef(self) -> NDArray:
        return self.parameters.coef

    @property
    def coef_cov(self) -> NDArray:
        p = self.parameters.coef.shape[-1]
        return self.covariance[..., :p, :p]

    @property
    def scored(self) -> NDArray:
        return self.status <= Status.BOUNDARY

    def of_sets(self, which: Any) -> "GeneralFit":
        return jax.tree.map(lambda array: array[which], self)

    def reasons(self) -> dict[str, NDArray]:
        return {text: self.cause == cause for cause, (_, text) in CAUSES.items() if text}


def vector(model: Arrays, parameters: Parameters) -> NDArray:
    """The coefficients, each Sigma's lower triangle by rows, the dispersion, further ones."""
    triangles = [each[..., *np.tril_indices(each.shape[-1])] for each in parameters.covariances]
    spread = [np.asarray(parameters.dispersion)[..., None]] * model.family.dispersed
    return np.concatenate(
        [parameters.coef, *triangles, *spread, *parameters.further.values()], axis=-1
    )


def nodes_for(model: Arrays, method: str) -> int:
    """For each effect. One node is Laplace's approximation."""
    if method != "quadrature" or not model.terms:
        return 1
    return _NODES[sum(term.width for term in model.terms)]


def integrable(model: Arrays) -> bool:
    """Whether quadrature applies: one grouping factor, with one or two effects."""
    same = all(np.array_equal(term.codes, model.terms[0].codes) for term in model.terms)
    return same and 0 < sum(term.width for term in model.terms) <= structure.MOST_INTEGRATED


def fit(model: Arrays, y: NDArray, nodes: int = 1) -> GeneralFit:
    """`y` is [data sets, rows]. With more than one node for each effect, by adaptive quadrature."""
    if nodes > 1 and not integrable(model):
        raise SimstudyError(
            "Quadrature needs one grouping factor with one or two random effects. "
            "Use the method laplace."
        )

    def search_for(layout: Layout, prepared: Prepared, size: int) -> Maximise:
        return partial(maximise, model.family, layout, nodes, prepared.data, size)

    return _fit(model, y, search_for)


def fit_restricted(model: Arrays, y: NDArray, with_prior: bool = False) -> GeneralFit:
    """The coefficients are integrated out over a flat prior or, `with_prior`, the weak one."""

    def search_for(layout: Layout, prepared: Prepared, size: int) -> Maximise:
        return partial(maximise_restricted, model.family, layout, prepared, with_prior, size)

    return _fit(model, y, search_for)


def _fit(
    model: Arrays, y: NDArray, search_for: Callable[[Layout, Prepared, int], Maximise]
) -> GeneralFit:
    y, layout = np.asarray(y, float), Layout(model)
    size = batch_size(layout, len(y))

    def batch(some: NDArray) -> GeneralFit:
        own = model.of_sets(some)
        prepared = prepare(own, layout, y[some])
        search = _search_with_retries(own, layout, prepared, search_for(layout, prepared, size))
        return _result(own, layout, prepared, search)

    return by_batch(batch, len(y), size)


def _result(model: Arrays, layout: Layout, prepared: Prepared, search: Ended) -> GeneralFit:
    family, coordinates, spherical = model.family, prepared.coordinates, search.spherical
    hessian = _symmetric(search.hessian)
    if model.held:
        hessian[:, 0, 0] = 1
    coef, theta, spread, rest = coordinates.parts(family, layout, np.arange(hessian.shape[1]))
    further, location = coordinates.of_further(rest), coef
    if coordinates.cuts is not None:
        hessian[:, rest, rest] += coordinates.cuts.idle
        location = np.concatenate([coef, rest])
    curvatures, root = _inverse_root(hessian)

    if family.dispersion is not None and not family.dispersion.may_vanish:
        spread = spread[:0]
    # A search ends beside zero, not on it.
    cost = search.x**2 * np.abs(np.einsum("sii->si", hessian))
    vanished = (cost < _NO_LOSS) & (np.abs(search.x) < 0.05)
    singular = vanished[:, theta[structure.on_diagonal(layout.shape.patterns)]].any(1)
    angles = theta[structure.first_angles(layout.shape.patterns) > 0]
    singular |= at_limit(search.x[:, angles]).any(1)
    vanished[:, theta] &= singular[:, None]
    vanished[:, np.setdiff1d(np.arange(hessian.shape[1]), [*theta, *spread])] = False
    point = search.x
    if not model.terms:  # with no modes to follow it, a last Newton step costs nothing
        point = point + np.where(search.outcome[:, None] == CONVERGED, search.step, 0.0)
    point = np.where(vanished, 0.0, point)

    def flat(places: NDArray) -> NDArray:
        return np.linalg.eigvalsh(hessian[:, places[:, None], places]).min(1, initial=1) < FLAT

    converged = (search.outcome == CONVERGED) & (curvatures.min(1) > _SADDLE)
    causes = {
        Cause.ALIASED: ~prepared.determined,
        Cause.INVALID: ~np.isfinite(search.value + prepared.constant),
        Cause.SEPARATION: flat(location) & family.discrete & hessian.any((1, 2)),
        Cause.NO_MAXIMUM: ~converged | flat(location),
        Cause.SINGULAR: singular,
        Cause.NO_DISPERSION: vanished[:, spread].any(1),
        Cause.NO_DISPERSION_IN_PART: flat(further.get("dispersion", rest[:0])),
        Cause.NO_EXTRA_ZEROS: flat(further.get("zeros", rest[:0])),
        Cause.UNDETERMINED_VARIANCE: curvatures.min(1) < FLAT,
    }
    cause = np.select(list(causes.values()), list(causes), Cause.NONE)
    parameters = coordinates.parameters(family, layout, point)
    change = (
        np.moveaxis(vector(model, _stepped(family, layout, coordinates, point, root)).imag, 0, -1)
        / _COMPLEX_STEP
    )
    given_variances = search.given_variances
    if given_variances is not None:
        if len(rest):  # thresholds and other predictors' coefficients are not variances
            free = np.concatenate([coef, rest])
            own = _inverse_root(hessian[:, free[:, None], free])[1][:, : len(coef)]
            given_variances = given_variances._replace(value=own @ own.mT)
        variance_root = np.where(vanished[..., None], 0.0, root)[:, len(coef) :]
        given_variances = _in_users_units(given_variances, coordinates, variance_root)
    return GeneralFit(
        parameters,
        change @ change.swapaxes(1, 2),
        tuple(
            u @ each.swapaxes(1, 2)
            for u, each in zip(by_term(model, layout, spherical), parameters.roots, strict=True)
        ),
        prepared.constant - search.value,
        np.array([status for status, _ in CAUSES.values()])[cause],
        cause,
        coordinates,
        point,
        root,
        spherical,
        given_variances,
    )


def _inverse_root(hessian: NDArray) -> tuple[NDArray, NDArray]:
    """Its eigenvalues, and R such that R R' is its inverse in the directions that are not flat."""
    curvatures, directions = np.linalg.eigh(hessian)
    return curvatures, directions * np.where(curvatures > FLAT, curvatures, np.inf)[:, None] ** -0.5


def _in_users_units(
    covariance: CoefficientCovariance, coordinates: Coordinates, variance_root: NDArray
) -> CoefficientCovariance:
    """With slopes along the columns of a root of the variance parameters' covariance."""
    change = coordinates.to_coef * coordinates.unit[:, None, None]
    slopes = np.einsum("skij,skr->srij", covariance.slopes, variance_root)
    return CoefficientCovariance(
        change @ covariance.value @ change.mT, change[:, None] @ slopes @ change[:, None].mT
    )


def _stepped(
    family: Family, layout: Layout, coordinates: Coordinates, point: NDArray, root: NDArray
) -> Parameters:
    """After an imaginary step along each column of `root`: a derivative that loses no digits."""
    return coordinates.parameters(
        family, layout, point + 1j * _COMPLEX_STEP * np.moveaxis(root, -1, 0)
    )


def parameter_changes(family: Family, layout: Layout, fit: GeneralFit) -> Parameters:
    """The parameters' derivatives along each column of `point_root`, on a new first axis."""
    stepped = _stepped(family, layout, fit.coordinates, fit.point, fit.point_root)
    return jax.tree.map(lambda array: array.imag / _COMPLEX_STEP, stepped)


def by_term(model: Arrays, layout: Layout, effects: tuple[NDArray, ...]) -> list[NDArray]:
    """From each factor's [..., width, padded levels] to each term's [..., levels, q]."""
    found = {}
    for members, effect in zip(layout.members, effects, strict=True):
        start = 0
        for place in members:
            term = model.terms[place]
            found[place] = effect[..., start : start + term.width, : term.n_levels].swapaxes(-1, -2)
            start += term.width
    return [found[place] for place in range(len(model.terms))]


def _symmetric(hessian: NDArray) -> NDArray:
    return np.nan_to_num(hessian + hessian.swapaxes(1, 2), posinf=0, neginf=0) / 2


def _search_with_retries(
    model: Arrays, layout: Layout, prepared: Prepared, search_from: Maximise
) -> Ended:
    """A zero variance is always a stationary point, so a search that ends on a saddle goes on.

    One that gave up starts again from other variances.
    """
    sets, size = prepared.start.shape
    search = jax.tree.map(np.array, search_from(prepared.start, np.arange(sets)))
    theta = prepared.coordinates.parts(model.family, layout, np.arange(size))[1]
    for attempt in range(_RETRIES):
        curvatures, directions = np.linalg.eigh(_symmetric(search.hessian))
        failed = search.outcome != CONVERGED
        again = np.flatnonzero((failed | (curvatures[:, 0] < _SADDLE)) & prepared.determined)
        if not again.size:
            break
        afresh = prepared.start.copy()
        afresh[:, theta] *= (0.1, 3.0, 0.01)[attempt]
        start = np.where(
            failed[:, None], afresh, search.x + 0.1 * (-2) ** attempt * directions[..., 0]
        )
        retried = jax.tree.map(itemgetter(again), search_from(start, again))
        gain = search.value[again] - retried.value
        better = (gain > 0) | ((gain > -1e-3) & failed[again] & (retried.outcome == CONVERGED))
        if layout.shape.copies == 3:  # Laplace's likelihood then has poles, where H is singular
            converged = retried.outcome == CONVERGED
            better = np.where(failed[again], converged, better & converged)
        for kept, new in zip(jax.tree.leaves(search), jax.tree.leaves(retried), strict=True):
            kept[again[better]] = new[better]

    def read(ended: Ended) -> Reached:
        se = np.linalg.norm(_inverse_root(_symmetric(ended.hessian))[1], axis=-1)
        loglik = np.where(ended.outcome == CONVERGED, -ended.value, -np.inf)
        return Reached(ended.x[:, theta], se[:, theta], loglik)

    def from_angles(again: NDArray, angles: NDArray) -> Ended:
        start = prepared.start.copy()
        start[:, theta[angles > 0]] = angles[angles > 0]
        return jax.tree.map(itemgetter(again), search_from(start, again))

    return best_of_starts(search, layout.shape.patterns, read, from_angles)
