"""A model's parameters in coordinates for a search that holds one SD.

There is a `Part` for each group of parameters. In each, a step of 1 is a few standard errors.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simstudy.intervals.hypotheses import inverse_root
from simstudy.models.abilities import InSeries, Likelihood
from simstudy.models.arrays import Parameters, times
from simstudy.models.gaussian.units import weighted
from simstudy.models.interface import Estimates, Model
from simstudy.numerics.patterns import Pattern
from simstudy.numerics.whitening import lower_root, whiteners

_OFF_THE_BOUNDARY = 0.1  # a root of 0 is a stationary point, where no search can start
_LEAST_SD = 1e-9  # of a held effect with a structure, whose root must still show its correlations
_FLATTEST_START = 3.0  # of a series' coordinates; beyond it a correlation hardly moves


LogSd = tuple[NDArray, NDArray]
"""The log of a row's residual SD: weights of the dispersion's coefficients, and an offset."""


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


def root_of_noise(model: Model, term: int, order: list[int] | None = None) -> NDArray:
    """A lower triangle, [sets or 1, q, q]: the root of the covariance that errors of variance 1
    give the least-squares effects of a typical level. `order` is that of the effects."""
    effect = model.design.random[term]
    z = effect.Z * model.kept[..., None]
    z = weighted(model.design, z) if model.family.linear else z
    z = z if order is None else z[..., order]
    products = z.mT @ z / effect.group.n_known
    scale = np.sqrt(np.einsum("sii->si", products)).clip(1e-150)
    scaled = products / scale[:, None] / scale[..., None] + 1e-13 * np.eye(z.shape[-1])
    return np.linalg.cholesky(np.linalg.inv(scaled)) / scale[..., None]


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


def _of_further(model: Likelihood, at: Parameters, name: str, held: LogSd | None) -> Part:
    """A predictor's coefficients, in orthonormal columns; or thresholds."""
    coef, own = at.further[name], model.design.further.get(name)
    axes = np.eye(coef.shape[1])[None] if own is None else whiteners(own.X, model.kept)[0]
    weights, shift = (axes[:, 0], 0.0) if held is None else held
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


def parts_of(
    model: Likelihood,
    estimates: Estimates,
    effect: tuple[int, int] | None,
    visit: tuple[int, int] | None,
    log_sd: LogSd | None,
) -> tuple[Parameters, list[Part]]:
    """The estimates, and the parts. The first coordinate of the first part alone sets the held SD.

    That is the SD of an `effect`; or else the residual's, at any `visit` or with any `log_sd`.
    """
    at = model.parameters(estimates)
    at = at._replace(dispersion=at.dispersion + np.zeros(len(model)))
    held, first = effect or ("dispersion", 0)
    parts: dict[int | str, Part] = {
        term: _of_term(model, at, term, first if term == held else 0)
        for term in range(len(at.roots))
    }
    for name in at.further:
        parts[name] = _of_further(model, at, name, log_sd if name == held else None)
    if isinstance(model, InSeries):
        series = _of_series(model, estimates, at, visit or (0, 0))
        parts["series" if "dispersion" in parts else "dispersion"] = series
    elif known := model.design.one_dispersion:
        parts["dispersion"] = _of_dispersion(at, known.may_vanish)
    if not (model.family.linear or estimates.fitter == "reml"):  # those read no coefficients
        parts["coef"] = _of_coefficients(estimates, at)
    return at, [parts.pop(held), *parts.values()]
