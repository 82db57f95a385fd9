"""The variables of a formula, computed from a table: columns, factors and arithmetic."""

import logging
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from simstudy.data import columns
from simstudy.data.columns import Factor, listing, locate
from simstudy.data.expression import (
    FUNCTIONS,
    LOGICALS,
    Call,
    Name,
    Node,
    Number,
    Text,
    apply,
    arguments_of,
    evaluate,
    options_of,
)
from simstudy.errors import SimstudyError, unknown

log = logging.getLogger("simstudy")

_FACTOR_FUNCTIONS = ("factor", "as.factor", "C", "relevel")
_STATISTICS = {"mean": "mean", "median": "median", "sd": "std", "min": "min", "max": "max"}
_DATA_FUNCTIONS = (*_FACTOR_FUNCTIONS, *_STATISTICS, "as.numeric", "ifelse", "scale", "poly")


@dataclass
class Coding:
    """What the fitted data fix for any new data.

    numerals: the predictors that are factors because their numbers are stored as text.
    """

    levels: dict[object, tuple[str, ...]] = field(default_factory=dict)
    statistics: dict[tuple[Node, str], float] = field(default_factory=dict)
    bases: dict[Node, np.ndarray] = field(default_factory=dict)
    numerals: list[Node] = field(default_factory=list)


class Variables:
    """Evaluates on every row, with NaN or the code -1 where a cell is missing."""

    def __init__(self, data: pd.DataFrame, coding: Coding, *, new: bool) -> None:
        self.data, self.coding, self.new = data, coding, new

    def predictor(self, node: Node) -> Factor | np.ndarray:
        """Text is a factor, and new data are read as the fitted data were."""
        if isinstance(node, Call) and node.function == "poly":
            return self._polynomials(node)
        if self.new:
            return self.factor(node) if node in self.coding.levels else self.numbers(node)
        if arguments_of(node, *_FACTOR_FUNCTIONS):
            return self.factor(node)
        if not isinstance(node, Name):
            return self.numbers(node)
        values = self.data[columns.find_column(self.data, node.name)]
        if columns.holds_numbers(values.infer_objects()):
            return self.numbers(node)
        if columns.holds_dates(values):
            days = self.numbers(node)
            since = " since 1 January 1970" * (values.dtype.kind != "m")
            log.warning("%s is counted in days%s; factor(%s) makes groups.", node, since, node)
            return days
        labels = self.factor(node)
        if not isinstance(values.dtype, pd.CategoricalDtype):
            if not columns.holds_classes(self.data, node.name):
                self._refuse_spoilt_numbers(node, labels)
            if all(map(columns.resembles_number, labels.levels)):
                self.coding.numerals.append(node)
        return labels

    def _polynomials(self, node: Call) -> np.ndarray:
        """R's poly(x, degree): orthonormal on the fitted data, with a column for each degree."""
        degree, raw = options_of(node, degree=1, raw=False)
        if degree not in range(1, 11):
            raise SimstudyError(f"Cannot read '{node}'. Write poly(x, 2), with a degree up to 10.")
        x = self.numbers(node.arguments[0])
        if raw:
            return x[:, None] ** np.arange(1, degree + 1)
        if not self.new and len(np.unique(x[~np.isnan(x)])) <= degree:
            raise SimstudyError(f"'{node}' needs more than {degree:g} distinct values.")
        scaled = (x - self._statistic(node, "mean", x)) / self._statistic(node, "std", x)
        powers = np.vander(scaled, int(degree) + 1, increasing=True)
        if not self.new:
            triangle = np.linalg.qr(powers[~np.isnan(x)], "r")
            self.coding.bases[node] = np.linalg.inv(triangle) * np.sign(np.diag(triangle))
        return (powers @ self.coding.bases[node])[:, 1:]

    def _refuse_spoilt_numbers(self, node: Name, labels: Factor) -> None:
        """One stray word among numbers must not turn a covariate into a factor."""
        numeric = np.array([*map(columns.resembles_number, labels.levels), False])
        if numeric.sum() < 2 or numeric[labels.codes].sum() <= (labels.codes >= 0).sum() / 2:
            return
        try:
            self.numbers(node)
        except SimstudyError as error:
            hint = f"Most of the column is numbers: mend it, or write factor({node})."
            raise SimstudyError(f"{error} {hint}") from None

    def _refuse_misspelt_labels(self, node: Name, labels: Factor) -> None:
        """Placebo and placebo are seldom two levels. Short codes such as Aa and aa often are."""
        if slip := columns.misspelling(self.data, labels, shortest=3):
            raise SimstudyError(
                f"{slip} Spell them alike, or write factor({node}) to keep them apart."
            )

    def factor(self, node: Node, *, natural: bool = False, as_spelt: bool = False) -> Factor:
        if isinstance(node, Name):
            labels = columns.factor(self.data, node.name, natural=natural)
            if not as_spelt:
                self._refuse_misspelt_labels(node, labels)
            return labels
        arguments = arguments_of(node, *_FACTOR_FUNCTIONS)
        if not arguments:
            return columns.factor_of(pd.Series(self.numbers(node)), str(node))
        labels = replace(self.factor(arguments[0], natural=natural, as_spelt=True), name=str(node))
        if len(arguments) == 1 or self.new:
            return labels
        first = _leading_levels(node, arguments[1:])
        for level in first:
            if level not in labels.levels:
                raise SimstudyError(unknown(f"level of {arguments[0]}", level, labels.levels))
        return labels.aligned(first)

    def numbers(self, node: Node) -> np.ndarray:
        if isinstance(node, Name) and node.name not in LOGICALS:
            return columns.numbers(self.data, node.name)
        if not isinstance(node, Call):
            return np.full(len(self.data), evaluate(node, {}))
        if node.function.isidentifier() and node.function not in FUNCTIONS + _DATA_FUNCTIONS:
            raise SimstudyError(unknown("function", node.function, FUNCTIONS + _DATA_FUNCTIONS))
        if node.function in (*_FACTOR_FUNCTIONS, "poly"):
            raise SimstudyError(f"'{node}' stands where a single number is needed.")
        if node.function in ("==", "!=") and isinstance(node.arguments[1], Text):
            return self._indicator(node, node.arguments[1].text)
        operands = node.arguments[:1] if node.function == "scale" else node.arguments
        arguments = [self.numbers(argument) for argument in operands]
        if node.function in _STATISTICS:
            options_of(node)
            value = self._statistic(node, _STATISTICS[node.function], arguments[0])
            return np.full(len(self.data), value)
        if node.function == "ifelse" and len(arguments) == 3:
            return np.where(np.isnan(arguments[0]), np.nan, np.where(*arguments))
        missing = np.isnan(arguments).any(axis=0)
        with np.errstate(all="ignore"):
            values = np.where(missing, np.nan, self._apply(node, arguments))
        bad = np.flatnonzero(~np.isfinite(values) & ~missing)
        if bad.size:
            inputs = " and ".join(f"{argument[bad[0]]:g}" for argument in arguments)
            raise SimstudyError(f"{locate(self.data, bad[0])}: {node} has no value at {inputs}.")
        return values

    def _apply(self, node: Call, arguments: list[np.ndarray]) -> np.ndarray:
        if node.function not in _DATA_FUNCTIONS:
            return apply(node, arguments)
        if len(arguments) != 1 or node.function == "ifelse":
            raise SimstudyError(f"Wrong number of arguments in '{node}'.")
        if node.function == "as.numeric":
            return arguments[0]
        return self._scaled(node, arguments[0])

    def _scaled(self, node: Call, x: np.ndarray) -> np.ndarray:
        """R's scale(): each option is TRUE, FALSE or the number to use."""
        center, scale = options_of(node, center=True, scale=True)
        x = x - (self._statistic(node, "mean", x) if center is True else center)
        if scale is True:
            squares = self._statistic(node, "sum", x**2)
            scale = np.sqrt(squares / (self._statistic(node, "count", x) - 1))
        return x if scale is False else x / scale

    def _statistic(self, node: Node, name: str, values: np.ndarray) -> float:
        """Of the fitted data, also when the rows are new."""
        return self.coding.statistics.setdefault((node, name), pd.Series(values).agg(name))

    def _indicator(self, node: Call, level: str) -> np.ndarray:
        labels = self.factor(node.arguments[0])
        if level not in labels.levels and not self.new:
            raise SimstudyError(unknown(f"level of {labels.name}", level, labels.levels))
        matches = [(label == level) == (node.function == "==") for label in labels.levels]
        return np.array([*matches, np.nan])[labels.codes]

    def coded(
        self, key: object, labels: Factor, rows: np.ndarray, *, open_: bool = False
    ) -> Factor:
        """The factor on the rows in use. Only an open one may have new levels in new data."""
        labels = labels.take(rows)
        if not self.new:
            self.coding.levels[key] = labels.levels
            return labels
        labels = labels.aligned(self.coding.levels[key])
        unseen = np.flatnonzero(labels.codes >= labels.n_known)
        if unseen.size and not open_:
            raise SimstudyError(
                f"{locate(self.data, rows[unseen[0]], labels.name)}: the level "
                f"'{labels.levels[labels.codes[unseen[0]]]}' was not in the fitted data, which had "
                f"{listing(labels.levels[: labels.n_known], 12)}."
            )
        return labels


def _leading_levels(node: Node, options: tuple[Node, ...]) -> tuple[str, ...]:
    """From `ref = "b"`, `"b"` or `levels = c("b", "a")`."""
    keyword, value = arguments_of(options[0], "=") or (Name("ref"), options[0])
    levels = arguments_of(value, "c") or (value,)
    literal = all(isinstance(level, Text | Number) for level in levels)
    if len(options) > 1 or str(keyword) not in ("ref", "levels") or not literal:
        raise SimstudyError(
            f"""Cannot read '{node}'. Write factor(x), relevel(x, ref = "b") or """
            """factor(x, levels = c("b", "a"))."""
        )
    return tuple(dict.fromkeys(x.text if isinstance(x, Text) else str(x) for x in levels))
