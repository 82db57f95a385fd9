"""A formula and a table, as the arrays that the fitters take."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from simstudy.data import columns
from simstudy.data.columns import Factor, locate
from simstudy.data.expression import Node, variables
from simstudy.data.formula import Formula, Term, parse_formula
from simstudy.data.matrix import model_matrix, require_full_rank
from simstudy.data.read import as_table
from simstudy.data.response import family_named, read_response
from simstudy.data.variables import Coding, Variables
from simstudy.errors import SimstudyError, raise_problems

__all__ = ["Design", "Factor", "RandomEffect", "Repeated", "make_design"]


@dataclass(frozen=True, eq=False)
class RandomEffect:
    """Correlated effects, one set for each level of `group`. `Z` is rows by effects."""

    group: Factor
    names: tuple[str, ...]
    Z: np.ndarray


@dataclass(frozen=True, eq=False)
class Repeated:
    """A covariance within subjects: by `visit`, or by `coordinates` for sp_exp."""

    structure: str
    subject: Factor
    visit: Factor | None
    coordinates: np.ndarray | None
    group: Factor | None


@dataclass(frozen=True, eq=False)
class Design:
    """The usable rows of `data`, whose positions are `rows`, in their own order.

    missing: by variable, how many of the dropped rows lack it.
    success: what a binomial response counts.
    """

    formula: Formula
    family: str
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

    @property
    def n_dropped(self) -> int:
        return len(self.data) - len(self.rows)

    @property
    def groups(self) -> dict[str, Factor]:
        """The grouping factors, the one with the most levels first."""
        factors = [self.repeated.subject] if self.repeated else [x.group for x in self.random]
        return {group.name: group for group in sorted(factors, key=lambda x: -x.n_known)}

    def for_new(self, new: Any) -> "Design":
        """The design of other rows. `y` is NaN where it is not given; new groups get new codes."""
        table = Variables(as_table(new), self.coding, new=True)
        return _build(self.formula, table, self.family)

    def new_groups(self) -> dict[str, tuple[str, ...]]:
        """By grouping factor, the labels that the fit has not seen."""
        unseen = {name: group.levels[group.n_known :] for name, group in self.groups.items()}
        return {name: labels for name, labels in unseen.items() if labels}

    def lacks_response(self) -> np.ndarray:
        """For each row of `data`, whether its response is missing."""
        table = Variables(self.data, self.coding, new=True)
        return np.isnan(read_response(self.formula.response, table, self.family).y)

    def cluster_rows(self, *, observable: bool = False) -> "Design":
        """One row for each level of the first grouping factor, at that cluster's mean covariates.

        Another factor's effects count where the clusters are nested in it. A crossed factor's are
        zero for the cluster's mean, and those of a new level for an `observable` response.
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

        return replace(
            self,
            y=np.full(len(sizes), np.nan),
            trials=np.maximum(np.round(mean(self.trials[:, None])[:, 0]), 1.0),
            X=mean(self.X),
            offset=mean(self.offset[:, None])[:, 0],
            random=tuple(map(averaged, self.random)),
            rows=self.rows[first],
        )


def make_design(formula: str, data: Any, family: str = "gaussian") -> Design:
    """Drop the rows with a missing value, and refuse what no fitter could estimate."""
    family = family_named(family)
    parsed = parse_formula(formula)
    design = _build(parsed, Variables(as_table(data), Coding(), new=False), family)
    if not design.names:
        raise SimstudyError("The model needs an intercept or another fixed effect.")
    require_full_rank(design.X, design.names, "fixed effects")
    for effect in design.random:
        require_full_rank(effect.Z, effect.names, f"random effects of '{effect.group.name}'")
    for name, group in design.groups.items():
        if len(group.levels) < 2:
            raise SimstudyError(
                f"'{name}' has one group only ('{group.levels[0]}'). A mixed model needs several."
            )
    return design


def _build(formula: Formula, table: Variables, family: str) -> Design:
    terms = [*formula.fixed, *(term for effect in formula.random for term in effect.terms)]
    predictors = list(dict.fromkeys(node for term in terms for node in term))
    labels = [node for effect in formula.random for node in effect.group]
    numeric = list(formula.offsets)
    if spec := formula.repeated:
        labels += [spec.subject, spec.group] if spec.group else [spec.subject]
        (numeric if spec.structure == "sp_exp" else labels).extend(spec.times)
    needed = [*predictors, *labels, *numeric]
    if table.new:
        _require_groups(table.data, [node for effect in formula.random for node in effect.group])
    _require_columns(table.data, needed if table.new else [formula.response, *needed])

    response = read_response(formula.response, table, family)
    values = {node: table.predictor(node) for node in predictors}
    factors = {x: table.factor(x, natural=bool(spec and x in spec.times)) for x in labels}
    amounts = {node: table.numbers(node) for node in numeric}
    required = {} if table.new else {formula.response: response.y}
    rows, missing = _complete_rows(table.data, {**required, **values, **factors, **amounts})

    values = {
        node: table.coded(node, value, rows) if isinstance(value, Factor) else value[rows]
        for node, value in values.items()
    }

    def grouping(term: Term, *, open_: bool = True) -> Factor:
        return table.coded(term, _interaction([factors[x] for x in term]), rows, open_=open_)

    random = []
    for effect in formula.random:
        Z, names = model_matrix(effect.terms, values, len(rows))
        random.append(RandomEffect(grouping(effect.group), names, Z))
    X, names = model_matrix(formula.fixed, values, len(rows))
    return Design(
        formula,
        family,
        response.y[rows],
        response.trials[rows],
        X,
        names,
        sum((amounts[node][rows] for node in formula.offsets), np.zeros(len(rows))),
        tuple(random),
        _repeated(formula, grouping, amounts, table.data, rows),
        rows,
        table.data.copy(deep=False),
        missing,
        response.success,
        table.coding,
    )


def _require_columns(data: pd.DataFrame, nodes: Iterable[Node]) -> None:
    problems = []
    for node in nodes:
        for name in variables(node):
            try:
                columns.find_column(data, name)
            except SimstudyError as error:
                problems.append(str(error))
    # One list of the columns is enough.
    problems = list(dict.fromkeys(problems))
    raise_problems([x.partition(" Choose from:")[0] for x in problems[:-1]] + problems[-1:])


def _require_groups(data: pd.DataFrame, nodes: Iterable[Node]) -> None:
    try:
        _require_columns(data, nodes)
    except SimstudyError as error:
        hint = "To predict for a new group, give it a label that the fitted data do not have."
        raise SimstudyError(f"{error} {hint}") from None


def _complete_rows(
    data: pd.DataFrame, values: dict[Node, Factor | np.ndarray]
) -> tuple[np.ndarray, dict[str, int]]:
    complete = np.ones(len(data), dtype=bool)
    missing = {}
    for node, value in values.items():
        absent = value.codes < 0 if isinstance(value, Factor) else np.isnan(value)
        absent = absent.any(axis=1) if absent.ndim > 1 else absent
        complete &= ~absent
        if absent.any():
            missing[str(node)] = int(absent.sum())
    if not complete.any():
        causes = ", ".join(f"{count} lack '{name}'" for name, count in missing.items())
        cause = f"of {len(data)}, {causes}" if causes else "the table is empty"
        raise SimstudyError(f"{columns.source(data)}No row is complete: {cause}.")
    return np.flatnonzero(complete), missing


def _interaction(factors: list[Factor]) -> Factor:
    """The combinations that occur, labelled a:b."""
    result = factors[0]
    for other in factors[1:]:
        width = len(other.levels)
        present = (result.codes >= 0) & (other.codes >= 0)
        codes = np.full(len(present), -1)
        pairs, codes[present] = np.unique(
            (result.codes * width + other.codes)[present], return_inverse=True
        )
        levels = tuple(f"{result.levels[k // width]}:{other.levels[k % width]}" for k in pairs)
        result = Factor(f"{result.name}:{other.name}", levels, codes, len(levels))
    return result


def _repeated(
    formula: Formula,
    grouping: Callable[..., Factor],
    amounts: dict[Node, np.ndarray],
    data: pd.DataFrame,
    rows: np.ndarray,
) -> Repeated | None:
    spec = formula.repeated
    if spec is None:
        return None
    subject = grouping((spec.subject,))
    visit = coordinates = group = None
    if spec.structure == "sp_exp":
        times = coordinates = np.column_stack([amounts[node][rows] for node in spec.times])
    else:
        visit = grouping(spec.times, open_=False)
        times = visit.codes[:, None]

    def describe(row: int) -> str:
        return f"{locate(data, rows[row])}: subject '{subject.levels[subject.codes[row]]}'"

    keys = pd.DataFrame(np.column_stack([subject.codes, times]))
    for row in np.flatnonzero(keys.duplicated())[:1]:
        when = f"visit '{visit.levels[visit.codes[row]]}'" if visit else f"time {times[row]}"
        raise SimstudyError(f"{describe(row)} has two rows for {when}.")
    if spec.group:
        group = grouping((spec.group,), open_=False)
        first = pd.Series(group.codes).groupby(subject.codes).transform("first").to_numpy()
        for row in np.flatnonzero(group.codes != first)[:1]:
            raise SimstudyError(f"{describe(row)} is in more than one group of '{group.name}'.")
    return Repeated(spec.structure, subject, visit, coordinates, group)
