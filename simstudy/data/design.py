"""A formula and a table, as the arrays that the fitters take."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from simstudy.data import columns, ratings, structured
from simstudy.data.aliasing import Aliasing, require_full_rank
from simstudy.data.columns import Factor, interaction
from simstudy.data.expression import Name, Node, split_formula, variables
from simstudy.data.formula import (
    Formula,
    RandomTerm,
    Term,
    parse_formula,
    with_clusters,
    with_further,
)
from simstudy.data.matrix import model_matrix
from simstudy.data.predictors import Rows, read_predictor
from simstudy.data.read import as_table
from simstudy.data.repeated import Repeated, read_repeated
from simstudy.data.response import read_response
from simstudy.data.usable_rows import (
    complete_rows,
    remark_on_terms,
    require_columns,
    require_groups,
)
from simstudy.data.values import Value, any_in_row
from simstudy.data.variables import Coding, Variables
from simstudy.errors import SimstudyError
from simstudy.families import family_named, with_known_variances
from simstudy.families.family import Dispersion, Family
from simstudy.numerics.patterns import Pattern
from simstudy.numerics.runs import Runs

__all__ = ["Columns", "Design", "Factor", "RandomEffect", "Repeated", "make_design"]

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
class Design:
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
        """Whether a covariance structure gives all the variances, as in an MMRM."""
        return self.repeated is not None and not (self.random or self.further)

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

    def for_tables(self, joined: pd.DataFrame, owner: np.ndarray) -> "Design":
        """`for_new` of several data sets, with each row's. Their subjects may share labels."""
        if not self.repeated:
            return self.for_new(joined)
        table = Variables(joined, self.coding, new=True)
        return _build(self.formula, table, self.distribution, self.weights_column, owner)

    def for_new(self, new: Any, *, may_be_empty: bool = False) -> "Design":
        """The design of other rows. `y` is NaN where it is not given; new groups get new codes."""
        table = Variables(as_table(new), self.coding, new=True)
        design = _build(self.formula, table, self.distribution, self.weights_column)
        if not (len(design.rows) or may_be_empty):
            raise SimstudyError("None of these rows is estimable from the fitted data.")
        return design

    def new_groups(self) -> dict[str, tuple[str, ...]]:
        """By grouping factor, the labels that the fit has not seen."""
        unseen = {name: group.levels[group.n_known :] for name, group in self.groups.items()}
        return {name: labels for name, labels in unseen.items() if labels}

    def lacks_response(self) -> np.ndarray:
        """For each row of `data`, whether its response is missing."""
        table = Variables(self.data, self.coding, new=True)
        given = self.formula.response, table, self.distribution, self.weights_column
        return np.isnan(read_response(*given).y)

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


def make_design(
    formula: str,
    data: Any,
    family: str = "gaussian",
    weights: str | None = None,
    link: str | None = None,
    zero_inflation: str | None = None,
    cluster: str | None = None,
    working: str | None = None,
    *,
    dispersion: str | None = None,
    hurdle: str | None = None,
    variances: str | None = None,
    categories: Sequence[object] | None = None,
) -> Design:
    """Drop incomplete rows and aliased columns, and refuse what no fitter could estimate."""
    distribution = family_named(
        family,
        link,
        zero_inflated=zero_inflation is not None,
        hurdle=hurdle is not None,
        categories=categories,
    )
    distribution = with_known_variances(distribution, variances, weights)
    weights = weights if variances is None else variances
    if dispersion is not None and variances is not None:
        raise SimstudyError("The variances are known, so there is no dispersion to give a formula.")
    if dispersion is not None and not distribution.dispersed:
        raise SimstudyError(f"The {distribution.name} family has no dispersion to give a formula.")
    response = variables(split_formula(formula)[0])
    if not isinstance(weights, str | None):
        raise SimstudyError(f"weights is a column's name, not a {type(weights).__name__}.")
    table = Variables(as_table(data), Coding(), new=False)
    used = {column for name in response for column in columns.matching_columns(table.data, name)}
    parsed = parse_formula(formula, [str(x) for x in table.data.columns if x not in used])
    parsed = with_further(
        parsed, zero_inflation=zero_inflation, hurdle=hurdle, dispersion=dispersion
    )
    parsed = with_clusters(parsed, cluster, working)
    require_columns(table, [parsed.response] if distribution.absorbs_intercept else [])
    distribution = ratings.with_categories(distribution, parsed.response, table)
    design = _build(parsed, table, distribution, weights)
    in_use, remarks = ratings.without_empty(distribution, design.y, parsed.response)
    design = replace(design, distribution=in_use, remarks=(*design.remarks, *remarks))
    for name, own in design.further.items():
        require_full_rank(own.X, own.names, f"terms for the {name}")
    if not (design.names or distribution.absorbs_intercept):
        raise SimstudyError("The model needs an intercept or another fixed effect.")
    for effect in design.random:
        if effect.of:
            structured.require_identified(design, effect)
        else:
            require_full_rank(effect.Z, effect.names, f"random effects of '{effect.group.name}'")
    for name, group in design.groups.items():
        if len(group.levels) < 2:
            raise SimstudyError(
                f"'{name}' has one group only ('{group.levels[0]}'). A mixed model needs several."
            )
    return design


def _build(
    formula: Formula,
    table: Variables,
    family: Family,
    weights: str | None,
    owner: np.ndarray | None = None,
) -> Design:
    periods = [x.terms[0][0] for x in formula.random if x.structure != "us"]
    slopes = [term for x in formula.random if x.structure == "us" for term in x.among or x.terms]
    every = [*formula.fixed, *slopes]
    every += [term for _, own in formula.further for term in own.fixed]
    predictors = list(dict.fromkeys(node for term in every for node in term))
    labels = [node for effect in formula.random for node in effect.group]
    numeric = [*formula.offsets, *(node for _, own in formula.further for node in own.offsets)]
    if table.new:
        require_groups(table, labels)
    if spec := formula.repeated:
        labels += [spec.subject, spec.group] if spec.group else [spec.subject]
        (numeric if spec.structure == "sp_exp" else labels).extend(spec.times)
    cluster, time = _cluster_columns(formula, table)
    labels += [node for node in (cluster, time, *periods) if node is not None]
    in_time_order = [time, *periods, *(spec.times if spec else ())]
    fitted_only = [formula.response, *([] if weights is None else [Name(weights)])]
    fitted_only += formula.removed if formula.dot else ()
    require_columns(table, [*([] if table.new else fitted_only), *predictors, *labels, *numeric])
    if not len(table.data):
        raise SimstudyError(f"{columns.source(table.data)}No row is complete: the table is empty.")

    response = read_response(formula.response, table, family, weights)
    values = {node: read_predictor(table, node) for node in predictors}
    factors = {x: table.factor(x, natural=x in in_time_order) for x in labels}
    amounts = {node: table.numbers(node, checked=False) for node in numeric}
    absent = {node: any_in_row(np.isnan(value.array)) for node, value in values.items()}
    absent |= {node: factor.codes < 0 for node, factor in factors.items()}
    absent |= {node: np.isnan(amount) for node, amount in amounts.items()}
    positions, missing = complete_rows(table, ({} if table.new else response.absent) | absent)

    rows, n = Rows(table, positions), len(positions)
    values = {node: rows.predictor(node, value) for node, value in values.items()}
    random = [
        _in_predictor(effect, term.predictor)
        for term in formula.random
        for effect in _random_effects(term, rows, values, factors)
    ]
    if family.absorbs_intercept:
        X, names, terms = _without_intercept(formula, values, n, table)
        about_origin = X - table.learn("origin", lambda: X[0])  # a constant column is aliased
    else:
        X, names, terms = model_matrix(formula.fixed, values, n, table.remark)
        about_origin = X
    aliasing = table.learn("aliasing", lambda: _aliasing(about_origin, response.trials[positions]))
    if not table.new:
        table.remarks += aliasing.remarks(names)
        remark_on_terms(formula, table, positions)

    def offset(own: Formula) -> np.ndarray:
        return sum((amounts[node][positions] for node in own.offsets), np.zeros(n))

    further = {}
    for name, own in formula.further:
        matrix = model_matrix(own.fixed, values, n, table.remark)
        further[name] = Columns(matrix.values, matrix.names, offset(own))
    design = Design(
        formula,
        family,
        response.y[positions],
        response.trials[positions],
        X if aliasing.kept.all() else np.ascontiguousarray(X[:, aliasing.kept]),
        tuple(name for name, kept in zip(names, aliasing.kept, strict=True) if kept),
        offset(formula),
        tuple(random),
        read_repeated(spec, rows, factors, amounts) if spec else None,
        positions,
        table.data.copy(deep=False),
        missing,
        response.success,
        table.coding,
        None if response.weights is None else response.weights[positions],
        weights,
        tuple(table.remarks),
        column_terms=tuple(term for term, kept in zip(terms, aliasing.kept, strict=True) if kept),
        further=further,
        all_names=() if aliasing.kept.all() else tuple(names),
        cluster=None if cluster is None else rows.open((cluster,), factors[cluster]),
        times=None if time is None else rows.open((time,), factors[time]).codes,
    )
    if table.new and not (estimable := aliasing.estimable(about_origin) & ~rows.uninformed).all():
        design = replace(design.take(estimable), inestimable=tuple(positions[~estimable]))
    if design.repeated:
        design.repeated.require_consistent(table.data, design.rows, owner)
    return design


def _cluster_columns(formula: Formula, table: Variables) -> tuple[Node | None, Node | None]:
    """The clusters and their times. A prediction needs neither."""
    if formula.cluster is None:
        return None, None
    group, time = formula.cluster.group, formula.cluster.time
    names = [name for node in (group, time) if node is not None for name in variables(node)]
    if table.new and not all(columns.matching_columns(table.data, name) for name in names):
        return None, None
    return group, time


def _without_intercept(
    formula: Formula, values: dict[Node, Value], n: int, table: Variables
) -> tuple[np.ndarray, tuple[str, ...], tuple[Term, ...]]:
    """Factors are coded as they are beside an intercept, which the thresholds stand for."""
    if () not in formula.fixed and not table.new:
        table.remark("The thresholds stand for an intercept, so leaving it out changes nothing.")
    X, names, terms = model_matrix(((), *filter(None, formula.fixed)), values, n, table.remark)
    return np.ascontiguousarray(X[:, 1:]), names[1:], terms[1:]


def _in_predictor(effect: RandomEffect, predictor: str) -> RandomEffect:
    """Its names tell it from the same factor's effects on eta."""
    if predictor == "eta":
        return effect
    names = tuple(f"{predictor}.{name}" for name in effect.names)
    return replace(effect, names=names, predictor=predictor)


def _aliasing(X: np.ndarray, trials: np.ndarray) -> Aliasing:
    """A row with no trials says nothing about any column."""
    if not trials.any():
        raise SimstudyError("Too few rows have any trials to estimate this model.")
    return Aliasing.of(X if trials.all() else X[trials > 0])


def _random_effects(
    term: RandomTerm, rows: Rows, values: dict[Node, Value], factors: dict[Node, Factor]
) -> list[RandomEffect]:
    table, group = rows.table, rows.open(term.group, interaction([factors[x] for x in term.group]))
    if term.structure != "us":
        (period,) = term.terms[0]
        names, Z = structured.indicators(term, factors[period], rows)
        return [RandomEffect(group, names, Z, term.structure, str(period))]
    Z, names, terms = model_matrix(term.among or term.terms, values, len(group.codes), table.remark)
    if not term.among:
        return [RandomEffect(group, names, Z)]
    own = [index for index, owner in enumerate(terms) if owner in term.terms]
    if any(values[x].has_labels or values[x].kind == "logical" for x in term.terms[0]) or own[1:]:
        table.remark(
            f"With ||, each column of {':'.join(map(str, term.terms[0]))} has an independent "
            "effect, as in glmmTMB. lme4 leaves them correlated."
        )
    return [RandomEffect(group, (names[index],), Z[:, [index]]) for index in own]
