"""Generalised estimating equations (Liang and Zeger 1986), by Fisher scoring. In NumPy.

The scale and the correlation are geepack's: least squares on the products of Pearson residuals,
with no correction for the coefficients.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simstudy.families.family import Family, Predictors
from simstudy.intervals.hypotheses import inverse_root
from simstudy.models.clustered.cells import Cells, Panel, of_sets
from simstudy.models.clustered.covariance import (
    Autoregressive,
    Covariance,
    Effects,
    Equations,
    Independent,
    RandomEffects,
    combinations,
    cross_product,
    scores_of,
)
from simstudy.models.clustered.linearised import LEAST_VARIANCE

_MOST_STEPS = 60
_DAMPED_FROM = 15  # near its lower limit, a correlation can swing between two values
_SETTLED = 1e-6  # of a step, as the root mean square change in eta over its unit
_NEAR = 3e-2  # the same, from which the correlation is estimated
_LONGEST_STEP = 2.0
_MARGIN = 1e-3  # the least eigenvalue that a working correlation may have
_MOST_LAGS = 100
_AR_STEPS = 8


class Data(NamedTuple):
    """A panel's cells. Each array is [sets or 1, clusters, slots], but `x` has columns too."""

    x: NDArray
    offset: NDArray
    n_rows: NDArray
    mean: NDArray
    squares: NDArray
    trials: NDArray
    precision: NDArray
    time: NDArray

    def of_sets(self, sets: NDArray) -> "Data":
        x = of_sets(self.x.swapaxes(1, 2), sets).swapaxes(1, 2)  # as `Panel.columns` stores them
        return Data(x, *(of_sets(each, sets) for each in self[1:]))


class Solution(NamedTuple):
    """In the columns X @ `Cells.whitener`. `impossible` marks a correlation that was put to 0."""

    coef: NDArray
    model_based: NDArray
    robust: NDArray
    scale: NDArray
    correlation: NDArray
    converged: NDArray
    impossible: NDArray


def data_of(cells: Cells, sets: NDArray) -> list[Data]:
    design, found = cells.design, []
    x, count = of_sets(design.X, sets, 2) @ cells.whitener, of_sets(cells.count, sets)
    given = None if design.times is None else of_sets(design.times, sets)
    for panel in cells.panels:
        if design.formula.working == "ar1":
            panel = _in_time_order(panel, count, given)
        values = design.offset, cells.mean, cells.squares, cells.trials, cells.precision
        offset, mean, squares, trials, precision = (
            panel.of(of_sets(each, sets)) for each in values
        )
        time = np.indices((1, *panel.cell.shape[-2:]))[-1] if given is None else panel.of(given)
        counted, squares = panel.of(count) * panel.real, squares * panel.real
        columns = panel.columns(x)
        found.append(Data(columns, offset, counted, mean, squares, trials, precision, time))
    return found


def _in_time_order(panel: Panel, count: NDArray, time: NDArray | None) -> Panel:
    """With the unused slots last."""
    used = (panel.of(count) > 0) & panel.real
    key = np.where(used, 0 if time is None else panel.of(time), np.inf)
    if (key[..., 1:] >= key[..., :-1]).all():
        return panel
    order = np.argsort(key, axis=-1, kind="stable")
    return Panel(*(np.take_along_axis(each[None], order, axis=-1) for each in panel))


class Linear(NamedTuple):
    """A panel at some linear predictor. Slopes and residuals are times the root of the count."""

    data: Data
    slope: NDArray
    residual: NDArray
    variance: NDArray

    @classmethod
    def at(cls, family: Family, data: Data, eta: NDArray, dispersion: NDArray) -> "Linear":
        at, root_count = Predictors(eta, dispersion[:, None, None]), np.sqrt(data.n_rows)
        variance = family.variance(at, data.trials) / (data.trials**2 * data.precision)
        residual = root_count * (data.mean - family.mean(at))
        slope = root_count * family.mean_slope(at)
        return cls(data, slope, residual, np.maximum(variance, LEAST_VARIANCE))

    @classmethod
    def of(cls, family: Family, data: Data, coef: NDArray, dispersion: NDArray) -> "Linear":
        eta = data.offset + combinations(coef[:, None], data.x)[:, :, 0]
        return cls.at(family, data, eta, dispersion)

    @property
    def pearson(self) -> NDArray:
        return self.residual / np.sqrt(self.variance)

    def equations(self, working: str, correlation: NDArray) -> Equations:
        x, covariance = self.slope[:, :, None] * self.data.x, self._covariance(working, correlation)
        return Equations(x, self.residual[:, :, None], covariance)

    def _covariance(self, working: str, correlation: NDArray) -> Covariance:
        data, alpha = self.data, correlation[:, None, None]
        if not alpha.any():
            return Independent(self.variance)
        if working == "exchangeable":
            shared = np.sqrt(data.n_rows * self.variance)[:, :, None]
            effects = Effects(shared, None, alpha[..., None])
            return RandomEffects(Independent((1 - alpha) * self.variance), [effects])
        lag = np.maximum(np.diff(data.time), 1)
        step = alpha if (lag == 1).all() else alpha**lag
        return Autoregressive(np.sqrt(self.variance), step * (data.n_rows[..., 1:] > 0))


def solve(family: Family, working: str, panels: Sequence[Data], dispersion: NDArray) -> Solution:
    """Under independence until the steps are short, and then with the correlation too.

    A data set leaves once it has settled, so its result does not depend on the others.
    """
    n, p = len(dispersion), panels[0].x.shape[2]
    found = Solution(
        _start(family, panels, dispersion),
        *np.full((2, n, p, p), np.nan),
        *np.zeros((2, n)),
        *np.zeros((2, n), bool),
    )
    active, near = np.arange(n), np.full(n, family.linear)
    for count in range(_MOST_STEPS):
        linear = [Linear.of(family, x, found.coef[active], dispersion[active]) for x in panels]
        scale, correlation = _scale(linear), np.zeros(len(active))
        if working != "independence" and near.any():
            estimate = _exchangeable if working == "exchangeable" else _autoregressive
            correlation, possible = estimate(linear, scale)
            if count >= _DAMPED_FROM:
                correlation = (correlation + found.correlation[active]) / 2
            found.impossible[active] |= near & ~possible & np.isfinite(correlation)
            correlation = np.where(near & possible & ~found.impossible[active], correlation, 0)
        equations = [each.equations(working, correlation) for each in linear]
        step = _Step.of(equations)
        length = np.linalg.norm(step.change, axis=1) / (np.sqrt(scale) if family.linear else 1)
        share = 1 if family.linear else np.minimum(_LONGEST_STEP / length, 1)[:, None]
        found.coef[active] += share * step.change
        found.scale[active], found.correlation[active] = scale, correlation

        settled = (length < _SETTLED) & (near | (working == "independence"))
        done = active[settled]
        found.converged[done] = True
        found.model_based[done] = (scale[:, None, None] * step.inverse_information)[settled]
        found.robust[done] = step.sandwich(equations, np.flatnonzero(settled))
        going = np.flatnonzero(~settled & np.isfinite(length))
        if not len(going):
            break
        if len(going) < len(active):
            panels = [each.of_sets(going) for each in panels]
        active, near = active[going], (near | (length < _NEAR))[going]
    return found


def fitted_to_means(
    family: Family, x: NDArray, offset: NDArray, count: NDArray, mean: NDArray, dispersion: NDArray
) -> NDArray:
    """The coefficients under independence, for one design whose rows have these means."""
    zeros, ones = np.zeros(len(x)), np.ones(len(x))
    rows = x.T, offset, count, mean, ones, ones, ones, zeros
    found = solve(family, "independence", [Data(*(each[None, None] for each in rows))], dispersion)
    return np.where(found.converged[0], found.coef[0], np.nan)


def _total(values: Sequence[NDArray]) -> NDArray:
    """Over all the cells of each data set."""
    return np.sum([each.reshape(len(each), -1).sum(1) for each in values], axis=0)


def _start(family: Family, panels: Sequence[Data], dispersion: NDArray) -> NDArray:
    """One step from the cells' own means, drawn a little towards the mean of all."""
    sizes = [each.n_rows * each.trials for each in panels]
    overall = _total([n * x.mean for n, x in zip(sizes, panels, strict=True)]) / _total(sizes)
    equations = []
    for size, data in zip(sizes, panels, strict=True):
        eta = family.link((size * data.mean + overall[:, None, None]) / (size + 1))
        linear = Linear.at(family, data, eta, dispersion)
        linear = linear._replace(residual=linear.residual + linear.slope * (eta - data.offset))
        equations.append(linear.equations("independence", np.zeros(1)))
    return _Step.of(equations).change


class _Step(NamedTuple):
    """Of Fisher's scoring. `weighted` is each panel's V^-1 x."""

    change: NDArray
    inverse_information: NDArray
    weighted: list[NDArray]

    @classmethod
    def of(cls, equations: Sequence[Equations]) -> "_Step":
        weighted = [each.covariance.solve(each.x) for each in equations]
        pairs = list(zip(weighted, equations, strict=True))
        root = inverse_root(np.sum([cross_product(own, each.x) for own, each in pairs], axis=0))
        score = np.sum([cross_product(own, each.residuals) for own, each in pairs], axis=0)
        return cls((root.mT @ root @ score)[..., 0], root.mT @ root, weighted)

    def sandwich(self, equations: Sequence[Equations], sets: NDArray) -> NDArray:
        pairs = zip(self.weighted, equations, strict=True)
        scores = [scores_of(own[sets], each.residuals[sets]) for own, each in pairs]
        influence = np.concatenate(scores, axis=1) @ self.inverse_information[sets]
        return influence.mT @ influence


def _scale(linear: Sequence[Linear]) -> NDArray:
    """The mean square of the rows' Pearson residuals."""
    squares = _total([(x.residual**2 + x.data.squares) / x.variance for x in linear])
    return squares / _total([x.data.n_rows for x in linear])


def _exchangeable(linear: Sequence[Linear], scale: NDArray) -> tuple[NDArray, NDArray]:
    """The mean product of a cluster's pairs of rows, and whether it is a possible correlation."""
    totals = [np.einsum("scn,scn->sc", np.sqrt(x.data.n_rows), x.pearson) for x in linear]
    sizes = np.concatenate([x.data.n_rows.sum(2) for x in linear], axis=1)
    products = _total([each**2 for each in totals]) / scale - sizes.sum(1)
    pairs = (sizes * (sizes - 1)).sum(1)
    correlation = np.where(pairs > 0, products / pairs, 0)
    least = np.minimum(1 - correlation, 1 + (sizes.max(1) - 1) * correlation)
    return correlation, least > _MARGIN


def _autoregressive(linear: Sequence[Linear], scale: NDArray) -> tuple[NDArray, NDArray]:
    """The alpha whose powers are nearest to the products at each lag, by Gauss and Newton."""
    n = len(scale)
    longest = min(max(int(np.ptp(x.data.time)) for x in linear), _MOST_LAGS)
    products, pairs = np.zeros((2, n, longest + 2))
    first = np.arange(n)[:, None, None] * (longest + 2)
    for each in linear:
        pearson, time = each.pearson, each.data.time
        used = np.broadcast_to(each.data.n_rows > 0, pearson.shape)
        for apart in range(1, min(pearson.shape[2], longest + 1)):
            lag = np.clip(time[..., apart:] - time[..., :-apart], 0, longest + 1)
            product = pearson[..., apart:] * pearson[..., :-apart]
            for total, values in (products, product), (pairs, used[..., apart:]):
                sums = np.bincount((first + lag).ravel(), values.ravel(), total.size)
                total += sums.reshape(total.shape)
    products, pairs = products[:, 1:-1] / scale[:, None], pairs[:, 1:-1]
    lags = np.arange(1, longest + 1)
    alpha = products.sum(1) / np.maximum(pairs.sum(1), 1)
    for _ in range(_AR_STEPS):
        slope = lags * alpha[:, None] ** (lags - 1)
        gap = (slope * (products - pairs * alpha[:, None] ** lags)).sum(1)
        curvature = (pairs * slope**2).sum(1)
        alpha = np.clip(alpha + np.where(curvature > 0, gap / curvature, 0), -1, 1)
    return alpha, 1 - np.abs(alpha) > _MARGIN
