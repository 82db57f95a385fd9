"""A digest of what a step computes, so that results of edited code are never reused.

A user's function is digested by its bytecode and by all that it refers to: helpers, constants,
closures and defaults. Comments and layout do not count. Libraries count by name, and simstudy's
own steps by name and revision; the store reports mixed package versions instead.
"""

import hashlib
import pickle
import site
import sys
import sysconfig
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import joblib
import numpy as np

from simstudy.study import Batched

_LIBRARY_FOLDERS = (
    sysconfig.get_path("stdlib"),
    site.getusersitepackages(),
    *site.getsitepackages(),
)
_ATOMS = (type(None), bool, int, float, complex, str, bytes, range, np.generic)


def fingerprint(value: Any) -> str:
    function = value.function if isinstance(value, Batched) else value
    return _Walk(_package(getattr(function, "__module__", None))).digest(value)[:16]


def _package(module: str | None) -> str:
    return (module or "").partition(".")[0]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


class _Walk:
    def __init__(self, home: str) -> None:
        self.home = home  # the step's own package is the user's code, even when installed
        self.open: set[int] = set()

    def digest(self, value: Any) -> str:
        if isinstance(value, _ATOMS):
            return hashlib.sha256(repr(value).encode()).hexdigest()
        if id(value) in self.open:
            return "cycle"
        self.open.add(id(value))
        pieces = [self.digest(piece) for piece in self.pieces(value)]
        self.open.remove(id(value))
        return hashlib.sha256(" ".join(pieces).encode()).hexdigest()

    def is_users(self, module: str | None) -> bool:
        package = _package(module)
        if package == "simstudy" or package in sys.stdlib_module_names:
            return False
        file = getattr(sys.modules.get(package), "__file__", None) or ""
        return package == self.home or not file.startswith(_LIBRARY_FOLDERS)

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
        if not users and _package(function.__module__) != "simstudy":
            return [function.__module__, function.__qualname__]
        bound = [cell.cell_contents for cell in function.__closure__ or ()]
        if not users:
            return [function.__qualname__, bound]
        code, scope = function.__code__, function.__globals__
        names = list(dict.fromkeys(_names(code)))
        referred = [scope[name] for name in names if name in scope]
        attributes = [
            vars(module)[name]
            for module in referred + bound
            if isinstance(module, ModuleType) and self.is_users(module.__name__)
            for name in names
            if name in vars(module)
        ]
        if code.co_consts and code.co_consts[0] is function.__doc__ is not None:
            code = code.replace(co_consts=("", *code.co_consts[1:]))
        return [code, bound, function.__defaults__, function.__kwdefaults__, referred, attributes]

    def class_pieces(self, kind: type) -> list[Any]:
        if not self.is_users(kind.__module__):
            return [kind.__qualname__]
        members = [
            (name, member)
            for name, member in vars(kind).items()
            if not name.startswith("_") or isinstance(member, FunctionType)
        ]
        return [kind.__bases__, members]

    def object_pieces(self, value: Any) -> list[Any]:
        if callable(value) and hasattr(value, "__wrapped__"):  # jax.jit, functools.cache
            return [value.__wrapped__]
        if is_dataclass(value):
            return [type(value), [getattr(value, field.name) for field in fields(value)]]
        if self.is_users(type(value).__module__) and hasattr(value, "__dict__"):
            return [type(value), vars(value)]
        if hasattr(value, "to_csv"):  # equal DataFrames need not pickle alike
            return [value.to_csv()]
        try:
            return [joblib.hash(np.array(value) if hasattr(value, "__array__") else value)]
        except (pickle.PicklingError, TypeError, AttributeError, ValueError):
            return [type(value)]
