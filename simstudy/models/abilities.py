"""What only some models can do. A method names those that it needs, and knows no more of them."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simstudy.data.design import Design
from simstudy.families.family import Predictors
from simstudy.models.arrays import Effects, Held, Parameters, SeriesCovariance, by_row
from simstudy.models.clustered.cells import Cells
from simstudy.models.clustered.covariance import Equations
from simstudy.models.interface import Estimates, Forecast, Kernel, Model
from simstudy.study import Interval


class Constrained(Model[Kernel]):
    @abstractmethod
    def fit_holding(
        self, fitter: str, held: Held, start: Estimates[Kernel] | None = None
    ) -> Estimates[Kernel]:
        """Under a constraint, for profiles and for simulating under a null. It cannot predict."""


class Likelihood(Model[Kernel]):
    @abstractmethod
    def loglik(self, fitter: str, parameters: Parameters) -> NDArray:
        """[sets], at parameters with an axis of data sets, as `Estimates.loglik` is at a fit.

        A Gaussian model reads no coefficients: it takes those that are best for the variances.
        Nor does any restricted likelihood.
        """

    @property
    def linear_in_variances(self) -> bool:
        """Whether the responses are normal, with a covariance that is linear in one residual
        variance and the free entries of each term's covariance."""
        return False


class InSeries(Model[Kernel]):
    """Its `Parameters` have a `series`, which but for its scale follows from some free numbers."""

    @abstractmethod
    def series_shape(self, estimates: Estimates[Kernel]) -> NDArray:
        """Those numbers, as [sets, k]."""

    @abstractmethod
    def series_of(self, shape: NDArray) -> SeriesCovariance:
        """With an SD of 1 at the first visit of the first group."""


class ParameterCovariance(Model[Kernel]):
    @abstractmethod
    def parameter_covariance(self, estimates: Estimates[Kernel]) -> NDArray:
        """[sets, k, k], of the coefficients, each term's covariance matrix (its lower triangle, by
        rows), any dispersion and further coefficients. What is on a boundary counts as known."""


class CovarianceSlopes(Model[Kernel]):
    """Slopes, [sets, k, p, p], are as in `intervals/hypotheses.py`."""

    def has_slopes(self, fitter: str) -> bool:
        return True

    @property
    def df_range(self) -> tuple[float, NDArray | float]:
        """The fewest degrees of freedom that they may give, and the most, as [sets or 1, 1]."""
        return 0.0, np.inf

    @abstractmethod
    def coef_cov_slopes(self, estimates: Estimates[Kernel]) -> NDArray: ...


class PenalisedFit(NamedTuple):
    """estimates: their `coef_cov` takes the variance parameters as known. They cannot predict.
    slopes: of that covariance.
    added: to it by the error in those parameters, since the coefficients move with them.
    """

    estimates: Estimates
    slopes: NDArray
    added: NDArray


class Penalised(CovarianceSlopes[Kernel]):
    @abstractmethod
    def penalised_fit(self) -> PenalisedFit:
        """By restricted likelihood, under a weak prior on a discrete response's coefficients."""


class SmallSample(CovarianceSlopes[Kernel]):
    @abstractmethod
    def kenward_roger(self, estimates: Estimates[Kernel]) -> tuple[NDArray, NDArray]:
        """At a REML fit: the adjusted covariance, and the slopes of the unadjusted one."""


class KnownVariances(Model[Kernel]):
    """Each row's error has a known variance, and the levels of one factor have an intercept."""

    @abstractmethod
    def n_levels(self) -> NDArray:
        """[sets], those with a row."""

    @abstractmethod
    def dispersion_factor(self, estimates: Estimates[Kernel]) -> tuple[NDArray, NDArray]:
        """The residuals' r' V^-1 r over its degrees of freedom, and those. Each is [sets]."""

    @abstractmethod
    def error_from_variance(self, estimates: Estimates[Kernel], rows: Design) -> NDArray:
        """[sets, rows]: what estimating the effects' variance adds to a prediction's MSE."""


class Marginal(Model[Kernel]):
    """Its coefficients are those of the population's mean. It does not say how data arise."""

    @cached_property
    def cells(self) -> Cells:
        return Cells(self)

    @abstractmethod
    def equations(self, estimates: Estimates[Kernel]) -> Iterator[tuple[NDArray, list[Equations]]]:
        """For runs of the data sets that were fitted, in the columns X @ `cells.whitener`."""

    @abstractmethod
    def model_based_covariance(self, estimates: Estimates[Kernel]) -> NDArray:
        """Of the coefficients, if the working covariance is true."""


class Limits(NamedTuple):
    """Intervals for some rows, [sets, rows], from which those on every scale follow.

    link: for eta. Its status, reasons and diagnostics hold for all scales.
    for_mean: for `Family.equivalent_eta`.
    at: the values of the other predictors that go with them.
    response: for a future response, where it does not follow from `link`.
    response_level: [sets, rows or 1], in place of the level, to allow for an uncertain dispersion.
    """

    link: Interval
    for_mean: Interval
    at: Predictors
    response: Interval | None = None
    response_level: NDArray | None = None


class Posterior(Model[Kernel]):
    @abstractmethod
    def posterior(
        self, rows: Design, level: float, null: NDArray | None = None, below: NDArray | None = None
    ) -> Limits:
        """Under a weak prior. The data sets differ only in their responses.

        `null`, [sets, rows], is the value of eta that any p-value tests, if that is not 0.
        `below`, [rows], is the probability under each lower limit, if the tails are not equal.
        """


class GroupPosterior(Model[Kernel]):
    @abstractmethod
    def has_group_posterior(self, fitter: str) -> bool: ...

    @abstractmethod
    def group_posterior(
        self, estimates: Estimates[Kernel], rows: Design, level: float, response: bool, seed: int
    ) -> NDArray:
        """Limits, [2, sets, rows], from each group's exact posterior at the estimates."""


class Situation(NamedTuple):
    """Some rows to predict that know equally much, and how to hide as much of the data.

    unknown: for each random term, or for a series, whether nothing is known of the row's level.
    units: for each row of the data, what is left out whole; None to leave out single rows.
    """

    rows: NDArray
    unknown: tuple[bool, ...]
    units: NDArray | None
    unit_name: str
    n_folds: int


class Forecasts(Model[Kernel]):
    """Future responses with the parameters taken as known. As written here, for random effects."""

    def situations(self, rows: Design) -> list[Situation]:
        """Rows in known clusters are like single rows. Others are like the fewest new levels."""
        new = np.zeros((rows.n_rows, len(rows.random)), bool)
        for place, effect in enumerate(rows.random):
            new[:, place] = effect.group.codes >= effect.group.n_known
        found = []
        for pattern in np.unique(new, axis=0):
            these, unknown = (new == pattern).all(1), tuple(pattern.tolist())
            groups = [self.design.random[place].group for place in np.flatnonzero(pattern)]
            if groups:
                fewest = min(groups, key=lambda group: group.n_known)
                found.append(Situation(these, unknown, fewest.codes, "clusters", 20))
            else:
                found.append(Situation(these, unknown, None, "rows", 10))
        return found

    def forecast(self, parameters: Parameters, effects: Effects, rows: Design) -> Forecast:
        """For one trial of each row. A new level adds its variance, by the delta method."""
        model = self.on(replace(rows, trials=np.maximum(rows.trials, 1)))
        at = model.predictors(parameters, effects)
        of_new_levels = np.zeros(at.eta.shape)
        terms = model.arrays.along(self.family.equivalent_slopes(at)).terms
        for term, root in zip(terms, parameters.roots, strict=True):
            of_new_levels += (term.codes < 0) * ((term.z @ root) ** 2).sum(-1)
        noise = model.variance(at) / model.design.trials**2
        mean, slope = self.family.from_equivalent(at, at.eta)
        return Forecast(mean, noise + slope**2 * of_new_levels)

    def own_forecast(
        self, parameters: Parameters, effects: Effects, situation: Situation
    ) -> Forecast:
        """For its own rows, as if they were in the situation; NaN for those that cannot be."""
        random = []
        for effect, unknown in zip(self.design.random, situation.unknown, strict=True):
            codes = effect.group.codes + effect.group.n_known * unknown
            random.append(replace(effect, group=replace(effect.group, codes=codes)))
        return self.forecast(parameters, effects, replace(self.design, random=tuple(random)))


def with_own_levels(rows: Design) -> Design:
    """With each row in a level of its own, so that it can be given any effects."""
    codes = np.arange(rows.n_rows)
    return rows.with_groups(lambda group: replace(group, codes=codes, n_known=rows.n_rows))


def known_or_fresh(known: NDArray, codes: NDArray, fresh: NDArray) -> NDArray:
    """A term's effects for each row: those of its level or, if its code is negative, its own."""
    columns = [by_row(known[..., k], codes) for k in range(known.shape[-1])]
    return np.where(codes[..., None] < 0, fresh, np.stack(columns, axis=-1))
