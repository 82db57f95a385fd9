"""A block of data sets of a linear mixed model: the NumPy face of its compiled programs."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from simstudy.models.arrays import Held
from simstudy.models.gaussian.core import Slopes
from simstudy.models.gaussian.mixed import fit as kernel
from simstudy.models.gaussian.mixed import prediction
from simstudy.models.gaussian.mixed.elimination import Axes
from simstudy.models.gaussian.mixed.fit import LmmEstimates, Start
from simstudy.models.gaussian.mixed.sums import Sums
from simstudy.models.other_correlations import Reached, best_of_starts
from simstudy.models.structure import Rows, Term, by_pattern, first_angles, on_diagonal
from simstudy.numerics.compile.data_sets import as_block, each_data_set, selected
from simstudy.numerics.compile.sizes import bucket, padded
from simstudy.study import Status

_RESTARTS = 3
_FEWEST_ROWS = 64  # to predict: fewer would be little faster, and need programs of their own
_MOST_ENTRIES = 2**24  # of Z's crossed columns, in the rows that one call predicts
_LARGEST_RESTART = 1e3  # standard deviation, beside the residual one


def padded_rows(array: Any, dtype: type = float, least: int = 1) -> Any:
    """With the axis after the data sets' lengthened to its bucket."""
    return padded(np.asarray(array, dtype), bucket(array.shape[1], least), 1, 0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LmmBlock:
    """Every array of `sums` has a first axis of data sets."""

    sums: Sums

    def fit(
        self, reml: bool, near: LmmEstimates | None = None, held: Held | None = None
    ) -> LmmEstimates:
        """`near` is a fit to start from.

        Large effects that are almost perfectly correlated put the maximum in a narrow, curved
        valley. A search that fails goes on along the principal axes of the effects, where there is
        no such valley.
        """
        sums, widths = self.sums, self.sums.widths
        count, p = len(sums.n), sums.blocks[-1].shape[-1] - 1
        usual = self._start(first_angles(sums.patterns))
        start = as_block(usual, count) if near is None else Start(near.theta, near.axes)
        held = held or Held(np.zeros((count, p)), np.zeros(count))
        remls = np.full(count, bool(reml))
        found = each_data_set(kernel.fit, sums, remls, start, held)
        for _ in range(_RESTARTS * (max(widths) > 1)):
            if not len(stuck := np.flatnonzero(found.status == Status.NOT_CONVERGED)):
                break
            some, their_remls, their_held, last = selected((sums, remls, held, found), stuck)
            again = each_data_set(kernel.fit, some, their_remls, self._principal(last), their_held)
            for kept, new in zip(jax.tree.leaves(found), jax.tree.leaves(again), strict=True):
                kept[stuck] = new

        def read(fit: LmmEstimates) -> Reached:
            se = np.linalg.norm(fit.theta_root, axis=-1) / np.hypot(1, fit.theta)
            loglik = np.where(fit.status <= Status.BOUNDARY, fit.loglik, -np.inf)
            return Reached(np.arcsinh(fit.theta), se, loglik)

        def search(sets: np.ndarray, angles: np.ndarray) -> LmmEstimates:
            other = as_block(self._start(angles), count)
            return each_data_set(kernel.fit, *selected((sums, remls, other, held), sets))

        return best_of_starts(found, sums.patterns, read, search)

    def _start(self, angles: np.ndarray) -> Start:
        patterns = self.sums.patterns
        axes = tuple(own if own.structured else np.eye(own.width) for own in patterns)
        return Start(np.where(angles > 0, np.sinh(angles), on_diagonal(patterns)), axes)

    def _principal(self, fit: LmmEstimates) -> Start:
        """A structured term goes on from where it is."""
        patterns, theta = self.sums.patterns, np.array(fit.theta)
        axes = list[Axes | np.ndarray](fit.axes)
        parts = zip(patterns, fit.roots, by_pattern(patterns, theta), strict=True)
        for place, (pattern, root, own) in enumerate(parts):
            if not pattern.structured:
                axes[place], sds, _ = np.linalg.svd(root)
                own[:] = 0
                own[:, pattern.on_diagonal] = np.minimum(sds, _LARGEST_RESTART)
        return Start(theta, tuple(axes))

    def deviance(self, roots: list[np.ndarray], variance: np.ndarray, reml: bool) -> np.ndarray:
        """At any `roots`, and at a residual variance."""
        remls = np.full(len(variance), bool(reml))
        return each_data_set(kernel.deviance_at, self.sums, roots, variance, remls)

    def slopes(self, fit: LmmEstimates) -> Slopes:
        return each_data_set(kernel.slopes, self.sums, fit)

    def kenward_roger(self, fit: LmmEstimates) -> tuple[np.ndarray, np.ndarray]:
        return each_data_set(kernel.kenward_roger, self.sums, fit)

    def effects(self, fit: LmmEstimates) -> list[np.ndarray]:
        return each_data_set(prediction.effects, self.sums, fit)

    def predict(self, fit: LmmEstimates, new: Rows) -> prediction.Prediction:
        crossed = sum(stratum.width for stratum in self.sums.strata if not stratum.nested)
        size = _MOST_ENTRIES >> crossed.bit_length()
        parts = [
            self._predict(fit, selected(new, np.s_[:, start : start + size]))
            for start in range(0, new.x.shape[1], size)
        ]
        return jax.tree.map(lambda *each: np.hstack(each), *parts)

    def _predict(self, fit: LmmEstimates, new: Rows) -> prediction.Prediction:
        # The count of levels is not read, and would tell programs apart.
        pad = partial(padded_rows, least=_FEWEST_ROWS)
        terms = tuple(Term(pad(term.z), pad(term.codes, int), 0) for term in new.terms)
        found = each_data_set(prediction.predict, self.sums, fit, Rows(pad(new.x), terms))
        return selected(found, np.s_[:, : new.x.shape[1]])

    reasons = staticmethod(kernel.reasons)
