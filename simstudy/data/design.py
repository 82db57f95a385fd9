"""A model's rows, as the arrays that the fitters take."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from simstudy.data.columns import Factor
from simstudy.data.formula import (
    Formula,
    Term,
)
from simstudy.data.repeated import Repeated
from simstudy.data.variables import Coding
from simstudy.errors import SimstudyError
from simstudy.families.family import Dispersion, Family
from simstudy.numerics.patterns import Pattern
from simstudy.numerics.runs import Runs

__all__ = ["Columns", "Design", "Factor", "RandomEffect", "Repeated"]

INTERCEPT = "(Intercept)"
_MOST_UNFOLDED = 20_000_000

Change = Callable[[np.ndarray, int], np.ndarray]
"""From an array, and the axes that one data set's has, to a new array."""


class Columns(NamedTuple):
    """Those of a further predictor, such as the log odds of an extra zero."""

    X: np.ndarray
    names: tuple[str, ...]
    offset: np.ndarray


@dataclass(frozen=True, eq=False)
class RandomEffect:
    """Correlated effects, one set for each level of `group`. `Z` is rows by effects.

    of: with a structure, the factor that has an effect for each of its levels.
    """

    group: Factor
    names: tuple[str, ...]
    Z: np.ndarray
    structure: str = "us"
    of: str = ""
    predictor: str = "eta"  # that it adds to

    @property
    def pattern(self) -> Pattern:
        return Pattern.named(self.structure, len(self.names))

    @property
    def sd_names(self) -> tuple[str, ...]:
        """A standard deviation that all the effects share has their factor's name."""
        return (self.of,) if self.pattern.one_sd else self.names

    @property
    def cells(self) -> np.ndarray:
        """With a structure, a code for each row's effect: its group and its level."""
        return self.group.codes * len(self.names) + self.Z.argmax(-1)

    @property
    def intercept(self) -> str | None:
        """Among `sd_names`, that of an effect which every row has with one variance."""
        return self.of if self.pattern.one_sd else INTERCEPT if INTERCEPT in self.names else None

    def __str__(self) -> str:
        return f"{self.structure}(0 + {self.of} | {self.group.name})"


@dataclass(frozen=True, eq=False)
class Design(ABC):
    """The usable rows of `data`, whose positions are `rows`, in their own order.

    X: without its aliased columns.
    trials, weights: in new data, NaN where they are not given. Weights are precisions for a
        Gaussian model, and else multiply each row's log density. They are None without
        `weights_column`, and also where that column holds a proportion's trials. Where it holds
        known variances, they are their reciprocals.
    missing: by variable, how many of the dropped rows lack it.
    inestimable: the positions of new rows that were dropped since the fit says nothing about them.
    success: what a binomial response counts.
    further: by their names in `Predictors`, the other predictors that have columns.
    cluster, times: the columns of `formula.cluster`, the times as the codes of their levels. New
        rows need not have them.
    first_table: where `data` joins several draws of a random design, the length of the first.

    In a design of several data sets, any array of numbers may have a first axis of them.
    """

    nonlinear: ClassVar[bool] = False

    formula: Formula
    distribution: Family
    y: np.ndarray
    trials: np.ndarray
    X: np.ndarray
    names: tuple[str, ...]
    offset: np.ndarray
    random: tuple[RandomEffect, ...]
    repeated: Repeated | None
    rows: np.ndarray
    data: pd.DataFrame = field(repr=False)
    missing: dict[str, int]
    success: str | None
    coding: Coding = field(repr=False)
    weights: np.ndarray | None = None
    weights_column: str | None = None
    remarks: tuple[str, ...] = ()
    inestimable: tuple[int, ...] = ()
    column_terms: tuple[Term, ...] = ()  # the term of each column of X
    further: Mapping[str, Columns] = field(default_factory=dict)
    all_names: tuple[str, ...] = ()  # with the aliased columns', if there are any
    cluster: Factor | None = None
    times: np.ndarray | None = None
    first_table: int | None = None

    @property
    def family(self) -> str:
        return self.distribution.name

    @property
    def n_dropped(self) -> int:
        return len(self.data) - len(self.rows)

    @property
    def groups(self) -> dict[str, Factor]:
        """The grouping factors, the one with the most levels first."""
        factors = [effect.group for effect in self.random]
        if self.repeated and all(x.name != self.repeated.subject.name for x in factors):
            factors.insert(0, self.repeated.subject)
        return {group.name: group for group in sorted(factors, key=lambda x: -x.n_known)}

    @property
    def n_rows(self) -> int:
        return self.X.shape[-2]

    @property
    def spanned(self) -> np.ndarray:
        """X, and after it the intercept that any thresholds stand for."""
        return self.distribution.with_intercept(self.X)

    @property
    def binary(self) -> bool:
        """Whether each response is one yes or no."""
        return bool(self.distribution.bounded and self.trials.max() <= 1)

    @property
    def one_dispersion(self) -> Dispersion | None:
        """The family's, unless it has a formula."""
        return None if "dispersion" in self.further else self.distribution.dispersion

    @property
    def counts_rows(self) -> bool:
        """Whether its weights say how many rows each one stands for."""
        return self.weights is not None and not self.distribution.linear

    @property
    def has_plain_errors(self) -> bool:
        """Whether they are independent, with one variance."""
        return self.weights is None and self.repeated is None and "dispersion" not in self.further

    @property
    def series_alone(self) -> bool:
        return self.formula.series_alone

    @property
    def linear_terms(self) -> tuple[Term, ...]:
        """The term of each column of X, where eta is linear in those columns."""
        return self.column_terms

    @property
    def has_fresh_responses(self) -> bool:
        """Whether a group's response at one of its own rows can be drawn anew."""
        return True

    def holds_errors_of(self, other: "Design") -> bool:
        """For a curve, whether the other's errors are a special case of its own."""
        return True

    @property
    def weights_are_trials(self) -> bool:
        return self.weights is None and self.weights_column is not None

    @property
    def by_factor(self) -> dict[str, list[RandomEffect]]:
        """The random terms of each grouping factor, in the formula's order."""
        found: dict[str, list[RandomEffect]] = {}
        for effect in self.random:
            found.setdefault(effect.group.name, []).append(effect)
        return found

    @property
    def has_free_covariances(self) -> bool:
        """Whether each random term's covariance may be any matrix."""
        return not any(effect.of for effect in self.random)

    @property
    def has_correlations(self) -> bool:
        """Whether any is estimated, of the effects or of the errors."""
        patterns = [effect.pattern for effect in self.random]
        return self.repeated is not None or any(each.size > each.n_sds for each in patterns)

    @property
    def has_equal_variances(self) -> bool:
        """Whether each stratum has one variance, whatever the arm or the period."""
        by_level = any(effect.of and not effect.pattern.one_sd for effect in self.random)
        by_group = self.repeated is not None and self.repeated.group is not None
        by_row = "dispersion" in self.further or self.distribution.known_variances
        return not (by_level or by_group or by_row)

    @property
    def strata(self) -> list[tuple[np.ndarray, list[np.ndarray]]]:
        """For an analysis of variance: each factor's codes, and the Z of its terms.

        The cells of a structured term are a factor, within the groups.
        """
        found = [
            (group.codes, [x.Z for x in self.by_factor.get(name, ()) if not x.of])
            for name, group in self.groups.items()
        ]
        return found + [(effect.cells, []) for effect in self.random if effect.of]

    @property
    def varies(self) -> bool:
        """Whether its data sets differ in more than their responses."""
        extra_axes = []

        def note(array: np.ndarray, axes: int) -> np.ndarray:
            extra_axes.append(array is not self.y and array.ndim > axes)
            return array

        self.with_arrays(note)
        return any(extra_axes)

    @property
    def runs(self) -> Runs:
        """Of rows that differ in nothing but their responses."""
        matrices = [self.X, *(x.Z for x in self.random), *(x.X for x in self.further.values())]
        alike = [group.codes for group in self.groups.values()]
        alike += [self.cluster.codes] if self.cluster else []
        alike += list(np.moveaxis(self.repeated.times, -1, 0)) if self.repeated else []
        alike += [column for matrix in matrices for column in np.moveaxis(matrix, -1, 0)]
        alike += [self.trials, self.offset, *(x.offset for x in self.further.values())]
        alike += [each for each in (self.weights, self.times) if each is not None]
        return Runs.of(self.n_rows, alike)

    def firsts(self, runs: Runs) -> Self:
        return self if runs.are_rows else self.take(runs.starts)

    def with_arrays(self, change: Change) -> Self:
        """With each array of numbers changed."""
        return replace(
            self,
            y=change(self.y, 1),
            trials=change(self.trials, 1),
            X=change(self.X, 2),
            offset=change(self.offset, 1),
            weights=None if self.weights is None else change(self.weights, 1),
            times=None if self.times is None else change(self.times, 1),
            random=tuple(replace(effect, Z=change(effect.Z, 2)) for effect in self.random),
            further={
                name: own._replace(X=change(own.X, 2), offset=change(own.offset, 1))
                for name, own in self.further.items()
            },
        )

    def with_groups(self, change: Callable[[Factor], Factor]) -> Self:
        """With each random term's factor changed."""
        return replace(self, random=tuple(replace(x, group=change(x.group)) for x in self.random))

    def of_sets(self, which: int | slice | np.ndarray) -> Self:
        """Some of its data sets, or with a whole number one of them."""
        return self.with_arrays(lambda array, axes: array[which] if array.ndim > axes else array)

    def take(self, rows: np.ndarray) -> Self:
        """Some of its rows, by mask or by position. All levels stay."""
        places = np.flatnonzero(rows) if rows.dtype == bool else rows
        taken = self.with_arrays(lambda array, axes: array.take(places, -axes))
        taken = taken.with_groups(lambda group: replace(group, codes=group.codes[places]))
        repeated = self.repeated and self.repeated.take(places)
        cluster = self.cluster and replace(self.cluster, codes=self.cluster.codes[places])
        return replace(taken, repeated=repeated, cluster=cluster, rows=self.rows[places])

    def followed_by(self, other: Self) -> Self:
        """With the rows of another design of one data set, whose codes mean the same."""
        theirs: list[np.ndarray] = []

        def note(array: np.ndarray, _: int) -> np.ndarray:
            theirs.append(array)
            return array

        replace(other, times=None).with_arrays(note)
        both = replace(self, times=None).with_arrays(
            lambda x, _: np.concatenate([x, theirs.pop(0)])
        )
        random = tuple(
            replace(own, group=replace(own.group, codes=np.r_[own.group.codes, more.group.codes]))
            for own, more in zip(both.random, other.random, strict=True)
        )
        repeated = self.repeated and other.repeated and self.repeated.followed_by(other.repeated)
        rows = np.r_[self.rows, other.rows]
        return replace(both, random=random, repeated=repeated, cluster=None, rows=rows)

    def unfolded(self) -> Self:
        """Where whole weights count the rows, with each row as often as its weight says."""
        weights = self.weights
        if weights is None or not self.counts_rows or weights.ndim > 1 or (weights % 1).any():
            return self
        if weights.sum() > _MOST_UNFOLDED:
            raise SimstudyError(
                f"The weights stand for {weights.sum():,.0f} rows, and at most "
                f"{_MOST_UNFOLDED:,} can be simulated or left out one by one."
            )
        copies = np.repeat(np.arange(self.n_rows), weights.astype(int))
        return replace(self.take(copies), weights=None)

    @abstractmethod
    def for_new(self, new: Any, *, may_be_empty: bool = False) -> "Design":
        """The design of other rows. `y` is NaN where it is not given; new groups get new codes."""

    def for_tables(self, joined: pd.DataFrame, owner: np.ndarray) -> "Design":
        """`for_new` of several data sets, with each row's. Their subjects may share labels."""
        return self.for_new(joined)

    @abstractmethod
    def lacks_response(self) -> np.ndarray:
        """For each row of `data`, whether its response is missing."""

    def new_groups(self) -> dict[str, tuple[str, ...]]:
        """By grouping factor, the labels that the fit has not seen."""
        unseen = {name: group.levels[group.n_known :] for name, group in self.groups.items()}
        return {name: labels for name, labels in unseen.items() if labels}

    def cluster_rows(self, *, observable: bool = False) -> "Design":
        """One row for each level of the first grouping factor, at that cluster's mean covariates.

        Another factor's effects count where the clusters are nested in it. A crossed factor's are
        zero for the cluster's mean, and those of a new level for an `observable` response. Each
        row has its cluster's mean number of trials, and the mean weight of all the data, or
        with known variances that of its cluster. It has no visit.
        """
        clusters = next(iter(self.groups.values()))
        sizes = np.bincount(clusters.codes)
        first = np.unique(clusters.codes, return_index=True)[1]

        def mean(matrix: np.ndarray) -> np.ndarray:
            totals = np.zeros((matrix.shape[1], len(sizes)))
            for total, column in zip(totals, matrix.T, strict=True):
                total[:] = np.bincount(clusters.codes, column)
            return np.ascontiguousarray((totals / sizes).T)

        def averaged(effect: RandomEffect) -> RandomEffect:
            codes = effect.group.codes[first]
            nested = np.array_equal(codes[clusters.codes], effect.group.codes)
            group = replace(effect.group, codes=codes)
            if observable and not nested:
                new = np.full_like(codes, group.n_known)
                group = replace(group, levels=(*group.levels, ""), codes=new)
            return replace(effect, group=group, Z=mean(effect.Z) * (nested or observable))

        weights = None if self.weights is None else np.full(len(sizes), self.weights.mean())
        if self.weights is not None and self.distribution.known_variances:
            weights = mean(self.weights[:, None])[:, 0]
        return replace(
            self,
            repeated=None,
            y=np.full(len(sizes), np.nan),
            trials=np.maximum(np.round(mean(self.trials[:, None])[:, 0]), 1.0),
            X=mean(self.X),
            offset=mean(self.offset[:, None])[:, 0],
            random=tuple(map(averaged, self.random)),
            rows=self.rows[first],
            cluster=None,
            weights=weights,
            further={
                name: Columns(mean(own.X), own.names, mean(own.offset[:, None])[:, 0])
                for name, own in self.further.items()
            },
        )
