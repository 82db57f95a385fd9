"""A block of data sets of an MMRM: the NumPy face of its compiled programs."""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np

from simstudy.models.arrays import Held, SeriesCovariance
from simstudy.models.gaussian.core import Slopes
from simstudy.models.gaussian.repeated import likelihood, prediction
from simstudy.models.gaussian.repeated.likelihood import (
    Likelihood,
    MmrmEstimates,
    Patterns,
    Subjects,
)
from simstudy.models.gaussian.repeated.moments import likelihood_of, with_padding
from simstudy.models.gaussian.repeated.structures import STRUCTURES
from simstudy.numerics.bulk_random import as_keys
from simstudy.numerics.compile.data_sets import as_block, each_data_set, selected
from simstudy.numerics.compile.kernel import compiled


def by_subject(subjects: Subjects, of_patterns: Any) -> Any:
    """Each subject's entry of an array of data sets by patterns."""
    pattern = np.minimum(subjects.pattern, of_patterns.shape[1] - 1)
    return of_patterns[np.arange(len(pattern))[:, None], pattern]


def is_observed(subjects: Subjects) -> Any:
    """As data sets by subjects by visits."""
    real = subjects.pattern < subjects.patterns.group.shape[1]
    return by_subject(subjects, subjects.patterns.observed) & real[..., None]


def without_visits(subjects: Subjects, missing: np.ndarray) -> Subjects:
    """A block in which the visits that are `missing`, by data set and subject, are not observed."""
    patterns, (sets, count, visits) = subjects.patterns, missing.shape
    observed, n_patterns = is_observed(subjects) & ~missing, patterns.group.shape[1]
    # The patterns are all that can be, or one for each subject, so that blocks share a program.
    stayed = (observed * np.arange(1, visits + 1)).max(2)
    before = np.tri(visits + 1, visits, -1, dtype=bool)
    if (observed == is_observed(subjects) & before[stayed]).all():
        kinds, kind = before, stayed
    elif n_patterns << visits <= count:
        kinds = np.arange(1 << visits)[:, None] >> np.arange(visits) & 1 > 0
        kind = observed @ (1 << np.arange(visits))
    else:
        kinds = None
    if kinds is None or n_patterns * len(kinds) > max(count, visits + 1):
        patterns = jax.tree.map(lambda array: by_subject(subjects, array), patterns)
        pattern, seen = np.tile(np.arange(count), (sets, 1)), observed
    else:
        patterns = jax.tree.map(lambda array: np.repeat(array, len(kinds), axis=1), patterns)
        pattern = subjects.pattern * len(kinds) + kind
        seen = patterns.observed & np.tile(kinds, (n_patterns, 1))
    patterns = Patterns(
        seen, patterns.group, patterns.distance, patterns.structure, patterns.n_groups
    )
    return Subjects._make([subjects.rows, pattern, patterns])


def series_at(patterns: Patterns, theta: np.ndarray, unit_distance: float) -> SeriesCovariance:
    """For each row of theta."""
    count, spatial = patterns.n_groups, patterns.distance is not None
    # A pattern for each group; for a spatial structure, two rows one unit apart.
    pairs = np.tile(1 - np.eye(2), (count, 1, 1)) if spatial else None
    shown = replace(
        patterns, observed=patterns.observed[0, :1], group=np.arange(count), distance=pairs
    )
    matrices = each_data_set(Patterns.covariance, as_block(shown, len(theta)), theta)
    sd = np.sqrt(np.einsum("sgii->sgi", matrices))
    corr = matrices / sd[..., None] / sd[..., None, :]
    if spatial:
        sd, corr = sd[..., :1], corr[..., :1, 1:]
    return SeriesCovariance(sd, corr, np.full(len(theta), unit_distance))


def series_of(patterns: Patterns, shape: np.ndarray, unit_distance: float) -> SeriesCovariance:
    """`shape` is theta without its first log SD, which is 0."""
    return series_at(patterns, np.insert(shape, 0, 0.0, axis=1), unit_distance)


def covariances_by_pattern(
    patterns: Patterns, series: SeriesCovariance, scale: np.ndarray, unit_distance: float
) -> np.ndarray:
    """What `Patterns.covariance` gives at the theta whose series, times `scale`, is this one."""
    own = np.arange(len(series.sd))[:, None], patterns.group
    sd, corr = series.sd[own] / scale[:, None, None], series.corr[own]
    if patterns.distance is not None:
        corr = corr ** (patterns.distance * np.reshape(unit_distance / series.unit, (-1, 1, 1, 1)))
    return sd[..., None] * corr * sd[..., None, :]


def _sampled(
    key: Any, data: Likelihood, fit: MmrmEstimates, new: Subjects, draws: int
) -> prediction.Moments:
    return prediction.sampled(as_keys(key), data, fit, new, draws)


def _impute(
    key: Any, data: Likelihood, fit: MmrmEstimates, new: Subjects, draws: int, marginal: bool
) -> jax.Array:
    return prediction.simulate(as_keys(key), data, fit, new, draws, marginal)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MmrmBlock:
    """Every array of `data` has a first axis of data sets, which may differ in all of them."""

    data: Likelihood

    @classmethod
    def of(cls, subjects: Subjects) -> Self:
        return cls(likelihood_of(subjects))

    @property
    def n_theta(self) -> int:
        patterns, visits = self.data.patterns, self.data.patterns.observed.shape[2]
        structure = STRUCTURES[patterns.structure]
        return patterns.n_groups * (structure.n_scales(visits) + structure.n_correlations(visits))

    def fit(
        self, reml: bool, near: MmrmEstimates | None = None, held: Held | None = None
    ) -> MmrmEstimates:
        """`near` is a fit to start from."""
        count, columns = len(self.data.counts), self.data.n_columns
        start = np.full((count, self.n_theta), np.nan) if near is None else near.theta
        held = held or Held(np.zeros((count, columns - 1)), np.zeros(count))
        return each_data_set(likelihood.fit, self.data, np.full(count, bool(reml)), start, held)

    def deviance(self, covariance: np.ndarray, reml: bool) -> np.ndarray:
        """At a covariance for each pattern."""
        remls = np.full(len(covariance), bool(reml))
        return each_data_set(likelihood.deviance_at, self.data, covariance, remls)

    def slopes(self, fit: MmrmEstimates) -> Slopes:
        return each_data_set(likelihood.slopes, self.data, fit)

    def kenward_roger(self, fit: MmrmEstimates) -> tuple[np.ndarray, np.ndarray]:
        return each_data_set(likelihood.kenward_roger, self.data, fit)

    def linearised(self, fit: MmrmEstimates, new: Subjects) -> prediction.Linearised:
        found = each_data_set(prediction.linearised, self.data, fit, with_padding(new))
        return selected(found, np.s_[:, : new.rows.shape[1]])

    def sampled(
        self, keys: np.ndarray, fit: MmrmEstimates, new: Subjects, draws: int
    ) -> prediction.Moments:
        found = each_data_set(_sampled, keys, self.data, fit, with_padding(new), draws=draws)
        return selected(found, np.s_[:, : new.rows.shape[1]])

    def impute(
        self, key: np.ndarray, fit: MmrmEstimates, new: Subjects, draws: int, marginal: bool
    ) -> np.ndarray:
        """For a block of one data set: [draws, subjects, visits], with the subjects padded."""
        given = selected((self.data, fit, with_padding(new)), 0)
        return compiled(_impute, "draws", "marginal", once=True)(key, *given, draws, marginal)

    reasons = staticmethod(likelihood.reasons)
