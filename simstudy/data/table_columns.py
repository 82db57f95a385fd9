"""What a table's column is to a formula, and the slips that would change it unnoticed."""

import numpy as np
import pandas as pd

from simstudy.data import columns, contrasts
from simstudy.data.columns import Factor
from simstudy.data.contrasts import Contrast
from simstudy.data.expression import Node
from simstudy.data.values import TRUTH, Kind, Value
from simstudy.errors import SimstudyError


def cells(data: pd.DataFrame, name: str) -> pd.Series:
    return data[columns.find_column(data, name)]


def kind_of(data: pd.DataFrame, name: str) -> Kind:
    values = cells(data, name)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return "ordered" if values.dtype.ordered else "factor"
    if columns.holds_numbers(values.infer_objects()):
        return "number"
    if columns.holds_dates(values):
        return "number" if values.infer_objects().dtype.kind == "m" else "date"
    distinct = columns.factor_of(pd.Series(values.unique()[:6]), name).levels
    return "logical" if distinct and set(distinct) <= set(TRUTH) else "text"


def truth_values(data: pd.DataFrame, name: str) -> np.ndarray:
    """1 and 0, which new data may also spell as numbers."""
    given = columns.factor_of(cells(data, name), name)
    meaning = {"FALSE": 0.0, "TRUE": 1.0, "0": 0.0, "1": 1.0}
    values = np.array([*(meaning.get(x, np.nan) for x in given.levels), np.nan])[given.codes]
    for row in np.flatnonzero(np.isnan(values) & (given.codes >= 0))[:1]:
        label = given.levels[given.codes[row]]
        raise SimstudyError(f"{columns.locate(data, row, name)}: '{label}' is not TRUE or FALSE.")
    return values


def labels(data: pd.DataFrame, name: str, *, natural: bool = False) -> Factor:
    """A categorical column keeps its unused levels too, since R's codes count them."""
    used, values = columns.factor(data, name, natural=natural), cells(data, name)
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return used
    every = pd.Categorical.from_codes(np.arange(len(values.cat.categories)), dtype=values.dtype)
    return used.aligned(columns.factor_of(pd.Series(every), name).levels)


def has_stored_contrasts(data: pd.DataFrame, name: str) -> bool:
    return columns.find_column(data, name) in data.attrs.get("contrasts", {})


def stored_contrasts(data: pd.DataFrame, name: str) -> Value | None:
    """The matrix that an R file keeps with a factor."""
    stored = data.attrs.get("contrasts", {}).get(columns.find_column(data, name))
    if isinstance(stored, dict):
        matrix = np.array([*stored.values()], float).T
        return Value(matrix, per_row=False, suffixes=tuple(stored))
    if (kind := str(stored).removeprefix("contr.")) not in contrasts.NAMES:
        return None
    matrix, suffixes = Contrast(kind).columns(labels(data, name).levels, name)
    return Value(matrix, per_row=False, suffixes=tuple(suffixes))


def refuse_spoilt_numbers(data: pd.DataFrame, node: Node, given: Factor) -> None:
    """One stray word among numbers must not turn a covariate into a factor."""
    numeric = np.array([*map(columns.resembles_number, given.levels), False])
    mostly = numeric.sum() > 1 and numeric[given.codes].sum() > (given.codes >= 0).sum() / 2
    if not mostly or columns.holds_classes(data, given.name):
        return
    try:
        columns.numbers(data, given.name)
    except SimstudyError as error:
        hint = f"Most of the column is numbers: mend it, or write factor({node})."
        raise SimstudyError(f"{error} {hint}") from None


def refuse_misspelt_labels(data: pd.DataFrame, node: Node, given: Factor) -> None:
    """Placebo and placebo are seldom two levels. Short codes such as Aa and aa often are."""
    if slip := columns.misspelling(data, given.take(np.arange(len(data))), shortest=3):
        raise SimstudyError(f"{slip} Spell them alike, or write factor({node}) to keep them apart.")


def refuse_other_scale(data: pd.DataFrame, name: str, fitted: Kind, numbers: np.ndarray) -> None:
    """Dates and plain numbers do not stand in for each other: programs count from other days."""
    rows = np.flatnonzero(~np.isnan(numbers))
    if rows.size and (kind_of(data, name) == "date") != (fitted == "date"):
        found = "number" if fitted == "date" else "date"
        raise SimstudyError(
            f"{columns.locate(data, rows[0], name)}: this is a {found}, but the fitted data had "
            f"{fitted}s. Give both in the same form."
        )
