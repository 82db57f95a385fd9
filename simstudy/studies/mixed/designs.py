"""From what the user gives as `design` to the tables of a block of data sets."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from simstudy.data import columns
from simstudy.data.read import as_table
from simstudy.errors import SimstudyError
from simstudy.studies.mixed import recipe
from simstudy.studies.mixed.model_spec import ModelSpec
from simstudy.studies.mixed.resizing import Resized
from simstudy.studies.mixed.tables import Tables, require_few_rows
from simstudy.studies.mixed.values import Values


def kept(design: Any, model: ModelSpec) -> Any:
    """In the form that a study holds. A file is read now, so its content names the data."""
    if isinstance(design, Mapping) and recipe.is_recipe(design, model):
        return recipe.with_lists(design)
    if isinstance(design, str | os.PathLike | Mapping | pd.DataFrame):
        return as_table(design).copy()
    if not (callable(design) or isinstance(design, Resized)):
        raise SimstudyError(
            "design is a DataFrame, a file, a function that returns a DataFrame, or a mapping "
            "such as {'clinic': 10, 'patient': {'count': 30, 'within': 'clinic'}}."
        )
    return design


def tables_of(design: Any, model: ModelSpec, values: Values, keys: np.ndarray) -> Tables:
    """With a row for each observation."""
    return _unfolded(as_given(design, model, values, keys), model)


def as_given(design: Any, model: ModelSpec, values: Values, keys: np.ndarray) -> Tables:
    if isinstance(design, pd.DataFrame):
        return Tables.of([design])
    if isinstance(design, Resized):
        return Tables.of([design.table(values)])
    if isinstance(design, Mapping):
        return recipe.follow(design, model, values, keys if recipe.is_random(design) else keys[:1])
    make = values.caller(design, "The design")
    made = [make(key) for key in (keys if make.random else keys[:1])]
    if not isinstance(made[0], pd.DataFrame | Mapping):
        raise SimstudyError(f"The design must return a DataFrame, not {type(made[0]).__name__}.")
    return Tables.of(made)


def _unfolded(tables: Tables, model: ModelSpec) -> Tables:
    """Where a fit would take the weights to count the rows, each is there so many times."""
    family = model.distribution
    if not isinstance(model.weights, str) or family.linear:
        return tables
    weights = columns.numbers(tables.frame, model.weights)
    are_trials = family.bounded and not model.response_pair and not (weights % 1).any()
    if are_trials or (weights == 1).all() or not (weights > 0).all():  # the last is refused later
        return tables
    frame, copies = with_copies(tables.frame, weights, model)
    return Tables(frame, np.bincount(tables.owner[copies]))


def with_copies(
    frame: pd.DataFrame, weights: np.ndarray, model: ModelSpec
) -> tuple[pd.DataFrame, np.ndarray]:
    """Each row as often as its weight says, with a weight of 1; and the row that each copies."""
    if (weights % 1).any():
        raise SimstudyError(
            f"In a {model.family} fit weights count the rows, so data can be simulated only where "
            "they are whole numbers."
        )
    if model.weights in model.variables and (weights != 1).any():
        raise SimstudyError(
            f"'{model.weights}' counts the rows and is in the formula too, so data cannot be "
            "simulated. Give the formula a copy of it, under another name."
        )
    require_few_rows(weights.sum())
    copies = np.repeat(np.arange(len(frame)), weights.astype(int))
    frame = frame.iloc[copies].reset_index(drop=True)
    frame[columns.find_column(frame, str(model.weights))] = 1
    return frame, copies
