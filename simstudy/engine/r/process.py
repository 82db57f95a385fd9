"""One R process that stays, and answers a request at a time."""

import json
import shutil
import subprocess
import sys
import tempfile
import weakref
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from simstudy.errors import SimstudyError

_MARKER = b"simstudy-reply-5f1c:"  # tells a reply from what the user's code prints


class RError(Exception):
    pass


class RWarning(UserWarning):
    pass


class RProcess:
    def __init__(self) -> None:
        if not (program := shutil.which("Rscript")):
            raise SimstudyError(
                "A method in R needs R, and Rscript is not on the PATH. Install R, or on a cluster "
                "load its module."
            )
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115 (`close` closes it)
        script = Path(__file__).with_name("server.R")
        self._process = subprocess.Popen(
            [program, str(script), _MARKER.decode()],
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
            reply = json.loads(self._exchange(code))
        except BaseException:  # after an interrupt, the next reply would be this request's
            self.close()
            raise
        if "error" in reply:
            raise RError(" ".join(reply["error"].split()))
        return reply["value"], reply["warnings"]

    def _exchange(self, code: str) -> bytes:
        requests, replies = self._process.stdin, self._process.stdout
        assert requests is not None
        with suppress(OSError):  # R has died, and its replies end at once
            requests.write(code.encode("ascii") + b"\n")
            requests.flush()
        for line in replies or ():
            if line.startswith(_MARKER):
                return line.removeprefix(_MARKER)
            if line.strip():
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
