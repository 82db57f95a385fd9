"""Summaries of the fitted data, which skip missing values, and `scale`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.data.functions.arguments import Arguments
from simstudy.data.values import Value

_OF_ONE: dict[str, Callable[[np.ndarray], Any]] = {
    "mean": np.mean,
    "median": np.median,
    "sd": lambda x: np.std(x, ddof=1),
    "var": lambda x: np.var(x, ddof=1),
    "IQR": lambda x: np.ptp(np.quantile(x, [0.25, 0.75])),
}
_OF_SEVERAL: dict[str, Callable[[np.ndarray], Any]] = {
    "min": np.min,
    "max": np.max,
    "sum": np.sum,
    "range": lambda x: [x.min(), x.max()],
}
_SPREADS = ("sd", "var", "IQR")


def _summarised(call: Arguments, summary: Callable[[np.ndarray], Any]) -> Value:
    def compute() -> Value:
        values = [call.table.defined(node) for node in call.rest or [call["x"]]]
        numbers = np.concatenate([value.array.ravel() for value in values])
        numbers = numbers[~np.isnan(numbers)]
        if len(numbers) < 1 + (call.function in _SPREADS):
            call.fail("There are too few values.")
        is_date = values[0].kind == "date" and call.function not in _SPREADS
        return Value.constant(summary(numbers), "date" if is_date else "number")

    return call.learn("value", compute)


def _of_one(call: Arguments) -> Value:
    # R's second argument is `trim` for a mean, and a second variable for a variance.
    if call.match("x, ..., na.rm = TRUE").rest:
        call.fail(f"Its form is {call.function}(x).")
    return _summarised(call, _OF_ONE[call.function])


def _of_several(call: Arguments) -> Value:
    return _summarised(call.match("..., na.rm = TRUE"), _OF_SEVERAL[call.function])


def _quantile(call: Arguments) -> Value:
    call.match("x, probs = seq(0, 1, 0.25), na.rm = TRUE, names = TRUE")
    shares = call.vector("probs") if "probs" in call else np.linspace(0, 1, 5)
    if ((shares < 0) | (shares > 1)).any():
        call.fail("'probs' must lie between 0 and 1.")
    return _summarised(call, lambda x: quantiles(x, shares))


def quantiles(x: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """With R's order of operations: a last digit decides on which side of a break a value lies."""
    ordered, place = np.sort(x), 1 + (len(x) - 1) * shares
    low, high = ordered[np.floor(place).astype(int) - 1], ordered[np.ceil(place).astype(int) - 1]
    return np.where(low == high, low, (1 - place % 1) * low + place % 1 * high)


def _scale(call: Arguments) -> Value:
    """Each option is TRUE, FALSE or the number to use."""
    value = call.table.defined(call.match("x, center = TRUE, scale = TRUE")["x"])
    x = value.array

    def amount(name: str, estimate: Callable[[], np.ndarray], none: float) -> Any:
        option = call.option(name) if name in call else Value.constant(1, "logical")
        if option.kind == "logical":
            return call.learn(name, estimate) if call.flag(name, True) else none
        if len(call.vector(name)) != np.prod(x.shape[1:]):
            call.fail(f"'{name}' must have one number for each column.")
        return option.array

    with np.errstate(all="ignore"):
        counts = (~np.isnan(x)).sum(0)
        centred = x - amount("center", lambda: np.nansum(x, 0) / counts, 0.0)
        spread = amount("scale", lambda: np.sqrt(np.nansum(centred**2, 0) / (counts - 1)), 1.0)
        result = replace(value, array=centred / spread, kind="number")
    call.table.note_undefined(call.call, result, [x])
    return result


FUNCTIONS = {
    **dict.fromkeys(_OF_ONE, _of_one),
    **dict.fromkeys(_OF_SEVERAL, _of_several),
    "quantile": _quantile,
    "scale": _scale,
}
