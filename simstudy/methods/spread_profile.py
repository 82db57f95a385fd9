"""The likelihood's maximum with an SD or an ICC held, for any model that gives its likelihood.

The search has a `Part` for each group of parameters. In each, a step of 1 is a few standard errors.
The part that has the held SD comes first, and that SD is set by its first coordinate alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simstudy.estimands.functions import Linear, Spread
from simstudy.intervals.hypotheses import inverse_root
from simstudy.methods.spread_errors import root_of_noise
from simstudy.models.abilities import InSeries, Likelihood
from simstudy.models.arrays import Parameters, lower_root, times
from simstudy.models.interface import Estimates
from simstudy.numerics.compile.data_sets import selected
from simstudy.numerics.differences import maximise_by_differences
from simstudy.numerics.patterns import Pattern
from simstudy.numerics.whitening import whiteners

_OFF_THE_BOUNDARY = 0.1  # a root of 0 is a stationary point, where no search can start
_LEAST_SD = 1e-9  # of a held effect with a structure, whose root must still show its correlations
_FLATTEST_START = 3.0  # of a series' coordinates; beyond it a correlation hardly moves


class Part(NamedTuple):
    """fill: the parameters, with those of this part at some coordinates, [sets, k].
    holding: the first coordinate, from an effect's SD or the log of the residual's.
    unit: of the SD of the first effect.
    """

    start: NDArray
    fill: Callable[[Parameters, NDArray], Parameters]
    holding: Callable[[NDArray], NDArray] = np.asarray
    unit: NDArray | float = 1.0


def _with_root(parameters: Parameters, term: int, root: NDArray) -> Parameters:
    roots = list(parameters.roots)
    roots[term] = root
    return parameters._replace(roots=tuple(roots))


def _noise(model: Likelihood, at: Parameters, term: int, order: list[int]) -> NDArray:
    sd = np.sqrt(model.family.link_noise(at.dispersion) + np.zeros(len(model)))
    return np.nan_to_num(sd, nan=1)[:, None, None] * root_of_noise(model, term, order)


def _of_free_term(model: Likelihood, at: Parameters, term: int, order: list[int]) -> Part:
    """Its root is A T, for fixed axes A and a lower triangle T of coordinates."""
    root, places = np.nan_to_num(at.roots[term][:, order]), np.tril_indices(len(order))
    axes = lower_root(np.concatenate([root, _noise(model, at, term, order)], -1))
    lower = lower_root(np.linalg.pinv(axes, rtol=1e-300) @ root)
    diagonal = np.einsum("sii->si", lower)
    lower = lower * np.where(diagonal < 0, -1, 1)[:, None]
    np.einsum("sii->si", lower)[:] = np.maximum(np.abs(diagonal), _OFF_THE_BOUNDARY)
    axes = axes * np.where(axes[:, :1, :1] < 0, -1, 1)
    unit, axes = axes[:, 0, 0], axes[:, np.argsort(order)]

    def fill(parameters: Parameters, point: NDArray) -> Parameters:
        lower = np.zeros(axes.shape)
        lower[:, *places] = point
        return _with_root(parameters, term, axes @ lower)

    return Part(lower[:, *places], fill, lambda sd: sd / unit, unit)


def _of_structured_term(
    model: Likelihood, at: Parameters, term: int, order: list[int], pattern: Pattern
) -> Part:
    """Its coordinates are the pattern's SDs, and the angles themselves."""
    root, count = np.nan_to_num(at.roots[term]), pattern.n_sds
    wider = np.concatenate([root, _noise(model, at, term, sorted(order))], -1)
    # A level that no row has gets an enormous noise.
    unit = np.median(np.linalg.norm(wider, axis=-1), axis=1)
    sds, angles = np.split(pattern.parameters(root / unit[:, None, None]), [count], axis=1)
    order = [0] if pattern.one_sd else order
    angles = np.arcsinh(angles).clip(_OFF_THE_BOUNDARY, np.pi - _OFF_THE_BOUNDARY)

    def fill(parameters: Parameters, point: NDArray) -> Parameters:
        theta = np.hstack([point[:, np.argsort(order)], np.sinh(point[:, count:])])
        return _with_root(parameters, term, unit[:, None, None] * pattern.root(theta))

    def holding(sd: NDArray) -> NDArray:
        share = np.maximum(sd / unit, _LEAST_SD)
        return np.sqrt(share) if pattern.squares_sds else share

    start = np.hstack([sds[:, order].clip(_OFF_THE_BOUNDARY), angles])
    return Part(start, fill, holding, unit)


def _of_term(model: Likelihood, at: Parameters, term: int, first: int) -> Part:
    pattern = model.design.random[term].pattern
    order = [first, *(place for place in range(pattern.width) if place != first)]
    if pattern.structured:
        return _of_structured_term(model, at, term, order, pattern)
    return _of_free_term(model, at, term, order)


def _of_dispersion(at: Parameters, may_vanish: bool) -> Part:
    def fill(parameters: Parameters, point: NDArray) -> Parameters:
        root = point[:, 0] if may_vanish else np.exp(point[:, 0])
        return parameters._replace(dispersion=root**2)

    root = np.sqrt(at.dispersion)[:, None]
    return Part(root.clip(_OFF_THE_BOUNDARY) if may_vanish else np.log(root), fill)


def _of_series(
    model: InSeries, estimates: Estimates, at: Parameters, visit: tuple[int, int]
) -> Part:
    """The log SD at this group and visit, unless a formula gives the SDs; and then the shape."""
    assert at.series is not None
    scaled = model.design.one_dispersion is not None
    shape = np.arcsinh(model.series_shape(estimates)).clip(-_FLATTEST_START, _FLATTEST_START)

    def fill(parameters: Parameters, point: NDArray) -> Parameters:
        series = model.series_of(np.sinh(point[:, int(scaled) :]))
        sd = np.exp(point[:, 0]) / series.sd[:, *visit] if scaled else np.sqrt(at.dispersion)
        return parameters._replace(dispersion=sd**2, series=series.scaled(sd))

    return Part(
        np.column_stack([np.log(at.series.sd[:, *visit]), shape]) if scaled else shape, fill
    )


def _of_further(model: Likelihood, at: Parameters, name: str, held: Linear | None) -> Part:
    """A predictor's coefficients, in orthonormal columns; or thresholds."""
    coef, own = at.further[name], model.design.further.get(name)
    axes = np.eye(coef.shape[1])[None] if own is None else whiteners(own.X, model.kept)[0]
    weights, shift = (axes[:, 0], 0.0) if held is None else (held.weights, held.shift)
    along = times(axes.mT, weights)[..., None]
    axes = axes @ np.linalg.qr(along, mode="complete")[0]
    here, slope = (weights * coef).sum(-1) + shift, (weights * axes[..., 0]).sum(-1)

    def fill(parameters: Parameters, point: NDArray) -> Parameters:
        return parameters._replace(further={**parameters.further, name: coef + times(axes, point)})

    return Part(np.zeros(coef.shape), fill, lambda log_sd: (log_sd - here) / slope)


def _of_coefficients(estimates: Estimates, at: Parameters) -> Part:
    axes = 3 * (estimates.coef_cov @ inverse_root(estimates.coef_cov).mT)

    def fill(parameters: Parameters, point: NDArray) -> Parameters:
        return parameters._replace(coef=at.coef + times(axes, point))

    return Part(np.zeros(at.coef.shape), fill)


class Search:
    def __init__(self, model: Likelihood, estimates: Estimates, spread: Spread) -> None:
        self._model, self._fitter, self._spread = model, estimates.fitter, spread
        self._kept, self._some = np.ones(len(model), bool), model
        at = model.parameters(estimates)
        self._at = at = at._replace(dispersion=at.dispersion + np.zeros(len(model)))
        held, first = spread.effect or ("dispersion", 0)
        parts: dict[int | str, Part] = {
            term: _of_term(model, at, term, first if term == held else 0)
            for term in range(len(at.roots))
        }
        for name in at.further:
            parts[name] = _of_further(
                model, at, name, spread.of_dispersion if name == held else None
            )
        if isinstance(model, InSeries):
            series = _of_series(model, estimates, at, spread.visit or (0, 0))
            parts["series" if "dispersion" in parts else "dispersion"] = series
        elif known := model.design.one_dispersion:
            parts["dispersion"] = _of_dispersion(at, known.may_vanish)
        if not (model.family.linear or estimates.fitter == "reml"):  # those read no coefficients
            parts["coef"] = _of_coefficients(estimates, at)
        self._parts = [parts.pop(held), *parts.values()]

    def _parameters(self, point: NDArray) -> Parameters:
        found = self._at
        for part in self._parts:
            own, point = np.split(point, [part.start.shape[1]], axis=1)
            found = part.fill(found, own)
        return found

    def typical_step(self) -> NDArray:
        """Roughly a standard error, on the `unbounded` scale."""
        design, spread = self._model.design, self._spread
        levels = design.random[spread.effect[0]].group.n_known if spread.effect else design.n_rows
        unit = self._parts[0].unit / (np.sqrt(spread.rest(self._at)) if spread.intercepts else 1.0)
        return unit / np.full(len(self._model), np.sqrt(2 * levels))

    def _loglik(self, parameters: Parameters, wanted: NDArray) -> NDArray:
        """Taking data sets from a model costs as much as many values, so it keeps some to spare."""
        if not wanted.any():
            return np.full(len(wanted), np.nan)
        if (wanted & ~self._kept).any() or 2 * wanted.sum() < self._kept.sum():
            self._kept, self._some = wanted.copy(), self._model.take(np.flatnonzero(wanted))
        found = np.full(len(wanted), np.nan)
        found[self._kept] = self._some.loglik(self._fitter, selected(parameters, self._kept))
        return found

    def maximum_holding(self, sets: NDArray, values: NDArray) -> NDArray:
        """Their log-likelihoods, at values on the `unbounded` scale. NaN where a search fails."""
        holding, spread = self._parts[0].holding, self._spread
        value, wanted = np.ones(len(self._model)), np.zeros(len(self._model), bool)
        value[sets], wanted[sets] = values, True

        def loglik(free: NDArray, wanted: NDArray) -> NDArray:
            point = np.column_stack([holding(value), free])
            if spread.intercepts:
                point[:, 0] = holding(value * np.sqrt(spread.rest(self._parameters(point))))
            return self._loglik(self._parameters(point), wanted)

        start = np.hstack([part.start for part in self._parts])
        return maximise_by_differences(loglik, start[:, 1:], wanted)[sets]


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
