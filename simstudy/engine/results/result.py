"""What a run gave, or what a store holds."""

import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.engine.keys import canonical
from simstudy.engine.request.build import Request
from simstudy.engine.results.properties import Properties, Property
from simstudy.engine.results.replay import replay
from simstudy.engine.store import parts
from simstudy.engine.store.columns import COLUMNS
from simstudy.engine.store.folder import EVERYTHING, Store, StoredRequest, log
from simstudy.engine.store.mixes import mixes
from simstudy.engine.store.scores import MEASURE_COLUMNS, MESSAGE_COLUMNS, Scorer
from simstudy.engine.store.series import Series, Span, label
from simstudy.errors import SimstudyError, unknown
from simstudy.study import CHOSEN_TARGETS, Study

_SAMPLED = 200  # replicates of each cell and method, from which a property's ranges are set


class _Entry(NamedTuple):
    series: Series
    span: Span
    request: StoredRequest


def load(path: str | os.PathLike[str]) -> "Result":
    """The current results in a store: for each cell and method, those asked for last."""
    store = Store.open(path)
    result = Result(Scorer(store), store.current())
    complete = result.complete
    for notice in [*store.notices(), *result._mixes]:
        log.warning(notice)
    if not complete:
        log.warning("%s is partial: `simstudy status` shows what is missing.", store.path)
    return result


class Result:
    """Records stay on disk until asked for. Select cells by keyword, as in `records(m=10)`."""

    def __init__(
        self, scorer: Scorer, requests: Sequence[StoredRequest], live: Request | None = None
    ) -> None:
        self._scorer, self._store, self._requests, self._live = scorer, scorer.store, requests, live
        self._entries = [
            # A run answers what it was asked, though the store may hold more replicates.
            _Entry(series, span, request)
            for request in requests
            for goal in request.goals
            for span in [(0, scorer.reach(goal)) if live else EVERYTHING]
            for series in goal.series
        ]
        places: dict[str, int] = {}
        self._entries.sort(key=lambda entry: places.setdefault(entry.series.cell.id, len(places)))

    @property
    def path(self) -> Path:
        return self._store.path

    @cached_property
    def complete(self) -> bool:
        """Whether every replicate that was asked for is stored."""
        goals = [goal for request in self._requests for goal in request.goals]
        return all(self._scorer.is_stored(goal, self._scorer.reach(goal)) for goal in goals)

    @cached_property
    def parameters(self) -> list[str]:
        """The columns that tell cells apart: parameters, and what else varies, such as `level`."""
        fixed: dict[str, None] = {}
        others: dict[str, set[Any]] = {}
        for series, *_ in self._entries:
            fixed |= dict.fromkeys(series.cell.parameters)
            for name, value in _circumstances(series).items():
                others.setdefault(name, set()).add(value)
        return [*fixed, *(name for name, seen in others.items() if len(seen) > 1)]

    @cached_property
    def _options(self) -> list[str]:
        """Those of the `parameters` that are options of methods, apart from the level."""
        options = {name for entry in self._entries for name in entry.series.options}
        return [name for name in self.parameters if name in options and name != "level"]

    @property
    def levels(self) -> list[float]:
        return sorted({entry.series.options["level"] for entry in self._entries})

    def summary(
        self, by: Property | None = None, bins: int | Sequence[float] | None = None
    ) -> pd.DataFrame:
        """A row for each cell, method, target and measure, with its Monte Carlo standard error.

        by: score apart the records that share a property: a column of `records`, such as "truth"
            or "at_size", or a function that takes those records and gives a number for each.
        bins: how many ranges to make of it, or their cut points. By default a property with few
            values has a group for each, and any other has five ranges of about equal size.
        """
        if by is None:
            rows = [self._scorer.scores(each, span).measures for each, span, _ in self._entries]
            table = self._labelled_rows(rows, MEASURE_COLUMNS)
        else:
            table = self._summary_by(by, bins)
        grouped = [] if by is None else [table.columns[len(self.parameters)]]
        table.attrs["same_data"] = [*self._options, *grouped]  # a table takes no mean over these
        if len(self.levels) == 1:
            table.attrs["level"] = self.levels[0]  # for the plots' nominal line
        return table

    def _summary_by(self, by: Property, bins: int | Sequence[float] | None) -> pd.DataFrame:
        from simstudy.analysis.conditional import Groups, by_group

        stored = [(series, span) for series, span, _ in self._entries]
        found = Properties(self._scorer, stored, by)
        sample = [values for each in stored for _, values in found.of(*each, _SAMPLED)]
        groups = Groups(np.concatenate([np.empty(0), *sample]), bins)
        name = by if isinstance(by, str) else getattr(by, "__name__", "")
        name = name if name.isidentifier() else "group"
        name = f"by_{name}" if name in (*self.parameters, "method", *MEASURE_COLUMNS) else name
        tables = [by_group(found.of(*x), groups, x[0].options["level"], name) for x in stored]
        if not (filled := [table for table in tables if len(table)]):
            raise SimstudyError("No stored record has that property.")
        joined = pd.concat(filled, ignore_index=True)
        labelled = self._labelled(self._entries, [*map(len, tables)], joined)
        labelled.insert(len(self.parameters), name, labelled.pop(name))
        return labelled

    def messages(self) -> pd.DataFrame:
        """Errors and warnings, commonest first, each with the first replicate that had it."""
        rows = [self._scorer.scores(series, span).messages for series, span, _ in self._entries]
        table = self._labelled_rows(rows, MESSAGE_COLUMNS)
        return table.sort_values("count", ascending=False, kind="stable", ignore_index=True)

    def records(
        self,
        *,
        method: str | None = None,
        target: str | None = None,
        replicates: int | None = None,
        **cell: Any,
    ) -> pd.DataFrame:
        """A row for each replicate, method, target and unit; of the first `replicates` only."""
        entries, tables, lengths = self._select(method, cell), [], []
        targets: dict[str, None] = {}
        for series, (start, stop), _ in entries:
            lengths.append(0)
            wanted = start, min(stop, replicates or stop)
            for table in self._scorer.read(series, wanted, (start, stop)):
                if target is not None:
                    targets |= dict.fromkeys(table["target"].unique().to_pylist())
                    table = table.filter(pc.equal(table["target"], target))
                tables.append(_with_plain_text(table))
                lengths[-1] += table.num_rows
        if targets and target not in targets:
            raise SimstudyError(unknown("target", target, targets))
        joined = pd.DataFrame(columns=COLUMNS)
        if tables:
            joined = pa.concat_tables(tables, promote_options="default").to_pandas()
        labelled = self._labelled(entries, lengths, joined)
        labelled.insert(len(self.parameters), "replicate", labelled.pop("replicate"))
        return labelled

    def compare(self, method: str, reference: str, **cell: Any) -> pd.DataFrame:
        """Paired differences, `method` less `reference`, on the data sets that both have."""
        from simstudy.analysis.paired import paired_differences

        references: dict[str, list[_Entry]] = {}
        for entry in self._select(reference, cell):
            references.setdefault(entry.series.cell.id, []).append(entry)
        pairs = [
            (entry, other)
            for entry in self._select(method, cell)
            for other in references.get(entry.series.cell.id, ())
            if all(
                other.series.options.get(n, v) == v
                for n, v in _answers_rest_on(entry.series).items()
            )
        ]
        if not pairs:
            raise SimstudyError(f"'{method}' and '{reference}' share no cell, seed and level.")
        tables = [
            paired_differences(self._paired(*pair), level=pair[0].series.options["level"])
            for pair in pairs
        ]
        joined = pd.concat(tables, ignore_index=True)
        labelled = self._labelled([pair[0] for pair in pairs], [*map(len, tables)], joined)
        labelled.insert(len(self.parameters) + 1, "reference", reference)
        return labelled

    def replay(
        self,
        replicate: int,
        *,
        method: str | None = None,
        scenario: str | Study | None = None,
        **cell: Any,
    ) -> Any:
        """One replicate's `(data, truth)`; or with `method`, its answer, exceptions let through.

        This runs the study's code. Give `scenario` if the store cannot find that by itself.
        """
        entries = self._select(method, cell)
        if len({entry.series.cell.id for entry in entries}) > 1:
            first = self._labels(entries[0].series)
            example = ", ".join(f"{name}={value!r}" for name, value in first.items())
            raise SimstudyError(f"There are several cells; choose one, as in {example}.")
        series, _, request = entries[0]
        live = None if scenario else self._live
        return replay(self._store, series, replicate, method, live or request.content, scenario)

    def provenance(self) -> dict[str, Any]:
        """What reproduces these results."""

        def distinct(values: Any) -> list[Any]:
            return list(dict.fromkeys(values))

        contents = [request.content for request in self._requests]
        return {
            "study": ", ".join(distinct(content["name"] for content in contents)),
            "scenario": contents[-1]["scenario"] if contents else None,
            "commands": distinct(content["command"] for content in contents),
            "seeds": distinct(entry.series.cell.seed for entry in self._entries),
            "options": {entry.series.method: entry.series.options for entry in self._entries},
            "versions": {name: ", ".join(all_) for name, all_ in self._store.versions().items()},
            "note": " ".join([*self._mixes, *distinct(x["note"] for x in contents)]).strip(),
        }

    @cached_property
    def _mixes(self) -> list[str]:
        """Only requests that were stored without a basis can leave old and new side by side."""
        if self._live or all("basis" in request.content for request in self._requests):
            return []
        stored = [entry.series for entry in self._entries if self._store.parts(entry.series)]
        return list(mixes(self._store.path, stored))

    def _words(self) -> dict[str, Any]:
        """Sentences on the study and its names. A stored request may have none."""
        found: dict[str, Any] = {"study": [], "methods": {}, "parameters": {}, "targets": {}}
        found["data"] = {}
        for request in self._requests:
            for kind, words in request.content.get("words", {}).items():
                found[kind] = found[kind] | words if isinstance(words, dict) else words
        return found

    def __repr__(self) -> str:
        cells = len({entry.series.cell.id for entry in self._entries})
        methods = ", ".join(dict.fromkeys(entry.series.method for entry in self._entries))
        state = "" if self.complete else ", partial"
        return f"<Result in {self.path}: {cells} cell{'s' * (cells != 1)} of {methods}{state}>"

    def __str__(self) -> str:
        from simstudy.analysis.display import result_text

        return result_text(self, "result")

    def _repr_html_(self) -> str:
        from simstudy.analysis.report import notebook_html

        return notebook_html(self)

    def _labels(self, series: Series) -> dict[str, Any]:
        known = _circumstances(series) | series.cell.parameters
        return {name: known.get(name) for name in self.parameters}

    def _select(self, method: str | None, cell: dict[str, Any]) -> list[_Entry]:
        methods = dict.fromkeys(entry.series.method for entry in self._entries)
        if method is not None and method not in methods:
            raise SimstudyError(unknown("method", method, methods))
        entries = [entry for entry in self._entries if method in (None, entry.series.method)]
        for name, value in cell.items():
            known = [_circumstances(e.series) | e.series.cell.parameters for e in entries]
            if not any(name in each for each in known) and name not in self.parameters:
                raise SimstudyError(unknown("parameter", name, self.parameters))
            wanted = None if np.isscalar(value) and pd.isna(value) else canonical(value)
            matches = [canonical(each.get(name)) == wanted for each in known]
            entries = [entry for entry, match in zip(entries, matches, strict=True) if match]
            if not entries:
                values = dict.fromkeys(str(each.get(name)) for each in known)
                raise SimstudyError(f"No cell has {label(cell)}. {name} is: {', '.join(values)}.")
        return entries

    def _labelled_rows(self, rows: list[list[Any]], columns: list[str]) -> pd.DataFrame:
        table = pd.DataFrame([row for some in rows for row in some], columns=columns)
        return self._labelled(self._entries, [*map(len, rows)], table)

    def _labelled(
        self, entries: list[_Entry], lengths: list[int], table: pd.DataFrame
    ) -> pd.DataFrame:
        labels = pd.DataFrame(
            [self._labels(entry.series) | {"method": entry.series.method} for entry in entries],
            columns=[*self.parameters, "method"],
        )
        repeated = labels.take(np.repeat(np.arange(len(entries)), lengths)).reset_index(drop=True)
        return pd.concat([repeated, table], axis=1)

    def _paired(self, first: _Entry, second: _Entry) -> Iterator[tuple[pa.Table, pa.Table]]:
        both = 0, min(first.span[1], second.span[1])
        for table in self._scorer.read(first.series, both, first.span):
            for other in self._scorer.read(second.series, parts.span_of(table), second.span):
                yield parts.within(table, parts.span_of(other)), other


def _answers_rest_on(series: Series) -> dict[str, Any]:
    """Its options. The choice of targets changes no target's records."""
    return {name: value for name, value in series.options.items() if name != CHOSEN_TARGETS}


def _circumstances(series: Series) -> dict[str, Any]:
    return {"study": series.cell.study, "seed": series.cell.seed, **_answers_rest_on(series)}


def _with_plain_text(table: pa.Table) -> pa.Table:
    for name in ("target", "status", "message"):
        place = table.schema.get_field_index(name)
        table = table.set_column(place, name, table[name].cast(pa.large_string()))
    return table
