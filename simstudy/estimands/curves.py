"""The mean of a nonlinear model's curve over some rows."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
from numpy.typing import NDArray

from simstudy.data.design import Design
from simstudy.estimands.functions import Tangent
from simstudy.estimands.population import standard_effects
from simstudy.models.arrays import Parameters
from simstudy.models.choice import model_for
from simstudy.models.simulate import NORMAL, Shapes

_STEP = 1e-6  # of a coefficient
_NODES = {1: 15, 2: 9, 3: 7}  # for each effect, by their number


@dataclass(frozen=True, eq=False)
class CurveMean:
    """Unless it is `over_effects`, it is the curve at effects of zero. Its tangent is in the
    coefficients alone, since a curve's fit gives no errors for its variances."""

    rows: Design
    shares: NDArray
    over_effects: bool

    def take(self, sets: NDArray) -> Self:
        shares = self.shares[sets] if len(self.shares) > 1 else self.shares
        return replace(self, rows=self.rows.of_sets(sets), shares=shares)

    def by_row(self, parameters: Parameters, shapes: Shapes = NORMAL) -> NDArray:
        together = self.rows.with_groups(
            lambda x: replace(x, codes=np.zeros(self.rows.n_rows, int))
        )
        model = model_for(together)
        if not (self.over_effects and self.rows.random):
            return np.atleast_2d(model.predictors(parameters).eta)
        (root,) = parameters.roots
        count = root.shape[-1]
        points = (
            _normal(count)
            if shapes.effects == "normal"
            else standard_effects(shapes.effects, count)
        )
        total = np.zeros((1, 1))
        for weight, standard in points:
            effects = [(root @ standard)[..., None, :]]
            total = total + weight * np.asarray(model.predictors(parameters, effects).eta)
        return total

    def slopes_by_row(self, parameters: Parameters) -> NDArray:
        """[sets, rows, p]."""
        coef, slopes = parameters.coef, []
        for direction in np.eye(coef.shape[-1]):
            step = _STEP * np.maximum(np.abs(coef * direction).sum(-1, keepdims=True), 1e-3)
            above, below = (
                self.by_row(parameters._replace(coef=coef + side * step * direction))
                for side in (1, -1)
            )
            slopes.append((above - below) / (2 * step))
        return np.stack(slopes, axis=-1)

    def value(self, parameters: Parameters, shapes: Shapes = NORMAL) -> NDArray:
        return (self.shares * self.by_row(parameters, shapes)).sum(-1)

    def tangent(self, parameters: Parameters) -> Tangent:
        gradient = (self.shares[..., None] * self.slopes_by_row(parameters)).sum(1)
        return Tangent(self.value(parameters), gradient)


@cache
def _normal(count: int) -> list[tuple[float, NDArray]]:
    """A product of Gauss-Hermite rules."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES.get(count, 3))
    places = np.indices([len(nodes)] * count).reshape(count, -1).T
    return list(zip((weights / weights.sum())[places].prod(1), nodes[places], strict=True))
