"""From estimands to their targets, and from those to functions of one model's parameters."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simstudy.data.columns import listing
from simstudy.data.design import Design
from simstudy.data.expression import Name, variables
from simstudy.data.formula import Term, parse_formula
from simstudy.errors import SimstudyError, raise_problems, unknown
from simstudy.estimands.curves import CurveMean
from simstudy.estimands.functions import Function, Joint, Linear, Mean, Smooth
from simstudy.estimands.margins import Rows, margins_of
from simstudy.estimands.population import PopulationMean
from simstudy.estimands.reference import Reference
from simstudy.estimands.spreads import spread_of
from simstudy.estimands.vocabulary import Cell, Estimand, about
from simstudy.families.links import Identity, Log
from simstudy.hypothesis import Hypothesis
from simstudy.models.arrays import Arrays

_OF_MEANS = ("mean", "difference", "ratio")
_HAVE_RATIOS = ("log", "logit", "cloglog")  # of rates, of odds and of hazards


class Target(NamedTuple):
    """One row of an estimand. A difference or a ratio is of the first level against the second."""

    name: str
    estimand: Estimand
    levels: tuple[str, ...] = ()

    def __str__(self) -> str:
        against = f" ({self.levels[0]} against {self.levels[1]})" if self.levels else ""
        return f"{self.estimand}{against}"


@lru_cache(maxsize=32)
def targets_of(estimands: tuple[Estimand, ...], design: Design) -> tuple[Target, ...]:
    """But for the combined claims. In a study the true model decides them, for every analysis."""
    found, problems = list[Target](), list[str]()
    for estimand in estimands:
        try:
            found += _rows_of(estimand, design)
        except SimstudyError as error:
            problems += about(estimand.name, error)
    names = [target.name for target in found]
    problems += [
        f"Two estimands have a row '{x}'. Rename one." for x in names if names.count(x) > 1
    ]
    raise_problems(problems)
    return tuple(found)


def _rows_of(estimand: Estimand, design: Design) -> Iterator[Target]:
    if not isinstance(estimand.hypothesis, Hypothesis):
        return
    margins = margins_of(design)
    if estimand.kind in _OF_MEANS:
        named = [*estimand.of, *(name for name, _ in estimand.at)]
        lacking = [name for name in named if margins.column(name) is None]
        raise_problems(unknown("column of the model", name, margins.every) for name in lacking)
    if estimand.kind not in ("difference", "ratio"):
        yield Target(estimand.name, estimand)
        return
    factor = margins.column(estimand.of[0]) or ""
    chosen = [values for name, values in estimand.at if margins.column(name) == factor]
    first, *later = margins.labels(factor, chosen[0]) if chosen else margins.levels(factor)
    if not later:
        raise SimstudyError(
            f"A {estimand.kind} needs two levels of '{factor}', not only '{first}'."
        )
    for level in later:
        name = f"{estimand.name}.{level}" if later[1:] else estimand.name
        yield Target(name, estimand, (level, first))


def functions_of(
    targets: Sequence[Target], design: Design, reference: Reference
) -> dict[str, Function]:
    found, problems = {}, []
    for target in targets:
        try:
            found[target.name] = function_of(target, design, reference)
        except SimstudyError as error:
            problems += about(target.estimand.name, error)
    raise_problems(problems)
    return found


def function_of(target: Target, design: Design, reference: Reference) -> Function:
    estimand = target.estimand
    assert isinstance(estimand.hypothesis, Hypothesis)
    function: Function
    if estimand.kind in _OF_MEANS:
        function = reference.once((target, design), lambda: _of_means(target, design, reference))
    elif estimand.kind == "contrast":
        function = Linear(contrast_of(estimand.contrast, design))
    elif estimand.kind == "term":
        function = joint_test_of(_terms_named(estimand.of, design), design)
    else:
        function = spread_of(estimand, design)
    _require_possible(estimand, function)
    return replace(function, hypothesis=estimand.hypothesis)


def _require_possible(estimand: Estimand, function: Function) -> None:
    hypothesis = estimand.hypothesis
    assert isinstance(hypothesis, Hypothesis)
    if hypothesis == Hypothesis() and estimand.kind != "ratio":
        return
    for margin in hypothesis.margins:
        with np.errstate(all="ignore"):
            possible = bool(np.isfinite(function.link(np.float64(margin))))
        if estimand.kind in ("sd", "icc"):
            possible = margin >= 0 and (estimand.kind == "sd" or margin < 1)
        if not possible:
            hint = " For no effect, a ratio is 1." if estimand.kind == "ratio" else ""
            raise SimstudyError(f"The null {margin:g} is no value that {estimand} can have.{hint}")


def contrast_of(weights: dict[str, float], design: Design) -> NDArray:
    """It may name aliased columns too."""
    names, margins = list(design.all_names or design.names), margins_of(design)
    raise_problems(unknown("coefficient", name, names) for name in weights if name not in names)
    whole = np.array([float(weights.get(name, 0)) for name in names])
    if not margins.is_estimable(whole):
        dropped = listing(name for name in names if name not in design.names)
        raise SimstudyError(
            "It is not estimable: its value depends on which of the aliased columns is dropped. "
            f"The fit dropped {dropped}, which a contrast may name too."
        )
    return margins.without_aliased(whole)


def _terms_named(names: Sequence[str], design: Design) -> list[Term]:
    """`period` may stand for factor(period), if no other term is of just that column."""
    known = [term for term in dict.fromkeys(design.column_terms) if term]

    def columns(term: Term) -> set[str]:
        return {name for node in term for name in variables(node)}

    found = []
    for name in names:
        text = str(Name(name)) if any(columns(term) == {name} for term in known) else name
        for wanted in [term for term in parse_formula(f"y ~ {text}").fixed if term] or [()]:
            same = [term for term in known if set(term) == set(wanted)]
            if not same and all(isinstance(node, Name) for node in wanted):
                same = [term for term in known if columns(term) == columns(wanted)]
            if len(same) != 1:
                raise SimstudyError(unknown("term", name, map(term_name, known)))
            found += same
    return found


def term_name(term: Term) -> str:
    return ":".join(map(str, term))


def joint_test_of(terms: Sequence[Term], design: Design) -> Joint:
    own = np.array([each in terms for each in design.column_terms])
    above = ~own & [any(set(x) < set(each) for x in terms) for each in design.column_terms]
    covariance = np.eye(len(own))
    if above.any() and not design.nonlinear:
        covariance = _least_squares_covariance(design)
    return Joint(own, above, covariance)


@lru_cache(maxsize=32)
def _least_squares_covariance(design: Design) -> NDArray:
    inverse = np.linalg.inv(np.linalg.qr(design.spanned, mode="r"))[: len(design.names)]
    return inverse @ inverse.T


def _of_means(target: Target, design: Design, reference: Reference) -> Function:
    estimand, family, margins = target.estimand, design.distribution, margins_of(design)
    cells: list[Cell] = [estimand.at]
    if target.levels:
        factor = estimand.of[0]
        if (column := margins.column(factor)) is None:
            raise SimstudyError(f"The model does not have '{factor}'.")
        others = [each for each in estimand.at if margins.column(each[0]) != column]
        cells = [(*others, (factor, (level,))) for level in target.levels]
    rows_at = margins.population if estimand.population else margins.grid
    rows = [rows_at(cell, reference) for cell in cells]
    is_ratio = estimand.kind == "ratio"

    means: list[Mean]
    if design.nonlinear:
        means = [CurveMean(*each, over_effects=estimand.population) for each in rows]
    elif estimand.population and not family.linear:
        means = [_population_mean(each, design) for each in rows]
    elif is_ratio and family.linear:
        means = [_linear([each], design) for each in rows]
    elif is_ratio and family.link.name not in _HAVE_RATIOS:
        raise SimstudyError(
            f"A ratio means nothing on the {family.link.name} scale. Add scale: response."
        )
    else:
        return replace(_linear(rows, design), link=Log() if is_ratio else Identity())
    link = family.mean_link if estimand.kind == "mean" else Identity()
    return Smooth(
        means[0], means[1] if target.levels else None, is_ratio, link=Log() if is_ratio else link
    )


def _linear(rows: Sequence[Rows], design: Design) -> Linear:
    """The mean of the first rows, less that of any second."""

    def combined(arrays: Sequence[NDArray]) -> NDArray:
        first, *second = [(x.shares[:, None] @ y)[:, 0] for x, y in zip(rows, arrays, strict=True)]
        found = first - second[0] if second else first
        return found[0] if (found == found[0]).all() else found

    weights = combined([each.design.X for each in rows])
    _require_estimable(weights, design)
    if not weights.any():
        raise SimstudyError("The model makes it 0 whatever the data, so it cannot be estimated.")
    shift = combined([each.design.offset[..., None] for each in rows])[..., 0]
    return Linear(margins_of(design).without_aliased(weights), shift)


def _population_mean(rows: Rows, design: Design) -> PopulationMean:
    x = rows.design.X
    _require_estimable(x.reshape(-1, x.shape[-1]), design)
    kept = replace(rows.design, X=margins_of(design).without_aliased(x))
    return PopulationMean(Arrays.of(kept), rows.shares)


def _require_estimable(weights: NDArray, design: Design) -> None:
    if not margins_of(design).is_estimable(weights):
        dropped = listing(name for name in design.all_names if name not in design.names)
        raise SimstudyError(
            "It is not estimable: it needs a cell that the data lack, which is why the model has "
            f"no {dropped}. Choose cells that have data with at."
        )
