"""The coordinates in which the search runs, its start, and the way back to the user's units.

The columns of X and of each Z are made orthonormal, so their units and origins change nothing.
"""

from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from simstudy.families.family import Dispersion, Family, Predictors
from simstudy.families.ordinal import Ordinal
from simstudy.models import structure
from simstudy.models.arrays import Arrays, Parameters, times
from simstudy.models.generalized.conditional import Data, Further, dispersion_at, n_theta
from simstudy.models.generalized.layout import Layout
from simstudy.models.generalized.thresholds import Cuts, start_for
from simstudy.numerics.patterns import Pattern
from simstudy.numerics.whitening import whiteners

_SCORING_STEPS = 3
_ZEROS_START = -1.0
_HARMLESS_RESPONSE = 0.5  # every family's formulas are finite there


class Coordinates(NamedTuple):
    """Each array has a first axis of the data sets."""

    x: NDArray  # whiteners
    z: tuple[NDArray, ...]
    further: dict[str, NDArray]
    origin: NDArray
    unit: NDArray
    typical: Further | None = None  # the mean row of a formula for the dispersion
    cuts: Cuts | None = None

    @property
    def to_coef(self) -> NDArray:
        """`x`, without the row for the intercept that any thresholds stand for."""
        return self.x if self.cuts is None else self.x[:, :-1]

    def one_dispersion(self, family: Family) -> Dispersion | None:
        return None if "dispersion" in self.further else family.dispersion

    def of_further(self, rest: NDArray) -> dict[str, NDArray]:
        """The last of the `parts`, by predictor."""
        ends = list(accumulate(whitener.shape[-1] for whitener in self.further.values()))
        return dict(zip(self.further, np.split(rest, ends, axis=-1), strict=False))

    def parts(self, family: Family, layout: Layout, point: NDArray) -> list[NDArray]:
        """The coefficients, theta, the dispersion and further coefficients, on the last axis."""
        sizes = [self.x.shape[-1], n_theta(layout.shape), int(bool(self.one_dispersion(family)))]
        return [point[..., start:stop] for start, stop in pairwise([0, *accumulate(sizes), None])]

    def lambdas(self, family: Family, layout: Layout, point: NDArray) -> list[NDArray]:
        """For the whitened Z, in the order of the model's terms."""
        theta = np.sinh(self.parts(family, layout, point)[1])
        found = structure.factors(layout.shape.patterns, theta)
        return [self.unit[:, None, None] * found[place] for place in np.argsort(layout.order)]

    def parameters(self, family: Family, layout: Layout, point: NDArray) -> Parameters:
        coef, _, spread, rest = self.parts(family, layout, point)
        further, dispersion = self.of_further(rest), np.zeros(point.shape[:-1])
        if self.typical is not None:
            linear = self.typical.offset + (self.typical.x * further["dispersion"]).sum(-1)
            dispersion = family.further_value("dispersion", linear)
        elif family.dispersed:
            dispersion = dispersion_at(family, spread[..., 0], np)
        coef = (self.x @ (self.origin + self.unit[:, None] * coef)[..., None])[..., 0]
        further = {x: (self.further[x] @ own[..., None])[..., 0] for x, own in further.items()}
        if self.cuts is not None:
            coef, further["thresholds"] = coef[..., :-1], self.cuts.thresholds(coef[..., -1], rest)
        return Parameters(
            coef,
            tuple(map(np.matmul, self.z, self.lambdas(family, layout, point))),
            dispersion,
            further,
        )

    def point(self, family: Family, layout: Layout, parameters: Parameters) -> NDArray:
        """The inverse of `parameters`."""

        def whitened(whitener: NDArray, columns: NDArray) -> NDArray:
            usable = np.linalg.slogdet(np.nan_to_num(whitener))[0] != 0
            return np.linalg.solve(
                np.where(usable[:, None, None], whitener, np.eye(whitener.shape[-1])), columns
            )

        unit, coef, spacing = self.unit[:, None], parameters.coef, parameters.coef[:, :0]
        if self.cuts is not None:
            intercept, spacing = self.cuts.coordinates(parameters.further["thresholds"])
            coef = np.column_stack([coef, intercept])
        found = [(whitened(self.x, coef[..., None])[..., 0] - self.origin) / unit]
        for place, pattern in zip(layout.order, layout.shape.patterns, strict=True):
            root = whitened(self.z[place], parameters.roots[place]) / unit[..., None]
            found.append(np.arcsinh(pattern.parameters(root)))
        if known := self.one_dispersion(family):
            root = np.sqrt(parameters.dispersion)[:, None]
            found.append(np.arcsinh(root) if known.may_vanish else np.log(root))
        for name, whitener in self.further.items():
            found.append(whitened(whitener, parameters.further[name][..., None])[..., 0])
        return np.hstack([*found, spacing])


class Prepared(NamedTuple):
    data: Data  # with a first axis of the data sets, which has length one where they share it
    coordinates: Coordinates
    start: NDArray
    constant: NDArray  # of the log-likelihood
    determined: NDArray  # whether the rows that are kept determine the coefficients
    mean_row: NDArray  # of the whitened X, over those rows

    def of_set(self, index: int) -> "Prepared":
        """One data set, as a block."""
        return jax.tree.map(lambda each: each[index : index + 1] if len(each) > 1 else each, self)


def prepare(model: Arrays, layout: Layout, y: NDArray) -> Prepared:
    family, sets = model.family, len(y)
    offset, trials, weights = (
        np.atleast_2d(np.asarray(each, float) + np.zeros(model.n_rows))
        for each in (model.offset, model.trials, model.weights)
    )
    kept = (weights > 0) & (trials > 0)
    if not kept.all():
        weights, y = np.where(kept, weights, 0.0), np.where(kept, y, _HARMLESS_RESPONSE)
        offset, trials = (
            np.where(kept if len(each) > 1 else kept.any(0), each, blank)
            for each, blank in ((offset, 0.0), (trials, 1.0))
        )
        trials = np.where(trials > 0, trials, 1.0)
    constant, alike = (weights * family.log_constant(y, trials)).sum(1), layout.alike
    counts = alike.totals(y, 1.0 * kept)
    offset, (weights, y, trials) = alike.shared(offset), alike.pooled(weights, y, trials)

    def whitened(matrix: Any, pattern: Pattern | None = None) -> tuple[NDArray, NDArray]:
        pattern = pattern or Pattern(matrix.shape[-1])
        white = pattern.whitener(matrix, lambda columns: whiteners(columns, kept)[0])
        used = kept if matrix.ndim > 2 else np.asarray(kept.any(0))
        columns = alike.shared(np.where(used[..., None], matrix, 0.0).mT).mT @ white
        return np.broadcast_to(white, (sets, *white.shape[1:])), columns

    def tiled(matrix: NDArray) -> NDArray:
        return layout.tiled(matrix.swapaxes(1, 2))

    def bundled(bundle: list[int]) -> NDArray:
        parts = [layout.in_copies(tiled(terms[k][1]), model.terms[k].predictor) for k in bundle]
        parts = parts or [np.zeros((1, 1, *layout.source.shape))]
        n = max(map(len, parts))
        return np.concatenate([np.broadcast_to(each, (n, *each.shape[1:])) for each in parts], 1)

    def mean_row(matrix: NDArray) -> NDArray:
        return (counts[:, None] @ matrix)[:, 0] / np.maximum(counts.sum(1), 1)[:, None]

    white_x, x = whitened(family.with_intercept(model.x))
    terms = [whitened(term.z, term.pattern) for term in model.terms]
    white_further, further, further_start, typical, cuts = {}, {}, [], None, None
    if isinstance(family, Ordinal):
        cuts, spacing, wanted = start_for(family, y, weights)
        origin, unit = mean_row(x * (wanted - offset)[..., None]), np.ones(sets)
        further_start.append(spacing)
    else:
        ordinary = weights * ~family.ordinary.refuses(y) if "zeros" in model.further else weights
        origin, unit, dispersion = _without_effects(family.ordinary, x, y, offset, trials, ordinary)
    for name, own in sorted(model.further.items()):
        white_further[name], columns = whitened(own.X)
        own_offset = alike.shared(np.atleast_2d(own.offset))
        further[name] = Further(tiled(columns), layout.tiled(own_offset))
        level = np.full((sets, 1), _ZEROS_START)
        if name == "dispersion" and family.dispersion:
            level = np.log(dispersion)[:, None] / family.dispersion.power
            row = np.zeros((sets, 1)) + mean_row(columns)
            typical = Further(row, np.zeros(sets) + mean_row(own_offset[..., None])[:, 0])
        # The same in every row, as nearly as the columns allow.
        further_start.append(mean_row(columns * (level - own_offset)[..., None]))
    data = Data(
        layout.tiled(y, _HARMLESS_RESPONSE),
        layout.in_copies(tiled(x), "eta"),
        tuple(map(bundled, layout.bundles)),
        layout.in_copies(layout.tiled(offset), "eta"),
        layout.tiled(trials, 1.0),
        layout.tiled(weights),
        further,
        origin,
        unit,
        cuts,
    )
    angles = structure.first_angles(layout.shape.patterns)
    theta = np.where(angles > 0, angles, 0.5 * structure.on_diagonal(layout.shape.patterns))
    start = [0 * origin, np.tile(theta, (sets, 1))]
    if family.dispersion is not None and typical is None:
        root = np.sqrt(dispersion)[:, None]
        start.append(np.arcsinh(root) if family.dispersion.may_vanish else np.log(root))
    start += further_start
    gram = (x * counts[..., None]).swapaxes(1, 2) @ x / model.n_rows
    gram[:, :1, :1] += model.held
    determined = np.linalg.eigvalsh(np.nan_to_num(gram)).min(1, initial=1) > 1e-10
    return Prepared(
        data,
        Coordinates(
            white_x, tuple(white for white, _ in terms), white_further, origin, unit, typical, cuts
        ),
        np.concatenate(start, axis=1),
        constant,
        np.broadcast_to(determined, sets),
        mean_row(x),
    )


def _without_effects(
    family: Family, x: NDArray, y: NDArray, offset: NDArray, trials: NDArray, weights: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Rough coefficients by Fisher scoring, the size of what they leave, and a dispersion."""
    observed = y / trials
    mu = (y + 0.5) / (trials + family.bounded) if family.discrete else observed
    eta = raw = family.link(mu)
    low, high = raw.min(1, keepdims=True) - 3, raw.max(1, keepdims=True) + 1.5
    ridge, columns = 1e-10 * np.eye(x.shape[-1]), np.ascontiguousarray(x.swapaxes(1, 2))
    for _ in range(_SCORING_STEPS if family.discrete else 1):
        mu, slope = family.link.inverse(eta), family.link.slope(eta)
        weight, working = weights + 0 * y, raw
        if family.discrete:
            weight = weights * (trials * slope) ** 2 / family.variance(Predictors(eta, 1.0), trials)
            working = eta + (observed - mu) / slope
        weight = np.nan_to_num(weight / weight.mean(1, keepdims=True), posinf=0)
        weighted = columns * weight[:, None]
        right = times(weighted, np.nan_to_num(working - offset, posinf=0, neginf=0))
        coef = np.linalg.solve(weighted @ x + ridge, right[..., None])[..., 0]
        eta = np.clip(offset + times(x, coef), low, high)
    unit, dispersion = np.ones(len(y)), np.ones(len(y))
    if not family.discrete:
        unit = np.clip(np.sqrt((weight * (raw - eta) ** 2).mean(1)), 1e-8, 1)
    if family.dispersion is not None:
        mu = family.link.inverse(eta)
        least, near, wide = (family.variance(Predictors(eta, a), trials) for a in (0.0, 1e-3, 1.0))
        excess = (weights * ((y - trials * mu) ** 2 - least) / wide).sum(1)
        share = excess / (weights * 1e3 * (near - least) / wide).sum(1)
        lowest = 0.05 if family.dispersion.may_vanish else 1e-16
        dispersion = np.clip(np.nan_to_num(share / 2), lowest, 3)
    return coef, unit, dispersion
