"""Comparisons and R's three-valued logic, in which NaN is NA."""

import operator
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from simstudy.data import columns
from simstudy.data.columns import listing
from simstudy.data.expression import Name, Node, Text
from simstudy.data.functions.arguments import Arguments
from simstudy.data.functions.vectors import days_of
from simstudy.data.values import Value
from simstudy.errors import SimstudyError, unknown

_ISO_DATE = re.compile("[0-9]{4}-[0-9]{2}-")
_COMPARE = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def _comparable(call: Arguments, nodes: tuple[Node, ...], *, ranked: bool) -> list[Value]:
    """Both sides as numbers on one scale: as they are, as days, or as codes of common levels."""
    table = call.table
    if (
        not ranked
        and isinstance(nodes[0], Name)
        and isinstance(nodes[1], Text)
        and not _ISO_DATE.match(nodes[1].text)
    ):
        return _common_codes(call, nodes)
    values = [table.value(node) for node in nodes]
    kinds = {value.kind for value in values}
    if "date" in kinds:
        return [days_of(call, value) if value.has_labels else value for value in values]
    if ranked and "ordered" in kinds:
        node, scale = next(x for x in zip(nodes, values, strict=True) if x[1].kind == "ordered")
        labels = [table.labels(node) for node in nodes]
        levels = scale.levels[: scale.n_known]
        if all(set(x.levels) <= set(levels) for x in labels) or not table.holds_numerals(node):
            labels = [x.aligned(levels) for x in labels]
            for side, value in zip(nodes, labels, strict=True):
                if not value.per_row and len(value.levels) > len(levels):
                    raise SimstudyError(unknown(f"level of {node}", value.levels[-1], levels))
                table.require_known(side, value)
            return labels
    pairs = zip(nodes, values, strict=True)
    if all(not value.has_labels or table.holds_numerals(node) for node, value in pairs):
        return [table.quantity(node, remark=ranked) for node in nodes]
    if ranked:
        if all(not value.has_labels or value.per_row for value in values):
            return [table.quantity(node) for node in nodes]  # names the cell that is no number
        call.fail("Labels have no order. Use %in%, or ordered(x, levels = c(...)).")
    return _common_codes(call, nodes)


def _common_codes(call: Arguments, nodes: tuple[Node, ...]) -> list[Value]:
    labels = [call.table.labels(node, as_spelt=False) for node in nodes]
    if not call.table.new:
        _notice_absent_labels(call, nodes, labels)
    common = tuple(dict.fromkeys(labels[0].levels + labels[1].levels))
    return [value.with_levels(common) for value in labels]


def _notice_absent_labels(call: Arguments, nodes: tuple[Node, ...], sides: list[Value]) -> None:
    for node, own, other in zip(nodes, sides, sides[::-1], strict=True):
        absent = [level for level in other.levels if level not in own.levels]
        if not (own.per_row and not other.per_row and absent):
            continue
        if len(absent) == len(other.levels):
            raise SimstudyError(unknown(f"level of {node}", absent[0], own.levels))
        call.table.remark(f"In {call.call}, no row has {listing(absent)}.")


def _compare(call: Arguments) -> Value:
    sides = _comparable(call, call.call.arguments, ranked=call.function not in ("==", "!="))
    (left, right), result = call.together(*sides)
    holds = np.where(np.isnan(left) | np.isnan(right), np.nan, _COMPARE[call.function](left, right))
    return replace(result, array=holds, kind="logical")


def _among(call: Arguments) -> Value:
    """A missing value is among the others only if one of them is NA."""
    own, others = _comparable(call, call.call.arguments, ranked=False)
    choices = call.learn("choices", lambda: others.texts() if others.has_labels else others.array)
    found = pd.Index((own.texts() if own.has_labels else own.array).ravel()).isin(choices.ravel())
    return Value(
        found.reshape(own.array.shape) * 1.0, "logical", own.per_row, suffixes=own.suffixes
    )


def _truth(call: Arguments, node: Node) -> Value:
    value = call.table.quantity(node)
    return replace(value, array=np.abs(np.sign(value.array)), kind="logical")


def _connective(call: Arguments) -> Value:
    """FALSE & NA is FALSE, and TRUE | NA is TRUE."""
    call.match("x, y")
    (a, b), result = call.together(_truth(call, call["x"]), _truth(call, call["y"]))
    holds = {
        "&": np.where((a == 0) | (b == 0), 0.0, a * b),
        "|": np.where((a == 1) | (b == 1), 1.0, a + b),
        "xor": np.abs(a - b),
    }
    return replace(result, array=holds[call.function], kind="logical")


def _negation(call: Arguments) -> Value:
    value = _truth(call, call.match("x")["x"])
    return replace(value, array=1 - value.array)


def _is_missing(call: Arguments) -> Value:
    value = call.table.value(call.match("x")["x"])
    return Value(np.isnan(value.array) * 1.0, "logical", value.per_row, suffixes=value.suffixes)


def _choose(call: Arguments) -> Value:
    """A branch need not be defined in the rows that do not take it."""
    table, test = call.table, _truth(call, call.match("test, yes, no")["test"])
    nodes = [call["yes"], call["no"]]
    branches = [table.quantity(x) if table.holds_numerals(x) else table.value(x) for x in nodes]
    taken = (test.array == 1, test.array == 0, True)
    table.note_branches(call.call, list(zip([*nodes, call["test"]], taken, strict=True)))
    if not any(branch.has_labels for branch in branches):
        (chosen, yes, no), result = call.together(test, *branches)
        kinds = {x.kind for x, node in zip(branches, nodes, strict=True) if node != Name("NA")}
        array = np.where(np.isnan(chosen), np.nan, np.where(chosen == 1, yes, no))
        return replace(result, array=array, kind=kinds.pop() if len(kinds) == 1 else "number")
    if any(branch.kind in ("factor", "ordered") for branch in branches):
        table.remark(f"{call.call} gives a factor's labels; R gives its codes, as as.integer does.")
    branches = [table.as_labels(branch) for branch in branches]
    (chosen, *_), result = call.together(test, *branches)
    if chosen.ndim > 1:
        call.fail("A factor is made from one column, not from several.")
    texts = np.where(chosen == 1, branches[0].texts(), branches[1].texts())
    labels = columns.factor_of(pd.Series(texts).mask(np.isnan(chosen)), "")
    return call.fixed_levels(Value.of_factor(labels, "text", per_row=result.per_row))


FUNCTIONS = {
    **dict.fromkeys(_COMPARE, _compare),
    **dict.fromkeys(("&", "|", "xor"), _connective),
    "%in%": _among,
    "!": _negation,
    "is.na": _is_missing,
    "as.logical": lambda call: _truth(call, call.match("x")["x"]),
    "ifelse": _choose,
}
