"""Our side of a comparison: the stores' summaries, and values that are computed directly."""

import inspect
import pkgutil
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from simstudy.analysis.cells import matches
from simstudy.analysis.papers.layout import Selector
from simstudy.errors import SimstudyError

NOT_FOR_MATCHING = {
    *("scale", "digits", "mcse", "blank", "published", "published_replicates"),
    *("tolerance", "relative_tolerance"),
}
_VALUES = ("estimate", "mcse", "n_replicates", "n_failed", "tolerance")


class Values:
    """A long table of estimates, to be searched by selector.

    A row matches an option that it does not have, since its method does not depend on it. An
    option that the method has, but that was not set, is empty text.
    """

    def __init__(self, rows: pd.DataFrame, options: Sequence[str] = ()) -> None:
        self.rows, self.options = rows, options
        self._masks: dict[tuple[str, str], np.ndarray] = {}

    def within(self, selector: Selector) -> "Values":
        return Values(self.rows[self._mask(selector)], self.options)

    def one(self, selector: Selector) -> dict[str, Any] | None:
        """The row that a table cell shows; of several runs of a cell, the longest."""
        found = [self._records[index] for index in np.flatnonzero(self._mask(selector))]
        if len(found) > 1:
            free = [n for n in self.rows if n not in (*_VALUES, *self.options, "seed", "study")]
            rows = pd.DataFrame(found)
            if differing := [name for name in free if rows[name].nunique(dropna=False) > 1]:
                raise SimstudyError(
                    f"Several results fit one table cell; they differ in {', '.join(differing)}. "
                    "Keep runs that leave the paper's design in a store of their own."
                )
        return max(found, key=lambda row: row.get("n_replicates", 0), default=None)

    @cached_property
    def _records(self) -> list[dict[str, Any]]:
        return self.rows.to_dict("records")

    def _mask(self, selector: Selector) -> np.ndarray:
        mask = np.ones(len(self.rows), bool)
        for key in selector.keys() - NOT_FOR_MATCHING:
            wanted = selector[key]
            if (key, repr(wanted)) not in self._masks:
                self._masks[key, repr(wanted)] = self._matches(key, wanted)
            mask &= self._masks[key, repr(wanted)]
        return mask

    def _matches(self, key: str, wanted: Any) -> np.ndarray:
        if key not in self.rows:
            return matches(pd.Series([None]), wanted).repeat(len(self.rows))
        return matches(self.rows[key], wanted) | (self.rows[key].isna() & (key in self.options))


class Evidence:
    """The stores that were given, and the path of any data that the paper needs."""

    def __init__(self, results: Sequence[Any], level: float, data: str | None = None) -> None:
        self.results, self._level = results, level
        self._arguments = {"result": next(iter(results), None), "results": results or None}
        self._arguments["data"] = data
        self._computed: dict[str, Any] = {}

    @cached_property
    def stored(self) -> Values:
        """All summaries, with a column for each option."""
        summaries = []
        askers: dict[str, set[str]] = {}
        for result in self.results:
            summary = result.summary()
            by_method = result.provenance()["options"]
            for method, asked in by_method.items():
                for name in (name for name in asked if name != "level"):
                    askers.setdefault(name, set()).add(method)
            options = pd.DataFrame.from_dict(by_method, orient="index")
            fixed = options.drop(columns=summary.columns, errors="ignore")
            summary = summary.join(fixed, on="method")
            if "level" not in summary:
                summary["level"] = next(iter(result.levels), np.nan)
            summaries.append(summary[summary["level"] == self._level])
        filled = [summary for summary in summaries if len(summary)]
        rows = pd.concat(filled, ignore_index=True) if filled else pd.DataFrame()
        for name in askers.keys() & set(rows):
            unset = rows[name].isna() & rows["method"].isin(askers[name])
            rows[name] = rows[name].astype(object).mask(unset, "")
        return Values(rows, [*askers])

    @cached_property
    def keys(self) -> list[str]:
        """The stores' parameters and options."""
        options = [each.provenance()["options"].values() for each in self.results]
        names = [name for each in self.results for name in each.parameters]
        return [*names, *(name for some in options for method in some for name in method)]

    def call(self, reference: str) -> Any:
        """What `module:function` returns, or None if something that it needs was not given."""
        if reference not in self._computed:
            try:
                function = pkgutil.resolve_name(reference)
            except (ImportError, AttributeError, ValueError) as error:
                raise SimstudyError(f"Cannot load '{reference}': {error}") from error
            asked = inspect.signature(function).parameters
            given = {k: v for k, v in self._arguments.items() if k in asked and v is not None}
            ready = all(name in given or p.default is not p.empty for name, p in asked.items())
            self._computed[reference] = function(**given) if ready else None
        return self._computed[reference]
