"""A digest of a value and of all that it refers to: helpers, constants, closures and defaults.

A user's function counts by its bytecode, so comments and layout do not. Libraries count by name.
Stores hold these digests, so the pieces and their order are fixed. `reach.py` adds to them.
"""

import hashlib
import pickle
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from simstudy.engine.request.lookups import lookups
from simstudy.installation import is_users_file
from simstudy.study import Batched

ATOMS = (type(None), bool, int, float, complex, str, bytes, range, np.generic)
# In a cycle a digest depends on the way in, and stored ones do too. But code that calls itself in
# many ways has too many ways in, so from here on each function counts by its last digest.
_MOST_REVISITS = 2000


def fingerprint(value: Any) -> str:
    """It names the content of a loaded file, and so seeds a cell: it must never change."""
    return Walk(value).digest(value)[:16]


def package_of(module: Any) -> str:
    return module.partition(".")[0] if isinstance(module, str) else ""


def _file_of(module: str) -> str | None:
    return getattr(sys.modules.get(module), "__file__", None)


def closure_of(function: FunctionType) -> list[Any]:
    values = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # a variable that is not assigned yet
            values.append(cell.cell_contents)
    return values


class Walk:
    """Digests a value from the digests of its `pieces`."""

    def __init__(self, start: Any, held_by: str | None = None) -> None:
        """`held_by` is the module whose attribute it is, if it is no step."""
        function = start.function if isinstance(start, Batched) else start
        # The step's own package is the user's code, even when installed.
        self.home = package_of(held_by or getattr(function, "__module__", None))
        self.open: set[int] = set()
        self._done: dict[int, tuple[Any, str]] = {}
        self._revisits = 0

    def digest(self, value: Any) -> str:
        if isinstance(value, ATOMS):
            return hashlib.sha256(repr(value).encode()).hexdigest()
        if id(value) in self.open:
            return "cycle"
        if id(value) in self._done:
            self._revisits += 1
            if self._revisits > _MOST_REVISITS:
                return self._done[id(value)][1]
        self.open.add(id(value))
        pieces = [self.digest(piece) for piece in self.pieces(value)]
        self.open.remove(id(value))
        found = hashlib.sha256(" ".join(pieces).encode()).hexdigest()
        if isinstance(value, FunctionType | type):
            self._done[id(value)] = value, found
        return found

    def is_users(self, module: str | None) -> bool:
        package = package_of(module)
        if package == "simstudy":
            return False
        # A namespace package has no file, but its modules do.
        file = _file_of(package) or _file_of(str(module))
        if package in sys.stdlib_module_names:  # unless a file of the user's has its name
            return is_users_file(file)
        return package == self.home or not file or is_users_file(file)

    def pieces(self, value: Any) -> list[Any]:
        if isinstance(value, list | tuple):
            return list(value)
        if isinstance(value, dict):
            return list(value.items())
        if isinstance(value, set | frozenset):
            return sorted(map(self.digest, value))
        if isinstance(value, Batched):
            return [value.function, value.revision, value.vectorized, dict(value.needs)]
        if isinstance(value, partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, FunctionType):
            return self.function_pieces(value)
        if isinstance(value, CodeType):
            arguments = value.co_varnames[: value.co_argcount + value.co_kwonlyargcount]
            return [value.co_code, value.co_consts, value.co_names, arguments]
        if isinstance(value, ModuleType):
            return [value.__name__]
        if isinstance(value, type):
            return self.class_pieces(value)
        if isinstance(value, property):
            return [value.fget]
        return self.object_pieces(value)

    def function_pieces(self, function: FunctionType) -> list[Any]:
        users = self.is_users(function.__module__)
        if not users and package_of(function.__module__) != "simstudy":
            return [function.__module__, function.__qualname__]
        bound = closure_of(function)
        if not users:
            return [function.__qualname__, bound]
        code, scope = function.__code__, function.__globals__
        names = lookups(code).names
        referred = [self.look_up(scope, name) for name in names if name in scope]
        attributes = [
            self.look_up(vars(module), name)
            for module in referred + bound
            if isinstance(module, ModuleType) and self.is_users(module.__name__)
            for name in names
            if name in vars(module)
        ]
        if code.co_consts and code.co_consts[0] is function.__doc__ is not None:
            code = code.replace(co_consts=("", *code.co_consts[1:]))
        return [code, bound, function.__defaults__, function.__kwdefaults__, referred, attributes]

    def look_up(self, scope: dict[str, Any], name: str) -> Any:
        return scope[name]

    def class_pieces(self, kind: type) -> list[Any]:
        if not self.is_users(kind.__module__):
            return [kind.__qualname__]
        members = [
            (name, member)
            for name, member in vars(kind).items()
            if not name.startswith("_") or isinstance(member, FunctionType)
            if name != "__annotate_func__"  # Python 3.14's; it holds the class's line number
        ]
        return [kind.__bases__, members]

    def object_pieces(self, value: Any) -> list[Any]:
        if callable(value) and hasattr(value, "__wrapped__"):  # jax.jit, functools.cache
            return [value.__wrapped__]
        if is_dataclass(value):
            return [type(value), list(_field_values(value))]
        if self.is_users(type(value).__module__) and hasattr(value, "__dict__"):
            return [type(value), vars(value)]
        if hasattr(value, "to_csv"):  # equal DataFrames need not pickle alike
            return [value.to_csv()]
        return self.opaque_pieces(value)

    def opaque_pieces(self, value: Any) -> list[Any]:
        """A library's object counts by its pickle, or by its type if it has none."""
        import joblib

        try:
            return [joblib.hash(np.array(value) if hasattr(value, "__array__") else value)]
        except (pickle.PicklingError, TypeError, AttributeError, ValueError, RuntimeError):
            return [type(value)]


def _field_values(value: Any) -> Iterator[Any]:
    """A field marked `added` counts only where it is set, so that older stores keep their keys."""
    for field in fields(value):
        held = getattr(value, field.name, None)
        if not field.metadata.get("added"):
            yield held
        elif held != field.default:
            yield field.name, held
