"""What classes and objects hold beyond the pieces that `fingerprint.Walk` takes of them."""

import io
import pickle
from collections.abc import Callable, Iterator
from dataclasses import fields, is_dataclass
from functools import partial
from types import FunctionType, MappingProxyType, MemberDescriptorType, ModuleType
from typing import Any

import numpy as np

IsUsers = Callable[[str | None], bool]

# Python's own entries in the classes that it generates.
_GENERATED = {"_abc_impl", "_fields", "_make", "_is_protocol", "_is_runtime_protocol"}
_CALLABLES = (staticmethod, classmethod, partial, property)


def is_special(name: Any) -> bool:
    return isinstance(name, str) and len(name) > 2 and name[0] == name[-1] == "_"


def private_members(kind: type) -> Iterator[tuple[str, Any]]:
    """A class's members that start with an underscore, apart from plain functions."""
    for name, member in vars(kind).items():
        if not name.startswith("_") or name in _GENERATED or isinstance(member, FunctionType):
            continue
        if name == "_field_defaults":
            wanted = bool(member)
        elif is_special(name):
            generated = hasattr(kind, "_fields") or not name.startswith("__")
            wanted = isinstance(member, float) or (isinstance(member, _CALLABLES) and not generated)
        else:
            wanted = not isinstance(member, MemberDescriptorType)
        if wanted:
            yield name, member


def own_attributes(value: Any) -> dict[str, Any]:
    """What was set on an object, in slots too."""
    slots = [
        name
        for kind in type(value).__mro__
        if "__slots__" in vars(kind)
        for name, member in vars(kind).items()
        if isinstance(member, MemberDescriptorType) and hasattr(value, name)
    ]
    found = {name: getattr(value, name) for name in slots} | dict(getattr(value, "__dict__", {}))
    return {name: item for name, item in found.items() if not is_special(name)}


def users_object_extras(value: Any) -> list[Any]:
    """Of an instance of one of the user's classes."""
    attributes = own_attributes(value)
    if isinstance(value, list | tuple | dict | set | frozenset) or hasattr(value, "__wrapped__"):
        return [type(value), attributes]
    if is_dataclass(value):
        counted = {field.name for field in fields(value)} | set(dir(type(value)))
    elif hasattr(value, "__dict__"):
        counted = set(vars(value))
    else:
        return [type(value), attributes]
    extras: list[Any] = [item for item in attributes.items() if item[0] not in counted]
    return [*extras, np.asarray(value)] if isinstance(value, np.ndarray) else extras


def library_object_extras(value: Any, is_users: IsUsers) -> list[Any]:
    """Of a library's object that counts by one of its attributes, or as a table."""
    if isinstance(value, dict):
        return [factory] if (factory := getattr(value, "default_factory", None)) else []
    if isinstance(value, property):
        return [value.fset] if value.fset else []
    if callable(value) and hasattr(value, "__wrapped__"):  # such as a custom derivative's rule
        held = _functions_held(value, is_users)
        return [function for function in held if function is not value.__wrapped__]
    if hasattr(value, "to_csv") and hasattr(value, "dtypes"):
        kinds = value.dtypes if hasattr(value, "columns") else [value.dtypes]
        return [(list(k.categories), k.ordered) for k in kinds if hasattr(k, "categories")]
    return []


def opaque_extras(value: Any, is_users: IsUsers, *, hashed: bool) -> list[Any]:
    """What the hash of an object's pickle lacks: code counts there by its name, if at all."""
    if isinstance(value, MappingProxyType):
        return [dict(value)]
    if isinstance(value, np.ma.MaskedArray):
        return [np.ma.getmaskarray(value)]
    if hashed and hasattr(value, "__array__") and getattr(value, "dtype", None) != np.dtype("O"):
        return []
    finder = _CodeFinder(is_users)
    try:
        finder.dump(value)
        reduced = value.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
    except Exception:  # a connection or a thread, whose state differs from run to run
        return _functions_held(value, is_users)
    if hashed or isinstance(reduced, str):
        return finder.found
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _functions_held(value: Any, is_users: IsUsers) -> list[Any]:
    held = [*own_attributes(value).values(), getattr(value, "__func__", None)]
    held = [getattr(item, "__wrapped__", item) if callable(item) else None for item in held] + [
        item for item in held if isinstance(item, FunctionType) and hasattr(item, "registry")
    ]
    return [item for item in held if isinstance(item, FunctionType) and is_users(item.__module__)]


class _CodeFinder(pickle.Pickler):
    """Pickles an object only to find the user's functions, classes and modules in it."""

    def __init__(self, is_users: IsUsers) -> None:
        super().__init__(io.BytesIO())
        self._is_users = is_users
        self.found: list[Any] = []

    def persistent_id(self, value: Any) -> str | None:
        if isinstance(value, FunctionType | type | ModuleType):
            module = value.__name__ if isinstance(value, ModuleType) else value.__module__
            if self._is_users(module) and not any(value is each for each in self.found):
                self.found.append(value)
            return "code"
        return "numbers" if isinstance(value, np.ndarray) and not value.dtype.hasobject else None
