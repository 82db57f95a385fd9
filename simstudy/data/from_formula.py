"""The design of a formula on a table."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from simstudy.data import columns, ratings, structured
from simstudy.data.aliasing import Aliasing, require_full_rank
from simstudy.data.columns import Factor, interaction
from simstudy.data.design import Columns, Design, RandomEffect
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
from simstudy.data.repeated import read_repeated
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
from simstudy.families.family import Family

MODEL_KEYWORDS = (
    *("link", "weights", "variances", "zero_inflation", "hurdle", "dispersion"),
    *("categories", "cluster", "working"),
)
"""Those of `make_design`, after the family."""


class FormulaDesign(Design):
    def for_tables(self, joined: pd.DataFrame, owner: np.ndarray) -> Design:
        if not self.repeated:
            return self.for_new(joined)
        table = Variables(joined, self.coding, new=True)
        return _build(self.formula, table, self.distribution, self.weights_column, owner)

    def for_new(self, new: Any, *, may_be_empty: bool = False) -> Design:
        table = Variables(as_table(new), self.coding, new=True)
        design = _build(self.formula, table, self.distribution, self.weights_column)
        if not (len(design.rows) or may_be_empty):
            raise SimstudyError("None of these rows is estimable from the fitted data.")
        return design

    def lacks_response(self) -> np.ndarray:
        table = Variables(self.data, self.coding, new=True)
        given = self.formula.response, table, self.distribution, self.weights_column
        return np.isnan(read_response(*given).y)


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
    design = FormulaDesign(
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
