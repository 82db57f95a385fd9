"""A block of data sets of a linear mixed model: the NumPy face of its compiled programs."""

from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np

from simstudy.models.arrays import Held
from simstudy.models.gaussian.mixed import fit as kernel
from simstudy.models.gaussian.mixed import prediction
from simstudy.models.gaussian.mixed.arrays import Arrays
from simstudy.models.gaussian.mixed.fit import LmmEstimates, Start
from simstudy.models.structure import Rows, Term
from simstudy.numerics.compile.data_sets import as_block, each_data_set, selected
from simstudy.numerics.compile.sizes import bucket, padded
from simstudy.study import Status

_RESTARTS = 3
_MOST_ENTRIES = 2**24  # of Z's crossed columns, in the rows that one call predicts
_LARGEST_RESTART = 1e3  # standard deviation, beside the residual one


def padded_rows(array: Any, dtype: type = float, value: Any = 0) -> Any:
    """With the axis after the data sets' lengthened to its bucket."""
    return padded(np.asarray(array, dtype), bucket(array.shape[1]), 1, value)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LmmBlock:
    """Every array of `model` has a first axis of data sets, which may differ in all of them."""

    model: Arrays

    @classmethod
    def of(cls, model: Arrays) -> Self:
        """Padded, so that nearby sizes share programs. Crossed levels cost too much to pad."""
        terms = tuple(
            Term(
                padded_rows(term.z),
                padded_rows(term.codes, int),
                bucket(term.n_levels) if place < model.n_nested else term.n_levels,
            )
            for place, term in enumerate(model.terms)
        )
        used = padded_rows(model.used, bool)
        return cls(Arrays(padded_rows(model.x), terms, padded_rows(model.y), used, model.n_nested))

    def fit(
        self, reml: bool, near: LmmEstimates | None = None, held: Held | None = None
    ) -> LmmEstimates:
        """`near` is a fit to start from.

        Large effects that are almost perfectly correlated put the maximum in a narrow, curved
        valley. A search that fails goes on along the principal axes of the effects, where there is
        no such valley.
        """
        model, (count, _, p) = self.model, self.model.x.shape
        usual = Start(1.0 * model.on_diagonal, tuple(np.eye(term.width) for term in model.terms))
        start = as_block(usual, count) if near is None else Start(near.theta, near.axes)
        held = held or Held(np.zeros((count, p)), np.zeros(count))
        remls = np.full(count, bool(reml))
        found = each_data_set(kernel.fit, model, remls, start, held)
        for _ in range(_RESTARTS * any(term.width > 1 for term in model.terms)):
            if not len(stuck := np.flatnonzero(found.status == Status.NOT_CONVERGED)):
                break
            some, their_remls, their_held, last = selected((model, remls, held, found), stuck)
            again = each_data_set(kernel.fit, some, their_remls, self._principal(last), their_held)
            for kept, new in zip(jax.tree.leaves(found), jax.tree.leaves(again), strict=True):
                kept[stuck] = new
        return found

    def roots(self, fit: LmmEstimates) -> list[np.ndarray]:
        """For each term, R with R R' the covariance of its effects over the residual variance."""
        return list(map(np.matmul, fit.axes, self.model.factors(fit.theta)))

    def _principal(self, fit: LmmEstimates) -> Start:
        axes, sds, _ = zip(*map(np.linalg.svd, self.roots(fit)), strict=True)
        theta = np.zeros_like(fit.theta)
        theta[:, self.model.on_diagonal] = np.minimum(np.hstack(sds), _LARGEST_RESTART)
        return Start(theta, axes)

    def deviance(self, roots: list[np.ndarray], variance: np.ndarray, reml: bool) -> np.ndarray:
        """At any `roots`, and at a residual variance."""
        lowers = [np.linalg.qr(root.mT, mode="r").mT for root in roots]
        theta = np.hstack([lower[:, *np.tril_indices(lower.shape[1])] for lower in lowers])
        remls = np.full(len(theta), bool(reml))
        return each_data_set(kernel.deviance_at, self.model, theta, variance, remls)

    def coef_cov_slopes(self, fit: LmmEstimates) -> np.ndarray:
        return each_data_set(kernel.coef_cov_slopes, self.model, fit)

    def kenward_roger(self, fit: LmmEstimates) -> tuple[np.ndarray, np.ndarray]:
        return each_data_set(kernel.kenward_roger, self.model, fit)

    def effects(self, fit: LmmEstimates) -> list[np.ndarray]:
        return each_data_set(prediction.effects, self.model, fit)

    def predict(self, fit: LmmEstimates, new: Rows) -> prediction.Prediction:
        crossed = sum(x.n_levels * x.width for x in self.model.terms[self.model.n_nested :])
        size = _MOST_ENTRIES >> crossed.bit_length()
        parts = [
            self._predict(fit, selected(new, np.s_[:, start : start + size]))
            for start in range(0, new.x.shape[1], size)
        ]
        return jax.tree.map(lambda *each: np.hstack(each), *parts)

    def _predict(self, fit: LmmEstimates, new: Rows) -> prediction.Prediction:
        terms = tuple(
            Term(padded_rows(term.z), padded_rows(term.codes, int), known.n_levels)
            for term, known in zip(new.terms, self.model.terms, strict=True)
        )
        found = each_data_set(prediction.predict, self.model, fit, Rows(padded_rows(new.x), terms))
        return selected(found, np.s_[:, : new.x.shape[1]])

    reasons = staticmethod(kernel.reasons)
