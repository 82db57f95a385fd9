"""Operators and functions that work on each row's numbers."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy import special

from simstudy.data import expression
from simstudy.data.expression import Call, Node
from simstudy.data.functions.arguments import Arguments
from simstudy.data.values import Value

_SPECIAL = {
    "pnorm": special.ndtr,
    "qnorm": special.ndtri,
    "gamma": special.gamma,
    "lgamma": special.gammaln,
}


def _elementwise(call: Arguments, nodes: list[Node], function: Callable[..., np.ndarray]) -> Value:
    values = [call.table.quantity(node) for node in nodes]
    arrays, result = call.together(*values)
    with np.errstate(all="ignore"):
        result = replace(result, array=np.asarray(function(*arrays), float))
    call.table.note_undefined(call.call, result, arrays)
    dates = sum(value.kind == "date" for value in values)
    stays_date = dates == 1 if call.function in "+-" else dates and call.function[:2] == "pm"
    return replace(result, kind="date") if stays_date else result


def _builtin(call: Arguments) -> Value:
    """One of the functions that a nonlinear model may use too."""
    if call.function.isidentifier():
        call.match("x, base = exp(1)" if call.function == "log" else "x")
        nodes = [call[name] for name in ("x", "base") if name in call]
    else:
        nodes = list(call.call.arguments)
    plain = Call(call.function, call.call.arguments)
    return _elementwise(call, nodes, lambda *arrays: expression.apply(plain, list(arrays)))


def _special(call: Arguments) -> Value:
    return _elementwise(call, [call.match("x")["x"]], _SPECIAL[call.function])


def _as_it_is(call: Arguments) -> Value:
    return call.table.value(call.match("x")["x"])


def _extreme(call: Arguments) -> Value:
    skips = call.match("..., na.rm = FALSE").flag("na.rm", False)
    pair = {"pmin": (np.minimum, np.fmin), "pmax": (np.maximum, np.fmax)}[call.function][skips]
    return _elementwise(call, call.rest, lambda *arrays: reduce(pair, arrays))


def _round(call: Arguments) -> Value:
    digits = call.match("x, digits = 0").whole("digits", 0, -15, 15)

    def nearest(x: np.ndarray) -> np.ndarray:
        """As in R, the nearer of the two candidates as doubles; on a tie, the even one."""
        unit = 10.0**digits
        below = np.floor(x * unit)
        down, up = below / unit, np.ceil(x * unit) / unit
        return np.where((x - down < up - x) | ((x - down == up - x) & (below % 2 == 0)), down, up)

    return _elementwise(call, [call["x"]], nearest)


def _signif(call: Arguments) -> Value:
    digits = call.match("x, digits = 6").whole("digits", 6, 1, 22)

    def significant(x: np.ndarray) -> np.ndarray:
        places = digits - 1 - np.floor(np.log10(np.where(x == 0, 1, np.abs(x))))
        up, down = 10 ** np.maximum(places, 0), 10 ** np.maximum(-places, 0)
        return np.round(x * up / down) * down / up

    return _elementwise(call, [call["x"]], significant)


def _as_number(call: Arguments) -> Value:
    """A factor gives its codes. as.numeric of a column whose labels are numbers gives those."""
    node, whole = call.match("x")["x"], call.function == "as.integer"
    value = call.table.value(node)
    by_label = not whole and call.table.holds_numerals(node)
    if value.kind in ("factor", "ordered") and not by_label:
        call.table.require_known(node, value)
        return Value(value.array + 1, per_row=value.per_row)
    value = call.table.quantity(node)
    return replace(value, array=np.trunc(value.array) if whole else value.array, kind="number")


FUNCTIONS = {
    **dict.fromkeys([*expression.FUNCTIONS, "+", "-", "*", "/", "^", "%%", "%/%"], _builtin),
    **dict.fromkeys(_SPECIAL, _special),
    **dict.fromkeys(("I", "("), _as_it_is),
    **dict.fromkeys(("pmin", "pmax"), _extreme),
    **dict.fromkeys(("as.numeric", "as.double", "as.integer"), _as_number),
    "round": _round,
    "signif": _signif,
}
