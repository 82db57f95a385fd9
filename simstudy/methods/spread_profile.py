"""The likelihood's maximum with an SD or an ICC held, for any model that gives its likelihood."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from simstudy.estimands.functions import Spread
from simstudy.intervals.hypotheses import inverse_root
from simstudy.methods.spread_errors import root_of_noise
from simstudy.models.abilities import Likelihood
from simstudy.models.arrays import Parameters, lower_root, times
from simstudy.models.interface import Estimates
from simstudy.numerics.compile.data_sets import selected
from simstudy.numerics.differences import maximise_by_differences

_OFF_THE_BOUNDARY = 0.1  # a root of 0 is a stationary point, where no search can start


class Coordinates(NamedTuple):
    """In which a step of 1 is a few standard errors, and the held effect's SD is one coordinate.

    axes: for each term, A with roots A T, where T is a lower triangle of coordinates.
    coef_axes: none where the likelihood reads no coefficients.
    """

    at: Parameters
    axes: tuple[NDArray, ...]
    coef_axes: NDArray
    start: NDArray

    def take(self, sets: NDArray) -> Self:
        return selected(self, sets)


def coordinates_for(model: Likelihood, estimates: Estimates, spread: Spread) -> Coordinates:
    at, family, sets = model.parameters(estimates), model.family, len(model)
    noise = np.sqrt(family.link_noise(at.dispersion) + np.zeros(sets))[:, None, None]
    axes, start = [], []
    for term, root in enumerate(at.roots):
        order = list(range(root.shape[-1]))
        if spread.effect is not None and spread.effect[0] == term:
            order.insert(0, order.pop(spread.effect[1]))
        root = np.nan_to_num(root[:, order])
        wider = np.concatenate(
            [root, np.nan_to_num(noise, nan=1) * root_of_noise(model, term, order)], -1
        )
        axis = lower_root(wider)
        lower = lower_root(np.linalg.pinv(axis, rtol=1e-300) @ root)
        diagonal = np.einsum("sii->si", lower)
        lower = lower * np.where(diagonal < 0, -1, 1)[:, None]
        np.einsum("sii->si", lower)[:] = np.maximum(np.abs(diagonal), _OFF_THE_BOUNDARY)
        axis = axis * np.where(axis[:, :1, :1] < 0, -1, 1)
        axes.append(axis[:, np.argsort(order)])
        start.append(lower[:, *np.tril_indices(len(order))])
    if known := model.design.one_dispersion:
        root = np.sqrt(at.dispersion + np.zeros(sets))[:, None]
        start.append(root.clip(_OFF_THE_BOUNDARY) if known.may_vanish else np.log(root))
    start += at.further.values()
    p = 0 if family.linear or estimates.fitter == "reml" else at.coef.shape[1]
    coef_axes = 3 * (estimates.coef_cov @ inverse_root(estimates.coef_cov).mT)[..., :p]
    at = at._replace(dispersion=at.dispersion + np.zeros(sets))
    return Coordinates(at, tuple(axes), coef_axes, np.hstack([*start, np.zeros((sets, p))]))


def _parameters(model: Likelihood, coordinates: Coordinates, point: NDArray) -> Parameters:
    at, roots, further = coordinates.at, [], {}
    for axis in coordinates.axes:
        places = np.tril_indices(axis.shape[-1])
        lower = np.zeros(axis.shape)
        lower[:, *places], point = np.split(point, [len(places[0])], axis=1)
        roots.append(axis @ lower)
    dispersion = at.dispersion
    if known := model.design.one_dispersion:
        dispersion = point[:, 0] ** 2 if known.may_vanish else np.exp(2 * point[:, 0])
        point = point[:, 1:]
    for name, coef in at.further.items():
        further[name], point = np.split(point, [coef.shape[1]], axis=1)
    return Parameters(
        at.coef + times(coordinates.coef_axes, point), tuple(roots), dispersion, further
    )


def _held_place(coordinates: Coordinates, spread: Spread) -> int:
    before = coordinates.axes[: spread.effect[0]] if spread.effect else coordinates.axes
    return sum(axis.shape[-1] * (axis.shape[-1] + 1) // 2 for axis in before)


def unbounded(spread: Spread, value: NDArray) -> NDArray:
    """The scale on which a limit is sought: an SD, the log of the residual SD, or an ICC as a ratio
    of SDs."""
    if spread.intercepts:
        return np.sqrt(value / (1 - value))
    return np.log(value) if spread.effect is None else value


def reported(spread: Spread, value: NDArray) -> NDArray:
    if spread.intercepts:
        return 1 - 1 / (1 + value**2)
    return np.exp(value) if spread.effect is None else value


def typical_step(coordinates: Coordinates, spread: Spread, levels: int) -> NDArray:
    """Roughly a standard error, on the `unbounded` scale."""
    if spread.effect is None:
        return np.full(len(coordinates.start), (2 * levels) ** -0.5)
    term, place = spread.effect
    unit = np.sqrt(spread.rest(coordinates.at)) if spread.intercepts else 1.0
    return coordinates.axes[term][:, place, 0] / unit * (2 * levels) ** -0.5


def maximum_holding(
    model: Likelihood, fitter: str, coordinates: Coordinates, spread: Spread, value: NDArray
) -> NDArray:
    """The log-likelihood, with `value` on the `unbounded` scale. NaN where the search fails."""
    held = _held_place(coordinates, spread)

    def loglik(free: NDArray) -> NDArray:
        point = np.insert(free, held, value, axis=1)
        if spread.effect is not None:
            term, place = spread.effect
            if spread.intercepts:
                point[:, held] *= np.sqrt(spread.rest(_parameters(model, coordinates, point)))
            point[:, held] /= coordinates.axes[term][:, place, 0]
        return model.loglik(fitter, _parameters(model, coordinates, point))

    return maximise_by_differences(loglik, np.delete(coordinates.start, held, axis=1))
