"""A few numbers that stand for some data sets, and that rounding errors leave alike."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from datetime import date, time, timedelta
from numbers import Number
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

_GOLDEN = (5**0.5 - 1) / 2
_DEEPEST, _MOST_NAMES = 8, 64
# The allowance, as shares of the values' spread and of their size. Processors differ in the last
# bits, which a simulator's arithmetic can magnify.
_OF_SPREAD, _OF_SIZE, _OF_SINGLE_PRECISION = 1e-7, 1e-12, 1e-5

Signature = dict[str, Any]


def signature(values: Sequence[Any]) -> Signature:
    """A digest of the shapes and text, and for each array a weighted sum with its allowance."""
    collector = _Collector()
    for value in values:
        collector.add("", value, 0)
    sums = {name: _weighted(np.concatenate(found)) for name, found in collector.numbers.items()}
    return {"exact": collector.exact.hexdigest()[:16], "sums": sums}


def alike(first: Signature, second: Signature) -> bool:
    if first["exact"] != second["exact"] or first["sums"].keys() != second["sums"].keys():
        return False
    pairs = ((first["sums"][name], second["sums"][name]) for name in first["sums"])
    return all(abs(a - b) <= max(for_a, for_b) for (a, for_a), (b, for_b) in pairs)


def _weighted(values: np.ndarray) -> tuple[float, float]:
    """Unequal weights tell a reordering too."""
    size = float(np.abs(values).max(initial=0))
    if not size:
        return 0.0, 0.0
    scaled = values / size
    weights = 1 + np.arange(len(values)) * _GOLDEN % 1
    with np.errstate(over="ignore"):
        single = (values.astype(np.float32) == values).all() and (values % 1 != 0).any()
    allowance = _OF_SINGLE_PRECISION if single else _OF_SPREAD * scaled.std()
    allowance = allowance / math.sqrt(len(values)) + _OF_SIZE
    return float((weights * scaled).mean() / 2 * size), float(allowance * size)


class _Collector:
    def __init__(self) -> None:
        self.exact = hashlib.sha256()
        self.numbers: dict[str, list[np.ndarray]] = defaultdict(list)
        self._open: set[int] = set()

    def add(self, name: str, value: Any, depth: int) -> None:
        if value is None or isinstance(value, str | bytes | date | time | timedelta):
            self._add_text(value)
        elif isinstance(value, Number | np.generic):
            self._add_array(name, np.asarray(value), depth)
        elif depth < _DEEPEST and id(value) not in self._open:
            self._open.add(id(value))
            self._add_container(name, value, depth + 1)
            self._open.remove(id(value))

    def _add_container(self, name: str, value: Any, depth: int) -> None:
        if isinstance(value, type | FunctionType | ModuleType):
            return
        if isinstance(value, set | frozenset):
            value = sorted(value, key=repr)
        if hasattr(value, "columns") and hasattr(value, "__getitem__"):  # a table
            value = {
                str(column): value[column]
                for column in getattr(value, "column_names", value.columns)
            }
        elif hasattr(value, "tocoo"):  # a sparse matrix
            value = [(sparse := value.tocoo()).row, sparse.col, sparse.data]
        elif hasattr(value, "__array__"):
            self._add_array(name, _as_array(value), depth)
            return
        elif is_dataclass(value):
            value = {field.name: getattr(value, field.name, None) for field in fields(value)}
        elif not isinstance(value, Mapping | list | tuple):
            names = [*getattr(value, "__dict__", ()), *getattr(value, "__slots__", ())]
            value = {each: getattr(value, each, None) for each in names}
        self._add_text(len(value))
        keys = sorted(value, key=repr) if isinstance(value, Mapping) else range(len(value))
        for key in keys:
            label = repr(key) if isinstance(key, str | int) else ""
            self._add_text(label)
            self.add(f"{name}/{label}" if len(value) <= _MOST_NAMES else name, value[key], depth)

    def _add_array(self, name: str, array: np.ndarray, depth: int) -> None:
        self._add_text(array.shape)
        if array.dtype.kind == "c":
            array = np.stack([array.real, array.imag])
        if array.dtype.kind in "biuf":
            values = array.astype(float).ravel()
            finite = np.isfinite(values)
            self._add_text([np.flatnonzero(~finite).tolist(), values[~finite].tolist()])
            known = name in self.numbers or len(self.numbers) < _MOST_NAMES
            self.numbers[name if known else ""].append(values[finite])
        elif array.ndim:
            for item in array.ravel().tolist():
                self.add(name, item, depth)
        else:
            self._add_text(str(array))

    def _add_text(self, value: Any) -> None:
        text = value if isinstance(value, str) else repr(value)
        self.exact.update(text.encode(errors="replace") + b"\0")


def _as_array(value: Any) -> np.ndarray:
    try:
        return np.asarray(value)
    except (TypeError, ValueError, RuntimeError):  # such as a JAX key
        return np.zeros(0)
