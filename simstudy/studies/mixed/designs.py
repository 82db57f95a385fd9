"""From what the user gives as `design` to the tables of a block of data sets."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from simstudy.data.read import as_table
from simstudy.errors import SimstudyError
from simstudy.studies.mixed import recipe
from simstudy.studies.mixed.tables import Tables
from simstudy.studies.mixed.values import Values


@dataclass(frozen=True, eq=False)
class Resized:
    """A pilot's rows, with as many clusters and rows in each as `clusters` and `size` say.

    cluster: each row's, in the order in which they are taken.
    labels: the columns that name a cluster or something inside one.
    """

    frame: pd.DataFrame
    cluster: np.ndarray
    labels: tuple[Any, ...]

    def table(self, values: Values) -> pd.DataFrame:
        members = list(pd.Series(self.cluster).groupby(self.cluster).indices.values())
        count, size = values.count("clusters", "clusters"), values.get("size")
        if count == len(members) and size is None:
            return self.frame
        if size is not None:
            size = values.count("size", "size")
            members = [rows[np.arange(size) * len(rows) // size] for rows in members]
        chosen = [members[place % len(members)] for place in range(count)]
        copy = np.repeat(np.arange(count) // len(members), list(map(len, chosen)))
        frame = self.frame.iloc[np.concatenate(chosen)].reset_index(drop=True)
        if copy.any():
            suffix = np.where(copy > 0, np.char.add("#", (copy + 1).astype(str)), "")
            for column in self.labels:
                frame[column] = np.char.add(frame[column].to_numpy(str), suffix)
        return frame


def kept(design: Any) -> Any:
    """In the form that a study holds. A file is read now, so its content names the data."""
    if isinstance(design, Mapping) and recipe.is_recipe(design):
        return dict(design)
    if isinstance(design, str | os.PathLike | Mapping | pd.DataFrame):
        return as_table(design).copy()
    if not (callable(design) or isinstance(design, Resized)):
        raise SimstudyError(
            "design is a DataFrame, a file, a function that returns a DataFrame, or a mapping "
            "such as {'clinic': 10, 'patient': {'count': 30, 'within': 'clinic'}}."
        )
    return design


def tables_of(design: Any, values: Values, keys: np.ndarray) -> Tables:
    if isinstance(design, pd.DataFrame):
        return Tables.of([design])
    if isinstance(design, Resized):
        return Tables.of([design.table(values)])
    if isinstance(design, Mapping):
        return recipe.follow(design, values, keys if recipe.is_random(design) else keys[:1])
    make = values.caller(design, "The design")
    made = [make(key) for key in (keys if make.random else keys[:1])]
    if not isinstance(made[0], pd.DataFrame | Mapping):
        raise SimstudyError(f"The design must return a DataFrame, not {type(made[0]).__name__}.")
    return Tables.of(made)
