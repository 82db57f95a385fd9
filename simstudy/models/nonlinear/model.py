"""The nonlinear mixed model. Its data sets are fitted in turn, so none waits for a slower one."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from simstudy.data.columns import listing, locate
from simstudy.data.design import Design
from simstudy.errors import SimstudyError, raise_problems
from simstudy.families.family import Predictors
from simstudy.models.abilities import GroupPosterior
from simstudy.models.arrays import Effects, Parameters, by_row
from simstudy.models.interface import Estimates, Forecast, Prediction
from simstudy.models.nonlinear import fitters, serial
from simstudy.models.nonlinear.design import CurveDesign, Setup
from simstudy.models.nonlinear.forecaster import Answer, Forecaster
from simstudy.models.nonlinear.parts import Population, Series
from simstudy.models.nonlinear.rows import Layout, Rows
from simstudy.models.nonlinear.specification import ALL_RANDOM, METHODS, WITHOUT_MODES
from simstudy.numerics.compile.data_sets import concatenated, selected
from simstudy.numerics.compile.sizes import bucket
from simstudy.numerics.precision import in_float64
from simstudy.study import Status

UNSETTLED = "The iteration for a group's effects did not converge."
_MOST_SLOTS = 30_000_000
_STEP = 1e-6  # of a parameter, for the curve's derivatives


class CurveEstimates(NamedTuple):
    """df: of the residual variance, which is infinite but for least squares.
    ess: each group's effective sample size, for a Monte Carlo fit.
    errors: the values of `Errors.parameters` that the model has.
    """

    population: Population
    df: NDArray
    ess: NDArray | None = None
    errors: Mapping[str, NDArray] = {}


class NonlinearModel(GroupPosterior[CurveEstimates]):
    """Estimates from other data serve too: a row is predicted from this model's own responses."""

    name = "nonlinear"
    design: CurveDesign

    @property
    def setup(self) -> Setup:
        return self.design.setup

    @property
    def title(self) -> str:
        return "Nonlinear mixed model" if self.setup.specification.random else "Nonlinear model"

    @property
    def fitters(self) -> tuple[str, ...]:
        specification = self.setup.specification
        if not specification.random:
            return ("nls",)
        others = (x for x in METHODS if x != "nls" and not any(self._fitter_problems(x)))
        return tuple(dict.fromkeys([specification.method, *others]))

    def _fitter_problems(self, fitter: str) -> Iterator[str]:
        curve, _, random, _, diagonal, *_ = self.setup.specification
        usual = "lindstrom_bates, foce and fo"
        if fitter in ALL_RANDOM and len(random) < len(curve.parameters) and not curve.linear:
            yield f"{fitter} needs every parameter to be random; {usual} do not."
        if fitter in ALL_RANDOM and (curve.linear or diagonal):
            given = "fixed" if curve.linear else "a diagonal covariance"
            yield f"{fitter} does not take {given}; {usual} do."
        if fitter in ALL_RANDOM and self.setup.errors.are_modelled:
            yield f"{fitter} takes no correlation or variance_power; {usual} do."

    def quickest_fitter(self, fitter: str) -> str:
        return "lindstrom_bates" if fitter in ALL_RANDOM else fitter

    def n_parameters(self, fitter: str) -> int:
        estimated = list(self.setup.errors.parameters.values()).count(serial.ESTIMATE)
        return self.setup.specification.n_parameters + estimated

    def check_design(self) -> None:
        raise_problems([*self._fitter_problems(self.fitters[0]), *self._design_problems()])

    def _design_problems(self) -> Iterator[str]:
        _, name, random, method, *_ = self.setup.specification
        needed, rows = self.n_parameters(method), self.design.n_rows
        if self.design.times is not None and rows:
            yield from self._time_problems(self.design.times)
        if rows < needed:
            yield f"The model has {needed} parameters, but only {rows} rows are complete."
        if rows < needed or not random:
            return
        group = self.design.random[0].group
        count = np.bincount(group.codes)
        if len(count) < 2:
            yield f"'{name}' has one level, and random effects need more. For one series, use nls."
        if count.max() == 1:
            yield (
                f"Each level of '{name}' has one row, so random effects and errors are confounded."
            )
        if method == "swamy" and (short := np.flatnonzero(count <= len(random))).size:
            yield (
                f"swamy needs more than {len(random)} rows in each series, but these are too "
                f"short: {name} {listing(group.levels[k] for k in short)}."
            )
        if len(count) * count.max() > _MOST_SLOTS:
            yield (
                f"{len(count):,} groups times the {count.max():,} rows of the longest is over the "
                f"limit of {_MOST_SLOTS:,}."
            )

    def _time_problems(self, times: NDArray) -> Iterator[str]:
        design, name = self.design, self.setup.errors.time
        groups = _groups(design)
        order = np.lexsort([times, groups])
        repeats = order[1:][(np.diff(groups[order]) == 0) & (np.diff(times[order]) == 0)]
        if repeats.size:
            yield (
                f"{locate(design.data, design.rows[repeats.min()])}: {name} = "
                f"{times[repeats.min()]:g} comes twice in one series, so its errors' correlation "
                "is singular. Name the column that orders each series with time."
            )

    def check_responses(self) -> None:
        if np.ptp(self.design.y) == 0:
            raise SimstudyError(f"The response {self.design.formula.response} is constant.")

    def _own_rows(self, index: int) -> Rows:
        rows = _rows(self.design.of_sets(index))
        return rows if self.used is None else rows.take(self.used[index])

    def _fit(self, fitter: str) -> Estimates[CurveEstimates]:
        setup, alone = self.setup, len(self) == 1
        # The kernels take the random effects in the order of the parameters.
        order = np.argsort(setup.specification.random).astype(int)
        random = tuple(sorted(setup.specification.random))
        specification = setup.specification._replace(method=fitter, random=random)
        outcomes, df = [], np.full(len(self), np.inf)
        for index in range(len(self)):
            rows = self._own_rows(index).in_order()
            series, layout = _series(rows, pooled=not random, exact=alone)
            given = specification, series, setup.start, setup.seed, setup.draws
            outcome = fitters.estimate(*given, once=alone)
            if setup.errors.are_modelled:
                times = rows.time[layout.row]
                outcome = fitters.with_errors(
                    specification, series, times, setup.errors, outcome, once=alone
                )
            outcomes.append(outcome)
            if not random:
                df[index] = len(rows.y) - len(setup.start)
        # The data sets may differ in their numbers of groups, and so in their effects.
        fits = [outcome.fit._replace(effects=outcome.fit.effects[:0]) for outcome in outcomes]
        fit = jax.tree.map(lambda *each: np.stack(each), *fits)
        back = np.argsort(order)
        population = fit.population._replace(cov=fit.cov[:, back[:, None], back])
        texts = dict.fromkeys(text for outcome in outcomes for text in outcome.reasons)
        reasons = {text: np.array([x.reasons.get(text, False) for x in outcomes]) for text in texts}
        ess = outcomes[0].ess[None] if alone and outcomes[0].ess is not None else None
        values = np.array([(outcome.correlation, outcome.power) for outcome in outcomes]).T
        stated = setup.errors.parameters
        errors = {name: own for name, own in zip(stated, values, strict=True) if stated[name]}
        kernel = CurveEstimates(population, df, ess, errors)
        return Estimates(fitter, fit.coef, fit.coef_cov, fit.loglik, fit.status, reasons, kernel)

    def parameters(self, estimates: Estimates[CurveEstimates]) -> Parameters:
        coef, cov, variance = map(np.asarray, estimates.kernel.population)
        # Scaled, since the variances may differ by many orders of magnitude.
        cov = np.nan_to_num(cov)
        sd = np.sqrt(np.einsum("sii->si", cov))[..., None]
        divisor = np.where(sd > 0, sd, 1.0)
        values, vectors = np.linalg.eigh(cov / divisor / divisor.mT)
        root = sd * vectors * np.sqrt(values.clip(0))[:, None]
        return Parameters(
            coef, (root,) if self.design.random else (), variance, estimates.kernel.errors
        )

    def predictors(self, parameters: Parameters, effects: Effects | None = None) -> Predictors:
        phi: list[NDArray] = list(np.moveaxis(parameters.coef, -1, 0)[..., None])
        for own, effect in zip(effects or (), self.design.random, strict=False):
            for column, place in enumerate(self.setup.specification.random):
                phi[place] = phi[place] + by_row(own[..., column], effect.group.codes)
        mean, variance = self._curve(phi), np.asarray(parameters.dispersion)[..., None]
        if (power := parameters.further.get("variance_power")) is not None:
            with np.errstate(divide="ignore"):
                variance = variance * np.abs(mean) ** (2 * np.asarray(power)[..., None])
        return Predictors(mean, variance)

    def _errors(self, drawn: NDArray, at: Predictors, parameters: Parameters) -> NDArray:
        if self.design.times is not None:
            correlation = np.asarray(parameters.further["correlation"])
            drawn = serial.correlated(drawn, _groups(self.design), self.design.times, correlation)
        return super()._errors(drawn, at, parameters)

    @in_float64
    def _curve(self, phi: list[NDArray]) -> NDArray:
        return self.setup.specification.curve.at_features(phi, np.moveaxis(self.design.X, -1, 0))

    def linearised(self, estimates: Estimates[CurveEstimates]) -> Design:
        """At the population's curve."""
        phi, columns = list(estimates.coef.T[..., None]), []
        for place, value in enumerate(phi):
            step = _STEP * np.maximum(np.abs(value), 1e-3)
            above, below = ([*phi[:place], value + x, *phi[place + 1 :]] for x in (step, -step))
            columns.append((self._curve(above) - self._curve(below)) / (2 * step))
        x = np.nan_to_num(np.stack(np.broadcast_arrays(*columns), axis=-1), posinf=0, neginf=0)
        z = x[..., list(self.setup.specification.random)]
        random = tuple(replace(effect, Z=z) for effect in self.design.random)
        return replace(self.design, X=x, random=random)

    def _forecaster(self, estimates: Estimates[CurveEstimates], index: int) -> Forecaster:
        population = selected(estimates.kernel.population, index)
        specification = self.setup.specification._replace(method=estimates.fitter)
        coef_cov = np.nan_to_num(estimates.coef_cov[index])
        found = {name: np.nan_to_num(x[index]) for name, x in estimates.kernel.errors.items()}
        errors = self.setup.errors.at(found.get("correlation", 0), found.get("variance_power", 0))
        return Forecaster(specification, population, coef_cov, errors)

    def _forecasts(
        self, estimates: Estimates[CurveEstimates], rows: Design, response: bool
    ) -> Answer:
        each = []
        for index in range(len(self)):
            past, future = self._own_rows(index), _rows(rows.of_sets(index))
            each.append(self._forecaster(estimates, index).forecast(past, future, response))
        return concatenated(selected(each, None))

    def predict(self, estimates: Estimates[CurveEstimates], rows: Design) -> Prediction:
        found, df = self._forecasts(estimates, rows, False), estimates.kernel.df
        if self.setup.errors.are_modelled:
            response = Forecast(*self._forecasts(estimates, rows, True)[:2], df)
        else:
            noise = np.asarray(estimates.kernel.population.residual_variance)[:, None]
            weights = 1.0 if rows.weights is None else rows.weights
            response = Forecast(found.estimate, found.variance + noise / weights, df)
        at, failures = Predictors(found.estimate), {UNSETTLED: ~found.converged}
        return Prediction(at, found.variance, found.variance, df, response, failures, found.effects)

    def effects(self, estimates: Estimates[CurveEstimates]) -> Effects:
        return [self.effects_with_errors(estimates, 0)[0]] if self.design.random else []

    def effects_with_errors(
        self, estimates: Estimates[CurveEstimates], term: int
    ) -> tuple[NDArray, NDArray]:
        """These errors take the parameters as known."""
        first = np.unique(self.design.random[0].group.codes, return_index=True)[1]
        found = self._forecasts(estimates, self.design.take(first), False)
        known = np.where(found.converged, 1.0, np.nan)[..., None]
        return known * found.effects, known * found.effects_se

    def has_group_posterior(self, fitter: str) -> bool:
        return fitter not in WITHOUT_MODES  # it samples around them

    def group_posterior(
        self,
        estimates: Estimates[CurveEstimates],
        rows: Design,
        level: float,
        response: bool,
        seed: int,
    ) -> NDArray:
        limits = np.full((2, len(self), rows.n_rows), np.nan)
        for index in np.flatnonzero(estimates.status != Status.ERROR).tolist():
            past, future = self._own_rows(index), _rows(rows.of_sets(index))
            forecaster = self._forecaster(estimates, index)
            limits[:, index] = forecaster.limits(past, future, response, level, seed)
        return limits


def _groups(design: Design) -> NDArray:
    return design.random[0].group.codes if design.random else np.zeros(design.n_rows, int)


def _rows(design: Design) -> Rows:
    """Of one data set."""
    assert isinstance(design, CurveDesign)
    count = design.n_rows
    return Rows(
        _groups(design),
        tuple(design.X.T),
        design.y,
        np.ones(count) if design.weights is None else 1 / design.weights,
        np.zeros(count) if design.times is None else design.times,
    )


def _series(rows: Rows, *, pooled: bool, exact: bool) -> tuple[Series, Layout]:
    """Sizes are rounded up, so that a refit without one group seldom compiles again."""
    count = np.array([len(rows.y)]) if pooled else np.bincount(rows.group)
    count = count[count > 0]
    if pooled:
        shape = 1, _round_up(count[0], 256)
    else:
        shape = _round_up(len(count), 8), count.max() if exact else bucket(count.max())
    layout = Layout.of(np.cumsum(count) - count, count, *shape)
    series = layout.series(rows)
    if all((a[: len(count)] == a[0]).all() for a in series.x):
        return series._replace(x=tuple(a[0] for a in series.x)), layout
    return series, layout


def _round_up(size: int, step: int) -> int:
    return -(-size // step) * step
