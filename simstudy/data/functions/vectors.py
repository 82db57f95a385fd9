"""Constants with several elements, matrices and dates."""

from dataclasses import replace

import numpy as np
import pandas as pd

from simstudy.data.columns import Factor
from simstudy.data.expression import Name
from simstudy.data.functions import factors
from simstudy.data.functions.arguments import Arguments
from simstudy.data.values import Value

_LONGEST = 100_000


def _combine(call: Arguments) -> Value:
    values = [call.table.option(node) for node in call.match("...").rest]
    if any(value.per_row for value in values):
        call.fail("c() joins constants. For several columns, use cbind().")
    if not any(value.has_labels for value in values):
        kinds = {value.kind for value in values}
        numbers = np.concatenate([value.array.ravel() for value in values])
        return Value.constant(numbers, kinds.pop() if len(kinds) == 1 else "number")
    texts = np.concatenate([call.table.as_labels(value).texts() for value in values])
    codes, levels = pd.factorize(texts)
    return Value.of_factor(Factor("", tuple(levels), codes, len(levels)), "text", per_row=False)


def _steps(call: Arguments, start: float, stop: float, step: float | None = None) -> Value:
    step = (1.0 if stop >= start else -1.0) if step is None else step
    if not (step and 0 <= (stop - start) / step < _LONGEST):
        call.fail(f"It must reach its end within {_LONGEST:,} steps.")
    numbers = start + step * np.arange(int((stop - start) / step + 1e-10) + 1)
    return Value.constant((np.minimum if step > 0 else np.maximum)(numbers, stop))


def _colon(call: Arguments) -> Value:
    """A range of numbers, or the combinations of two factors."""
    nodes = list(call.match("from, to").given.values())
    if all(call.table.value(node).has_labels for node in nodes):
        return factors.combinations(call, nodes, ":", last_fastest=True)
    return _steps(call, call.number("from", 0), call.number("to", 0))


def _sequence(call: Arguments) -> Value:
    call.match("from, to, by = 1, length.out = NULL")
    start, stop = call.number("from", 0), call.number("to", 0)
    if "length.out" not in call:
        return _steps(call, start, stop, call.number("by", 1) if "by" in call else None)
    if "by" in call:
        call.fail("Give 'by' or 'length.out', not both.")
    return Value.constant(np.linspace(start, stop, call.whole("length.out", 0, 1, _LONGEST)))


def _bind(call: Arguments) -> Value:
    values = [call.table.quantity(node) for node in call.match("...").rest]
    blocks: list[np.ndarray] = []
    suffixes: list[str] = []
    for node, word, value in zip(call.rest, call.rest_names, values, strict=True):
        column = value.array.reshape(len(value.array), -1)
        blocks += list(column.T)
        own = word or (node.name if isinstance(node, Name) else "")
        suffixes += value.suffixes if value.array.ndim > 1 else [own]
    per_row = [x.per_row for x in values for _ in range(x.array[0:1].size)]
    arrays, result = call.together(
        *(Value(block, per_row=each) for block, each in zip(blocks, per_row, strict=True))
    )
    result = replace(result, array=np.column_stack(arrays), suffixes=tuple(suffixes))
    return result if any(suffixes) else replace(Value.matrix(result.array), per_row=result.per_row)


def days_of(call: Arguments, labels: Value, form: str = "ISO8601") -> Value:
    """Labels as days since 1970-01-01."""
    dates = pd.to_datetime(list(labels.levels), format=form, errors="coerce")
    for code in np.intersect1d(np.flatnonzero(dates.isna()), labels.codes)[:1]:
        example = "2024-01-31" if form == "ISO8601" else form
        call.fail(f"'{labels.levels[code]}' is not a date of the form {example}.")
    days = (dates - pd.Timestamp(0, tz=dates.tz)) / pd.Timedelta(days=1)
    return Value(labels.by_level(days), "date", labels.per_row)


def _as_date(call: Arguments) -> Value:
    value = call.table.value(call.match('x, format = "%Y-%m-%d"')["x"])
    if value.has_labels:
        try:
            value = days_of(call, value, call.text("format", "ISO8601"))
        except ValueError as error:
            call.fail(str(error).removeprefix(f"Cannot read '{call.call}'. "))
    elif value.kind != "date":
        call.fail("It takes text or dates, not numbers.")
    return replace(value, array=np.floor(value.array))


FUNCTIONS = {"c": _combine, ":": _colon, "seq": _sequence, "cbind": _bind, "as.Date": _as_date}
