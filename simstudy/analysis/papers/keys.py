"""Refuse a layout that selects by a key or a measure that no result can have."""

from collections.abc import Callable, Collection, Iterator

import pandas as pd

from simstudy.analysis.measures import MEASURES
from simstudy.analysis.papers.evidence import NOT_FOR_MATCHING, Evidence
from simstudy.analysis.papers.layout import Chart, Paper, Selector, Table
from simstudy.errors import raise_problems, unknown

_OF_EVERY_STORE = ("method", "target", "measure", "level", "seed", "study")


def check_keys(paper: Paper, evidence: Evidence, of_runs: Callable[[], Collection[str]]) -> None:
    """`of_runs` gives the keys of the scenarios that the layout names, which may not be run yet."""
    kinds = {Table: "table", Chart: "figure"}
    items: list[Table | Chart] = [*paper.tables, *paper.figures]
    raise_problems(
        f"In {kinds[type(item)]} {item.name} of the layout: {problem}"
        for item in items
        for problem in _problems(item, evidence, of_runs)
    )


def _problems(
    item: Table | Chart, evidence: Evidence, of_runs: Callable[[], Collection[str]]
) -> Iterator[str]:
    selectors = _selectors(item)
    used = dict.fromkeys(key for selector in selectors for key in selector)
    if isinstance(item, Table) and item.compute:
        computed = evidence.call(item.compute)
        known = [] if computed is None else [*pd.DataFrame(computed).columns]
    else:
        known = [*evidence.keys]
        if used.keys() - {*known, *_OF_EVERY_STORE, *NOT_FOR_MATCHING}:
            known += of_runs()
        known += _OF_EVERY_STORE if known or evidence.results else ()
        yield from _unknown_measures(selectors)
    valid = dict.fromkeys([*known, *sorted(NOT_FOR_MATCHING)])
    yield from (unknown("key", key, valid) for key in used if known and key not in valid)


def _selectors(item: Table | Chart) -> list[Selector]:
    if item.excuse or (isinstance(item, Chart) and item.draw):
        return []
    if isinstance(item, Chart):
        return [item.where, {item.x: None, "measure": list(item.measures)}]
    return [item.where, *(line.selector for line in (*item.rows, *item.columns))]


def _unknown_measures(selectors: list[Selector]) -> Iterator[str]:
    for wanted in (selector["measure"] for selector in selectors if "measure" in selector):
        for name in wanted if isinstance(wanted, list) else [wanted]:
            if name not in MEASURES and not str(name).startswith("mean_"):  # of a diagnostic
                yield unknown("measure", name, MEASURES)
