"""A function in an R file, as a plain step."""

import hashlib
import inspect
import os
import threading
import warnings
from dataclasses import dataclass
from keyword import iskeyword
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.engine.r import values
from simstudy.engine.r.process import RError, RProcess, RWarning
from simstudy.errors import SimstudyError, unknown

_lock = threading.Lock()
_processes: dict[Path, tuple[Any, RProcess]] = {}  # by file, with the version that it has loaded


@dataclass(eq=False)
class RFunction:
    """Only the fields enter a step's fingerprint, so an edit elsewhere in the file spares it.

    code: the statements that it can reach, without comments or layout.
    files: the digests of those that the code names or sources.
    """

    name: str
    code: str
    files: tuple[str, ...]

    def attach(self, path: Path, source: str, arguments: dict[str, bool], version: Any) -> None:
        """Workers run this `source`, whatever the file becomes."""
        self._path, self._source, self._version = path, source, version
        self.__name__, self.__doc__ = self.name, f"The R function {self.name} in {path.name}"
        kind, empty = inspect.Parameter.KEYWORD_ONLY, inspect.Parameter.empty
        named = [
            inspect.Parameter(name, kind, default=empty if required else None)
            for name, required in ({"rng": True} | arguments).items()
        ]
        data = inspect.Parameter("_data", inspect.Parameter.POSITIONAL_ONLY)
        self.__signature__ = inspect.Signature([data, *named])

    def __call__(self, data: Any, /, *, rng: np.random.Generator, **arguments: Any) -> Any:
        given = (
            values.text(self.name),
            rng.integers(2**31 - 1),
            *map(values.code, (data, arguments)),
        )
        with _lock:
            version, process = _processes.get(self._path, (None, None))
            if version != self._version or not (process and process.alive):
                process = _load(self._path, self._source, self.name)[0]
                _processes[self._path] = self._version, process
            value, warned = process.evaluate("run_method({},{},{},{})".format(*given))
        for message in warned:
            warnings.warn(" ".join(message.split()), RWarning, stacklevel=1)
        return values.answer(value)


def _load(path: Path, source: str, name: str) -> tuple[RProcess, dict[str, list[Any]]]:
    process = RProcess()
    given = ",".join(map(values.text, (source, str(path.parent), name)))
    found = values.named(process.evaluate(f"load_file({given})")[0])
    return process, {key: value["items"] if value else [] for key, value in found.items()}


def r_function(path: Path, name: str) -> RFunction:
    if not path.is_file():
        raise SimstudyError(f"There is no file {path}.")
    content = path.read_bytes()
    try:
        source = content.decode("utf-8-sig")
    except UnicodeDecodeError:
        source = content.decode("latin-1")
    source, shown, path = "\n".join(source.splitlines()), path, path.resolve()
    try:
        process, found = _load(path, source, name)
    except RError as error:
        raise SimstudyError(f"{shown} failed: {error}") from None
    if name not in found["functions"]:
        raise SimstudyError(f"In {shown}: {unknown('function', name, found['functions'])}")
    if not found["arguments"]:
        raise SimstudyError(f"The R function {name} must take the data as its first argument.")
    files = _digests([*found["words"], *found["sourced"]], path)
    function = RFunction(name, found["code"][0], files)
    version = source, _digests(found["sourced"], path)
    pairs = list(zip(found["arguments"], map(bool, found["required"]), strict=True))[1:]
    usable = {x: required for x, required in pairs if x.isidentifier() and not iskeyword(x)}
    function.attach(path, source, usable, version)
    with _lock:
        _processes[path] = version, process
    return function


def _digests(words: list[str], path: Path) -> tuple[str, ...]:
    """Of the other files that the words name, from the working folder or from that of `path`."""
    named = [os.path.join(x, word) for word in words if "." in word for x in ("", path.parent)]
    files = {Path(file).resolve() for file in named if os.path.isfile(file)} - {path}
    return tuple(sorted(hashlib.sha256(file.read_bytes()).hexdigest() for file in files))
