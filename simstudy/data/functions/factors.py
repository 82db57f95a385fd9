"""Functions that make factors, and that choose or combine their levels."""

from dataclasses import replace

import numpy as np
import pandas as pd

from simstudy.data import columns
from simstudy.data.columns import listing
from simstudy.data.contrasts import Contrast
from simstudy.data.expression import Call, Name, Node, is_comparison
from simstudy.data.functions.arguments import Arguments
from simstudy.data.values import Value
from simstudy.errors import SimstudyError, unknown

_MOST_COMBINATIONS = 100_000  # beyond this, only those that occur are levels


def as_factor(value: Value) -> Value:
    return replace(value, kind="factor") if value.kind == "text" else value


def _used(value: Value) -> Value:
    used = np.unique(value.codes[value.codes >= 0])
    return value.with_levels(tuple(value.levels[code] for code in used))


def _factor(call: Arguments) -> Value:
    call.match("x, levels = NULL, labels = NULL, exclude = NA, ordered = FALSE, ref = NULL")
    table, ordered = call.table, call.flag("ordered", call.function.endswith("ordered"))
    value = as_factor(table.labels(call["x"]))
    compares = is_comparison(call["x"]) and table.value(call["x"]).kind == "logical"
    if compares and len(call.call.arguments) == 1 and not ordered:
        return replace(value, levels=("0", "1"))  # programs know the coefficient by this name
    if call.function == "as.factor" and len(call.given) == 1:
        return replace(call.fixed_levels(value), contrast=value.contrast)
    if "ref" in call:
        value = leading(call, value, call.texts("ref"))
    if "levels" in call and len(call.texts("levels")) == 1 and len(call.given) == 2:
        table.remark(f"{call.call} makes that level the reference; R drops the other levels' rows.")
        value = leading(call, value, call.texts("levels"))
    elif "levels" in call:
        value = _only(call, value, call.texts("levels"))
    else:
        value = _used(value)
    if "exclude" in call:
        excluded = call.texts("exclude")
        value = value.with_levels(tuple(x for x in value.levels if x not in excluded))
    elif Call("=", (Name("exclude"), Name("NULL"))) in call.call.arguments:
        value = _with_missing_as_level(value)
    if "labels" in call:
        value = relabelled(call, value)
    if ordered:
        return replace(call.fixed_levels(value), kind="ordered", contrast=Contrast("poly"))
    if "ordered" in call:
        value = replace(value, kind="factor")
    return replace(call.fixed_levels(value), contrast=kept_contrast(value))


def _only(call: Arguments, value: Value, levels: tuple[str, ...]) -> Value:
    if len(set(levels)) < len(levels):
        call.fail("A level is named twice.")
    present = _used(value).levels
    absent, others = [x for x in levels if x not in present], set(present) - set(levels)
    if absent and not call.table.new:
        for level in absent:
            if len(absent) == len(levels) or level.casefold() in map(str.casefold, others):
                raise SimstudyError(unknown(f"level of {call['x']}", level, present))
        call.table.remark(f"In {call.call}, no row has {listing(absent)}.")
    if others:
        call.table.remark(f"In {call.call}, {listing(sorted(others))} counts as missing.")
    return value.with_levels(levels)


def leading(call: Arguments, value: Value, first: tuple[str, ...]) -> Value:
    for level in first:
        if level not in value.levels and not call.table.new:
            raise SimstudyError(unknown(f"level of {call['x']}", level, value.levels))
    return value.aligned(first)


def relabelled(call: Arguments, value: Value) -> Value:
    """Levels that get one label are merged."""
    levels, labels = call.learn("unlabelled", lambda: value.levels), call.texts("labels")
    if len(labels) == 1 < len(levels):
        labels = tuple(f"{labels[0]}{k + 1}" for k in range(len(levels)))
    if len(labels) != len(levels):
        call.fail(f"It has {len(labels)} labels for {len(levels)} levels: {listing(levels)}.")
    value = value.aligned(levels)
    call.table.require_known(call["x"], value)
    distinct = tuple(dict.fromkeys(labels))
    codes = value.by_level([*map(distinct.index, labels), *[np.nan] * len(value.levels)])
    return replace(value, array=codes, levels=distinct, n_known=len(distinct))


def _with_missing_as_level(value: Value) -> Value:
    value = value.with_levels(tuple(dict.fromkeys([*value.levels, "NA"])))
    return replace(value, array=np.nan_to_num(value.array, nan=value.levels.index("NA")))


def _add_missing(call: Arguments) -> Value:
    value = as_factor(call.table.labels(call.match("x")["x"]))
    return replace(call.fixed_levels(_with_missing_as_level(value)), contrast=kept_contrast(value))


def _drop_levels(call: Arguments) -> Value:
    value = as_factor(call.table.labels(call.match("x")["x"]))
    return replace(call.fixed_levels(_used(value)), contrast=kept_contrast(value))


def kept_contrast(value: Value) -> Contrast | None:
    """A change of levels keeps only the contrasts that come with being ordered."""
    return Contrast("poly") if value.contrast and value.kind == "ordered" else None


def _relevel(call: Arguments) -> Value:
    value = call.table.labels(call.match("x, ref = NULL, levels = NULL")["x"])
    name = "ref" if "ref" in call else "levels"
    if name not in call:
        call.fail('Write relevel(x, ref = "b").')
    first = call.learn("first", lambda: _reference(call, name, value.levels))
    return call.fixed_levels(replace(leading(call, value, first), kind="factor"))


def _reference(call: Arguments, name: str, levels: tuple[str, ...]) -> tuple[str, ...]:
    """A number is the label that it spells or, failing that, a position as in R."""
    first, option = call.texts(name), call.option(name)
    if option.has_labels or len(first) != 1 or option.array[0] not in range(1, len(levels) + 1):
        return first
    by_position = levels[int(option.array[0]) - 1]
    if first[0] not in levels:
        return (by_position,)
    if first[0] != by_position:
        call.table.remark(
            f"The reference of {call.call} is the level '{first[0]}'. R takes the number for a "
            f'position, which gives ref = "{by_position}".'
        )
    return first


def combinations(call: Arguments, nodes: list[Node], separator: str, last_fastest: bool) -> Value:
    parts = [call.table.for_each_row(x, call.table.labels(x, as_spelt=False)) for x in nodes]
    result = parts[0]
    for other in parts[1:]:
        slow, fast = (result, other) if last_fastest else (other, result)
        codes, width = slow.array * len(fast.levels) + fast.array, len(fast.levels)
        wanted = np.unique(codes[~np.isnan(codes)]).astype(int)
        if len(slow.levels) * width <= _MOST_COMBINATIONS:
            wanted = np.arange(len(slow.levels) * width)
        pairs = [(slow.levels[k // width], fast.levels[k % width]) for k in wanted]
        levels = tuple(separator.join(pair if last_fastest else pair[::-1]) for pair in pairs)
        if len(set(levels)) < len(levels):
            call.fail('Two combinations get one label. Give a separator, as in sep = "_".')
        codes = np.where(np.isnan(codes), np.nan, np.searchsorted(wanted, codes))
        result = Value(codes, "factor", levels=levels, n_known=len(levels))
    return call.fixed_levels(_used(result) if call.flag("drop", False) else as_factor(result))


def _interaction(call: Arguments) -> Value:
    call.match('..., drop = FALSE, sep = ".", lex.order = FALSE')
    return combinations(call, call.rest, call.text("sep", "."), call.flag("lex.order", False))


def _paste(call: Arguments) -> Value:
    """As in R, a missing value is pasted as NA."""
    separator = call.match('..., sep = " "').text("sep", " " * (call.function == "paste"))
    parts = [_with_missing_as_level(call.table.labels(node)) for node in call.rest]
    _, result = call.together(*parts)
    texts = np.broadcast_arrays(*(part.texts() for part in parts))
    labels = columns.factor_of(pd.Series(list(map(separator.join, zip(*texts, strict=True)))), "")
    return call.fixed_levels(Value.of_factor(labels, "text", per_row=result.per_row))


def _as_text(call: Arguments) -> Value:
    value = call.table.labels(call.match("x")["x"])
    labels = columns.factor_of(pd.Series(value.texts()), "")
    return call.fixed_levels(Value.of_factor(labels, "text", per_row=value.per_row))


FUNCTIONS = {
    **dict.fromkeys(("factor", "as.factor", "ordered", "as.ordered"), _factor),
    **dict.fromkeys(("paste", "paste0"), _paste),
    "addNA": _add_missing,
    "droplevels": _drop_levels,
    "relevel": _relevel,
    "interaction": _interaction,
    "as.character": _as_text,
}
