"""The variables of a formula, computed from a table: columns, constants and calls."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from simstudy.data import columns, table_columns
from simstudy.data.columns import NUMBER, Factor, listing, locate
from simstudy.data.expression import LOGICALS, Call, Name, Node, Number, Text, arguments_of, bare
from simstudy.data.functions import FUNCTIONS, find_function
from simstudy.data.functions.arguments import Arguments
from simstudy.data.values import Kind, Value, any_in_row
from simstudy.errors import SimstudyError, unknown

_CONSTANTS = {
    "pi": Value.constant(np.pi),
    "Inf": Value.constant(np.inf),
    "NA": Value.constant(np.nan, "logical"),
    **dict.fromkeys(("T", "TRUE"), Value.constant(1, "logical")),
    **dict.fromkeys(("F", "FALSE"), Value.constant(0, "logical")),
}


@dataclass
class Coding:
    """What the fitted data fix for any new data: kinds of columns, levels, means, knots."""

    learnt: dict[object, Any] = field(default_factory=dict)

    @property
    def columns(self) -> list[str]:
        """The names of those that were read."""
        return [key[1] for key in self.learnt if isinstance(key, tuple) and key[0] == "kind"]


class Variables:
    """Evaluates on every row, with NaN where a cell is missing.

    remarks: where a result is not what R gives, or not what a user may expect.
    """

    def __init__(self, data: pd.DataFrame, coding: Coding, *, new: bool) -> None:
        self.data, self.coding, self.new = data, coding, new
        self.remarks: list[str] = []
        self._values: dict[Node, Value] = {}
        self._undefined: dict[Node, tuple[np.ndarray, list[np.ndarray]]] = {}
        self._branches: dict[Node, list[tuple[Node, Any]]] = {}

    def learn(self, key: object, compute: Callable[[], Any]) -> Any:
        if key not in self.coding.learnt:
            self.coding.learnt[key] = compute()
        return self.coding.learnt[key]

    def remark(self, text: str) -> None:
        if text not in self.remarks:
            self.remarks.append(text)

    def columns_in(self, node: Node) -> list[str]:
        """The names that must be columns."""
        if isinstance(node, Name):
            return [] if node.name == "NULL" or self._is_constant(node.name) else [node.name]
        if not isinstance(node, Call):
            return []
        # The left of `ref = "b"` is a keyword, and the `sum` of C(b, sum) names contrasts.
        used = node.arguments[:1] if node.function == "C" else node.arguments
        return [name for x in used[node.function == "=" :] for name in self.columns_in(x)]

    def _is_constant(self, name: str) -> bool:
        """As in R, a column hides a constant of exactly its name."""
        return name in LOGICALS or (
            name in _CONSTANTS and self.learn(("constant", name), lambda: name not in self.data)
        )

    def _column_name(self, node: Node) -> str | None:
        """Column names match in any letter case, so `pi` may be the column PI."""
        if not isinstance(node := bare(node), Name):
            return None
        name = node.name
        if not self._is_constant(name):
            return name
        if name in ("pi", "T", "F"):
            found = self.learn(("column", name), lambda: columns.matching_columns(self.data, name))
            if found and not self.new:
                self.remark(f"{name} is taken for the column '{found[0]}', not for R's constant.")
            return name if found else None
        return None

    def _kind(self, name: str) -> Kind:
        """New data are read as the fitted data were."""
        return self.learn(("kind", name), lambda: table_columns.kind_of(self.data, name))

    def value(self, node: Node) -> Value:
        # Operands come first, so that a long sum needs no deep recursion.
        order = [node]
        for part in order:
            if part not in self._values:
                order += [x for x in arguments_of(part, *"+-*/^&|") if isinstance(x, Call)]
        for part in reversed(order):
            if part not in self._values:
                self._values[part] = self._evaluate(part)
        return self._values[node]

    def option(self, node: Node) -> Value:
        """In `raw = T`, T is never the column t."""
        if isinstance(node, Name) and self._is_constant(node.name):
            return _CONSTANTS[node.name]
        return self.value(node)

    def _evaluate(self, node: Node) -> Value:
        if isinstance(node, Number):
            return Value.constant(node.value)
        if isinstance(node, Text):
            label = columns.factor_of(pd.Series([node.text]), "")
            return Value.of_factor(label, "text", per_row=False)
        if isinstance(node, Name):
            return self._column(node) if self._column_name(node) else _CONSTANTS[node.name]
        if function := find_function(node.function):
            return function(Arguments(node, self))
        if not node.function[0].isalpha():
            raise SimstudyError(f"'{node.function}' has no meaning in '{node}'.")
        names = sorted((name for name in FUNCTIONS if name[0].isalpha()), key=str.lower)
        raise SimstudyError(unknown("function", node.function, names))

    def _column(self, node: Name) -> Value:
        kind = self._kind(node.name)
        if kind == "logical":
            return Value(table_columns.truth_values(self.data, node.name), kind)
        if kind in ("number", "date"):
            numbers = columns.numbers(self.data, node.name)
            if self.new:
                table_columns.refuse_other_scale(self.data, node.name, kind, numbers)
            return Value(numbers, kind)
        value = self.labels(node, as_spelt=False)
        if kind == "text" and not self.new:
            table_columns.refuse_spoilt_numbers(self.data, node, value.factor(node.name))
        return value

    def labels(self, node: Node, *, as_spelt: bool = True, natural: bool = False) -> Value:
        """Anything as labels. `natural` puts Week 2 before Week 10."""
        name = self._column_name(node)
        if name is None:
            return self.as_labels(self.value(node))
        labels, kind = table_columns.labels(self.data, name, natural=natural), self._kind(name)
        if not as_spelt:
            table_columns.refuse_misspelt_labels(self.data, node, labels)
        known = self.learn(("levels", name, natural), lambda: labels.levels)
        labels = labels.aligned(known) if self.new else labels
        return Value.of_factor(labels, kind if kind in ("text", "ordered") else "factor")

    def as_labels(self, value: Value) -> Value:
        if value.has_labels:
            return value
        if value.array.ndim > 1 and value.array.shape[1] > 1:
            raise SimstudyError("A factor is made from one column, not from several.")
        value = replace(value, array=value.array.ravel())
        cells = pd.Series(value.array)
        if value.kind == "date":
            cells = pd.to_datetime(cells, unit="D").dt.round("s")
        labels = value.factor("") if value.kind == "logical" else columns.factor_of(cells, "")
        return Value.of_factor(labels, per_row=value.per_row)

    def holds_numerals(self, node: Node) -> bool:
        """Whether it is a column of labels that all spell numbers."""
        name = self._column_name(node)
        if name is None or not (value := self.value(node)).has_labels:
            return False
        return all(re.fullmatch(NUMBER, level) for level in value.levels[: value.n_known])

    def quantity(self, node: Node, *, remark: bool = True) -> Value:
        """As numbers, in one column or several. Labels count as the numbers that they spell."""
        name = self._column_name(node)
        if name and self._kind(name) in ("text", "factor", "ordered"):
            numbers = columns.numbers(self.data, name)
            if remark and not self.new and self._kind(name) != "text":
                self._remark_on_codes(Name(name), numbers)
            return Value(numbers)
        value = self.value(node)
        if not value.has_labels:
            return value
        if isinstance(node, Text) or value.kind != "text":
            what = f"The text {node}" if isinstance(node, Text) else f"The factor '{node}'"
            raise SimstudyError(f"{what} stands where a number is needed.")
        numbers = value.by_level([x if re.fullmatch(NUMBER, x) else "nan" for x in value.levels])
        for row in np.flatnonzero(np.isnan(numbers) & (value.codes >= 0))[:1]:
            raise SimstudyError(f"{node} gives '{value.texts()[row]}', which is not a number.")
        return Value(numbers, per_row=value.per_row)

    def _remark_on_codes(self, node: Name, numbers: np.ndarray) -> None:
        if not np.array_equal(numbers, self.labels(node).array + 1, equal_nan=True):
            self.remark(
                f"The factor {node} counts as the numbers that its labels spell. R's as.numeric "
                f"gives the codes 1, 2, ...: for those, write as.integer({node})."
            )

    def for_each_row(self, node: Node, value: Value) -> Value:
        if value.per_row:
            return value
        if value.array.size != 1:
            raise SimstudyError(f"'{node}' must give one value for each row.")
        return replace(value, array=np.full(len(self.data), value.array.item()), per_row=True)

    def numbers(self, node: Node, *, checked: bool = True) -> np.ndarray:
        """One number for each row. Unless `checked`, the caller must call `require_defined`."""
        value = self.for_each_row(node, self.defined(node) if checked else self.quantity(node))
        if value.array.shape[1:] not in ((), (1,)):
            raise SimstudyError(f"'{node}' stands where a single number is needed.")
        return value.array.ravel()

    def factor(self, node: Node, *, natural: bool = False) -> Factor:
        """For groups, visits and binary responses. Only factor(x) takes any spelling."""
        inner = arguments_of(node, "factor", "as.factor", "ordered")
        plain = len(inner) == 1 and self._column_name(inner[0])
        value = self.labels(inner[0] if plain else node, as_spelt=bool(plain), natural=natural)
        return self.for_each_row(node, value).factor(self._column_name(node) or str(node))

    def stored_contrasts(self, node: Node) -> Value | None:
        name = self._column_name(node)
        return table_columns.stored_contrasts(self.data, name) if name else None

    def require_known(self, node: Node, value: Value) -> None:
        for row in np.flatnonzero(value.codes >= value.n_known)[:1]:
            raise SimstudyError(unseen_level(self.data, value.factor(str(node)), row))

    def note_undefined(self, call: Call, result: Value, inputs: list[np.ndarray]) -> None:
        """Where log(0) and the like arise. It is an error only if the row's result needs them."""
        bad = ~np.isfinite(result.array) & ~np.isnan(inputs).any(axis=0)
        if bad.any():
            rows = any_in_row(bad) if result.per_row else np.ones(len(self.data), bool)
            shown = [x if result.per_row else np.full(len(rows), x[bad][0]) for x in inputs]
            self._undefined[call] = rows, shown

    def note_branches(self, call: Call, branches: list[tuple[Node, Any]]) -> None:
        """Each argument of an ifelse, with the rows that use it."""
        self._branches[call] = branches

    def _faults(self, node: Node, rows: np.ndarray) -> Iterator[tuple[Node, np.ndarray]]:
        """From the inside out, the calls that are undefined in some of these rows."""
        if not self._undefined or not isinstance(node, Call):
            return
        for part, taken in self._branches.get(node) or [(x, True) for x in node.arguments]:
            yield from self._faults(part, rows & (taken if np.shape(taken) == rows.shape else True))
        if node in self._undefined:
            yield node, rows & self._undefined[node][0]

    def undefined_rows(self, node: Node) -> np.ndarray:
        """Those that have no finite value although no cell is missing."""
        undefined = np.zeros(len(self.data), bool)
        if (value := self._values.get(node)) is not None:
            array = value.array if value.per_row else np.full(len(undefined), value.array.sum())
            undefined |= any_in_row(np.isinf(array))
            for _, rows in self._faults(node, any_in_row(np.isnan(array))):
                undefined |= rows
        return undefined

    def require_defined(self, node: Node, among: Any = True) -> None:
        undefined = self.undefined_rows(node) & among
        for row in np.flatnonzero(undefined)[:1]:
            place = locate(self.data, row)
            for call in (call for call, rows in self._faults(node, undefined) if rows[row]):
                inputs = " and ".join(f"{np.min(x[row]):g}" for x in self._undefined[call][1])
                raise SimstudyError(f"{place}: {call} has no value at {inputs}.")
            raise SimstudyError(f"{place}: {node} is infinite.")

    def defined(self, node: Node) -> Value:
        value = self.quantity(node)
        self.require_defined(node)
        return value


def unseen_level(data: pd.DataFrame, labels: Factor, position: int) -> str:
    return (
        f"{locate(data, position, labels.name)}: the level "
        f"'{labels.levels[labels.codes[position]]}' was not in the fitted data, which had "
        f"{listing(labels.levels[: labels.n_known], 12)}."
    )
