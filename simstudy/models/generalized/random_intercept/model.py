"""One random intercept in a family whose observations pool: the fast case of a GLMM."""

from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from simstudy.data.design import Design
from simstudy.errors import SimstudyError
from simstudy.families.family import Predictors
from simstudy.families.pooled import PooledFamily
from simstudy.models.abilities import Limits
from simstudy.models.arrays import Effects, Parameters, times
from simstudy.models.generalized.fit import GeneralFit
from simstudy.models.generalized.model import GeneralizedMixedModel
from simstudy.models.generalized.random_intercept import arrays, fit
from simstudy.models.generalized.random_intercept.arrays import Counts, Targets, build_model
from simstudy.models.generalized.random_intercept.programs import RandomIntercept
from simstudy.models.generalized.random_intercept.recommended import NOT_CONVERGED
from simstudy.models.interface import UNDETERMINED, Estimates, Prediction
from simstudy.numerics.compile.data_sets import concatenated
from simstudy.numerics.whitening import whiteners
from simstudy.study import Interval, Status

_MOST_REPEATED = 1_000_000  # rows that whole weights may stand for, where they do not pool


class Pooled(NamedTuple):
    """The kernels see X W, whose columns are orthogonal, and only the rows that count."""

    kernels: RandomIntercept
    counts: Counts
    whitener: NDArray
    cluster_of_code: NDArray  # -1 for a level with no such row, and last for a new one
    constant: NDArray  # of the log-likelihood
    determined: bool

    @classmethod
    def of(cls, design: Design, y: NDArray, kept: NDArray) -> Self:
        family, group = design.distribution, design.random[0].group
        assert isinstance(family, PooledFamily)
        rows = np.flatnonzero(kept & (design.trials > 0))
        empty = not len(rows)
        rows = np.arange(design.n_rows) if empty else rows
        weights = np.ones(len(rows)) if design.weights is None else design.weights[rows]
        if not family.additive:
            rows = rows.repeat(weights.astype(int))
            weights = np.ones(len(rows))
        x, y, trials = design.X[rows], y[:, rows], design.trials[rows]
        constant = family.log_constant(y, trials) @ weights
        seen, cluster = np.unique(group.codes[rows], return_inverse=True)
        cluster_of_code = np.full(group.n_known + 1, -1)
        cluster_of_code[seen] = np.arange(len(seen))
        (whitener,), (full_rank,) = whiteners(x, np.ones((1, len(x)), bool))
        model = build_model(family, x, cluster, design.offset[rows], weights * trials)
        kernels = RandomIntercept(model.with_columns(model.x @ whitener), weights * trials)
        determined = bool(full_rank) and len(seen) > 1 and not empty
        return cls(
            kernels, model.pool(weights * y), whitener, cluster_of_code, constant, determined
        )

    def targets(self, rows: Design) -> Targets:
        """A row's z is 1, or 0 for a sum of coefficients alone."""
        effect = rows.random[0]
        cluster = self.cluster_of_code[np.minimum(effect.group.codes, effect.group.n_known)]
        found = arrays.row_targets(rows.X @ self.whitener, cluster, rows.offset)
        return found._replace(weight=found.weight * effect.Z, fresh=found.fresh * effect.Z[:, 0])

    def by_level(self, of_clusters: NDArray) -> Effects:
        padded = np.column_stack([of_clusters, np.zeros(len(of_clusters))])
        return [padded[:, self.cluster_of_code[:-1], None]]


class FastFit(NamedTuple):
    own: fit.Estimates
    parameters: Parameters


Either = Estimates[Any]
"""With a `FastFit` or a `GeneralFit`."""


class InterceptModel(GeneralizedMixedModel):
    """Data sets that differ in more than their responses go to the general kernel, together."""

    name = "glmm"

    @staticmethod
    def takes(design: Design) -> bool:
        """Whether any weights are whole, so that the rows stand for observations."""
        weights = design.weights
        if weights is None:
            return True
        few = design.distribution.additive or weights.sum(-1).max() <= _MOST_REPEATED
        return bool(few and not (weights % 1).any())

    @property
    def fitters(self) -> tuple[str, ...]:
        return *fit.METHODS, "reml"

    def likelihood_fitter(self, fitter: str) -> str:
        return "quadrature" if fitter == "pl" else super().likelihood_fitter(fitter)

    def check_design(self) -> None:
        super().check_design()
        if len(np.unique(self.design.random[0].group.codes[self.design.trials > 0])) < 2:
            raise SimstudyError("Too few rows have any trials to estimate this model.")

    @cached_property
    def pooled(self) -> Pooled:
        assert not self.varies
        return Pooled.of(self.design.of_sets(0), self.design.y, self.kept[0])

    def _fit(self, fitter: str) -> Either:
        if not self.varies and fitter in fit.METHODS:
            return self._fit_pooled(fitter)
        if fitter != "pl":
            return super()._fit(fitter)
        each = [self.one(index).fit(fitter) for index in range(len(self))]
        fields = [(x.coef, x.coef_cov, x.loglik, x.status, x.reasons, x.kernel) for x in each]
        return Estimates(fitter, *concatenated(fields))

    def _fit_pooled(self, fitter: str) -> Estimates[FastFit]:
        pooled, p = self.pooled, len(self.design.names)
        own = pooled.kernels.fit(pooled.counts, fitter)
        beta, variance, dispersion = map(np.asarray, own.theta)
        coef = times(pooled.whitener, beta)
        loglik = np.asarray(own.kernel) + (np.nan if fitter == "pl" else pooled.constant)
        reasons = {text: np.asarray(x) & pooled.determined for text, x in own.reasons.items()}
        return Estimates(
            fitter,
            coef,
            pooled.whitener @ own.covariance[:, :p, :p] @ pooled.whitener.T,
            loglik,
            np.where(pooled.determined, own.status, Status.ERROR),
            reasons | {UNDETERMINED: np.full(len(self), not pooled.determined)},
            FastFit(own, Parameters(coef, (np.sqrt(variance)[:, None, None],), dispersion)),
        )

    def parameter_covariance(self, estimates: Either) -> NDArray:
        if isinstance(estimates.kernel, GeneralFit):
            return super().parameter_covariance(estimates)
        p = len(self.design.names)
        count = p + 1 + self.family.dispersed
        covariance = np.array(estimates.kernel.own.covariance)[:, :count, :count]
        if self.varies:  # pseudo-likelihood, which gives the variances no errors
            covariance[:, :p, :p] = estimates.coef_cov
            return covariance
        change = np.eye(count)
        change[:p, :p] = self.pooled.whitener
        return change @ covariance @ change.T

    def effects(self, estimates: Either) -> Effects:
        if isinstance(estimates.kernel, GeneralFit):
            return super().effects(estimates)
        m, p = self.pooled.kernels.model.m, len(self.design.names)
        targets = arrays.row_targets(np.zeros((m, p)), np.arange(m))
        return self.pooled.by_level(np.asarray(self._at_modes(estimates, targets).estimate))

    def best_effects(self, estimates: Either) -> Effects:
        pooled = self.pooled
        return pooled.by_level(
            pooled.kernels.best_effects(pooled.counts, estimates.kernel.own.theta)
        )

    def _at_modes(self, estimates: Estimates[FastFit], targets: Targets) -> arrays.Prediction:
        kernels, counts = self.pooled.kernels, self.pooled.counts
        return kernels.conditional_mode(counts, estimates.kernel.own, targets, estimates.fitter)

    def predict(self, estimates: Either, rows: Design) -> Prediction:
        if isinstance(estimates.kernel, GeneralFit):
            return super().predict(estimates, rows)
        if not (self.varies or rows.varies):
            found = self._at_modes(estimates, self.pooled.targets(rows))
            return self.prediction(estimates, found.estimate, found.m1 + found.m2)
        each = [
            self.one(index).predict(estimates.take(np.array([index])), rows.of_sets(index))[:3]
            for index in range(len(self))
        ]
        return Prediction(*concatenated(each))

    def prediction(self, estimates: Either, eta: Any, mse: Any) -> Prediction:
        """From the results of a kernel."""
        dispersion = np.asarray(self.parameters(estimates).dispersion)[:, None]
        return Prediction(Predictors(eta, dispersion), mse, mse)

    def posterior(
        self, rows: Design, level: float, null: NDArray | None = None, below: NDArray | None = None
    ) -> Limits:
        """By nested quadrature. It rests on no fit, and gives no p-value."""
        pooled = self.pooled
        found = pooled.kernels.recommended(pooled.counts, pooled.targets(rows), level, below)
        status = np.where(found.converged, Status.OK, Status.NOT_CONVERGED)
        link = Interval(
            *found[:4],
            np.where(pooled.determined, status, Status.ERROR),
            {
                UNDETERMINED: np.full(len(self), not pooled.determined),
                NOT_CONVERGED: ~found.converged,
            },
        )
        return Limits(link, link, Predictors(found.estimate, found.dispersion[:, None]))
