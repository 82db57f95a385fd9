"""A table's rows as the arrays of a nonlinear model."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from simstudy.data import columns
from simstudy.data.expression import evaluate, variables
from simstudy.errors import SimstudyError, raise_problems, unknown
from simstudy.fitting.nonlinear.covariates import Designs, design_columns
from simstudy.models.nlme.curve import Curve
from simstudy.models.nlme.model import Series
from simstudy.numerics.precision import in_float64


class Rows(NamedTuple):
    """The complete rows of a table, with their `position` in it and their `group` as a code.

    `values` holds the columns that were read, and `fixed` the mean with no random effects.
    """

    position: np.ndarray
    group: np.ndarray
    values: dict[str, np.ndarray]
    x: tuple[np.ndarray, ...]
    y: np.ndarray
    fixed: np.ndarray

    @staticmethod
    def joined(parts: "list[Rows]") -> "Rows":
        return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)

    def take(self, index: Any) -> "Rows":
        return jax.tree.map(lambda a: a[index], self)

    def in_order(self) -> "Rows":
        """By group and then by covariate, so that no result depends on the order of the table."""
        return self.take(np.lexsort((self.y, *self.x[::-1], self.group)))


def response_of(curve: Curve, table: pd.DataFrame) -> np.ndarray:
    """NaN where it is missing."""
    values = {name: columns.numbers(table, name) for name in variables(curve.response)}
    with np.errstate(all="ignore"):
        y = evaluate(curve.response, values)
    given = np.flatnonzero(~np.isnan(list(values.values())).any(0))
    usable = np.isfinite(y[given])
    require(
        usable,
        table,
        given,
        {name: a[given] for name, a in values.items()},
        f"is outside the domain of {curve.response}",
    )
    return y


@in_float64
def read_rows(
    curve: Curve,
    coef: np.ndarray,
    table: pd.DataFrame,
    group: np.ndarray,
    *,
    measured: bool,
    extra: Iterable[str] = (),
    at: str = "",
    designs: Designs | None = None,
) -> Rows:
    """Rows with a group code of -1, or with a missing value, are left out."""
    raise_problems(
        f"'{name}' is in the formula, but is neither a parameter with a value nor a column. "
        + unknown("column", name, table.columns)
        for name in curve.covariates
        if not columns.matching_columns(table, name)
    )
    values = {name: columns.numbers(table, name) for name in (*curve.covariates, *extra)}
    values |= design_columns(designs or {}, table)
    y = response_of(curve, table) if measured else np.zeros(len(table))
    position = np.flatnonzero(~np.isnan([y, *values.values()]).any(0) & (group >= 0))
    kept = {name: column[position] for name, column in values.items()}
    x, fixed = curve.features(kept), curve.at(coef, kept)
    usable = np.isfinite(fixed) & ~np.isnan(x).any(0)
    covariates = {name: kept[name] for name in curve.covariates}
    require(usable, table, position, covariates, f"is outside the domain of {curve.text}{at}")
    return Rows(position, group[position], kept, x, y[position], fixed)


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


class Layout(NamedTuple):
    """Groups side by side: the row in each slot. An empty slot repeats a real row."""

    row: np.ndarray
    observed: np.ndarray

    @classmethod
    def of(cls, first: np.ndarray, count: np.ndarray, groups: int, length: int) -> "Layout":
        """From each group's first row and number of rows, padded to the given shape."""
        first, count = (np.pad(a, (0, groups - len(a)))[:, None] for a in (first, count))
        slots = np.arange(length)
        row = np.where(count > 0, first + np.minimum(slots, count - 1), 0)
        return cls(row, slots < count)

    def series(self, rows: Rows) -> Series:
        arrays: Any = tuple(a[self.row] for a in rows.x), rows.y[self.row], self.observed
        return Series(*arrays)
