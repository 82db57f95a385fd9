"""One R process that stays, and answers a request at a time."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import weakref
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from simstudy.errors import SimstudyError

_MARKER = b"simstudy-reply-5f1c:"  # tells a reply from what the user's code prints


class RError(Exception):
    pass


class RWarning(UserWarning):
    pass


@dataclass
class Files:
    """The paths that R has used, apart from its own and its packages'."""

    read: set[str] = field(default_factory=set)
    written: set[str] = field(default_factory=set)


class RProcess:
    def __init__(self, files: Files | None = None) -> None:
        self.files = files or Files()
        if not (program := shutil.which("Rscript")):
            raise SimstudyError(
                "A method in R needs R, and Rscript is not on the PATH. Install R, or on a cluster "
                "load its module."
            )
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115 (`close` closes it)
        server, reads = (str(Path(__file__).with_name(x)) for x in ("server.R", "reads.R"))
        self._process = subprocess.Popen(
            [program, server, _MARKER.decode(), reads],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._errors,
        )
        self.close = weakref.finalize(self, _end, self._process, self._errors)

    @property
    def alive(self) -> bool:
        return self.close.alive and self._process.poll() is None

    def evaluate(self, code: str) -> tuple[Any, list[str]]:
        """Its value and its warnings."""
        try:
            reply = self._exchange(code)
        except BaseException:  # after an interrupt, the next reply would be this request's
            self.close()
            raise
        if "error" in reply:
            raise RError(" ".join(reply["error"].split()))
        return reply["value"], reply["warnings"]

    def _exchange(self, code: str) -> dict[str, Any]:
        requests, replies = self._process.stdin, self._process.stdout
        assert requests is not None
        with suppress(OSError):  # R has died, and its replies end at once
            requests.write(code.encode("ascii") + b"\n")
            requests.flush()
        for line in replies or ():
            if line.startswith(_MARKER):
                message = json.loads(line.removeprefix(_MARKER))
                if "files" not in message:
                    return message
                for use, folder, name in message["files"]:
                    paths = self.files.read if use == "read" else self.files.written
                    paths.add(os.path.abspath(os.path.join(folder, name)))
            elif line.strip():
                sys.stdout.write(line.decode(errors="replace"))
        self._errors.seek(max(self._errors.seek(0, 2) - 200, 0))
        last = " ".join(self._errors.read().decode(errors="replace").split())
        raise RError(f"R ended with status {self._process.wait()}. {last}".strip())


def _end(process: "subprocess.Popen[bytes]", errors: IO[bytes]) -> None:
    """An idle R leaves by itself when its input ends, and then removes its temporary folder."""
    for stream in process.stdin, process.stdout, errors:
        with suppress(OSError):
            stream.close()  # type: ignore[union-attr]
    try:
        process.wait(0.5)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
