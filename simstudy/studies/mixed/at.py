"""The rows at which predictions are scored."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from simstudy.data.design import Design
from simstudy.data.read import as_table
from simstudy.errors import SimstudyError
from simstudy.studies.mixed.model_spec import ModelSpec
from simstudy.studies.mixed.tables import Tables, ranks
from simstudy.studies.mixed.values import Values, is_list


@dataclass(frozen=True, eq=False)
class At:
    """Either `places` [tables, k] among each table's own rows, or other `tables` of k rows."""

    places: np.ndarray | None = None
    tables: Tables | None = None

    def take(self, sets: np.ndarray, longer: Tables) -> "At":
        if self.tables is not None:
            return At(tables=self.tables.take(sets))
        assert self.places is not None
        return At(self.places[sets]) if len(longer) > 1 else self

    def frame(self, data: Tables, index: int) -> pd.DataFrame:
        if self.tables is not None:
            return self.tables.one(index)
        assert self.places is not None
        return data.one(index).iloc[self.places[index * (len(data) > 1)]].reset_index(drop=True)

    def design(self, model: ModelSpec, template: Design, coded: Design, data: Tables) -> Design:
        """k rows for each table of the `data`, whose design is `coded`, with its codes."""
        if self.tables is None:
            rows = (data.starts[:, None] + self.places).ravel()
            if not np.isin(rows, coded.rows).all():
                raise SimstudyError(f"Some rows of `at` lack a covariate of '{model.formula}'.")
            return coded.take(np.searchsorted(coded.rows, rows))
        own = model.coded(template, self.tables.repeated(len(data)))
        if own.n_dropped:
            raise SimstudyError(f"Some rows of `at` lack a covariate of '{model.formula}'.")
        pairs = zip(own.random, coded.random, strict=True)
        random = [replace(x, group=x.group.aligned(known.group.levels)) for x, known in pairs]
        return replace(own, random=tuple(random))


def first_factor(design: Design) -> np.ndarray | None:
    if design.repeated:
        return design.repeated.subject.codes
    return design.random[0].group.codes if design.random else None


def choose(
    given: Any, values: Values, keys: np.ndarray, tables: Tables, coded: Design, k: int | None
) -> At:
    """`k` rows a table: those that are chosen repeat or are cut, where their number is random."""
    if isinstance(given, pd.DataFrame):
        return At(tables=Tables.of([given]))
    if given is None:
        chosen = _last_rows(tables, first_factor(coded))
    elif callable(given):
        select = values.caller(given, "at", 1)
        chosen = [select(keys[index], tables.one(index)) for index in range(len(tables))]
    else:
        chosen = [given] * len(tables)
    if isinstance(chosen[0], pd.DataFrame | dict):
        frames = list(map(as_table, chosen))
        return At(tables=Tables.of([x.iloc[_exactly(np.arange(len(x)), k)] for x in frames]))
    if given is not None:
        chosen = [_places(*pair) for pair in zip(chosen, tables.sizes, strict=True)]
    return At(np.array([_exactly(places, k or len(chosen[0])) for places in chosen]))


def _exactly(places: np.ndarray, k: int | None) -> np.ndarray:
    if not len(places):
        raise SimstudyError("at chooses no row.")
    return places if k in (None, len(places)) else np.resize(places, k or 0)


def _last_rows(tables: Tables, codes: np.ndarray | None) -> list[np.ndarray]:
    if codes is None:
        return list(tables.sizes[:, None] - 1)
    level = ranks(tables.owner, codes)
    last = np.full((len(tables), level.max() + 1), -1)
    last[tables.owner, level] = np.arange(len(codes)) - tables.starts[tables.owner]
    return list(last) if last.min() >= 0 else [row[row >= 0] for row in last]


def _places(chosen: Any, rows: int) -> np.ndarray:
    array = np.asarray(chosen) if is_list(chosen) or isinstance(chosen, pd.Series) else np.empty(0)
    if array.dtype == bool and array.shape == (rows,):
        return np.flatnonzero(array)
    if array.dtype.kind in "iu" and array.ndim == 1 and ((-rows <= array) & (array < rows)).all():
        return array % rows
    raise SimstudyError(
        "at is a table of rows, True or False for each row of the design, positions in it, or a "
        "function of the design that returns one of these."
    )


def levels_in_data(
    data: Tables, codes: np.ndarray, own: np.ndarray, owner: np.ndarray
) -> np.ndarray:
    """For rows with the codes `own`, [tables, k]: a data row of each one's level, or -1."""
    width = int(max(codes.max(), own.max())) + 1
    keys, first = np.unique(owner * width + codes, return_index=True)
    wanted = own.reshape(len(data), -1) + width * np.arange(len(data))[:, None]
    found = np.searchsorted(keys, wanted).clip(0, len(keys) - 1)
    return np.where(keys[found] == wanted, first[found], -1)
