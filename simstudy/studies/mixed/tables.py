"""The rows of a block of data sets, in one table."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from simstudy.data.read import as_table
from simstudy.errors import SimstudyError
from simstudy.numerics.distinct import distinct_rows
from simstudy.numerics.runs import Runs

_MOST_ROWS = 50_000_000


def require_few_rows(count: float) -> None:
    """Before they are made."""
    if count > _MOST_ROWS:
        raise SimstudyError(f"The design is too large: it has over {_MOST_ROWS:,} rows.")


@dataclass(frozen=True, eq=False)
class Tables:
    """A table for each data set, one after another; or one table that all of them share."""

    frame: pd.DataFrame
    sizes: np.ndarray
    coded: dict[Any, Any] = field(default_factory=dict, init=False)  # its designs, by template

    @classmethod
    def of(cls, tables: Sequence[Any]) -> "Tables":
        """From DataFrames, or mappings of columns."""
        if len(tables) > 1 and all(_is_plain(table, tables[0]) for table in tables):
            columns = {name: np.concatenate([x[name] for x in tables]) for name in tables[0]}
            sizes = [len(next(iter(table.values()))) for table in tables]
            return cls(pd.DataFrame(columns, copy=False), np.array(sizes))
        frames = list(map(as_table, tables))
        if not all(map(len, frames)):
            raise SimstudyError("The design has no rows.")
        joined = pd.concat(frames, ignore_index=True) if frames[1:] else frames[0]
        return cls(joined, np.array(list(map(len, frames))))

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def owner(self) -> np.ndarray:
        """Each row's table."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @cached_property
    def real(self) -> np.ndarray:
        """[tables, most rows]: False where `spread` pads."""
        return np.arange(self.sizes.max()) < self.sizes[:, None]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From an entry a row to [tables, most rows]. A short table repeats its first row."""
        if self.real.all():
            return values.reshape(len(self), -1, *values.shape[1:])
        return values.take(self._places, axis=0)

    @cached_property
    def _places(self) -> np.ndarray:
        return self.starts[:, None] + np.arange(self.sizes.max()) * self.real

    def firsts_of_runs(self, names: Sequence[Hashable]) -> tuple["Tables", Runs]:
        """Of a table's neighbouring rows that are alike in these columns: the first, in these."""
        runs = Runs.of(len(self.frame), [self.owner, *(comparable(self.frame[x]) for x in names)])
        if runs.are_rows:
            return self, runs
        sizes = np.bincount(self.owner[runs.starts])
        return Tables(self.frame[list(names)].iloc[runs.starts], sizes), runs

    def order_that_joins(self, names: Sequence[Hashable]) -> np.ndarray | None:
        """Of each table's rows, by these columns; None if that would not halve the first's runs."""
        parts = [comparable(self.frame[name]) for name in names]
        first = [part[: self.sizes[0]] for part in parts]
        if not parts:
            return None
        distinct = len(distinct_rows(np.column_stack(first))[1])
        if 2 * distinct > len(Runs.of(self.sizes[0], first).starts):
            return None
        key = self.owner
        for part in parts:
            codes = pd.factorize(part, sort=True)[0] + 1
            key = pd.factorize(key * (codes.max() + 1) + codes, sort=True)[0]
        return np.argsort(key, kind="stable")

    def one(self, index: int) -> pd.DataFrame:
        index *= len(self) > 1
        rows = slice(self.starts[index], self.starts[index] + self.sizes[index])
        return self.frame.iloc[rows].reset_index(drop=True)

    def take(self, sets: np.ndarray) -> "Tables":
        if len(self) == 1:
            return self
        rows = self.spread(np.arange(len(self.frame)))[sets][self.real[sets]]
        return Tables(self.frame.iloc[rows].reset_index(drop=True), self.sizes[sets])

    def repeated(self, count: int) -> "Tables":
        """With a table for each of so many data sets."""
        if len(self) == count:
            return self
        rows = np.tile(np.arange(len(self.frame)), count)
        return Tables(self.frame.iloc[rows].reset_index(drop=True), self.sizes.repeat(count))


def comparable(column: pd.Series) -> np.ndarray:
    """Equal where the column is."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes.to_numpy()
    is_number = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
    return column.to_numpy() if is_number else pd.factorize(column)[0]


def _is_plain(table: Any, first: Any) -> bool:
    if not (isinstance(table, Mapping) and table and table.keys() == first.keys()):
        return False
    shapes = {
        getattr(column, "shape", ()) if isinstance(column, np.ndarray) else ()
        for column in table.values()
    }
    return len(shapes) == 1 and len(shapes.pop()) == 1


def ranks(owner: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """For each row, its code's place in the order of first appearance among its owner's rows."""
    keys = owner * (width := int(codes.max()) + 1) + codes
    steps = np.diff(keys, prepend=-1)
    if (steps >= 0).all():  # as most designs are: counting is then enough
        counted = np.cumsum(steps > 0)
        return counted - counted[np.searchsorted(owner, np.arange(owner[-1] + 1))][owner]
    pairs, distinct = pd.factorize(keys)
    owners = distinct // width
    order = np.argsort(owners, kind="stable")
    places = np.empty_like(order)
    places[order] = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
    return places[pairs]


def shared_if_alike(by_table: np.ndarray) -> np.ndarray:
    """Without its axis of the tables, if it is the same in all."""
    alike = (by_table[-1] == by_table[0]).all() and (by_table == by_table[0]).all()
    return by_table[0] if alike else by_table


def lies_within(inner: np.ndarray, outer: np.ndarray) -> bool:
    parent = np.zeros(inner.max() + 1, int)
    parent[inner] = outer
    return bool((parent[inner] == outer).all())


@dataclass(frozen=True, eq=False)
class PerSet:
    """Values that the engine takes for an array over the data sets, each made when asked for."""

    make: Callable[[int], Any]
    sets: np.ndarray
    ndim = 1

    def __getitem__(self, index: Any) -> Any:
        chosen = self.sets[index]
        return PerSet(self.make, chosen) if np.ndim(chosen) else self.make(int(chosen))
