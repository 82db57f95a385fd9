"""A design in a few words: each entry adds a column, in order. docs/own-design.md has the rules."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from simstudy.errors import SimstudyError, unknown
from simstudy.numerics import threefry
from simstudy.studies.mixed.tables import Tables
from simstudy.studies.mixed.values import Values, is_list

_KINDS = {
    "count": ("within", "cv"),
    "values": (),
    "assign": ("to", "random"),
    "normal": ("per",),
    "uniform": ("per",),
    "bernoulli": ("per",),
    "value": (),
}
_MOST_ROWS = 50_000_000


def is_recipe(design: Mapping[str, Any]) -> bool:
    """Or else it holds the columns of a table."""
    entries = list(design.values())
    if any(isinstance(entry, np.ndarray | pd.Series | pd.Categorical) for entry in entries):
        return False
    if not all(isinstance(entry, list) for entry in entries) or len({*map(len, entries)}) > 1:
        return True
    return all(len(set(map(str, entry))) == len(entry) for entry in entries)


def is_random(recipe: Mapping[str, Any]) -> bool:
    drawn = ("cv", "random", "normal", "uniform", "bernoulli")
    return any(
        entry.get(word, False) is not False
        for entry in recipe.values()
        if isinstance(entry, Mapping)
        for word in drawn
    )


def follow(recipe: Mapping[str, Any], values: Values, keys: np.ndarray) -> Tables:
    """A table for each key."""
    table = _Growing(values, len(keys))
    for (name, entry), own in zip(recipe.items(), threefry.split(keys, len(recipe)), strict=True):
        values.attempt(table.add, str(name), entry, own)
    values.require_no_problems()
    columns = {
        name: pd.Categorical.from_codes(column, table.labels[name])
        if name in table.labels
        else column
        for name, column in table.columns.items()
    }
    return Tables(pd.DataFrame(columns, copy=False), np.bincount(table.owner))


class _Growing:
    def __init__(self, values: Values, count: int) -> None:
        self.values, self.owner = values, np.arange(count)
        self.columns: dict[str, np.ndarray] = {}
        self.codes: dict[str, np.ndarray] = {}  # of the factors: from 0 in each table
        self.labels: dict[str, list[str]] = {}  # where a column holds places in them

    def add(self, name: str, entry: Any, keys: np.ndarray) -> None:
        if not isinstance(entry, Mapping):
            entry = {"values" if is_list(self.values.get(entry)) else "count": entry}
        kinds = [word for word in entry if word in _KINDS]
        if len(kinds) != 1:
            raise SimstudyError(f"design: '{name}' needs one of {', '.join(_KINDS)}.")
        for word in entry.keys() - {*kinds, *_KINDS[kinds[0]]}:
            raise SimstudyError(
                f"design, '{name}': {unknown('key', word, [*kinds, *_KINDS[kinds[0]]])}"
            )
        rest = {word: entry[word] for word in entry if word != kinds[0]}
        getattr(self, f"_{kinds[0]}")(name, entry[kinds[0]], keys, **rest)

    def _factor(self, name: str, factor: Any) -> np.ndarray:
        """With None, each row is a level."""
        if factor is None:
            return np.arange(len(self.owner)) - np.searchsorted(self.owner, self.owner)
        if not isinstance(factor, str) or factor not in self.codes:
            raise SimstudyError(
                f"design, '{name}': {unknown('earlier factor', factor, self.codes)}"
            )
        return self.codes[factor]

    def _copies(self, counts: Any) -> np.ndarray:
        """Repeat each row, and number its copies."""
        counts = np.broadcast_to(counts, self.owner.shape)
        if counts.sum() > _MOST_ROWS:
            raise SimstudyError(f"The design is too large: it has over {_MOST_ROWS:,} rows.")
        self.owner = self.owner.repeat(counts)
        for held in self.columns, self.codes:
            held.update({name: column.repeat(counts) for name, column in held.items()})
        return np.arange(len(self.owner)) - (np.cumsum(counts) - counts).repeat(counts)

    def _count(
        self, name: str, given: Any, keys: np.ndarray, within: Any = None, cv: Any = 0
    ) -> None:
        parent = 0 * self.owner if within is None else self._factor(name, within)
        given = self.values.get(given) if is_list(self.values.get(given)) else [given]
        listed = [self.values.count(each, f"design: the count of '{name}'") for each in given]
        counts = np.resize(listed or [1], parent.max() + 1) * np.ones((len(keys), 1), int)
        if (spread := self.values.number(cv, f"design: the cv of '{name}'", 0)) > 0:
            shares = gammaincinv(spread**-2, threefry.uniform(keys, counts.shape[1:])) * spread**2
            counts = np.maximum(np.round(counts * shares), 1).astype(int)
        own, first = counts[self.owner, parent], (counts.cumsum(1) - counts)[self.owner, parent]
        copy = self._copies(own)
        self.codes[name] = first.repeat(own) + copy
        self.columns[name] = self.codes[name] + 1

    def _levels(self, name: str, given: Any) -> list[Any]:
        levels = self.values.get(given)
        if not (is_list(levels) and len(levels)):
            raise SimstudyError(f"design: '{name}' needs a list of values, not {given!r}.")
        return list(levels)

    def _set(self, name: str, levels: list[Any], places: np.ndarray) -> None:
        if any(isinstance(level, str) for level in levels):
            codes, labels = pd.factorize(np.array(levels, str))
            self.labels[name], self.columns[name] = list(labels), codes[places]
        else:
            self.columns[name] = np.array(levels)[places]
        self.codes[name] = pd.factorize(np.array(levels, str))[0][places]

    def _values(self, name: str, given: Any, keys: np.ndarray) -> None:
        levels = self._levels(name, given)
        self._set(name, levels, self._copies(len(levels)))

    def _assign(
        self, name: str, given: Any, keys: np.ndarray, to: Any = None, random: bool = False
    ) -> None:
        levels, turn = self._levels(name, given), 0 * self.owner
        for stream, factor in enumerate(to if is_list(to) else [to], 1):
            codes = self._factor(name, factor)
            if random:
                present = np.zeros((len(keys), codes.max() + 1), bool)
                present[self.owner, codes] = True
                drawn = np.where(present, threefry.uniform(keys, present.shape[1:], stream), 2)
                codes = drawn.argsort(1).argsort(1)[self.owner, codes]
            turn = turn + codes
        self._set(name, levels, turn % len(levels))

    def _drawn(self, name: str, draw: Any, keys: np.ndarray, per: Any) -> np.ndarray:
        codes = self._factor(name, per)
        return draw(keys, (int(codes.max()) + 1,))[self.owner, codes]

    def _pair(self, name: str, given: Any, meaning: str) -> list[float]:
        if not (is_list(given) and len(given) == 2):
            raise SimstudyError(f"design: '{name}' needs [{meaning}], not {given!r}.")
        return [self.values.number(each, f"design: each of '{name}'") for each in given]

    def _normal(self, name: str, given: Any, keys: np.ndarray, per: Any = None) -> None:
        mean, sd = self._pair(name, given, "mean, sd")
        self.values.number(np.nan_to_num(sd), f"design: the sd of '{name}'", 0)
        self.columns[name] = mean + sd * self._drawn(name, threefry.normal, keys, per)

    def _uniform(self, name: str, given: Any, keys: np.ndarray, per: Any = None) -> None:
        low, high = self._pair(name, given, "lowest, highest")
        self.columns[name] = low + (high - low) * self._drawn(name, threefry.uniform, keys, per)

    def _bernoulli(self, name: str, given: Any, keys: np.ndarray, per: Any = None) -> None:
        chance = self.values.number(given, f"design: the probability of '{name}'", 0, 1)
        self.columns[name] = 1 * (self._drawn(name, threefry.uniform, keys, per) < chance)

    def _value(self, name: str, given: Any, keys: np.ndarray) -> None:
        self.columns[name] = np.full(
            len(self.owner), self.values.number(given, f"design: '{name}'")
        )
