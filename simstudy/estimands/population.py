"""The mean response of a population: averaged over its random effects, and over some rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import jax
import numpy as np
from numpy.typing import NDArray

from simstudy.estimands.functions import Tangent
from simstudy.families.binomial import Binomial
from simstudy.families.effects import DISTRIBUTIONS
from simstudy.families.family import Family, Predictors
from simstudy.families.links import Logit
from simstudy.models.arrays import Arrays, Parameters, predictors
from simstudy.models.simulate import NORMAL, Shapes
from simstudy.numerics.arrays import special
from simstudy.numerics.compile.data_sets import selected

_LEAST_SD = 1e-3  # the derivatives divide by it
_LARGEST_SD = 16  # that gets nodes of its own spacing
_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class PopulationMean:
    """shares: of the rows, [sets or 1, rows]. They add up to 1."""

    rows: Arrays
    shares: NDArray

    def take(self, sets: NDArray) -> Self:
        shares = self.shares[sets] if len(self.shares) > 1 else self.shares
        return replace(self, rows=self.rows.of_sets(sets), shares=shares)

    def value(self, parameters: Parameters, shapes: Shapes = NORMAL) -> NDArray:
        return (self.shares * means_by_row(self.rows, parameters, shapes)).sum(-1)

    def tangent(self, parameters: Parameters) -> Tangent:
        means, slopes = _slopes(self.rows, parameters)
        parts = [((self.shares * slope)[:, None] @ columns)[:, 0] for slope, columns in slopes]
        return Tangent((self.shares * means).sum(-1), np.hstack(parts))


def means_by_row(rows: Arrays, parameters: Parameters, shapes: Shapes) -> NDArray:
    """[sets, rows]."""
    if shapes.effects == "normal" or not rows.terms:
        return _moments(rows.family, *_at(rows, parameters))[0]
    return _over_other_effects(rows, parameters, shapes.effects)


def tangents_by_row(rows: Arrays, parameters: Parameters) -> Tangent:
    """Of one data set, with the rows in the place of the data sets."""
    means, slopes = _slopes(rows, parameters)
    return Tangent(means[0], np.hstack([slope[0, :, None] * columns for slope, columns in slopes]))


def _fixed(rows: Arrays, parameters: Parameters) -> Predictors:
    """At effects of zero, each [sets, rows]."""
    values, structure = jax.tree.flatten(predictors(rows, parameters))
    return jax.tree.unflatten(structure, np.broadcast_arrays(*map(np.atleast_2d, values)))


def _variance(rows: Arrays, parameters: Parameters, predictor: str, at: Predictors) -> NDArray:
    """What the effects add to a predictor."""
    variance = np.zeros(at.eta.shape)
    for term, root in zip(rows.terms, parameters.roots, strict=True):
        if term.predictor == predictor:
            variance = variance + ((term.z @ root) ** 2).sum(-1)
    return variance


def _zeros_over_effects(rows: Arrays, parameters: Parameters, at: Predictors) -> NDArray:
    """The log odds of the share of zeros, and their derivatives as in `_moments`."""
    variance = _variance(rows, parameters, "zeros", at)
    if not variance.any():
        return np.array([at.zeros, 1 + variance, variance])
    share, *slopes = _moments(Binomial(Logit()), Predictors(at.zeros, 0 * variance), variance)
    return np.array([Logit()(share), *(slope / (share * (1 - share)) for slope in slopes)])


def _at(rows: Arrays, parameters: Parameters) -> tuple[Predictors, NDArray]:
    """The predictors, and the variance that the effects add to eta: [sets, rows].

    The zeros' effects are independent of those on eta, so they are averaged over first.
    """
    at = _fixed(rows, parameters)
    if at.zeros is not None:
        at = at._replace(zeros=_zeros_over_effects(rows, parameters, at)[0])
    return at, _variance(rows, parameters, "eta", at)


def _slopes(rows: Arrays, parameters: Parameters) -> tuple[NDArray, list[tuple[NDArray, NDArray]]]:
    """Each row's mean, and its gradient as pairs of a slope and columns, which multiply."""
    family, (at, variance) = rows.family, _at(rows, parameters)
    means, by_eta, by_variance = _moments(family, at, variance)

    def toward(moved: Predictors) -> NDArray:
        if np.array_equal(family.mean(moved), family.mean(at), equal_nan=True):
            return np.zeros(means.shape)
        return (_moments(family, moved, variance)[0] - means) / _STEP

    by_variances = {"eta": by_variance}
    if at.zeros is not None:
        averaged = _zeros_over_effects(rows, parameters, _fixed(rows, parameters))
        by_zeros, by_variances["zeros"] = toward(at._replace(zeros=at.zeros + _STEP)) * averaged[1:]
    slopes = [(by_eta, rows.x)]
    for term in rows.terms:
        first, second = np.tril_indices(term.width)
        products = term.z[..., first] * term.z[..., second] * np.where(first == second, 1, 2)
        slopes.append((by_variances[term.predictor], products))
    if known := family.dispersion:
        by_dispersion = toward(at._replace(dispersion=at.dispersion + _STEP))
        own = rows.further.get("dispersion")
        slopes.append((by_dispersion, np.full((rows.n_rows, 1), float(own is None))))
        if own is not None:
            slopes.append((by_dispersion * known.power * at.dispersion, own.X))
    if "zeros" in rows.further:
        slopes.append((by_zeros, rows.further["zeros"].X))
    for steps in _STEP * np.eye(family.n_thresholds):
        moved = at._replace(thresholds=tuple(map(np.add, at.thresholds, steps)))
        slopes.append((toward(moved), np.ones((rows.n_rows, 1))))
    return means, slopes


def _moments(family: Family, at: Predictors, variance: NDArray) -> NDArray:
    """The mean over a normal effect, and its derivatives in eta and in the variance.

    By Stein's identities, the derivatives are other weighted sums of the same values.
    """
    sd = np.sqrt(np.maximum(variance, _LEAST_SD**2))
    spans = np.ceil(np.nan_to_num(sd.max(1), nan=1).clip(max=_LARGEST_SD)).astype(int)
    sums = np.zeros((3, *sd.shape))
    for span in np.unique(spans).tolist():
        sets = np.flatnonzero(spans == span)
        nodes, weights = _normal_rule(span, bool(np.isinf(family.limits[1])))
        for piece in np.array_split(sets, 1 + len(sets) * sd.shape[1] * len(nodes) // 2**17):
            own = selected(at, np.s_[piece, None])
            values = family.mean(own.with_eta(own.eta + sd[piece, None] * nodes[:, None]))
            sums[:, piece] = np.moveaxis(weights @ values, 1, 0)
    by_variance = sums[2] / (2 * sd**2)
    return np.array([sums[0] - (sd**2 - variance) * by_variance, sums[1] / sd, by_variance])


@cache
def _normal_rule(sd: int, unbounded: bool) -> tuple[NDArray, NDArray]:
    """Evenly spaced nodes, and weights for f, u f and (u^2 - 1) f, for an effect up to this SD.

    An inverse link turns within 1 / sd, which Gauss-Hermite nodes soon step over. A mean that
    grows like exp has its mass `sd` further out.
    """
    step, reach = (0.8, 5.6 + sd) if unbounded else (0.8 / sd, 5.6)
    count = int(np.ceil(reach / step - 1e-9))
    nodes = step * np.arange(-count, count + 1)
    weights = np.exp(-(nodes**2) / 2)
    weights /= weights.sum()
    nodes /= np.sqrt(weights @ nodes**2)
    return nodes, weights * np.array([1 + 0 * nodes, nodes, nodes**2 - 1])


def _over_other_effects(rows: Arrays, parameters: Parameters, distribution: str) -> NDArray:
    at, columns = _fixed(rows, parameters), []
    for term, root in zip(rows.terms, parameters.roots, strict=True):
        columns += [(term.predictor, column) for column in np.moveaxis(term.z @ root, -1, 0)]
    total = np.zeros(at.eta.shape)
    for weight, effects in standard_effects(distribution, len(columns)):
        moved = at._asdict()
        for (predictor, column), effect in zip(columns, effects, strict=True):
            moved[predictor] = moved[predictor] + column * effect
        total += weight * rows.family.mean(Predictors(**moved))
    return total


def standard_effects(distribution: str, count: int) -> Iterator[tuple[float, NDArray]]:
    """Weighted points for so many independent effects of variance 1."""
    return zip(*_points(distribution, count), strict=True)


@cache
def _points(distribution: str, count: int) -> tuple[NDArray, NDArray]:
    """For one effect, the means of narrow slices of its distribution. For more, Sobol's points."""
    from scipy.stats import qmc

    shape = DISTRIBUTIONS[distribution]
    draw: Callable[[NDArray, NDArray], NDArray] = shape.from_uniforms
    uniforms = qmc.Sobol(2 * count, bits=52, seed=0).random_base2(19 if count == 1 else 12)
    points = draw(uniforms[:, :count], uniforms[:, count:]) / shape.sd
    if count > 1:
        return np.full(len(points), 1 / len(points)), points
    edges = np.unique((len(points) * special().ndtr(np.linspace(-5, 5, 250))).astype(int))
    sizes = np.diff(edges, append=len(points))
    return sizes / len(points), (np.add.reduceat(np.sort(points, 0), edges) / sizes[:, None])
