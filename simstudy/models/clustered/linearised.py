"""The estimating equations of a model with independent errors, random effects or a series.

They are exact for a Gaussian model or a GLM. A GLMM's are those of its linearisation at the
predicted effects. Those are modes, whose spread is too small in small clusters, so the residuals
also get the term that Laplace's approximation adds to the score.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simstudy.data.design import Design
from simstudy.families.family import Family, Predictors
from simstudy.models.arrays import SeriesCovariance, linear_predictor
from simstudy.models.clustered.cells import Cells, Panel, local_codes, of_sets
from simstudy.models.clustered.covariance import (
    BySubject,
    Effects,
    Equations,
    Independent,
    RandomEffects,
)
from simstudy.models.interface import Estimates, Model
from simstudy.models.structure import elimination_order
from simstudy.numerics.compile.data_sets import selected

LEAST_VARIANCE = 1e-150  # where a fitted probability has rounded to 0 or 1
_STEP = 1e-3
_RIDGE = 1e-9  # a series on its boundary is singular


class _Linear(NamedTuple):
    """Of each cell's mean response, [sets, cells]. The variance is that of one of its rows.

    skew: the log-likelihood's expected third derivative in eta over its second, where it counts.
    """

    slope: NDArray
    residual: NDArray
    variance: NDArray
    skew: NDArray | None


def why_no_equations(model: Model) -> str | None:
    """They are those of a mean that is a function of the linear predictor alone."""
    if model.design.nonlinear:
        return "it is for linear and generalised linear models, and not for a curve."
    if further := [name for name in model.design.further if name != "dispersion"]:
        return f"it takes a model with one predictor for the mean, and none for the {further[0]}."
    if model.family.n_thresholds:
        return "it takes a model with one predictor for the mean, and no thresholds."
    return None


def linearised_equations(
    model: Model, estimates: Estimates, cells: Cells
) -> Iterator[tuple[NDArray, list[Equations]]]:
    """For runs of the data sets that were fitted, in the columns X @ `cells.whitener`."""
    linear, parameters = _linear(model, estimates, cells), model.parameters(estimates)
    for sets in cells.pieces(np.flatnonzero(estimates.scored)):
        x, found = of_sets(cells.design.X, sets, 2) @ cells.whitener, []
        for panel in cells.panels:
            root_count = np.sqrt(panel.of(of_sets(cells.count, sets))) * panel.real
            slope, residual, variance = (panel.of(each[sets]) for each in linear[:3])
            slope = (root_count * slope)[:, :, None]
            errors: Independent | BySubject = Independent(variance)
            if parameters.series is not None:
                relative = 1 / panel.of(of_sets(cells.precision, sets))
                if parameters.further:
                    relative = variance / np.asarray(parameters.dispersion)[sets, None, None]
                series = selected(parameters.series, sets)
                errors = _by_subject(cells, panel, series, relative, root_count > 0)
            roots = [root[sets] for root in parameters.roots]
            covariance = RandomEffects(errors, _terms(cells, panel, sets, roots, slope))
            if linear.skew is not None:
                # The variance of eta given the responses, on the scale of a cell's mean.
                spread = variance**2 * covariance.lost_precision() / slope[:, :, 0] / root_count
                residual = residual - np.nan_to_num(panel.of(linear.skew[sets]) * spread / 2)
            residuals = np.where(root_count > 0, root_count * residual, 0)[:, :, None]
            found.append(Equations(slope * panel.columns(x), residuals, covariance))
        yield sets, found


def _linear(model: Model, estimates: Estimates, cells: Cells) -> _Linear:
    family, parameters, own = model.family, model.parameters(estimates), model.on(cells.design)
    effects = None if family.linear else model.effects(estimates)
    at = own.predictors(parameters, effects)
    slope, residual = family.mean_slope(at), cells.mean - family.mean(at)
    if effects:
        residual += slope * (at.eta - linear_predictor(own.arrays, parameters.coef, None))
    variance = family.variance(at, cells.trials) / (cells.trials**2 * cells.precision)
    skew = _skew(family, at, cells.trials) if effects and estimates.fitter != "pl" else None
    return _Linear(slope, residual, np.maximum(variance, LEAST_VARIANCE), skew)


def _skew(family: Family, at: Predictors, trials: NDArray) -> NDArray:
    """It is the slope in eta of log(slope^3 / variance^2)."""
    above, below = (
        3 * np.log(family.mean_slope(moved)) - 2 * np.log(family.variance(moved, trials))
        for moved in (at.with_eta(at.eta + _STEP), at.with_eta(at.eta - _STEP))
    )
    return np.nan_to_num((above - below) / (2 * _STEP), posinf=0, neginf=0)


def _terms(
    cells: Cells, panel: Panel, sets: NDArray, roots: list[NDArray], slope: NDArray
) -> list[Effects]:
    """Within a cluster, a factor that crosses others or a series has a column for each level."""
    random, found = cells.design.random, []
    order, n_nested = elimination_order(random) if random else ([], 0)
    for rank, place in enumerate(order):
        effect = random[place]
        z = slope * panel.columns(of_sets(effect.Z, sets, 2) @ roots[place])
        local = local_codes(effect.group.codes, cells.cluster)[panel.cell]
        if not local.any():
            found.append(Effects(z))
        elif rank < n_nested and not cells.design.repeated:
            codes = effect.group.codes[panel.cell]
            level = np.cumsum(np.diff(codes.ravel(), prepend=-1) != 0) - 1
            found.append(Effects(z, level.reshape(codes.shape)))
        else:
            columns = [z * (local == each)[:, None] for each in range(local.max() + 1)]
            found.append(Effects(np.concatenate(columns, axis=2)))
    return found


def _by_subject(
    cells: Cells, panel: Panel, series: SeriesCovariance, relative: NDArray, used: NDArray
) -> BySubject:
    """Each slot's variance is that of the series times `relative`."""
    visits = cells.subject_slots or panel.cell.shape[1]
    shape = len(panel.cell), -1, visits
    matrices = _among_cells(cells.design, panel.cell.reshape(shape), series)
    if (relative != 1).any():
        scale = np.sqrt(relative).reshape(len(relative), *shape)
        matrices = matrices * scale[..., None] * scale[..., None, :]
    used = used.reshape(len(used), *shape)
    kept = np.where(np.eye(visits, dtype=bool), 1 + _RIDGE, used[..., None] & used[..., None, :])
    return BySubject(matrices * kept)


def _among_cells(design: Design, cell: NDArray, series: SeriesCovariance) -> NDArray:
    """[sets, ..., visits, visits], for the cells [..., visits] of some subjects."""
    term = design.repeated
    assert term is not None
    group = (0 * cell if term.group is None else term.group.codes[cell])[..., :1, None]
    if term.visit is None:
        points = term.times[cell]
        apart = np.linalg.norm(points[..., None, :] - points[..., None, :, :], axis=-1)
        steps = apart / series.unit.reshape(-1, *[1] * apart.ndim)
        return series.sd[:, group, 0] ** 2 * series.corr[:, group, 0, 0] ** steps
    matrices = series.sd[..., None] * series.corr * series.sd[..., None, :]
    visit = term.visit.codes[cell]
    return matrices[:, group, visit[..., None], visit[..., None, :]]
