"""The data that a marginal mean refers to: its covariates' means, or its rows."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from simstudy.data import columns
from simstudy.data.design import Design

Shared = TypeVar("Shared")


class Distinct(NamedTuple):
    """Rows that differ in some columns.

    places: which of them each data set has, [sets, rows]; None if each has a share of all.
    shares: [sets or 1, rows].
    """

    frame: pd.DataFrame
    places: NDArray | None
    shares: NDArray


@dataclass(frozen=True, eq=False)
class Reference:
    """rows: gives each data set's places in `frame`, and how often each of them was observed. Both
    are [sets or 1, most rows]. Most estimands never ask for them.
    """

    frame: pd.DataFrame
    rows: Callable[[], tuple[NDArray, NDArray]]
    _worked_out: dict[Hashable, Any] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, design: Design) -> Self:
        """The rows that a fit used."""
        counts = np.ones(design.n_rows)
        if design.weights is not None and design.counts_rows:
            counts = design.weights
        return cls(design.data, lambda: (design.rows[None], counts[None]))

    def once(self, key: Hashable, work: Callable[[], Shared]) -> Shared:
        if key not in self._worked_out:
            self._worked_out[key] = work()
        return self._worked_out[key]

    @cached_property
    def _shares(self) -> tuple[NDArray, NDArray]:
        """A row that does not count may be incomplete, so one that does takes its place."""
        places, counts = self.rows()
        counted = counts > 0 if len(places) == len(counts) else (counts > 0).any(0, keepdims=True)
        places = np.where(counted, places, places.flat[np.argmax(counted)])
        return places, counts / counts.sum(1, keepdims=True).clip(1e-300)

    def mean(self, name: str) -> NDArray:
        """Of a column: [sets or 1]."""
        places, shares = self._shares
        return self.once(name, lambda: (columns.numbers(self.frame, name)[places] * shares).sum(1))

    def distinct(self, names: Sequence[str]) -> Distinct:
        return self.once(("distinct", *names), lambda: self._distinct(names))

    def _distinct(self, names: Sequence[str]) -> Distinct:
        places, shares = self._shares
        codes = np.zeros(places.size, int)
        for name in names:
            own, values = pd.factorize(self.frame[columns.find_column(self.frame, name)])
            codes = pd.factorize(codes * len(values) + own[places.ravel()])[0]
        count = int(codes.max()) + 1
        examples = np.empty(count, int)
        examples[codes] = places.ravel()
        frame = self.frame.iloc[examples].reset_index(drop=True)
        codes, shares = np.broadcast_arrays(codes.reshape(places.shape), shares)
        if count > places.shape[1]:
            return Distinct(frame, codes, shares)
        cells = codes + count * np.arange(len(codes))[:, None]
        totals = np.bincount(cells.ravel(), shares.ravel(), count * len(codes))
        return Distinct(frame, None, totals.reshape(-1, count))
