"""A block of data sets with structured errors: the NumPy face of its compiled programs."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from simstudy.models.arrays import Held
from simstudy.models.gaussian.core import Slopes
from simstudy.models.gaussian.repeated.structures import STRUCTURES
from simstudy.models.gaussian.structured import likelihood
from simstudy.models.gaussian.structured.likelihood import StructuredFit
from simstudy.models.gaussian.structured.panel import Panel
from simstudy.models.other_correlations import Reached, best_of_starts
from simstudy.models.structure import first_angles, on_diagonal
from simstudy.numerics.compile.data_sets import each_data_set, selected
from simstudy.study import Status

_LEAST_START = 0.3  # of the effects' variance, beside known variances


@dataclass(frozen=True)
class StructuredBlock:
    """Every array of `panel` has a first axis of data sets. Its `spread` is orthonormal."""

    panel: Panel
    p: int

    @property
    def n_theta(self) -> int:
        if (patterns := self.panel.patterns) is None:
            return self.panel.ends[1]
        structure, visits = STRUCTURES[patterns.structure], patterns.observed.shape[2]
        for_each = structure.n_scales(visits) + structure.n_correlations(visits)
        return self.panel.ends[1] + patterns.n_groups * for_each - 1

    def start(self) -> NDArray:
        """The standardised responses' variance of 1, shared equally, with no correlation."""
        panel, (first, second) = self.panel, self.panel.ends
        share = np.asarray(panel.counts / panel.counts.sum((1, 2), keepdims=True).clip(1))
        offset, spread = np.asarray(panel.offset), np.asarray(panel.spread)
        log_sd, start = -np.log1p(len(panel.terms)) / 2, np.zeros((len(share), self.n_theta))
        counted = (share[..., None] * spread).reshape(len(share), share[0].size, second - first).mT
        products = counted @ spread.reshape(counted.mT.shape)
        wanted = counted @ (log_sd - offset).reshape(len(share), -1, 1)
        if second > first:
            start[:, first:second] = (np.linalg.pinv(products, hermitian=True) @ wanted)[..., 0]
        variance = np.ones(len(share))
        if first == second:
            variance = np.maximum(np.expm1(-2 * (share * offset).sum((1, 2))), _LEAST_START)
        angles, sds = first_angles(panel.terms), np.arcsinh(np.sqrt(variance))[:, None]
        start[:, :first] = np.where(angles > 0, angles, sds * on_diagonal(panel.terms))
        return start

    def fit(
        self, reml: bool, near: StructuredFit | None = None, held: Held | None = None
    ) -> StructuredFit:
        """`near` is a fit to start from."""
        return self.fit_from(self.start() if near is None else np.asarray(near.theta), reml, held)

    def fit_from(self, start: NDArray, reml: bool, held: Held | None = None) -> StructuredFit:
        held = held or Held(np.zeros((len(start), self.p)), np.zeros(len(start)))
        remls = np.full(len(start), bool(reml))

        def read(fit: StructuredFit) -> Reached:
            loglik = np.where(fit.status <= Status.BOUNDARY, fit.loglik, -np.inf)
            return Reached(np.asarray(fit.theta), np.linalg.norm(fit.theta_root, axis=-1), loglik)

        def search(sets: NDArray, angles: NDArray) -> StructuredFit:
            other = self.start()
            other[:, np.flatnonzero(angles)] = angles[angles > 0]
            return each_data_set(likelihood.fit, *selected((self.panel, remls, other, held), sets))

        found = each_data_set(likelihood.fit, self.panel, remls, start, held)
        return best_of_starts(found, self.panel.terms, read, search)

    def slopes(self, fit: StructuredFit) -> Slopes:
        if not self.n_theta:
            return Slopes(0 * fit.coef[:, None], 0 * fit.coef_cov[:, None])
        return each_data_set(likelihood.slopes, self.panel, fit)

    def kenward_roger(self, fit: StructuredFit) -> tuple[NDArray, NDArray]:
        if not self.n_theta:
            return np.asarray(fit.coef_cov), np.asarray(self.slopes(fit).coef_cov)
        return each_data_set(likelihood.kenward_roger, self.panel, fit)

    reasons = staticmethod(likelihood.reasons)
