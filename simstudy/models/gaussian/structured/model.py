"""The Gaussian model with any random terms, and errors that are not all alike."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from simstudy.data.design import Design
from simstudy.families.family import Predictors
from simstudy.intervals.mixture import mixture_interval, two_sided_p
from simstudy.models.abilities import Forecasts, Limits, Posterior
from simstudy.models.arrays import Effects, Parameters, times
from simstudy.models.gaussian.model import GaussianModel, require_several_rows
from simstudy.models.gaussian.structured import arrange, posterior, prediction
from simstudy.models.gaussian.structured.arrange import Order, Standardised
from simstudy.models.gaussian.structured.block import StructuredBlock
from simstudy.models.gaussian.structured.likelihood import StructuredFit, deviance_at
from simstudy.models.gaussian.structured.panel import Panel, Variances
from simstudy.models.gaussian.structured.prediction import NewRows
from simstudy.models.gaussian.units import weighted
from simstudy.models.generalized.posterior import FEWEST_DRAWS
from simstudy.models.generalized.posterior_limits import TOO_FEW
from simstudy.models.interface import Estimates, Forecast, Prediction
from simstudy.models.structure import require_nesting, term_of
from simstudy.numerics.compile.data_sets import each_data_set, selected
from simstudy.numerics.whitening import whiteners
from simstudy.study import Interval, Status


class StructuredModel(GaussianModel[StructuredFit], Posterior[StructuredFit]):
    """What its kinds share. `panel.py` says what the errors may be."""

    @property
    def title(self) -> str:
        return "Linear mixed model" if self.design.groups else "Linear model"

    def check_design(self) -> None:
        super().check_design()
        arrange.order_of(self.design)
        if self.family.dispersed:
            require_several_rows(self.design)

    def n_parameters(self, fitter: str) -> int:
        return len(self.design.names) + self.block.n_theta

    # Into the kernels' units.

    @cached_property
    def _order(self) -> Order:
        return arrange.order_of(self.units.pooled)

    def _log_sd(self, rows: Design) -> tuple[NDArray, NDArray | float]:
        """Its columns and its offset. Known variances are the weights, and leave it nothing."""
        if own := rows.further.get("dispersion"):
            return own.X, own.offset
        return np.ones((rows.n_rows, int(self.family.dispersed))), 0.0

    @cached_property
    def _spread_whitener(self) -> NDArray:
        units, columns = self.units, self._log_sd(self.units.pooled)[0]
        if "dispersion" not in self.design.further:
            return np.eye(columns.shape[-1])[None]
        return whiteners(columns if self.used is None else units.each(columns, 2), units.counts)[0]

    def _standardised(self, rows: Design, order: Order) -> Standardised:
        units, terms = self.units, []
        for place in order.places:
            term = term_of(rows.random[place])
            z = weighted(rows, term.z) @ self._z_whiteners[place]
            terms.append(replace(term, z=units.each(z, 2)))
        columns, offset = self._log_sd(rows)
        offset = offset - np.log(units.scale)[:, None] + np.zeros(rows.n_rows)
        spread = units.each(columns @ self._spread_whitener, 2)
        return Standardised(terms, order, units.columns(rows), spread, offset)

    @cached_property
    def panel(self) -> Panel:
        units = self.units
        rows, squares = self._standardised(units.pooled, self._order), units.runs.totals(units.y**2)
        return arrange.of_runs(rows, 1.0 * units.counts, units.totals, squares)

    @cached_property
    def block(self) -> StructuredBlock:
        return StructuredBlock(self.panel, len(self.design.names))

    def _variances(self, parameters: Parameters) -> Variances:
        roots = [
            np.linalg.solve(self._z_whiteners[place], parameters.roots[place])
            / self.units.scale[:, None, None]
            for place in self._order.places
        ]
        coef = parameters.further.get("dispersion")
        if coef is None:
            coef = np.log(parameters.dispersion + np.zeros(len(self)))[:, None] / 2
        coef = times(np.linalg.inv(self._spread_whitener), coef[:, : self.panel.spread.shape[-1]])
        log_sd = self.panel.offset + times(self.panel.spread, coef[:, None])
        return Variances._make([roots, log_sd, None])

    @np.errstate(divide="ignore")
    def _deviance(self, parameters: Parameters, reml: bool) -> NDArray:
        remls = np.full(len(self), bool(reml))
        return each_data_set(deviance_at, self.panel, self._variances(parameters), remls)

    # Back to the user's.

    def _by_term(self, in_order_of_elimination: list) -> list[NDArray]:
        return [in_order_of_elimination[place] for place in np.argsort(self._order.places)]

    def _estimates(self, fitter: str, found: StructuredFit) -> Estimates[StructuredFit]:
        estimates = super()._estimates(fitter, found)
        if "dispersion" not in self.design.further:
            return estimates
        root = self._spread_whitener @ found.theta_root[:, slice(*self.panel.ends)]
        return replace(estimates, further_se={"dispersion": np.linalg.norm(root, axis=-1)})

    def parameters(self, estimates: Estimates[StructuredFit]) -> Parameters:
        pairs = zip(self._z_whiteners, self._by_term(estimates.kernel.roots), strict=True)
        roots = tuple(self.units.scale[:, None, None] * white @ root for white, root in pairs)
        coef = times(self._spread_whitener, estimates.kernel.theta[:, slice(*self.panel.ends)])
        if "dispersion" in self.design.further:
            typical = (self.units.scale * estimates.kernel.typical_sd) ** 2
            return Parameters(estimates.coef, roots, typical, {"dispersion": coef})
        return Parameters(estimates.coef, roots, np.exp(2 * coef).sum(1))

    def effects(self, estimates: Estimates[StructuredFit]) -> Effects:
        if not self.design.random:
            return []
        found = self._by_term(each_data_set(prediction.effects, self.panel, estimates.kernel))
        return [
            self.units.scale[:, None, None] * own[:, : effect.group.n_known] @ white.mT
            for own, effect, white in zip(found, self.design.random, self._z_whiteners, strict=True)
        ]

    def _to_predict(self, rows: Design) -> tuple[NewRows | Panel, NDArray]:
        """As the kernels take them, and each row's place in their results."""
        require_nesting(self.design, rows)
        return arrange.new_rows(self._standardised(rows, self._order)), np.arange(rows.n_rows)

    def predict(self, estimates: Estimates[StructuredFit], rows: Design) -> Prediction:
        new, place = self._to_predict(rows)
        found = each_data_set(prediction.predict, self.panel, estimates.kernel, new)
        estimate, variance, df = (each[..., place].swapaxes(0, 1) for each in found)
        unit = self.units.unit(rows)
        estimate, variance = self.units.origin(rows) + unit * estimate, unit**2 * variance
        response, mse = Forecast(estimate[1], variance[1], df[1]), variance[0]
        return Prediction(Predictors(estimate[0]), mse, mse, df[0], response)

    def posterior(
        self, rows: Design, level: float, null: NDArray | None = None, below: NDArray | None = None
    ) -> Limits:
        (new, place), fit, start = self._to_predict(rows), self.fit("reml"), self.block.start()
        tested = ((0.0 if null is None else null) - self.units.origin(rows)) / self.units.unit(rows)
        found = np.full((2, 4, len(self), rows.n_rows), np.nan)  # the mean, and the response
        p_value, too_few = found[0, 0].copy(), np.zeros(len(self), bool)
        for index in np.flatnonzero(self.units.valid):
            panel, asked, own = selected((self.panel, new, fit.kernel), index)
            mixture = posterior.mixture(panel, asked, own.theta, own.theta_root)
            if mixture.effective_size < FEWEST_DRAWS:  # a wild estimate is a poor start
                mixture = posterior.mixture(panel, asked, start[index], 0 * np.diag(start[index]))
            too_few[index] = mixture.effective_size < FEWEST_DRAWS
            if too_few[index]:
                continue
            means, variances = (np.asarray(each)[..., place] for each in mixture.moments)
            for kind in range(2):
                parts = mixture.weights, means[:, kind], variances[:, kind]
                found[kind, :, index] = mixture_interval(*parts, level, below)[:4]
            if null is not None:
                away = means[:, 0] - tested[index]
                p_value[index] = two_sided_p(mixture.weights, away, variances[:, 0])
        status, reasons = np.where(too_few, Status.NOT_CONVERGED, Status.OK), {TOO_FEW: too_few}
        link, response = (
            self.in_users_units(rows, Interval(*each)._replace(status=status, reasons=reasons))
            for each in found
        )
        link = link._replace(p_value=None if null is None else p_value)
        return Limits(link, link, Predictors(link.estimate), response)


class UnequalModel(StructuredModel, Forecasts[StructuredFit]):
    """Independent errors, whose variances follow a formula or are known."""

    name = "unequal"
