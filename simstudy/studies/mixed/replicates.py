"""A block of simulated data sets, as the engine hands it from the simulator to the methods."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simstudy.data import columns
from simstudy.data.expression import split_formula, variables
from simstudy.estimands.vocabulary import Cell, Estimand
from simstudy.studies.mixed.at import At
from simstudy.studies.mixed.model_spec import ModelSpec
from simstudy.studies.mixed.subsets import subset_of
from simstudy.studies.mixed.tables import Tables
from simstudy.studies.mixed.truth import Truth


class ToPredict(NamedTuple):
    """given: with a covariance structure, the responses that predictions may use; else NaN.
    effects: the random part of the rows `at`, at their own levels and then at new ones.
    """

    at: At | None = None
    given: np.ndarray | None = None
    effects: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Replicates:
    """The engine takes it for an array: an index gives a DataFrame, and a slice a shorter block.

    Arrays are [sets or 1, most rows].
    sample, pilot: what fixes the coding of a formula.
    targets: those that are predicted, and which of `PREDICTED` each is.
    to_predict: it is called only where a method predicts, since most runs only test.
    """

    model: ModelSpec
    tables: Tables
    sample: Tables
    pilot: pd.DataFrame | None
    targets: Mapping[str, str]
    y: np.ndarray
    trials: np.ndarray
    seen: np.ndarray
    to_predict: Callable[[], ToPredict] = ToPredict
    estimands: tuple[Estimand, ...] = ()
    truth: Truth | None = None
    _worked_out: dict[Any, Any] = field(default_factory=dict, init=False)
    _lock: Any = field(default_factory=threading.RLock, init=False)

    ndim = 1

    @property
    def at(self) -> At | None:
        return self.to_predict().at

    @property
    def given(self) -> np.ndarray | None:
        return self.to_predict().given

    @property
    def effects(self) -> np.ndarray | None:
        return self.to_predict().effects

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, index: Any) -> Any:
        sets = np.arange(len(self))[index]
        if np.ndim(sets):
            return self.take(sets)
        frame = self._in_pilots_order(self.tables.one(int(sets)))
        y, trials, seen = (
            x[sets * (len(x) > 1), : len(frame)] for x in (self.y, self.trials, self.seen)
        )
        return self.model.with_response(frame, y, trials)[seen].reset_index(drop=True)

    def _in_pilots_order(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A pilot fixes the reference levels, and a user's method must find the same ones."""
        if self.pilot is None:
            return frame
        template = self.model.template(self.sample, self.pilot)
        for name in variables(split_formula(self.model.formula)[1]):
            known = template.coding.learnt.get(("levels", name, False))
            if known is None or columns.holds_numbers(frame[columns.find_column(frame, name)]):
                continue
            own = columns.factor(frame, name)
            used = set(own.levels)
            levels = tuple(level for level in known if level in used)
            if len(levels) == len(used) and levels != own.levels:
                column = pd.Categorical.from_codes(own.aligned(levels).codes, levels)
                frame[columns.find_column(frame, name)] = column
        return frame

    def take(self, sets: np.ndarray) -> "Replicates":
        tables = self.tables.take(sets)

        def some(array: np.ndarray | None, columns: int | None = tables.sizes.max()) -> Any:
            if array is None:
                return None
            return (array[sets] if len(array) == len(self) else array)[:, :columns]

        @cache
        def to_predict() -> ToPredict:
            chosen = self.at and self.at.take(sets, self.tables)
            return ToPredict(chosen, some(self.given), some(self.effects, None))

        arrays = {name: some(getattr(self, name)) for name in ("y", "trials", "seen")}
        return replace(self, tables=tables, to_predict=to_predict, **arrays)

    def within(self, subset: Cell) -> "Replicates":
        """Only those rows, and nothing to predict."""
        (tables, places), sample = subset_of(self.tables, subset), subset_of(self.sample, subset)[0]
        y, trials, seen = (
            np.take_along_axis(x, places, 1) for x in (self.y, self.trials, self.seen)
        )
        return Replicates(self.model, tables, sample, self.pilot, {}, y, trials, seen & tables.real)

    def once(self, key: Any, work: Callable[[], Any]) -> Any:
        """What methods share, such as their fits."""
        with self._lock:
            if key not in self._worked_out:
                self._worked_out[key] = work()
            return self._worked_out[key]

    def exclusive(self) -> Any:
        """Methods may run in threads, and would each make the fit that they share."""
        return self._lock


class Truths(Mapping[str, np.ndarray]):
    """A block's, by target. One that is given as a function is worked out only if it is read.

    The engine takes it for an array, as it does `Replicates`.
    """

    ndim = 1

    def __init__(self, given: Mapping[str, np.ndarray | Callable[[], np.ndarray]]) -> None:
        self._given = given

    def __iter__(self) -> Iterator[str]:
        return iter(self._given)

    def __len__(self) -> int:
        return len(self._given)

    def __contains__(self, target: object) -> bool:
        return target in self._given

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            value = self._given[key]
            return value() if callable(value) else value
        if isinstance(key, int | np.integer):
            return OrderedDict((target, self[target][key]) for target in self)
        return Truths({target: partial(self._of_sets, target, key) for target in self})

    def _of_sets(self, target: str, sets: slice | np.ndarray) -> np.ndarray:
        return self[target][sets]
