"""Correlated covariates. Each keeps its distribution, and rests on a standard normal variable."""

from collections.abc import Mapping

import numpy as np

from simstudy.errors import SimstudyError

_ROUNDING = 1e-9


class Copula:
    """scores: each row's normal variable, by covariate. `matrix` has their correlations."""

    def __init__(self) -> None:
        self.scores: dict[str, np.ndarray] = {}
        self.matrix = np.empty((0, 0))

    def add(
        self, name: str, own: np.ndarray, wanted: Mapping[str, float], units: np.ndarray
    ) -> np.ndarray:
        """From independent scores, which the rows of a unit share. Other correlations are 0."""
        correlations = np.array([wanted.get(other, 0.0) for other in self.scores])
        slopes = np.linalg.lstsq(self.matrix, correlations)[0]
        left = 1 - slopes @ correlations
        if left < -_ROUNDING or not np.allclose(self.matrix @ slopes, correlations):
            raise SimstudyError(
                f"design: the corr of '{name}' is impossible: no variables have these "
                "correlations. A pair that is not named has 0."
            )
        scores = np.sqrt(max(left, 0)) * own
        for (other, earlier), slope in zip(self.scores.items(), slopes, strict=True):
            if abs(slope) > _ROUNDING:
                _require_constant(earlier, units, name, other)
                scores = scores + slope * earlier
        self.scores[name] = scores
        self.matrix = np.block([[self.matrix, correlations[:, None]], [correlations, 1.0]])
        return scores


def _require_constant(values: np.ndarray, units: np.ndarray, name: str, other: str) -> None:
    of_units = np.empty(units.max() + 1)
    of_units[units] = values
    if (of_units[units] != values).any():
        raise SimstudyError(
            f"design: '{other}' varies where '{name}' is constant, so '{name}' cannot follow it. "
            f"Put '{name}' first, and give the corr to '{other}'."
        )
