"""All of the user's code that a step can reach, so that results of edited code are never reused.

Where the code names what it uses, only that counts, and editing one method spares the others.
Where it looks names up as it runs, everything that it could find counts. A module that is imported
inside a function counts whole. Files are noted as they are read: see `execution/reads.py`.

A step that has none of these keeps `fingerprint.Walk`'s digest, which stores hold as its version.
"""

import os
import re
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

from simstudy.engine.keys import identity
from simstudy.engine.request import objects, sources
from simstudy.engine.request.fingerprint import ATOMS, Walk, closure_of, package_of
from simstudy.engine.request.lookups import FunctionKey, formula_names, lookups

_NOTEBOOK_NAMES = re.compile(r"In|Out|exit|quit|get_ipython|_+|_i+|_i?\d+|_[iod]h|@.*")
_FILE_NAME = re.compile(r"[^\n\0]{1,300}\.[A-Za-z]\w{0,9}")


class Reach(NamedTuple):
    digest: str = ""
    functions: frozenset[FunctionKey] = frozenset()
    files: frozenset[str] = frozenset()  # that hold the code
    imported_later: tuple[tuple[str, str, str | None], ...] = ()  # module, file and its digest
    imports_by_name: bool = False  # so any module of the user's may be among those
    attributes: frozenset[tuple[str, str]] = frozenset()  # a module, and a dotted name in it
    unnamed_globals: tuple[tuple[FunctionType, tuple[str, ...]], ...] = ()
    file_names: frozenset[str] = frozenset()  # text that may name a file
    libraries: frozenset[str] = frozenset()


def reach_of(step: Any, held_by: str | None = None) -> Reach:
    walk = _FullWalk(step, held_by)
    digest = walk.digest(step)[:16]
    extras = sorted(walk.indirect())
    later = sources.imported_files(walk.imports, walk.home)
    imported = tuple((name, later[name], sources.digest(later[name])) for name in sorted(later))
    extras += [identity(name, content) for name, _, content in imported]
    extras += sorted(walk.library_settings())
    return Reach(
        identity(digest, extras) if extras else digest,
        frozenset(key for f in walk.functions for key in lookups(f.__code__).functions),
        frozenset([*walk.files(), *later.values()]),
        imported,
        any(lookups(function.__code__).any_module for function in walk.functions),
        frozenset(walk.attributes),
        tuple((function, tuple(names)) for function, names in walk.unnamed.items() if names),
        frozenset(walk.file_names),
        frozenset(walk.libraries),
    )


class _FullWalk(Walk):
    def __init__(self, start: Any, held_by: str | None) -> None:
        super().__init__(start, held_by)
        self.functions: dict[FunctionType, None] = {}
        self.modules: dict[str, ModuleType] = {}
        self.imports: set[tuple[str, str]] = set()
        self.attributes: set[tuple[str, str]] = set()
        self.unnamed: dict[FunctionType, list[str]] = {}
        self.file_names: set[str] = set()
        self.libraries: set[str] = set()
        self._formula_names: set[str] = set()
        self._opened: dict[int, Any] = {}  # each library object is taken apart once
        self._counted: set[tuple[int, str]] = set()

    def digest(self, value: Any) -> str:
        if isinstance(value, str | os.PathLike) and _FILE_NAME.fullmatch(str(value)):
            self.file_names.add(str(value))
        return super().digest(value)

    def look_up(self, scope: dict[str, Any], name: str) -> Any:
        self._counted.add((id(scope), name))
        if self.is_users(scope.get("__name__")) and not objects.is_special(name):
            self.attributes.add((scope.get("__name__", ""), name))
        if isinstance(scope[name], str):
            self._formula_names.update(formula_names(scope[name]))
        return scope[name]

    def pieces(self, value: Any) -> list[Any]:
        if isinstance(value, FunctionType) and {"registry", "dispatch"} <= vars(value).keys():
            return [dict(vars(value)["registry"])]  # functools.singledispatch
        return super().pieces(value) + self._extras(value)

    def opaque_pieces(self, value: Any) -> list[Any]:
        pieces = super().opaque_pieces(value)
        if id(value) in self._opened:
            return pieces
        self._opened[id(value)] = value
        hashed = isinstance(pieces[0], str)
        return pieces + objects.opaque_extras(value, self.is_users, hashed=hashed)

    def _extras(self, value: Any) -> list[Any]:
        if isinstance(value, ModuleType):
            if self.is_users(value.__name__):
                self.modules[value.__name__] = value
            self.libraries.add(package_of(value.__name__))
            return []
        if isinstance(value, FunctionType):
            return self._function_extras(value)
        if isinstance(value, type):
            return self._class_extras(value)
        self.libraries.add(package_of(type(value).__module__))
        if self.is_users(type(value).__module__):
            return objects.users_object_extras(value)
        return objects.library_object_extras(value, self.is_users)

    def _function_extras(self, function: FunctionType) -> list[Any]:
        package = package_of(function.__module__)
        self.libraries.add(package)
        if not self.is_users(function.__module__):
            made_for_the_user = "<locals>" in function.__qualname__ and package != "simstudy"
            held = closure_of(function) if made_for_the_user else []
            return [item for item in held if isinstance(item, ATOMS) or callable(item)]
        if self.is_users(function.__globals__.get("__name__")):  # and not a library's wrapper
            self.functions[function] = None
            self.attributes.add((function.__module__ or "", function.__qualname__))
            found = lookups(function.__code__)
            importer = function.__globals__.get("__package__") or ""
            self.imports |= {(name, importer) for name in found.imports}
            self.libraries.update(map(package_of, found.imports))
        return list(objects.own_attributes(function).items())

    def _class_extras(self, kind: type) -> list[Any]:
        if not self.is_users(kind.__module__):
            self.libraries.add(package_of(kind.__module__))
            return []
        private = dict(objects.private_members(kind))
        members = [name for name in vars(kind) if name in private or not name.startswith("_")]
        self.attributes |= {(kind.__module__, f"{kind.__qualname__}.{name}") for name in members}
        metaclass = [type(kind)] if self.is_users(type(kind).__module__) else []
        return [*private.items(), *metaclass]

    def indirect(self) -> list[str]:
        """Digests of what is reached through a chain of attributes, or without being named."""
        found = []
        while wanted := [
            (scope, name) for scope, name in self._candidates() if self._is_new(scope, name)
        ]:
            for scope, name in wanted:
                if self._is_new(scope, name):
                    found.append(identity(name, self.digest(self.look_up(scope, name))))
        return found

    def _is_new(self, scope: dict[str, Any], name: str) -> bool:
        return (id(scope), name) not in self._counted

    def _candidates(self) -> list[tuple[dict[str, Any], str]]:
        used = {function: lookups(function.__code__) for function in self.functions}
        attributes = {name for each in used.values() for name in each.attributes}
        any_attribute = any(each.any_attribute for each in used.values())
        candidates = [
            (scope, name)
            for scope in (vars(self.modules[name]) for name in sorted(self.modules))
            for name in _findable(scope)
            if name in attributes or any_attribute or "__getattr__" in scope
        ]
        for function, each in used.items():
            scope, in_text = function.__globals__, each.formula_names | self._formula_names
            names = [name for name in _findable(scope) if each.any_global or name in in_text]
            self.unnamed[function] = names
            # A formula's `np` must reach the workers, but is nothing that the user can edit.
            edited = [name for name in names if not self._is_library(scope[name])]
            candidates += [(scope, name) for name in edited]
        return candidates

    def _is_library(self, value: Any) -> bool:
        return isinstance(value, ModuleType) and not self.is_users(value.__name__)

    def _scopes(self) -> list[dict[str, Any]]:
        scopes = [*(f.__globals__ for f in self.functions), *map(vars, self.modules.values())]
        return [scope for scope in scopes if isinstance(scope.get("__file__"), str)]

    def files(self) -> set[str]:
        return {scope["__file__"] for scope in self._scopes()}

    def library_settings(self) -> set[str]:
        """Statements in the step's files that set up a library which the step uses."""
        found = set()
        for file, scope in {scope["__file__"]: scope for scope in self._scopes()}.items():
            for name, statement in sources.setting_statements(file):
                owner: Any = os if scope.get(name) is os.environ else scope.get(name)
                if self._is_library(owner) and package_of(owner.__name__) in self.libraries:
                    found.add(statement)
        return found


def _findable(scope: dict[str, Any]) -> list[str]:
    """The names in a module, less Python's and a notebook's own, and the study and its results."""
    return [
        name
        for name, value in scope.items()
        if (name == "__getattr__" or not objects.is_special(name))
        and not _NOTEBOOK_NAMES.fullmatch(name)
        and type(value).__name__ not in ("Study", "Result")
    ]
