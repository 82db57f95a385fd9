"""A block of data sets of an MMRM: the NumPy face of its compiled programs."""

from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np

from simstudy.models import gaussian
from simstudy.models.mmrm import likelihood, prediction
from simstudy.models.mmrm.likelihood import MmrmEstimates, Patterns, Subjects
from simstudy.models.mmrm.simulate import by_subject, is_observed, simulate, with_responses
from simstudy.models.mmrm.structures import STRUCTURES
from simstudy.numerics.bulk_random import as_keys
from simstudy.numerics.compile.data_sets import each_data_set, selected
from simstudy.numerics.compile.sizes import bucket, padded


def without_visits(subjects: Subjects, missing: np.ndarray) -> Subjects:
    """A block in which the visits that are `missing`, by data set and subject, are not observed."""
    patterns, (sets, count, visits) = subjects.patterns, missing.shape
    observed, n_patterns = is_observed(subjects) & ~missing, patterns.group.shape[1]
    # The patterns must not depend on the data: either all that can be, or one for each subject.
    if n_patterns << visits <= count:
        patterns = jax.tree.map(lambda array: np.repeat(array, 1 << visits, axis=1), patterns)
        kept = np.arange(n_patterns << visits)[:, None] >> np.arange(visits) & 1
        pattern = (subjects.pattern << visits) + observed @ (1 << np.arange(visits))
        seen = patterns.observed & kept.astype(bool)
    else:
        patterns = jax.tree.map(lambda array: by_subject(subjects, array), patterns)
        pattern, seen = np.tile(np.arange(count), (sets, 1)), observed
    patterns = Patterns(
        seen, patterns.group, patterns.distance, patterns.structure, patterns.n_groups
    )
    return Subjects(subjects.rows, pattern, patterns)


def _padded(subjects: Subjects) -> Subjects:
    size, n_patterns = bucket(subjects.rows.shape[1]), bucket(subjects.patterns.group.shape[1])
    return Subjects(
        padded(np.asarray(subjects.rows, float), size, 1, 0),
        padded(np.asarray(subjects.pattern, int), size, 1, n_patterns),
        jax.tree.map(lambda array: padded(array, n_patterns, 1), subjects.patterns),
    )


def _sampled(
    key: Any, subjects: Subjects, fit: MmrmEstimates, new: Subjects, draws: int
) -> prediction.Moments:
    return prediction.sampled(as_keys(key), subjects, fit, new, draws)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MmrmBlock:
    """Every array of `subjects` has a first axis of data sets, which may differ in all of them."""

    subjects: Subjects

    @classmethod
    def of(cls, subjects: Subjects) -> Self:
        """Padded, so that nearby sizes share programs."""
        return cls(_padded(subjects))

    def fit(
        self, reml: bool, near: MmrmEstimates | None = None, held: gaussian.Held | None = None
    ) -> MmrmEstimates:
        """`near` is a fit to start from."""
        (count, _, visits, columns), patterns = self.subjects.rows.shape, self.subjects.patterns
        structure = STRUCTURES[patterns.structure]
        k = patterns.n_groups * (structure.n_scales(visits) + structure.n_correlations(visits))
        start = np.full((count, k), np.nan) if near is None else near.theta
        held = held or gaussian.Held(np.zeros((count, columns - 1)), np.zeros(count))
        return each_data_set(likelihood.fit, self.subjects, np.full(count, bool(reml)), start, held)

    def covariance(self, theta: Any) -> np.ndarray:
        """Each pattern's, over all visits."""
        return each_data_set(Patterns.covariance, self.subjects.patterns, theta)

    def redrawn(self, keys: np.ndarray, fit: MmrmEstimates) -> Self:
        """With responses simulated from the fits."""
        y = simulate(keys, self.subjects, np.asarray(fit.coef), self.covariance(fit.theta))
        return type(self)(with_responses(self.subjects, y))

    def layout(self) -> tuple[Any, Any, list[Any]]:
        """X, the rows that are used, and the subjects' codes."""
        count, subjects, visits, columns = self.subjects.rows.shape
        codes = np.broadcast_to(np.arange(subjects * visits) // visits, (count, subjects * visits))
        x = self.subjects.rows.reshape(count, -1, columns)[..., :-1]
        return x, is_observed(self.subjects).reshape(count, -1), [codes]

    def coef_cov_slopes(self, fit: MmrmEstimates) -> np.ndarray:
        return each_data_set(likelihood.coef_cov_slopes, self.subjects, fit)

    def kenward_roger(self, fit: MmrmEstimates) -> tuple[np.ndarray, np.ndarray]:
        return each_data_set(likelihood.kenward_roger, self.subjects, fit)

    def linearised(self, fit: MmrmEstimates, new: Subjects) -> prediction.Linearised:
        found = each_data_set(prediction.linearised, self.subjects, fit, _padded(new))
        return selected(found, np.s_[:, : new.rows.shape[1]])

    def sampled(
        self, keys: np.ndarray, fit: MmrmEstimates, new: Subjects, draws: int
    ) -> prediction.Moments:
        found = each_data_set(_sampled, keys, self.subjects, fit, _padded(new), draws=draws)
        return selected(found, np.s_[:, : new.rows.shape[1]])

    reasons = staticmethod(likelihood.reasons)
