"""The compiled search for the maximum of the restricted likelihood, for a batch of data sets.

The search is over the variance parameters. The joint mode of the coefficients and effects is too
near zero for binary data, so the coefficients then move on, to the maximum of Laplace's likelihood
at those variances. The probes for the search's last Hessian also give the slopes that
Satterthwaite's degrees of freedom need.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from simstudy.families.family import Family
from simstudy.models.generalized import prior
from simstudy.models.generalized.conditional import Data
from simstudy.models.generalized.coordinates import Prepared
from simstudy.models.generalized.layout import Codes, Groups, Layout, Shape
from simstudy.models.generalized.restricted_likelihood import AtMode, Penalty, restricted_objective
from simstudy.models.generalized.search import (
    FLAT,
    CoefficientCovariance,
    Ended,
    joined,
    numbers_in_a_lane,
    split_shared,
)
from simstudy.numerics import linalg, quasi_newton
from simstudy.numerics.compile.kernel import compiled
from simstudy.numerics.compile.sizes import padded
from simstudy.numerics.lanes import iterate_lanes
from simstudy.numerics.quasi_newton import CONVERGED, RUNNING, Search

_AS_GOOD_AS_FLAT = 1e-7  # a precision that keeps separated coefficients finite, so the search ends
_SETTLED = 1e-6  # the coefficients' next move, in squared standard errors
_MOST_MOVES = 40

Tree = TypeVar("Tree")


class _Coefficients(NamedTuple):
    """As the joint mode shows them: one Newton step toward Laplace's maximum, and S^-1."""

    value: Array
    covariance: Array


class _State(NamedTuple):
    search: Search
    mode: AtMode  # at the best point
    best: _Coefficients
    probed: _Coefficients  # with a first axis of the probes
    moves: Array  # of the coefficients, after the search


def maximise_restricted(
    family: Family,
    layout: Layout,
    prepared: Prepared,
    with_prior: bool,
    size: int,
    start: NDArray,
    which: NDArray,
) -> Ended:
    """As `search.maximise`: its coordinates too begin with the coefficients."""
    sets, p = prepared.coordinates.origin.shape
    k = start.shape[1] - p
    effects = [np.zeros((size, each.width, each.n_levels)) for each in layout.shape.factors]
    vector, square = np.zeros((size, p)), np.zeros((size, p, p))
    states = _State._make(
        [
            quasi_newton.begin(padded(start[:, p:], size)),
            AtMode._make([(*effects, vector[..., None]), square, vector]),
            _Coefficients._make([vector, square]),
            _Coefficients._make([np.zeros((size, k, p)), np.zeros((size, k, p, p))]),
            np.zeros(size),
        ]
    )
    shared, own = split_shared(prepared.data, size)
    penalty = penalty_for(family, prepared, with_prior, size)
    order, count = padded(which, size), np.int64(len(which))
    found = _compiled(
        family, layout.shape, layout.codes, shared, own, penalty, states, order, count
    )
    ended = _with_coefficients(jax.tree.map(lambda array: np.asarray(array)[:sets], found))
    return ended._replace(value=ended.value - log_volume(prepared))


def penalty_for(family: Family, prepared: Prepared, with_prior: bool, size: int) -> Penalty:
    centre, precision = prior.of_coefficients(family, prepared)
    precision = max(with_prior * precision, _AS_GOOD_AS_FLAT)
    return Penalty._make([np.full(size, precision), padded(precision * centre, size)])


def log_volume(prepared: Prepared) -> NDArray:
    """The integral is over the user's coefficients, and not the search's."""
    x, unit = prepared.coordinates.x, prepared.coordinates.unit
    return np.linalg.slogdet(x)[1] + x.shape[-1] * np.log(np.sqrt(2 * np.pi) * unit)


def _with_coefficients(state: _State) -> Ended:
    """The Hessian is that of a normal distribution whose coefficients follow the variances."""
    search, best, probed = state.search, state.best, state.probed
    follow = np.nan_to_num(probed.value - best.value[:, None]) / quasi_newton.PROBE
    follow = _where_determined(follow, np.asarray(search.hessian))
    slopes = np.nan_to_num(probed.covariance - best.covariance[:, None]) / quasi_newton.PROBE
    final, inverse = _roots(state.mode.covariance)
    rescaled = (final @ _roots(best.covariance)[1])[:, None]
    information = inverse @ inverse
    across = -follow @ information
    hessian = np.block([[information, across.mT], [across, search.hessian - across @ follow.mT]])
    x = np.hstack([state.mode.u[-1][..., 0], search.x])
    return Ended(
        x,
        np.asarray(search.value),
        hessian,
        np.zeros(x.shape),
        np.asarray(search.outcome),
        tuple(map(np.asarray, state.mode.u[:-1])),
        CoefficientCovariance(final @ final, rescaled @ slopes @ rescaled.mT),
    )


def _where_determined(follow: NDArray, hessian: NDArray) -> NDArray:
    """A direction with no curvature has no variance, and must take none from the coefficients."""
    curvatures, directions = np.linalg.eigh(
        np.nan_to_num(hessian + hessian.mT, posinf=0, neginf=0) / 2
    )
    along = directions.mT @ follow
    determined = curvatures > FLAT * (1 + (along**2).sum(-1))
    return directions @ (along * determined[..., None])


def _roots(covariance: Array) -> tuple[NDArray, NDArray]:
    """The symmetric root and its inverse. A search that failed at once gets zeros."""
    values, vectors = np.linalg.eigh(np.nan_to_num(covariance, posinf=0, neginf=0))
    root = np.sqrt(np.maximum(values, 0))[:, None]
    inverse = np.divide(1, root, np.zeros(root.shape), where=root > 0)
    return (vectors * root) @ vectors.mT, (vectors * inverse) @ vectors.mT


def _search(
    family: Family,
    shape: Shape,
    codes: Codes,
    shared: Data,
    own: Data,
    penalty: Penalty,
    states: _State,
    order: Array,
    count: Array,
) -> _State:
    def step(state: _State, inputs: tuple[Data, Penalty]) -> tuple[_State, Array]:
        (own, penalty), before = inputs, state.search
        searching = before.outcome == RUNNING
        point = jnp.where(searching, quasi_newton.trial(before), before.x)
        pull = jnp.where(searching, 0, state.mode.pull)
        value, gradient, mode = restricted_objective(
            family,
            Groups(shape, codes),
            joined(shared, own),
            penalty._replace(pull=penalty.pull + pull),
            point,
            state.mode.u,
        )
        search, accepted = quasi_newton.advance(before, value, gradient)
        search = _where(searching, search, before)
        move = linalg.matvec(mode.covariance, mode.pull - pull)
        here = _Coefficients(mode.u[-1][:, 0] + move, mode.covariance)
        probe = searching & (jnp.arange(len(point))[:, None] == before.probe)
        probed = _Coefficients(
            jnp.where(probe[:, None], here.value, state.probed.value),
            jnp.where(probe[:, None, None], here.covariance, state.probed.covariance),
        )
        state = _State(
            search,
            _where(jnp.where(searching, accepted, jnp.isfinite(value)), mode, state.mode),
            _where(searching & accepted, here, state.best),
            probed,
            state.moves + ~searching,
        )
        unsettled = (linalg.dot(move, mode.pull - pull) > _SETTLED) & (state.moves < _MOST_MOVES)
        moving = (search.outcome == CONVERGED) & unsettled & jnp.isfinite(value)
        return state, (search.outcome != RUNNING) & ~moving

    numbers = numbers_in_a_lane(shape, own)
    return iterate_lanes(
        step, states, (own, penalty), order=order, numbers_each=numbers, count=count
    )


def _where(lanes: Array, new: Tree, old: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(lanes, a, b), new, old)


_compiled = compiled(_search, "family", "shape")
