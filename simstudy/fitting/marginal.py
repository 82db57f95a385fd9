"""What the fit of a GEE offers besides: its working correlation and its scale."""

from functools import partial
from typing import Any

import pandas as pd

from simstudy.errors import SimstudyError
from simstudy.fitting.result import Fit
from simstudy.models.abilities import Marginal
from simstudy.models.clustered.clusters import clusters_of
from simstudy.models.interface import Model

_MANY_CLUSTERS = 50


class MarginalFit(Fit):
    """Its `se` and `cov` are the plain sandwich's.

    correlation: the working one: of any two rows of a cluster or, for ar1, of neighbours.
    scale: the mean square of the Pearson residuals.
    """

    @staticmethod
    def _suits(model: Model) -> bool:
        return isinstance(model, Marginal)

    def __init__(self, model: Model, fitter: str, again: partial[Any]) -> None:
        super().__init__(model, fitter, again)
        clusters, solution = clusters_of(self.design), self._estimates.kernel.solution
        self.groups = {clusters.name: len(clusters.levels)}
        self.correlation, self.scale = float(solution.correlation[0]), float(solution.scale[0])

    @property
    def variance_components(self) -> pd.DataFrame:
        return super().variance_components[:0]

    def _notes(self) -> list[str]:
        working, (count,) = self.design.formula.working, self.groups.values()
        value = "" if working == "independence" else f", {self.correlation:.4g}"
        lines = [*super()._notes(), f"Working correlation: {working}{value}"]
        lines.append(f"Scale: {self.scale:.4g}")
        lines.append("The coefficients are population-averaged, with plain sandwich errors.")
        if count < _MANY_CLUSTERS:
            lines.append(f"With {count} clusters these z tests reject too often: use the test cr2.")
        return lines

    def _require_distribution(self) -> None:
        raise SimstudyError(
            "A GEE models the mean alone, so there is nothing to simulate from. Start from a mixed "
            f"model, such as '{self.formula} + (1 | {next(iter(self.groups))})'; a study of that "
            "can have the GEE among its analyses."
        )
