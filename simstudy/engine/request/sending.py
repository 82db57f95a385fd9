"""Send a study to another process, which must then compute what this process would.

cloudpickle sends the code of a study file, a script or a notebook, and only the names of what can
be imported. What either way would lose travels beside it.
"""

import functools
import io
import sys
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle

from simstudy.engine.request import sources
from simstudy.engine.request.reach import Reach, reach_of
from simstudy.engine.request.references import SOURCE, run_source
from simstudy.engine.request.slow import explained_if_slow
from simstudy.errors import SimstudyError
from simstudy.installation import is_users_file

_MADE_ANEW: dict[type, Callable[[], Any]] = {
    type(threading.Lock()): threading.Lock,
    type(threading.RLock()): threading.RLock,
    threading.local: threading.local,
}
_CACHED = type(functools.cache(print))
_LARGEST_VALUE_SENT = 1 << 20
_ABSENT = object()


def pickled(study_part: Any) -> bytes:
    """What does not pickle, such as a connection, is made by running its study file again."""
    try:
        return _dumps(study_part, _Pickler)
    except Exception as error:
        with suppress(Exception):
            return _dumps(study_part, _RerunningPickler)
        raise SimstudyError(
            f"The study cannot be sent to a worker process: {error}. "
            "Make that object inside the function that uses it."
        ) from error


def _dumps(value: Any, pickler: type[cloudpickle.Pickler]) -> bytes:
    with io.BytesIO() as file:
        pickler(file).dump(value)
        return file.getvalue()


def _find(module: str, dotted: str) -> tuple[Any, str, Any]:
    """The owner, name and value of something that another process can import."""
    owner: Any = sys.modules.get(module) if module != "__main__" else None
    *above, name = dotted.split(".")
    for each in above:
        owner = getattr(owner, "__dict__", {}).get(each)
    return owner, name, getattr(owner, "__dict__", {}).get(name, _ABSENT)


def _is_importable(value: Any) -> bool:
    names = getattr(value, "__module__", ""), getattr(value, "__qualname__", "")
    return _find(*names)[2] is value


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _dispatching(function: Any, registry: dict[type, Any]) -> Any:
    made = functools.singledispatch(function)
    for kind, special in registry.items():
        made.register(kind, special)
    return made


def _made_anew(name: str) -> Any:
    return next(make for kind, make in _MADE_ANEW.items() if kind.__name__ == name)()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if type(value) in _MADE_ANEW:
            return _made_anew, (type(value).__name__,)
        if isinstance(value, _CACHED) and not _is_importable(value):
            return _cached, (value.__wrapped__, value.cache_parameters())
        if isinstance(value, FunctionType) and not _is_importable(value):
            held = vars(value)
            if {"registry", "dispatch"} <= held.keys():
                return _dispatching, (held["__wrapped__"], dict(held["registry"]))
        if isinstance(value, type) and value.__module__.startswith("simstudy_user_"):
            self.check_class(value)
        return super().reducer_override(value)

    def check_class(self, kind: type) -> None:
        """A copy of a class is not registered with JAX, as the original may be."""
        is_node = getattr(sys.modules.get("jax.tree_util"), "is_tree_node", None)
        if is_node and is_node(kind) and not issubclass(kind, tuple):
            raise TypeError(f"{kind.__name__} is registered as a JAX pytree")


class _RerunningPickler(_Pickler):
    """Sends a study file's text, and the names of the things in it."""

    def __init__(self, file: Any) -> None:
        super().__init__(file)
        self._places: dict[int, tuple[str, bytes, str]] = {}

    def reducer_override(self, value: Any) -> Any:
        scope = value.__globals__ if isinstance(value, FunctionType) else {}
        if SOURCE in scope and id(value) not in self._places:
            for name, item in scope.items():
                inner = (
                    getattr(item, "function", None) if type(item).__name__ == "Batched" else None
                )
                if inner is not None:
                    self._places[id(inner)] = scope["__file__"], scope[SOURCE], f"{name}.function"
                if not (isinstance(item, ModuleType) or _is_importable(item)):
                    self._places[id(item)] = scope["__file__"], scope[SOURCE], name
        if id(value) in self._places:
            return _from_study_file, self._places[id(value)]
        return super().reducer_override(value)

    def check_class(self, kind: type) -> None:
        pass


_rerun = functools.cache(run_source)


def _from_study_file(file: str, source: bytes, dotted: str) -> Any:
    return functools.reduce(getattr, dotted.split("."), _rerun(file, source))


class _Attribute(NamedTuple):
    module: str
    dotted: str
    digest: str
    pickle: bytes | None


class ModuleState:
    """What some steps find in the user's modules here. Unpickled, it puts that in place there.

    A worker imports those modules from disk. A constant may since have been set by the study, and
    a file may have been edited since this process imported it.
    """

    def __init__(self, reaches: Iterable[Reach]) -> None:
        self._reaches = list(reaches)

    def __reduce__(self) -> tuple[Any, ...]:
        names = sorted({name for reach in self._reaches for name in reach.attributes})
        with explained_if_slow():
            attributes = [found for name in names if (found := _attribute(*name))]
        later = {file: digest for r in self._reaches for _, file, digest in r.imported_later}
        unnamed = [
            (function, {n: v for n in wanted if _pickle(v := function.__globals__.get(n))})
            for reach in self._reaches
            for function, wanted in reach.unnamed_globals
            if not _is_importable(function)
        ]
        return _restore, (attributes, later, unnamed, sources.process_start())


def _pickle(value: Any) -> bytes | None:
    try:
        return pickled(value)
    except SimstudyError:
        return None


def _attribute(module: str, dotted: str) -> _Attribute | None:
    value = _find(module, dotted)[2]
    if value is _ABSENT or isinstance(value, ModuleType):
        return None
    # A library's object may be a handle, which a copy cannot replace.
    package = type(value).__module__.partition(".")[0]
    copyable = package in ("builtins", "functools", "types", "numpy", "pandas", "pathlib") or (
        is_users_file(getattr(sys.modules.get(package), "__file__", "unlisted"))
        and package not in sys.builtin_module_names
    )
    home = getattr(value, "__module__", None) == module and callable(value)
    small = getattr(value, "nbytes", 0) <= _LARGEST_VALUE_SENT if package == "numpy" else True
    pickle = _pickle(value) if copyable and small and not home else None
    sent = pickle if pickle and len(pickle) <= _LARGEST_VALUE_SENT else None
    return _Attribute(module, dotted, reach_of(value, module).digest, sent)


def _restore(
    attributes: list[_Attribute],
    imported_later: dict[str, str | None],
    unnamed: list[tuple[FunctionType, dict[str, Any]]],
    sender_start: float,
) -> None:
    def differs(attribute: _Attribute) -> bool:
        value = _find(attribute.module, attribute.dotted)[2]
        return value is _ABSENT or reach_of(value, attribute.module).digest != attribute.digest

    for function, values in unnamed:
        function.__globals__.update(values | function.__globals__)
    for module in {attribute.module for attribute in attributes}:
        with suppress(ImportError):
            __import__(module)
    for attribute in attributes:
        owner, name, _ = _find(attribute.module, attribute.dotted)
        if attribute.pickle and owner is not None and differs(attribute):
            with suppress(AttributeError):  # such as an Enum's member
                setattr(owner, name, cloudpickle.loads(attribute.pickle))
    edited = [file for file, digest in imported_later.items() if sources.digest(file) != digest]
    for attribute in attributes:
        file = getattr(sys.modules.get(attribute.module), "__file__", None) or ""
        if sources.modified_since(file, sender_start) and differs(attribute):
            edited.append(file)
    if edited:
        raise SimstudyError(
            f"{edited[0]} was edited after the study had imported it, so a worker would run other "
            "code than the study holds. Run the command again; in a notebook, reload that module."
        )
