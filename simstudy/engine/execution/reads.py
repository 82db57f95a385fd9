"""Note the files that the user's steps read, so that a later run can tell if one has changed."""

import os
import shlex
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from importlib.util import source_from_cache
from types import FrameType
from typing import Any

from simstudy.engine.r.function import RFunction
from simstudy.engine.request import sources
from simstudy.engine.request.lookups import FunctionKey, function_key
from simstudy.engine.request.steps import Step
from simstudy.study import Settings

_EVENTS = {"open", "subprocess.Popen", "os.system", "sqlite3.connect", "ctypes.dlopen"}
_SYSTEM = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/lib", "/usr/share/", "/usr/bin/", "/bin/")
_CACHES = tuple(os.path.expanduser(f"~/{name}/") for name in (".cache", ".config", "Library"))
# These read files for themselves: source lines for a warning, or compiled kernels.
_OWN_READERS = ("linecache", "jax._src", "simstudy.numerics")

Mark = FunctionKey | str  # a function of a step, or a file that a step imports

_watched: set[Mark] = set()
_read: dict[str, set[Mark]] = defaultdict(set)  # a file, and what was running when it was read
_stats: dict[str, sources.Stat | None] = {}
_written: set[str] = set()


def _marks(step: Step) -> set[Mark]:
    return {*step.reach.functions, *(file for _, file, _ in step.reach.imported_later)}


def watch(steps: Iterable[Step]) -> None:
    _watched.update(*map(_marks, steps))
    if _watched:
        _install()


@cache
def _install() -> None:
    sys.addaudithook(_on_event)


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event in _EVENTS:
        with suppress(Exception):  # it would be raised in the user's code
            _note(event, arguments, sys._getframe(1))


def _note(event: str, arguments: tuple[Any, ...], frame: FrameType) -> None:
    names, folder = [arguments[0]], ""
    if event == "subprocess.Popen":
        names, folder = arguments[1], os.fsdecode(arguments[2] or "")
    if event in ("subprocess.Popen", "os.system"):
        words = [os.fsdecode(word) for word in ([names] if isinstance(names, str) else names)]
        names = [*words, *shlex.split(words[-1] if " " in words[-1] else "")]  # a shell's line
    for name in (name for name in names if not isinstance(name, int | None)):
        path = os.path.abspath(os.path.join(folder, os.fsdecode(name)))
        path = source_from_cache(path) if path.endswith(".pyc") else path
        if _may_be_input(path) and (running := _running(frame)):
            if event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR):
                _written.add(path)
            elif os.path.isfile(path):
                _read[path] |= running
                _stats.setdefault(path, sources.stat(path))


def _may_be_input(path: str) -> bool:
    return sources.is_users_file(path) and not path.startswith((*_SYSTEM, *_CACHES))


def _running(frame: FrameType | None) -> set[Mark]:
    found: set[Mark] = set()
    while frame is not None:
        found |= _watched & {function_key(frame.f_code), frame.f_code.co_filename}
        if not found and str(frame.f_globals.get("__name__")).startswith(_OWN_READERS):
            break
        frame = frame.f_back
    return found


def files_read(steps: Iterable[Step], settings: Settings, began: float) -> dict[str, str]:
    """The digest of each. A file that was written since the run `began` is an output."""
    paths = {path for step in steps for path in _paths(step, settings)}
    inputs = [path for path in paths - _written if not sources.modified_since(path, began)]
    return {path: digest for path in inputs if (digest := sources.digest(path))}


def _paths(step: Step, settings: Settings) -> Iterator[str]:
    """A file counts for every step with the function that read it, which may have cached it."""
    if isinstance(step.function, RFunction):
        yield from filter(os.path.isfile, filter(_may_be_input, step.function.paths_read()))
    if not step.reach.functions:
        return
    reach, marks = step.reach, _marks(step)
    yield from (path for path, by in [*_read.items()] if reach.imports_by_name or by & marks)
    if reach.imports_by_name:
        yield from sources.users_modules().values()
    # A compiled library opens files unseen, so a file that the step names counts too.
    values = [settings[name] for name in step.settings.values()]
    names = [*reach.file_names, *(value for value in values if isinstance(value, str))]
    for folder in {"", *map(os.path.dirname, reach.files)}:
        for path in (os.path.abspath(os.path.join(folder, name)) for name in names):
            if "." in os.path.basename(path) and not path.endswith(".py"):
                yield from [path] * (_may_be_input(path) and os.path.isfile(path))


def forget_changed_files() -> None:
    """A kernel that this process has compiled holds what its step read while it was traced."""
    changed = [path for path, stat in _stats.items() if sources.stat(path) != stat]
    if any(map(os.path.exists, changed)) and "jax" in sys.modules:
        from simstudy.numerics.compile.kernel import forget_programs

        forget_programs()
    for path in changed:
        del _read[path], _stats[path]
    _written.clear()
