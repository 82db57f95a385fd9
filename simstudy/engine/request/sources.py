"""The user's own Python files: which they are, what they import, and whether they were edited."""

import ast
import hashlib
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache, lru_cache
from importlib.machinery import PathFinder
from importlib.util import cache_from_source, find_spec, resolve_name
from pathlib import Path

import psutil

from simstudy.installation import is_users_file

_SETTERS = {"update", "setdefault", "seterr", "set_option", "putenv", "setcontext"}

Stat = tuple[int, int]
_seen: dict[str, Stat | None] = {}


def users_modules() -> dict[str, str]:
    """The file of each imported module of the user's, apart from the running script."""
    modules = {name: getattr(module, "__dict__", {}) for name, module in [*sys.modules.items()]}
    files = {name: scope.get("__file__") for name, scope in modules.items()}
    return {
        name: file
        for name, file in files.items()
        if isinstance(file, str) and is_users_file(file) and not name.startswith("__")
    }


def stat(path: str) -> Stat | None:
    try:
        found = os.stat(path)
    except (OSError, ValueError):
        return None
    return found.st_size, found.st_mtime_ns


def modified_since(path: str, time: float) -> bool:
    found = stat(path)
    return found is not None and found[1] > time * 1e9


@cache
def process_start() -> float:
    return psutil.Process().create_time() - 1  # the system gives it to about a second


def digest(path: str) -> str | None:
    """Of a file's content; of Python, without comments, docstrings and layout. None if unread."""
    return _digest(path, stat(path))


@lru_cache(maxsize=1024)
def _digest(path: str, _: Stat | None) -> str | None:
    if path.lower().endswith(".py") and (tree := _tree(path)):
        return hashlib.sha256(ast.unparse(tree).encode(errors="replace")).hexdigest()[:16]
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    except OSError:
        return None


def _tree(path: str) -> ast.Module | None:
    return _parsed(path, stat(path))


@lru_cache(maxsize=64)
def _parsed(path: str, _: Stat | None) -> ast.Module | None:
    try:
        tree = ast.parse(Path(path).read_bytes())
    except (OSError, SyntaxError, ValueError):
        return None
    for node in ast.walk(tree):
        documented = ast.Module | ast.ClassDef | ast.FunctionDef
        if isinstance(node, documented) and ast.get_docstring(node) is not None:
            node.body = node.body[1:]
    return tree


def imported_files(imports: Iterable[tuple[str, str]], home: str) -> dict[str, str]:
    """The user's modules that some imports would load, and those that they import, with files.

    An import is a module's name, perhaps relative, and the importer's package. Nothing is run.
    The package `home` is the user's even where it is installed.
    """
    found: dict[str, str] = {}
    waiting = list(imports)
    while waiting:
        for name, file, package in _located(*waiting.pop(), home):
            if name not in found:
                found[name] = file
                waiting += [(inner, package) for inner in _imports_in(file)]
    return found


def _located(name: str, importer: str, home: str) -> Iterator[tuple[str, str, str]]:
    """The name, file and package of a module and of each package above it."""
    with suppress(ImportError, ValueError, AttributeError, KeyError):
        top, *below = resolve_name(name, importer).split(".")
        spec = find_spec(top)
        while spec is not None:
            if spec.has_location:
                if not (is_users_file(spec.origin) or top == home != "simstudy"):
                    return
                yield top, str(spec.origin), str(spec.parent)
            if not below or spec.submodule_search_locations is None:
                return
            top = f"{top}.{below.pop(0)}"
            spec = PathFinder.find_spec(top, list(spec.submodule_search_locations))


def import_names(module: str, level: int, names: Iterable[str]) -> list[str]:
    """What `from module import names` may load: each name could be a submodule."""
    base = "." * level + module
    return [base, *(f"{base}{'.' * bool(module)}{name}" for name in names)]


def _imports_in(file: str) -> Iterator[str]:
    tree = _tree(file) if file.lower().endswith(".py") else None
    for node in ast.walk(tree) if tree else ():
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from import_names(node.module or "", node.level, [a.name for a in node.names])


def setting_statements(file: str) -> Iterator[tuple[str, str]]:
    """Top-level statements like `os.environ["A"] = "1"`: the first name of each, and its text."""
    tree = _tree(file) if file.lower().endswith(".py") else None
    for node in tree.body if tree else ():
        changed: ast.expr | None = None
        if isinstance(node, ast.Assign) and not isinstance(node.targets[0], ast.Name):
            changed = node.targets[0]
        elif isinstance(node, ast.Expr) and isinstance(node.value, ast.Call):
            changed = node.value if getattr(node.value.func, "attr", "") in _SETTERS else None
        while isinstance(changed, ast.Attribute | ast.Subscript | ast.Call):
            changed = changed.func if isinstance(changed, ast.Call) else changed.value
        if isinstance(changed, ast.Name):
            yield changed.id, ast.unparse(node)


def remember(files: Iterable[str]) -> None:
    """Note how some files are now, for `forget_if_edited`."""
    _seen.update({file: stat(file) for file in files})


def forget_if_edited(modules: dict[str, str]) -> None:
    """Have all these modules imported afresh if one was edited, since they may hold each other."""
    edited = [
        file
        for file in modules.values()
        if (stat(file) != _seen[file] if file in _seen else modified_since(file, process_start()))
    ]
    for name in modules if edited else ():
        sys.modules.pop(name, None)
    for file in edited:
        # Python's own check misses an edit within one second that keeps the length.
        with suppress(OSError, NotImplementedError):
            if os.stat(compiled := cache_from_source(file)).st_mtime < os.stat(file).st_mtime:
                os.remove(compiled)
    remember(modules.values())
