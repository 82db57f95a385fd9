"""The keys of the cache: what a compiled program depends on, as text that any process agrees on."""

import dataclasses
import hashlib
import os
import platform
import sys
from collections.abc import Mapping
from enum import Enum
from functools import cache, partial
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np

_PACKAGE = Path(__file__).parents[2]
_PROCESSOR_FIELDS = ("vendor_id", "cpu family", "model", "model name", "flags")
_ARM_FIELDS = ("Features", "CPU implementer", "CPU part")


class ForeignValue(Exception):
    """A value that is not simstudy's own. Only tracing can tell what its code does."""


def digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


@cache
def machine() -> str:
    """The processor and the compiler. A program from another of either can crash the process."""
    device = jax.devices()[0]
    versions = jax.__version__, jaxlib.__version__, sys.version_info[:2], sys.platform
    flags = os.environ.get("XLA_FLAGS", "")
    return digest(_processor(), versions, flags, device.platform, device.device_kind)


def _processor() -> list[str]:
    try:
        with open("/proc/cpuinfo") as file:
            lines = list(iter(lambda: file.readline().strip(), ""))
    except OSError:
        lines = []
    fields = _PROCESSOR_FIELDS + _ARM_FIELDS
    known = [line for line in lines if line.split(":")[0].strip() in fields]
    # Without the instruction set, entries are kept to the one host.
    return [platform.machine(), *(known or [platform.processor(), platform.node()])]


@cache
def own_code() -> str:
    sources = hashlib.sha256(np.__version__.encode())
    for path in sorted(_PACKAGE.rglob("*.py")):
        sources.update(path.relative_to(_PACKAGE).as_posix().encode() + path.read_bytes())
    return sources.hexdigest()


def describe(value: Any) -> Any:
    """Plain data that, with `own_code`, determine the value. Raises `ForeignValue` if none do."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str, slice):
        return repr(value)
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, jax.tree_util.PyTreeDef):
        return describe(value.node_data()), [describe(child) for child in value.children()]
    if kind in (tuple, list) or (isinstance(value, tuple | list) and _is_ours(kind)):
        return describe(kind), [describe(item) for item in value]
    if isinstance(value, Mapping) and kind.__module__ in ("builtins", "collections"):
        return describe(kind), describe(list(value.items()))
    if kind is partial:
        return describe((value.func, value.args, value.keywords))
    if isinstance(value, type) and (
        value.__module__ in ("builtins", "collections") or _is_ours(value)
    ):
        return value.__module__, value.__qualname__
    if isinstance(value, Enum) and _is_ours(kind):
        return describe(kind), value.name
    if dataclasses.is_dataclass(value) and _is_ours(kind) and kind.__eq__ is not object.__eq__:
        return describe([kind, *(getattr(value, f.name) for f in dataclasses.fields(value))])
    if isinstance(value, FunctionType) and Path(value.__code__.co_filename).is_relative_to(
        _PACKAGE
    ):
        code, closure = value.__code__, [cell.cell_contents for cell in value.__closure__ or ()]
        place = Path(code.co_filename).relative_to(_PACKAGE).as_posix(), code.co_firstlineno
        # Two lambdas can share a line, but not their place in it.
        start = [*code.co_positions()][:8]
        return place, start, describe([closure, value.__defaults__, value.__kwdefaults__])
    raise ForeignValue(kind.__name__)


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("simstudy.")
