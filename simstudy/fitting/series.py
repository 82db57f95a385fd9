"""What the fit of a covariance structure offers besides: its matrix, and imputation."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from simstudy.errors import SimstudyError, raise_problems, unknown, whole_number
from simstudy.fitting import new_rows
from simstudy.fitting.components import components
from simstudy.fitting.result import Fit
from simstudy.models.abilities import InSeries
from simstudy.models.arrays import SeriesCovariance
from simstudy.models.gaussian.repeated.model import RepeatedMeasuresModel
from simstudy.models.gaussian.repeated.places import repeated, visits_of_unknown_variance
from simstudy.models.gaussian.repeated.structures import STRUCTURES
from simstudy.models.interface import Model

_SIMULATIONS = ("conditional", "marginal")


class SerialFit(Fit):
    """Of errors with a covariance structure, beside any random effects."""

    @staticmethod
    def _suits(model: Model) -> bool:
        return isinstance(model, InSeries)

    @property
    def _series(self) -> SeriesCovariance:
        assert self._parameters.series is not None
        return self._parameters.series

    @property
    def _matrices(self) -> np.ndarray:
        """By covariance group."""
        sd, corr, _ = self._series
        if repeated(self.design).visit is None:
            return sd[..., None] ** 2
        unknown = visits_of_unknown_variance(self.design)
        return np.where(unknown[:, None] | unknown, np.nan, sd[..., None] * corr * sd[:, None])

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance between visits, or the `variance` and `range` of sp_exp.

        With a covariance by group, the group is the first level of the index.
        """
        term, matrices = repeated(self.design), self._matrices
        if term.visit is None:
            _, corr, unit = self._series
            with np.errstate(divide="ignore"):
                ranges = unit / np.abs(np.log(corr[:, 0, 0]))
            index = pd.Index(term.group.levels, name=term.group.name) if term.group else None
            return pd.DataFrame({"variance": matrices[:, 0, 0], "range": ranges}, index=index)
        visits = pd.Index(term.visit.levels, name=term.visit.name)
        frames = [pd.DataFrame(matrix, index=visits, columns=visits) for matrix in matrices]
        if term.group is None:
            return frames[0]
        return pd.concat(frames, keys=term.group.levels, names=[term.group.name])

    @property
    def _has_one_variance(self) -> bool:
        term = repeated(self.design)
        return not (term.group or STRUCTURES[term.structure].heterogeneous)

    def _by_visit(self, name: str) -> pd.DataFrame:
        term, rows = repeated(self.design), []
        labels = [f" ({label})" for label in term.group.levels] if term.group else [""]
        visits = term.visit.levels if term.visit else ["sp_exp"]
        for label, matrix in zip(labels, self._matrices, strict=True):
            rows += components(name + label, visits, matrix)
        return pd.DataFrame(rows)

    @property
    def variance_components(self) -> pd.DataFrame:
        found = super().variance_components
        if self._has_one_variance:
            return found
        return pd.concat([found[:-1], self._by_visit("Residual")], ignore_index=True)

    def _correlation(self) -> str:
        term = repeated(self.design)
        if term.visit is None:
            ranges = ", ".join(f"{value:.4g}" for value in self.covariance["range"])
            return f"exp(-distance / range), with range {ranges}"
        if not self._has_one_variance:
            return f"{term.structure}, as above"
        corr = self._series.corr[0]
        values, between = {
            "cs": (corr[0, 1:2], "between any two visits"),
            "ar1": (corr[0, 1:2], "from each visit to the next"),
            "ad": (np.diag(corr, 1), "from each visit to the next"),
            "toep": (corr[0, 1:], "at each lag"),
        }[term.structure]
        return f"{term.structure}, {', '.join(f'{value:.3f}' for value in values)} {between}"

    def _notes(self) -> list[str]:
        within = repeated(self.design).subject.name
        return [
            f"Correlation of the errors within {within}: {self._correlation()}",
            *super()._notes(),
        ]


class SeriesFit(SerialFit):
    """Of an MMRM."""

    _model: RepeatedMeasuresModel

    @staticmethod
    def _suits(model: Model) -> bool:
        return isinstance(model, RepeatedMeasuresModel)

    @property
    def _sample_size(self) -> int:
        """The subjects, as in SAS and mmrm."""
        return sum(self.groups.values())

    @property
    def variance_components(self) -> pd.DataFrame:
        return self._by_visit(repeated(self.design).subject.name)

    def _notes(self) -> list[str]:
        return [] if repeated(self.design).visit else [f"Correlation: {self._correlation()}"]

    def simulate(  # type: ignore[override]
        self,
        new: Any = None,
        draws: int = 1,
        *,
        method: str = "conditional",
        seed: int = 1,
        history: bool | None = None,
    ) -> pd.DataFrame:
        """With a number first, that many new sets of all the responses used, as for any fit.

        Otherwise draw the missing responses jointly, given their subjects' observed ones.

        new: rows as for `predict`; by default the fitted data. The result has their index, and a
            column for each draw.
        method: "conditional" holds the parameters at their estimates; "marginal" draws them anew.
        history: as for `predict`.
        """
        if isinstance(new, Real):
            if (draws, method, history) != (1, "conditional", None):
                raise SimstudyError("With a number first, simulate takes only a seed.")
            return super().simulate(new, seed=seed)  # type: ignore[arg-type]
        raise_problems([*whole_number("draws", draws, 1), *whole_number("seed", seed, 0)])
        if method not in _SIMULATIONS:
            raise SimstudyError(unknown("simulation", method, _SIMULATIONS))
        asked = self.design.for_new(self.data if new is None else new)
        new_rows.warn_of_surprises(asked, "response")
        asked = new_rows.with_sizes(asked, "response", None, None)
        rows = asked if new is None else new_rows.with_history(asked, self.design, history)
        key = np.array(divmod(seed % 2**63, 2**32), np.uint32)  # as `jax.random.key(seed)`
        drawn = self._model.impute(self._estimates, rows, key, int(draws), method == "marginal")
        table = np.full((len(rows.data), draws), np.nan)
        table[asked.rows] = drawn.T[: len(asked.rows)]
        return pd.DataFrame(table, index=rows.data.index).rename_axis(columns="draw")
