"""The arguments of one call in a formula, matched as R matches them."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np

from simstudy.data.expression import Call, Name, Node, arguments_of
from simstudy.data.values import Value
from simstudy.errors import SimstudyError

if TYPE_CHECKING:
    from simstudy.data.variables import Variables


class Arguments:
    """After `match`, `given` has the arguments by name and `rest` those that `...` took."""

    def __init__(self, call: Call, table: "Variables") -> None:
        self.call, self.table = call, table
        self.function = call.function.rpartition("::")[2]
        self.given: dict[str, Node] = {}
        self.rest: list[Node] = []
        self.rest_names: list[str] = []
        self.form = ""

    def match(self, form: str) -> Self:
        """By keyword, by a keyword's beginning, then by position. `form` is R's signature."""
        self.form = form
        parameters = re.split(r", (?![^(]*\))", form)
        names = [parameter.partition(" = ")[0] for parameter in parameters]
        leading = names[: names.index("...")] if "..." in names else names
        unnamed: list[tuple[str, Node]] = []
        for argument in self.call.arguments:
            keyword, value = arguments_of(argument, "=") or (None, argument)
            word = "" if keyword is None else str(keyword)
            found = [word] if word in names else [x for x in leading if word and x.startswith(word)]
            if len(found) == 1 and found[0] not in self.given:
                self.given[found[0]] = value
            elif word and (found or self.function not in ("c", "cbind")):
                self.fail()
            else:
                unnamed.append((word, value))
        free = [name for name in leading if name not in self.given]
        self.given |= {name: value for name, (_, value) in zip(free, unnamed, strict=False)}
        self.rest_names = [word for word, _ in unnamed[len(free) :]]
        self.rest = [value for _, value in unnamed[len(free) :]]
        self.given = {name: x for name, x in self.given.items() if x != Name("NULL")}
        lacking = any(name not in self.given for name in leading if name in parameters)
        if lacking or (self.rest and "..." not in names) or (not leading and not self.rest):
            self.fail()
        return self

    def fail(self, reason: str = "") -> NoReturn:
        reason = reason or f"Its form is {self.function}({self.form})."
        raise SimstudyError(f"Cannot read '{self.call}'. {reason}")

    def __contains__(self, name: str) -> bool:
        return name in self.given

    def __getitem__(self, name: str) -> Node:
        return self.given[name]

    def learn(self, what: str, compute: Callable[[], Any]) -> Any:
        """Computed from the fitted data, and kept for new rows."""
        return self.table.learn((self.call, what), compute)

    def column(self, node: Node) -> np.ndarray:
        """A number for each row. All must be defined, since they are summarised together."""
        return self.table.numbers(node)

    def option(self, name: str) -> Value:
        """A constant, or a statistic of the fitted data."""
        value = self.table.option(self.given[name])
        if value.per_row:
            self.fail(f"'{name}' must be the same for all rows. Its form is {self._form}.")
        return value

    @property
    def _form(self) -> str:
        return f"{self.function}({self.form})"

    def vector(self, name: str) -> np.ndarray:
        value = self.option(name)
        if value.has_labels or np.isnan(value.array).any():
            self.fail(f"'{name}' must be numbers.")
        return value.array

    def number(self, name: str, default: float) -> float:
        values = self.vector(name) if name in self else np.array([default])
        if values.size != 1:
            self.fail(f"'{name}' must be one number. Its form is {self._form}.")
        return float(values.item())

    def whole(self, name: str, default: int, least: int, most: int = 1000) -> int:
        value = self.number(name, default)
        if value not in range(least, most + 1):
            self.fail(f"'{name}' must be a whole number from {least} to {most}.")
        return int(value)

    def flag(self, name: str, default: bool) -> bool:
        return bool(self.number(name, default))

    def texts(self, name: str) -> tuple[str, ...]:
        """Labels as they are given; numbers and truth values count as their labels."""
        value = self.table.as_labels(self.option(name))
        return tuple(text for text in value.texts() if text is not None)

    def text(self, name: str, default: str) -> str:
        texts = self.texts(name) if name in self else (default,)
        if len(texts) != 1:
            self.fail(f"'{name}' must be one label.")
        return texts[0]

    def together(self, *values: Value) -> tuple[list[np.ndarray], Value]:
        """The arrays in one shape, and a value of that shape to put the result in."""
        per_row = any(value.per_row for value in values)
        if per_row and any(not x.per_row and x.array.size != 1 for x in values):
            self.fail("Each row can meet one value only. To look among several, use %in%.")
        widest = max(values, key=lambda value: value.array.shape[1:])
        arrays = [x.array[:, None] if x.array.ndim < widest.array.ndim else x.array for x in values]
        try:
            arrays = list(np.broadcast_arrays(*arrays))
        except ValueError:
            self.fail("Its parts differ in size.")
        return arrays, Value(arrays[0], per_row=per_row, suffixes=widest.suffixes)

    def fixed_levels(self, value: Value) -> Value:
        """With the levels that the fitted data gave first, in their order."""
        value = replace(value, contrast=None)
        return value.aligned(self.learn("levels", lambda: value.levels))
