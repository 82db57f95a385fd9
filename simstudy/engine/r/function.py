"""A function in an R file, as a plain step."""

import hashlib
import inspect
import os
import re
import threading
import warnings
from dataclasses import dataclass
from keyword import iskeyword
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.engine.r import answers, values
from simstudy.engine.r.process import Files, RError, RProcess, RWarning
from simstudy.errors import SimstudyError, unknown

_lock = threading.Lock()
_processes: dict[Path, tuple[Any, RProcess]] = {}  # by file, with the version that it has loaded


@dataclass(eq=False)
class RFunction:
    """Only the fields enter a step's fingerprint, so an edit elsewhere in the file spares it.

    code: the statements that it can reach, without comments or layout.
    files: the digests of the R files that the code names, or sources as it loads.
    revision: raised when R is given other data, or its answers are read otherwise.
    """

    name: str
    code: str
    files: tuple[str, ...]
    revision: int = 2

    def attach(
        self, path: Path, source: str, arguments: dict[str, bool], version: Any, named: set[str]
    ) -> None:
        """Workers run this `source`, whatever the file becomes. The code has the `named` paths."""
        self._path, self._source, self._version, self._named = path, source, version, named
        self._spelt = set(re.findall(r"([\w.]+) = ", self.code.replace("p.value", "p_value")))
        self.__name__, self.__doc__ = self.name, f"The R function {self.name} in {path.name}"
        kind, empty = inspect.Parameter.KEYWORD_ONLY, inspect.Parameter.empty
        by_name = [
            inspect.Parameter(name, kind, default=empty if required else None)
            for name, required in ({"rng": True} | arguments).items()
        ]
        data = inspect.Parameter("_data", inspect.Parameter.POSITIONAL_ONLY)
        self.__signature__ = inspect.Signature([data, *by_name])

    def __call__(self, data: Any, /, *, rng: np.random.Generator, **arguments: Any) -> Any:
        given = (
            values.text(self.name),
            rng.integers(2**31 - 1),
            *map(values.code, (data, arguments)),
        )
        with _lock:
            version, process = _processes.get(self._path, (None, None))
            if version != self._version or not (process and process.alive):
                files = process.files if process and version == self._version else None
                process = RProcess(files)
                _load(process, self._path, self._source, self.name)
                _processes[self._path] = self._version, process
            value, warned = process.evaluate("run_method({},{},{},{})".format(*given))
        for message in warned:
            warnings.warn(" ".join(message.split()), RWarning, stacklevel=1)
        return answers.answer(value, self._spelt)

    def paths_read(self) -> set[str]:
        """By any function of its file, since they share a process and what that has loaded.

        A compiled library may open files unseen, so a path that the code names counts too.
        """
        _, process = _processes.get(self._path, (None, None))
        files = process.files if process else Files()
        return (files.read | self._named) - files.written - {str(self._path)}


def _load(process: RProcess, path: Path, source: str, name: str) -> dict[str, list[Any]]:
    given = ",".join(map(values.text, (source, str(path.parent), name)))
    found = process.evaluate(f"load_file({given})")[0]
    pairs = zip(found["names"], found["items"], strict=True)
    return {key: value["items"] if value else [] for key, value in pairs}


def _read(path: Path) -> str:
    from simstudy.data.files.decoding import decode
    from simstudy.data.files.raw import Options

    return re.sub(r"\r\n?", "\n", decode(path.read_bytes(), Options(str(path), None, None)))


def r_function(path: Path, name: str) -> RFunction:
    if not path.is_file():
        raise SimstudyError(f"There is no file {path}.")
    process, shown, path = RProcess(), path, path.resolve()
    try:
        source = _read(shown)
        found = _load(process, path, source, name)
    except (RError, SimstudyError) as error:
        raise SimstudyError(f"{shown} failed: {error}") from None
    if name not in found["functions"]:
        raise SimstudyError(f"In {shown}: {unknown('function', name, found['functions'])}")
    if not found["arguments"]:
        raise SimstudyError(f"The R function {name} must take the data as its first argument.")
    named = _paths(found["words"], path)
    scripts = [file for file in named if file.lower().endswith(".r")]
    function = RFunction(name, found["code"][0], _digests([*scripts, *found["sourced"]], path))
    version = source, _digests(found["sourced"], path)
    pairs = list(zip(found["arguments"], map(bool, found["required"]), strict=True))[1:]
    usable = {x: required for x, required in pairs if x.isidentifier() and not iskeyword(x)}
    function.attach(path, source, usable, version, named)
    with _lock:
        _processes[path] = version, process
    return function


def _paths(words: list[str], script: Path) -> set[str]:
    """The files that the words name, from the working folder or from that of the script."""
    folders = "", script.parent
    paths = (os.path.join(folder, word) for word in words if "." in word for folder in folders)
    return {os.path.abspath(path) for path in paths if os.path.isfile(path)}


def _digests(paths: list[str], script: Path) -> tuple[str, ...]:
    files = {Path(path).resolve() for path in paths if os.path.isfile(path)} - {script}
    return tuple(sorted(hashlib.sha256(file.read_bytes()).hexdigest() for file in files))
