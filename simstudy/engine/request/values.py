"""Check and normalise the values that users give to keys, parameters and options."""

import math
import operator
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from numbers import Real
from typing import Any

import numpy as np

from simstudy.errors import SimstudyError, unknown
from simstudy.study import Parameter

_BOUNDS = {
    "at_least": operator.ge,
    "above": operator.gt,
    "at_most": operator.le,
    "below": operator.lt,
}
MOST_CELLS = 20_000
_LONGEST_LIST = 1_000_000
_YES_OR_NO = {"yes": True, "on": True, "no": False, "off": False}  # as labels in a YAML list
_KIND_NAMES = {int: "a whole number", float: "a number", str: "text", bool: "true or false"}


class Sweep(list):
    """Values that the command line gave as `a,b`: a sweep, even of a key that takes a list."""


@dataclass(frozen=True)
class Patterns:
    """Hydra's `glob(include, exclude)`: those of a key's choices that match."""

    include: tuple[str, ...]
    exclude: tuple[str, ...]

    def among(self, name: str, choices: Iterable[Any] | None) -> list[Any]:
        def matches(choice: Any, patterns: tuple[str, ...]) -> bool:
            return any(fnmatchcase(str(choice), pattern) for pattern in patterns)

        if choices is None:
            raise SimstudyError(
                f"{name} has no choices for glob() to match; use a,b or range(a,b)."
            )
        found = [c for c in choices if matches(c, self.include) and not matches(c, self.exclude)]
        if not found:
            listing = ", ".join(map(str, choices))
            raise SimstudyError(f"glob() matches no value of {name}. Choose from: {listing}.")
        return found


def spelled_out(name: str, parameter: Parameter, given: Any) -> Any:
    """A value from the command line, as Python would give it."""
    if isinstance(given, Patterns):
        given = Sweep(given.among(name, parameter.choices))
    if isinstance(given, Sweep) and parameter.kind is tuple:
        return [item if isinstance(item, list | tuple | None) else [item] for item in given]
    return given


def declare(value: Any) -> Parameter:
    """A study's declaration as a Parameter whose `kind` is settled. `object` takes any scalar."""
    if isinstance(value, Parameter):
        kind = value.kind or _kind_of(value.default, whole=int)
        return replace(value, kind=kind)
    # A plain default of 0 does not mean that 0.5 is wrong.
    return Parameter(value, kind=_kind_of(value, whole=object))


def _kind_of(default: Any, *, whole: type) -> type:
    kinds = {type(_plain(item)) for item in (default if _is_grid(default) else [default])}
    if kinds == {int}:
        return whole
    if kinds <= {int, float}:
        return float
    return kinds.pop() if len(kinds) == 1 and kinds <= {str, bool, tuple} else object


def _is_grid(value: Any) -> bool:
    return isinstance(value, list | range) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def axis(name: str, parameter: Parameter, given: Any) -> list[Any]:
    """The distinct, checked values of one key. A list is a sweep, unless the key takes a list."""
    is_sweep = _is_grid(given) or isinstance(given, tuple)
    most = _LONGEST_LIST if parameter.kind is tuple else MOST_CELLS
    if is_sweep and len(given[: most + 1]) > most:
        raise SimstudyError(f"{name} has too many values; the limit is {most:,}.")
    if is_sweep and parameter.kind is tuple:
        lists = [item is None or _is_grid(item) or isinstance(item, tuple) for item in given]
        is_sweep = _is_grid(given) and any(lists)
    values = list(given) if is_sweep else [given]
    if not values:
        raise SimstudyError(f"{name} is an empty list; give at least one value.")
    return list(dict.fromkeys(checked(name, parameter, value) for value in values))


def checked(name: str, parameter: Parameter, given: Any) -> Any:
    value = _plain(given)
    if value is None and parameter.default is None:
        return None
    value = _converted(name, parameter.kind, value)
    if parameter.choices is not None and value not in parameter.choices:
        raise SimstudyError(unknown(name, value, parameter.choices))
    limits = {word: getattr(parameter, word) for word in _BOUNDS}
    limits = {word: limit for word, limit in limits.items() if limit is not None}
    for item in value if isinstance(value, tuple) else [value]:
        if not all(_is_number(item) and _BOUNDS[word](item, at) for word, at in limits.items()):
            wanted = " and ".join(f"{word.replace('_', ' ')} {at:,}" for word, at in limits.items())
            raise SimstudyError(f"{name} must be {wanted}, not {given}.")
    return value


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _converted(name: str, kind: type | None, value: Any) -> Any:
    if kind is tuple and value is not None:
        items = value if isinstance(value, list | tuple | range) else [value]
        return tuple(
            _converted(name, tuple if isinstance(item, list | tuple) else object, item)
            for item in map(_plain, items)
        )
    if kind is bool and isinstance(value, str):
        value = _YES_OR_NO.get(value.lower(), value)
    if _is_number(value):
        if kind in (int, object) and value == int(value):
            return int(value)
        if kind in (float, object):
            return float(value)
        if kind is str:
            return str(value)
    elif isinstance(value, str | bool) and kind in (type(value), object):
        return value
    wanted = _KIND_NAMES.get(kind or object, "a number, text, or true or false")
    raise SimstudyError(f"{name} must be {wanted}, not {value!r}.")
