"""The linear mixed model, with any random terms."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from simstudy.data.design import Design
from simstudy.models.abilities import Forecasts, Limits, Posterior
from simstudy.models.arrays import Effects, Parameters
from simstudy.models.gaussian.mixed.arrays import Arrays
from simstudy.models.gaussian.mixed.block import LmmBlock
from simstudy.models.gaussian.mixed.fit import LmmEstimates
from simstudy.models.gaussian.mixed.sums import Pools, sums_of
from simstudy.models.gaussian.model import GaussianModel, require_several_rows
from simstudy.models.gaussian.units import weighted
from simstudy.models.generalized.model import GeneralizedMixedModel
from simstudy.models.interface import Estimates, Forecast, Model, Prediction
from simstudy.models.structure import Rows, Term, elimination_order, require_nesting, term_of

_MOST_DENSE = 128  # effects; up to here the closed form gains more than nesting does


class LinearMixedModel(
    GaussianModel[LmmEstimates], Posterior[LmmEstimates], Forecasts[LmmEstimates]
):
    name = "lmm"
    title = "Linear mixed model"

    @classmethod
    def rests_on(cls) -> list[type[Model]]:
        return [*super().rests_on(), *GeneralizedMixedModel.rests_on()]  # for the posterior

    def check_design(self) -> None:
        super().check_design()
        elimination_order(self.design.random)
        require_several_rows(self.design)

    @property
    def linear_in_variances(self) -> bool:
        return self.design.has_free_covariances

    @cached_property
    def _order(self) -> tuple[list[int], int]:
        """The terms' places in the order of elimination, and how many of them are nested."""
        effects = self.units.pooled.random
        order, n_nested = elimination_order(effects)
        later = sum(effects[place].group.n_known * len(effects[place].names) for place in order[1:])
        all_dense = 1 < n_nested < len(order) and later <= _MOST_DENSE
        return order, 1 if all_dense else n_nested

    def _terms(self, rows: Design) -> list[Term]:
        """Standardised, and in the order of elimination."""
        found = []
        for place in self._order[0]:
            term = term_of(rows.random[place])
            found.append(replace(term, z=weighted(rows, term.z) @ self._z_whiteners[place]))
        return found

    def kernel_rows(self, rows: Design) -> Rows:
        """With an axis of all the data sets."""
        each = self.units.each
        terms = [replace(x, z=each(x.z, 2), codes=each(x.codes, 1)) for x in self._terms(rows)]
        return Rows._make([self.units.columns(rows), tuple(terms)])

    @cached_property
    def kernel_arrays(self) -> Arrays:
        units, (x, terms) = self.units, self.kernel_rows(self.design)
        return Arrays(x, terms, units.y, units.each(self.kept, 1), self._order[1])

    @cached_property
    def block(self) -> LmmBlock:
        units = self.units
        pools = Pools(units.x, self._terms(units.pooled), units.counts, units.totals, units.squares)
        return LmmBlock(sums_of(pools, self._order[1]))

    def _by_term(self, in_order_of_elimination: list[NDArray]) -> list[NDArray]:
        return [in_order_of_elimination[place] for place in np.argsort(self._order[0])]

    def parameters(self, estimates: Estimates[LmmEstimates]) -> Parameters:
        sigma = self.units.scale * np.sqrt(estimates.kernel.residual_variance)
        pairs = zip(
            self._z_whiteners,
            self._by_term(list(map(np.asarray, estimates.kernel.roots))),
            strict=True,
        )
        roots = tuple(sigma[:, None, None] * white @ root for white, root in pairs)
        return Parameters(estimates.coef, roots, sigma**2)

    def _deviance(self, parameters: Parameters, reml: bool) -> NDArray:
        variance = parameters.dispersion + np.zeros(len(self))
        roots = [
            np.linalg.solve(self._z_whiteners[place], parameters.roots[place])
            / np.sqrt(variance)[:, None, None]
            for place in self._order[0]
        ]
        return self.block.deviance(roots, variance / self.units.scale**2, reml)

    def effects(self, estimates: Estimates[LmmEstimates]) -> Effects:
        found, scale = self._by_term(self.block.effects(estimates.kernel)), self.units.scale
        return [
            scale[:, None, None] * own[:, : effect.group.n_known] @ white.mT
            for own, effect, white in zip(found, self.design.random, self._z_whiteners, strict=True)
        ]

    def predict(self, estimates: Estimates[LmmEstimates], rows: Design) -> Prediction:
        require_nesting(self.design, rows)
        found = self.block.predict(estimates.kernel, self.kernel_rows(rows))
        estimate, variance, df_mean, df_response = map(np.asarray, found)
        noise = np.asarray(estimates.kernel.residual_variance)[:, None]
        mean = Forecast(estimate, variance, df_mean)
        return self._prediction(rows, mean, Forecast(estimate, variance + noise, df_response))

    def posterior(
        self, rows: Design, level: float, null: NDArray | None = None, below: NDArray | None = None
    ) -> Limits:
        """The kernel for any family has it."""
        require_nesting(self.design, rows)
        units = self.units
        design = replace(units.standardised(self.design, self._z_whiteners), y=units.y)
        general = GeneralizedMixedModel(design, self.used)
        tested = ((0.0 if null is None else null) - units.origin(rows)) / units.unit(rows)
        found = general.posterior(units.standardised(rows, self._z_whiteners), level, tested, below)
        assert found.response is not None
        link = self.in_users_units(rows, found.link)
        return Limits(link, link, found.at, self.in_users_units(rows, found.response))
