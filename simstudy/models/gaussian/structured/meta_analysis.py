"""Known variances and one random intercept: a meta-analysis, or the model of Fay and Herriot.

Each level has a weighted mean with a known variance psi, so all but the fit is in closed form. The
posterior has a flat prior for the coefficients, and is summed over a grid of the effects' SD tau.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from simstudy.data.design import Design
from simstudy.families.family import Predictors
from simstudy.intervals.mixture import mixture_interval, two_sided_p
from simstudy.models.abilities import KnownVariances, Limits
from simstudy.models.gaussian.model import NO_VARIANCE
from simstudy.models.gaussian.structured.likelihood import StructuredFit
from simstudy.models.gaussian.structured.model import UnequalModel
from simstudy.models.gaussian.units import root_weights
from simstudy.models.interface import Estimates
from simstudy.models.structure import term_of
from simstudy.numerics.compile.data_sets import selected
from simstudy.study import Interval, Status

_POINTS, _ROUNDS = 40, 3  # of the grid, which each round narrows
_NEGLIGIBLE = 12.0  # the fall of the log density where the grid ends
_PRIOR_POWER = 7 / 16  # Jeffreys's prior has 1/2; docs/meta-analysis.md says why this is less
_STARTS = np.geomspace(0.002, 1, 20)  # values of tau, beside the spread of the data
_WIDEST = 1e4  # tau, beside the spread of the data
_IMPROPER = "The fixed effects leave no level to say how much the levels differ."


class Levels(NamedTuple):
    """Of [X y] for each data set, with X whitened and y less its least-squares fit."""

    precision: NDArray  # [sets, levels], 1 / psi; 0 where a level has no row
    means: NDArray  # [sets, levels, p + 1]
    within: NDArray  # [sets, p + 1, p + 1], the weighted products about the means

    @property
    def spread(self) -> NDArray:
        """[sets, 1], the largest residual of a level."""
        return np.abs(self.means[..., -1]).max(1, keepdims=True)


class Given(NamedTuple):
    """At each of several values of tau^2, on the axes [sets, values]."""

    variance: NDArray
    coef: NDArray
    coef_cov: NDArray
    loglik: NDArray  # up to a constant


def _given(levels: Levels, variance: NDArray, reml: bool = True) -> Given:
    inflation = 1 + variance[..., None] * levels.precision[:, None]
    outer = levels.means[..., None] * levels.means[..., None, :]
    between = (levels.precision[:, None] / inflation) @ outer.reshape(*outer.shape[:2], -1)
    products = levels.within[:, None] + between.reshape(*variance.shape, *outer.shape[2:])
    information, right = products[..., :-1, :-1], products[..., :-1, -1]
    coef_cov = np.linalg.inv(information)
    coef = (coef_cov @ right[..., None])[..., 0]
    rss = products[..., -1, -1] - np.vecdot(coef, right)
    deviance = np.log(inflation).sum(-1) + reml * np.linalg.slogdet(information)[1] + rss
    return Given(variance, coef, coef_cov, -deviance / 2)


def _log_prior(levels: Levels, variance: NDArray) -> NDArray:
    """Of tau."""
    precision = levels.precision[:, None]
    weights = precision / (1 + variance[..., None] * precision)
    return np.log(variance) / 2 + _PRIOR_POWER * np.log((weights**2).sum(-1))


def _grid(levels: Levels) -> tuple[NDArray, Given]:
    """The weights, at equal steps of arcsinh(tau / unit) wherever the posterior has any."""
    unit = levels.precision.max(1, keepdims=True) ** -0.5
    low, high = 0 * unit, np.arcsinh(_WIDEST * (unit + levels.spread) / unit)
    for _ in range(_ROUNDS):
        step = (high - low) / _POINTS
        points = low + step * (np.arange(_POINTS) + 0.5)
        given = _given(levels, (unit * np.sinh(points)) ** 2)
        density = given.loglik + _log_prior(levels, given.variance) + np.log(np.cosh(points))
        density -= density.max(1, keepdims=True)
        counts = density > -_NEGLIGIBLE
        low = np.maximum(np.where(counts, points, np.inf).min(1, keepdims=True) - step, low)
        high = np.minimum(np.where(counts, points, 0).max(1, keepdims=True) + step, high)
    return np.exp(density) / np.exp(density).sum(1, keepdims=True), given


class MetaAnalysisModel(UnequalModel, KnownVariances[StructuredFit]):
    name = "meta_analysis"

    @cached_property
    def _levels(self) -> Levels:
        units, group = self.units, self.design.random[0].group
        root = units.each(root_weights(self.design) * self.kept, 1)
        y = units.y * units.scale[:, None]
        rows = np.concatenate([units.columns(self.design), y[..., None]], axis=2)
        sums = np.zeros((group.n_known, len(self), rows.shape[2] + 1))
        np.add.at(sums, group.codes, (root[..., None] * np.dstack([root, rows])).swapaxes(0, 1))
        precision, totals = sums[..., 0].T, sums[..., 1:].swapaxes(0, 1)
        means = totals / np.where(precision > 0, precision, 1)[..., None]
        apart = (root > 0)[..., None] * rows - root[..., None] * means[:, group.codes]
        # A data set that cannot be fitted must not stop the others' inversions.
        ridge = ~units.valid[:, None, None] * np.eye(rows.shape[2])
        return Levels(precision, means, apart.mT @ apart + ridge)

    def _fit(self, fitter: str) -> Estimates[StructuredFit]:
        """Very unequal variances can give the likelihood two peaks, and then it climbs both."""
        taus, reml = self._levels.spread * _STARTS, fitter == "reml"
        starts = np.arcsinh(taus / self._z_whiteners[0][:, 0])
        rises = (
            np.diff(_given(self._levels, taus**2, reml).loglik, prepend=-np.inf, append=-np.inf) > 0
        )
        peaks = rises[:, :-1] & ~rises[:, 1:]
        first = starts[np.arange(len(self)), peaks.argmax(1), None]
        found = self.block.fit_from(first, reml)
        if len(two := np.flatnonzero(peaks.sum(1) > 1)):
            block = replace(self.block, panel=selected(self.panel, two))
            other = block.fit_from(starts[two, -1 - peaks[two, ::-1].argmax(1), None], reml)
            higher = other.loglik > found.loglik[two]
            for kept, new in zip(jax.tree.leaves(found), jax.tree.leaves(other), strict=True):
                kept[two[higher]] = new[higher]
        return self._estimates(fitter, found)

    def n_levels(self) -> NDArray:
        return (self._levels.precision > 0).sum(1)

    def dispersion_factor(self, estimates: Estimates[StructuredFit]) -> tuple[NDArray, NDArray]:
        df = self.units.count - float(len(self.design.names))
        return np.asarray(estimates.kernel.rss) / df, df

    def error_from_variance(self, estimates: Estimates[StructuredFit], rows: Design) -> NDArray:
        precision, term = self._levels.precision, term_of(rows.random[0])
        variance = self.parameters(estimates).covariances[0][:, 0]
        weights = precision / (1 + variance * precision)
        shrinkage = 1 / (1 + variance * precision)
        by_level = shrinkage**2 * weights * 2 / (weights**2).sum(1, keepdims=True)
        return by_level[:, term.codes] * (term.codes >= 0) * term.z[..., 0] ** 2

    @np.errstate(all="ignore")
    def posterior(
        self, rows: Design, level: float, null: NDArray | None = None, below: NDArray | None = None
    ) -> Limits:
        units, term = self.units, term_of(rows.random[0])
        proper = self.n_levels() > self._n_between
        usable = np.flatnonzero(proper & units.valid)
        levels = selected(self._levels, usable)
        weights, given = _grid(levels)
        x = units.columns(rows) / np.asarray(root_weights(rows))[..., None]
        z, origin, noise = term.z[:, 0], units.origin(rows), np.asarray(root_weights(rows)) ** -2
        link, response = np.full((2, 4, len(self), rows.n_rows), np.nan)
        p_value = np.full(link.shape[1:], np.nan)
        for place, index in enumerate(usable):
            variance, coef, coef_cov, _ = selected(given, place)
            own = levels.means[place, term.codes]
            shrinkage = 1 / (1 + np.outer(variance, levels.precision[place, term.codes]))
            shrinkage[:, term.codes < 0] = 1
            borrowed = z * (1 - shrinkage)
            left = x[index] - borrowed[..., None] * own[:, :-1]
            means = origin[index] + borrowed * own[:, -1] + (left @ coef[..., None])[..., 0]
            variances = z**2 * variance[:, None] * shrinkage + np.vecdot(left @ coef_cov, left)
            link[:, index] = mixture_interval(weights[place], means, variances, level, below)[:4]
            if null is None:
                found = mixture_interval(weights[place], means, variances + noise, level)
                response[:, index] = found[:4]
            else:
                p_value[index] = two_sided_p(weights[place], means - null[index], variances)
        status = np.where(proper & units.valid, Status.OK, Status.ERROR)
        reasons = {NO_VARIANCE: ~units.valid, _IMPROPER: ~proper}
        mean = Interval(*link)._replace(status=status, reasons=reasons)
        mean = mean._replace(p_value=None if null is None else p_value)
        return Limits(mean, mean, Predictors(mean.estimate), Interval(*response))

    @cached_property
    def _n_between(self) -> NDArray:
        """For each data set, the coefficients that only differences between levels determine."""
        within = self._levels.within[:, :-1, :-1] / self.units.count.clip(1)[:, None, None]
        return (np.linalg.eigvalsh(within) < 1e-10).sum(1)
