"""A table's rows as the design of a nonlinear model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from simstudy.data import columns
from simstudy.data.columns import Factor
from simstudy.data.design import Change, Design, RandomEffect
from simstudy.data.expression import Name, evaluate, variables
from simstudy.data.formula import Formula, RandomTerm, Term
from simstudy.data.read import as_table
from simstudy.data.variables import Coding
from simstudy.errors import SimstudyError, raise_problems, unknown
from simstudy.families import family_named
from simstudy.models.nonlinear.covariates import Designs, design_columns
from simstudy.models.nonlinear.curve import Curve
from simstudy.models.nonlinear.serial import ESTIMATE, Errors
from simstudy.models.nonlinear.specification import Specification
from simstudy.numerics.precision import in_float64


class Setup(NamedTuple):
    """All that a nonlinear design needs besides its table.

    start: the coefficients that a fit starts from, at which every row must be in the domain.
    covariates: of the parameters that have some.
    seed, draws: for Monte Carlo EM.
    """

    specification: Specification
    start: np.ndarray
    covariates: Designs = {}  # noqa: RUF012 (it is never changed)
    errors: Errors = Errors()
    seed: int = 1
    draws: int | None = None

    @property
    def formula(self) -> Formula:
        curve, group, random, *_ = self.specification
        terms = (RandomTerm(((),), (Name(str(group)),)),) if random else ()
        return Formula(curve.text, curve.response, (), (), terms, None)

    def groups(self, table: pd.DataFrame) -> Factor:
        """A table without the column is one group, with an empty label."""
        group = self.specification.group
        if group is not None and columns.matching_columns(table, group):
            return columns.factor(table, group)
        return Factor("", ("",), np.zeros(len(table), int), 1)

    @in_float64
    def design(
        self, table: pd.DataFrame, groups: Factor, *, measured: bool, at: str = ""
    ) -> "CurveDesign":
        """Rows with no group, or with a missing value, are left out. `groups` has every row's.

        measured: whether the rows need their responses. Otherwise they are not read.
        at: words for `start`, in the message for a row outside the curve's domain.
        """
        curve, errors = self.specification.curve, self.errors
        raise_problems(
            f"'{name}' is in the formula, but is neither a parameter with a value nor a column. "
            + unknown("column", name, table.columns)
            for name in curve.covariates
            if not columns.matching_columns(table, name)
        )
        values = {x: columns.numbers(table, x) for x in (*curve.covariates, *errors.columns)}
        values |= design_columns(self.covariates, table)
        y = response_of(curve, table) if measured else np.full(len(table), np.nan)
        needed = [*values.values(), y] if measured else list(values.values())
        rows = np.flatnonzero(~np.isnan(needed).any(0) & (groups.codes >= 0))
        values = {name: column[rows] for name, column in values.items()}

        x, fixed = np.column_stack(curve.features(values)), curve.at(self.start, values)
        shown = {name: values[name] for name in curve.covariates}
        usable = np.isfinite(fixed) & ~np.isnan(x).any(1)
        require(usable, table, rows, shown, f"is outside the domain of {curve.text}{at}")
        if errors.power and measured:
            complaint = "gives a mean of 0, so no variance can be a power of it"
            require(fixed != 0, table, rows, shown, complaint)
        weights = None
        if errors.variance is not None:
            variance = errors.relative_variance(values, fixed)
            usable = np.isfinite(variance) & ((variance > 0) if measured else (variance >= 0))
            complaint = f"makes the relative variance {errors.variance} not positive"
            require(usable, table, rows, values, complaint)
            with np.errstate(divide="ignore"):
                weights = 1 / variance

        names = tuple(self.specification.random_names)
        group = replace(groups, name=str(self.specification.group), codes=groups.codes[rows])
        return CurveDesign(
            formula=self.formula,
            distribution=family_named("gaussian"),
            y=y[rows],
            trials=np.ones(len(rows)),
            X=x,
            names=curve.parameters,
            offset=np.zeros(len(rows)),
            random=(RandomEffect(group, names, np.ones((len(rows), len(names)))),),
            repeated=None,
            rows=rows,
            data=table,
            missing={},
            success=None,
            coding=Coding(),
            weights=weights,
            column_terms=self._column_terms(),
            setup=self,
            times=values[errors.time] if errors.correlation else None,
        )

    def fitted_design(self, table: pd.DataFrame, *, measured: bool = True) -> "CurveDesign":
        """Of the table that a fit gets. It has only the groups in use, if any are random."""
        if (name := self.specification.group) is not None:
            columns.find_column(table, name)
        groups = self.groups(table)
        design = self.design(table, groups, measured=measured, at=" at the starting values")
        used = replace(groups.take(design.rows), name=str(name))
        covariates = self.covariates.values()
        return replace(
            design.with_groups(lambda _: used) if self.specification.random else design.pooled(),
            missing=self._missing(table, groups) if measured else {},
            remarks=tuple(dict.fromkeys(x for own in covariates for x in own.remarks)),
        )

    def _missing(self, table: pd.DataFrame, groups: Factor) -> dict[str, int]:
        curve = self.specification.curve
        names = *variables(curve.response), *curve.covariates, *self.errors.columns
        counts = {name: int(np.isnan(columns.numbers(table, name)).sum()) for name in names}
        for design in self.covariates.values():
            counts = design.missing | counts
        counts[str(self.specification.group)] = int((groups.codes < 0).sum())
        return {name: count for name, count in counts.items() if count}

    def _column_terms(self) -> tuple[Term, ...]:
        """A parameter's covariates are terms of that parameter alone."""
        found: dict[str, Term] = {}
        for parameter, design in self.covariates.items():
            for name, term in zip(design.names, design.column_terms, strict=True):
                found[f"{parameter}.{name}"] = tuple(Name(f"{parameter}.{node}") for node in term)
        return tuple(found.get(x, (Name(x),)) for x in self.specification.curve.parameters)


@dataclass(frozen=True, eq=False, kw_only=True)
class CurveDesign(Design):
    """X holds the curve's features, and Z ones. `times` are those of correlated errors."""

    nonlinear: ClassVar[bool] = True

    setup: Setup
    times: np.ndarray | None = None

    @property
    def has_plain_errors(self) -> bool:
        return self.weights is None and not self.setup.errors.are_modelled

    @property
    def linear_terms(self) -> tuple[Term, ...]:
        return ()

    @property
    def has_fresh_responses(self) -> bool:
        """Correlated errors at the same time are the same error."""
        return self.times is None

    def holds_errors_of(self, other: Design) -> bool:
        theirs = other.setup.errors if isinstance(other, CurveDesign) else Errors()
        own = self.setup.errors
        same_times = not theirs.correlation or own.time == theirs.time
        pairs = zip(own.parameters.values(), theirs.parameters.values(), strict=True)
        return same_times and all(mine in (ESTIMATE, its) for mine, its in pairs)

    def with_arrays(self, change: Change) -> Self:
        times = None if self.times is None else change(self.times, 1)
        return replace(super().with_arrays(change), times=times)

    def pooled(self) -> Self:
        """Without its groups."""
        return replace(self, random=())

    def for_new(self, new: Any, *, may_be_empty: bool = False) -> "CurveDesign":
        table = as_table(new)
        if not self.random:
            return self.setup.design(table, self.setup.groups(table[[]]), measured=False).pooled()
        groups = self.setup.groups(table).aligned(self.random[0].group.levels)
        return self.setup.design(table, groups, measured=False)

    def lacks_response(self) -> np.ndarray:
        return np.isnan(response_of(self.setup.specification.curve, self.data))


def response_of(curve: Curve, table: pd.DataFrame) -> np.ndarray:
    """NaN where it is missing."""
    values = {name: columns.numbers(table, name) for name in variables(curve.response)}
    with np.errstate(all="ignore"):
        y = evaluate(curve.response, values)
    given = np.flatnonzero(~np.isnan(list(values.values())).any(0))
    shown = {name: column[given] for name, column in values.items()}
    require(
        np.isfinite(y[given]), table, given, shown, f"is outside the domain of {curve.response}"
    )
    return y


def require(
    usable: np.ndarray,
    table: pd.DataFrame,
    position: np.ndarray,
    values: Mapping[str, np.ndarray],
    complaint: str,
) -> None:
    """Name the first of the rows at `position` that is not usable, with its values."""
    if (bad := np.flatnonzero(~usable)).size:
        shown = ", ".join(f"{name} = {column[bad[0]]:g}" for name, column in values.items())
        others = f" ({bad.size} such rows)" * (bad.size > 1)
        raise SimstudyError(
            f"{columns.locate(table, position[bad[0]])}: {shown} {complaint}{others}."
        )
