"""A model's estimates on one data set, with labels."""

import logging
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from simstudy.errors import SimstudyError, raise_problems, unknown, whole_number
from simstudy.families.family import Predictors
from simstudy.fitting import printing
from simstudy.fitting.components import components, effects_table, of_term
from simstudy.methods.quantity import TARGETS
from simstudy.methods.registry import offered
from simstudy.models.arrays import Parameters
from simstudy.models.interface import Estimates, Model
from simstudy.numerics import threefry
from simstudy.numerics.compile.data_sets import selected
from simstudy.study import Status, first_reason

log = logging.getLogger("simstudy")

_SCALES = ("count", "response")
_MOST_SIMULATED = 50_000_000


class FitValues:
    """`Fit` describes its attributes."""

    kappa: float | None = None

    def __init__(
        self, model: Model, fitter: str, again: partial[Any], given: Estimates | None = None
    ) -> None:
        """again: fits the same model to other data. given: in place of a fit."""
        if given is None:
            model.check_design()
            model.check_responses()
        with np.errstate(all="ignore"):
            estimates = model.fit(fitter) if given is None else given
        self._model, self._estimates, self._again = model, estimates, again
        self._methods = offered(model, fitter)
        self.design = design = replace(model.design, y=model.design.y[0])
        self.title, self.formula, self.method = model.title, design.formula.text, fitter
        self.family, self.link = design.family, design.distribution.link.name
        self.remarks = [*design.remarks, *printing.remarks_on_weights(design)]

        names = list(design.names)
        self.coef = pd.Series(estimates.coef[0], names, float, "estimate")
        self.cov = pd.DataFrame(estimates.coef_cov[0], names, names, float)
        with np.errstate(invalid="ignore"):
            self.se = pd.Series(np.sqrt(np.diag(self.cov)), names, name="se")
        self.loglik, self.n_parameters = float(estimates.loglik[0]), model.n_parameters(fitter)
        self.status = Status(int(estimates.status[0])).name.lower()
        self.message = first_reason(estimates.reasons)
        self.n_observations, self.n_dropped = design.n_rows, design.n_dropped
        self.groups = {name: len(group.levels) for name, group in design.groups.items()}

        self.tests = self._methods.tests
        # The first target is the default.
        targets = ("response", "mean", "link") if model.family.has_residual_sd else TARGETS
        self.intervals = {target: self._methods.for_target(target) for target in targets}
        self.zero_coef, self.zero_se = self._further("zeros")
        self.dispersion_coef, self.dispersion_se = self._further("dispersion")
        if (known := design.one_dispersion) and not model.family.linear:
            with np.errstate(divide="ignore"):
                setattr(self, known.name, float(known.reported(self._parameters.dispersion)))

    @cached_property
    def _parameters(self) -> Parameters:
        """With no axis of data sets."""
        return selected(self._model.parameters(self._estimates), 0)

    def _further(self, name: str) -> tuple[pd.Series | None, pd.Series | None]:
        if name not in self.design.further:
            return None, None
        names = list(self.design.further[name].names)
        coef = pd.Series(self._parameters.further[name], names, name="estimate")
        return coef, pd.Series(self._estimates.further_se[name][0], names, name="se")

    @property
    def data(self) -> pd.DataFrame:
        return self.design.data

    @property
    def aic(self) -> float:
        return 2 * self.n_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        return float(self.n_parameters * np.log(self._sample_size) - 2 * self.loglik)

    @property
    def _sample_size(self) -> int:
        return self.n_observations

    @property
    def variance_components(self) -> pd.DataFrame:
        """Columns group, term, sd and corr: with the group's earlier terms.

        A structure with one SD has one row, whose corr is its correlation, or one for each lag.
        """
        rows, parameters = [], self._parameters
        for effect, root in zip(self.design.random, parameters.roots, strict=True):
            rows += of_term(effect, root)
        if self.design.distribution.linear and self.design.one_dispersion:
            rows += components("Residual", [""], np.array([[parameters.dispersion]]))
        return pd.DataFrame(rows, columns=["group", "term", "sd", "corr"])

    @property
    def random_effects(self) -> pd.DataFrame:
        """The predicted effects, in the columns group, level, term, estimate and se.

        The `se` is of the prediction error. It counts estimation, except for a nonlinear model.
        """
        return self._effects.copy()

    @cached_property
    def _effects(self) -> pd.DataFrame:
        return effects_table(self._model, self._estimates)

    def refit(self, data: Any) -> Self:
        """The same model, fitted in the same way to other data."""
        return self._again(data)

    def fitted(self) -> pd.Series:
        """The mean of each row that was used, with the predicted random effects."""
        return pd.Series(self._model.family.mean(self._predictors)[0], self._index, name="fitted")

    @property
    def _predictors(self) -> Predictors:
        model, estimates = self._model, self._estimates
        return model.predictors(model.parameters(estimates), model.effects(estimates))

    def residuals(self) -> pd.Series:
        """The responses less `fitted`; for a binomial response, as proportions."""
        y, trials = self.design.y, self.design.trials
        shares = np.divide(y, trials, np.full(len(y), np.nan), where=trials > 0)
        return (shares - self.fitted()).rename("residual")

    @property
    def _index(self) -> pd.Index:
        return self.design.data.index[self.design.rows]

    def simulate(self, draws: int = 1, *, seed: int = 1, scale: str = "count") -> pd.DataFrame:
        """New responses for the rows that were used, with new random effects: a column a draw.

        scale: for successes out of trials, "count", or "response" for what the response's own
            column holds, which is a proportion where the weights are its trials.
        """
        problems = [*whole_number("draws", draws, 1), *whole_number("seed", seed, 0)]
        if not problems and int(draws) * self.design.n_rows > _MOST_SIMULATED:
            problems.append(
                f"{draws:,} draws of {self.design.n_rows:,} rows are too many responses; the limit "
                f"is {_MOST_SIMULATED:,}. Draw them in parts, with a seed for each."
            )
        if scale not in _SCALES:
            problems.append(unknown("scale", scale, _SCALES))
        raise_problems(problems)
        self._require_distribution()
        if self.status == "error":
            raise SimstudyError(f"The fit failed, so it cannot simulate: {self.message}")
        design = self.design
        if design.counts_rows and np.any(design.weights != 1):
            log.warning(
                "The weights count the rows, and each draw is for one of a row's copies. To refit "
                "simulated data, first repeat the rows as often as their weights say."
            )
        keys = threefry.fold_in(threefry.from_seed(int(seed))[0], np.arange(draws))
        y = self._model.simulate(keys, self._parameters).y
        if scale == "response" and design.weights_are_trials:
            y = y / np.maximum(design.trials, 1)
        return pd.DataFrame(y.T, self._index).rename_axis(columns="draw")

    def _require_distribution(self) -> None:
        """Refuse to simulate from a model that does not say how data arise."""
