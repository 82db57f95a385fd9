"""The posterior of rows' linear predictors in one data set, as a mixture of normals.

The variance parameters are drawn by importance sampling, and each draw gives one component.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from simstudy.families.family import Dispersion, Predictors
from simstudy.models import structure
from simstudy.models.arrays import Arrays, linear_predictor, predictors
from simstudy.models.generalized import prior
from simstudy.models.generalized.coordinates import Prepared, prepare
from simstudy.models.generalized.fit import GeneralFit, by_term
from simstudy.models.generalized.given_variances import GivenVariances, given_variances
from simstudy.models.generalized.layout import Layout
from simstudy.models.generalized.prediction import conditional_variance
from simstudy.models.generalized.search import batch_size
from simstudy.numerics import importance
from simstudy.numerics.patterns import Pattern
from simstudy.study import Status

FEWEST_DRAWS, ENOUGH_DRAWS = 15, 80  # effective ones
_ABSURD = 100.0  # a fall in the log prior
_WIDEST_GUESS = 0.6  # of a coordinate's standard deviation
_WIDEST_ANGLE = 2.2  # as a guess, since draws beyond pi are wasted


class Mixture(NamedTuple):
    """The first axis is the draws."""

    weights: NDArray
    at: Predictors  # [draws, rows], with the mean of eta
    variance: NDArray  # of eta
    variance_for_mean: NDArray  # of the equivalent eta

    @property
    def effective_size(self) -> float:
        return float(1 / (self.weights**2).sum()) if len(self.weights) else 0.0


def posteriors(model: Arrays, y: NDArray, fit: GeneralFit, rows: Arrays) -> Iterator[Mixture]:
    """Of data sets that differ only in `y`. Their fits only say where to start."""
    layout = Layout(model)
    with np.errstate(all="ignore"):
        prepared = prepare(model, layout, y)
    for index in range(len(y)):
        one, start = prepared.of_set(index), fit.of_sets(np.s_[index : index + 1])
        found = _from_start(model, layout, one, start, rows)
        if found.effective_size < FEWEST_DRAWS and start.scored[0]:  # a wild estimate misleads
            start = start._replace(status=np.full(1, Status.NOT_CONVERGED))
            found = _from_start(model, layout, one, start, rows)
        yield found


@np.errstate(all="ignore")
def _from_start(
    model: Arrays, layout: Layout, prepared: Prepared, fit: GeneralFit, rows: Arrays
) -> Mixture:
    family, p = model.family, prepared.coordinates.x.shape[-1]
    lanes = min(batch_size(layout, 2), importance.DRAWS_A_ROUND)
    (centre,), precision = prior.of_coefficients(family, prepared)
    positive = _positive(
        prepared.coordinates.one_dispersion(family), layout, prepared.start.shape[1] - p
    )
    start = fit.point[0] if fit.scored[0] else prepared.start[0]
    one_intercept = family.pools and _has_one_intercept(model)
    components = []

    def log_density(draws: NDArray) -> NDArray:
        rest = np.where(positive, np.exp(draws), draws)
        points, found = np.column_stack([np.tile(start[:p], (len(draws), 1)), rest]), []
        log_prior = prior.log_density(family, layout, prepared, points, one_intercept)
        log_prior = np.nan_to_num(log_prior + draws[:, positive].sum(1), nan=-np.inf)
        # The mode is slow to find at an absurd variance, and the other lanes would wait for it.
        absurd = log_prior < log_prior.max() - _ABSURD
        points[absurd] = points[log_prior.argmax()]
        for some in np.split(points, len(points) // lanes):
            given = given_variances(
                family, layout.shape, layout.codes, prepared.data, some, (centre, precision)
            )
            components.append(_components(model, layout, prepared, some, given, rows))
            found.append(given.log_likelihood)
        return np.where(absurd, -np.inf, np.hstack(found) + log_prior)

    guess = _first_guess(layout, prepared, fit, positive)
    weights = importance.sample(log_density, *guess, ENOUGH_DRAWS).weights
    counted = weights > 1e-3 / len(weights)
    parts = jax.tree.map(lambda *each: np.concatenate(each)[counted], *components)
    return Mixture(weights[counted] / weights[counted].sum(), *parts)


def _has_one_intercept(model: Arrays) -> bool:
    return [term.width for term in model.terms] == [1] and bool(np.ptp(model.terms[0].z) == 0)


def _positive(dispersion: Dispersion | None, layout: Layout, count: int) -> NDArray:
    """Which of the coordinates after the coefficients are drawn on a log scale."""
    diagonal = structure.on_diagonal(layout.shape.patterns)
    spread = [dispersion.may_vanish] if dispersion else []
    return np.array([*diagonal, *spread, *[False] * count], bool)[:count]


def _first_guess(
    layout: Layout, prepared: Prepared, fit: GeneralFit, positive: NDArray
) -> tuple[NDArray, NDArray]:
    p = prepared.coordinates.x.shape[-1]
    point = (fit.point if fit.scored[0] else prepared.start)[0, p:]
    root = fit.point_root[0, p:] if fit.scored[0] else np.zeros((len(point), 1))
    return first_guess(layout.shape.patterns, point, root, positive)


def first_guess(
    patterns: Sequence[Pattern], point: NDArray, root: NDArray, positive: NDArray
) -> tuple[NDArray, NDArray]:
    """The draws' mean and covariance, from an estimate that begins with the terms' parameters."""
    # A column of Lambda may have either sign, and the draws take the positive one.
    point = point.copy()
    angles = np.flatnonzero(structure.first_angles(patterns))
    point[angles] = (point[angles] + np.pi) % (2 * np.pi) - np.pi
    signs = np.where(positive & (point < 0), -1.0, 1.0)
    for pattern, own in zip(patterns, structure.by_pattern(patterns, signs), strict=True):
        if not pattern.structured:
            own[:] = own[pattern.on_diagonal][np.tril_indices(pattern.width)[1]]
    point, root = signs * point, signs[:, None] * root
    length = np.linalg.norm(root, axis=1)
    directions = root / np.maximum(length, 1e-300)[:, None]
    sd = np.where(length > 0, np.minimum(length, _WIDEST_GUESS), _WIDEST_GUESS)
    correlation = 0.8 * directions @ directions.T
    np.fill_diagonal(correlation, 1)
    typical = np.hypot(point, 1.2 * sd)
    typical[angles] = np.minimum(typical[angles], _WIDEST_ANGLE)
    sd = 1.1 * np.where(positive, sd / typical, sd)
    return np.where(positive, np.log(typical), point), correlation * np.outer(sd, sd)


def _components(
    model: Arrays,
    layout: Layout,
    prepared: Prepared,
    points: NDArray,
    given: GivenVariances,
    rows: Arrays,
) -> tuple[Predictors, NDArray, NDArray]:
    coordinates, p = prepared.coordinates, given.coef.shape[1]
    at = coordinates.parameters(model.family, layout, np.column_stack([given.coef, points[:, p:]]))

    def effects(u: Any) -> list[NDArray]:
        pairs = zip(by_term(model, layout, u), at.roots, strict=True)
        return [own @ root.mT for own, root in pairs]

    predicted = predictors(rows, at, effects(given.u))
    effect_slopes = effects(jax.tree.map(lambda each: -each.swapaxes(0, 1), given.u_slopes))
    coef_slopes = coordinates.unit * coordinates.to_coef[0].T[:, None]

    def variance(form: Arrays, through_others: NDArray | float = 0.0) -> NDArray:
        slopes = linear_predictor(form, coef_slopes, effect_slopes) + through_others
        slopes = np.broadcast_to(slopes, (p, *predicted.eta.shape)).swapaxes(0, 1)
        a = [term.z @ root for term, root in zip(form.terms, at.roots, strict=True)]
        of_coefficients = (given.coef_covariance @ slopes * slopes).sum(1)
        return of_coefficients + conditional_variance(layout, given.inverse, form, a)

    of_eta = for_mean = variance(rows.along({"eta": 1.0}))
    if coordinates.cuts is not None:  # the intercept moves all the thresholds
        for_mean = variance(rows.along({"eta": 1.0}), coordinates.x[0, -1, :, None, None])
    elif predicted.zeros is not None:
        for_mean = variance(rows.along(model.family.equivalent_slopes(predicted)))
    return predicted, of_eta, for_mean
