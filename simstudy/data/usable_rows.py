"""Whether a table has a formula's columns, and which of its rows are complete."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from simstudy.data import columns
from simstudy.data.columns import listing
from simstudy.data.expression import Node
from simstudy.data.formula import Formula
from simstudy.data.variables import Variables
from simstudy.errors import SimstudyError, raise_problems


def remark_on_terms(formula: Formula, table: Variables, positions: np.ndarray) -> None:
    if dot := [node for node in formula.dot if node not in formula.removed]:
        table.remark(f"'.' stands for {listing(dot, 30)}.")
    for name in (name for node in formula.removed for name in table.columns_in(node)):
        cells = table.data[columns.matching_columns(table.data, name)].iloc[positions]
        if count := cells.isna().any(axis=1).sum():
            table.remark(
                f"'{name}' is in no term, so the {count} rows that lack it stay, unlike in R."
            )


def require_columns(table: Variables, nodes: Iterable[Node]) -> None:
    problems = []
    for node in nodes:
        for name in table.columns_in(node):
            try:
                columns.find_column(table.data, name)
            except SimstudyError as error:
                problems.append(str(error))
    # One list of the columns is enough.
    problems = list(dict.fromkeys(problems))
    raise_problems([x.partition(" Choose from:")[0] for x in problems[:-1]] + problems[-1:])


def require_groups(table: Variables, nodes: Iterable[Node]) -> None:
    try:
        require_columns(table, nodes)
    except SimstudyError as error:
        hint = "To predict for a new group, give it a label that the fitted data do not have."
        raise SimstudyError(f"{error} {hint}") from None


def complete_rows(
    table: Variables, absent: dict[Any, np.ndarray]
) -> tuple[np.ndarray, dict[str, int]]:
    """A value such as log(0) is an error, but only in a row that would be used."""
    lacking = {node: rows & ~table.undefined_rows(node) for node, rows in absent.items()}
    complete = ~np.any([np.zeros(len(table.data), bool), *lacking.values()], axis=0)
    for node in absent:
        table.require_defined(node, complete)
    missing = {str(node): int(rows.sum()) for node, rows in lacking.items() if rows.any()}
    if not complete.any():
        causes = ", ".join(f"{count} lack '{name}'" for name, count in missing.items())
        problem = f"No row is complete: of {len(table.data)}, {causes}."
        raise SimstudyError(" ".join([columns.source(table.data) + problem, *table.remarks]))
    return np.flatnonzero(complete), missing
