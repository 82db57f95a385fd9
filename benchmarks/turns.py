"""Time two programs that take short turns, so that both meet the same drift in the machine's speed.

Only one runs at a time. Each is charged the wall time of its own turns.
"""

import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from math import inf
from typing import IO, NamedTuple

_TURN_SECONDS = 0.25


class Turns(NamedTuple):
    spans: list[tuple[float, float]]
    last_line: str

    def seconds(self, start: float = -inf, end: float = inf) -> float:
        """In all, or between two readings of the system's clock."""
        return sum(max(min(stop, end) - max(begin, start), 0) for begin, stop in self.spans)


class _Program:
    def __init__(self, command: Sequence[object], output: IO[str]) -> None:
        self._command, self._output = [*map(str, command)], output
        self._process: subprocess.Popen | None = None
        self._spans: list[tuple[float, float]] = []

    @property
    def finished(self) -> bool:
        return self._process is not None and self._process.returncode is not None

    def take_turn(self, seconds: float) -> None:
        begin = time.time()
        if self._process is None:
            self._process = subprocess.Popen(self._command, stdout=self._output, process_group=0)
        self.signal(signal.SIGCONT)
        try:
            if status := self._process.wait(seconds):
                raise subprocess.CalledProcessError(status, self._command)
        except subprocess.TimeoutExpired:
            self.signal(signal.SIGSTOP)
        self._spans.append((begin, time.time()))

    def signal(self, number: int) -> None:
        """To its workers too."""
        if self._process and not self.finished:
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, number)

    def result(self) -> Turns:
        self._output.seek(0)
        return Turns(self._spans, self._output.read().rstrip().rpartition("\n")[2])


def take_turns(*commands: Sequence[object], lengths: Sequence[float] = (1, 1)) -> list[Turns]:
    """Give turns `lengths` in the ratio of the times expected: the last to end runs on alone."""
    with ExitStack() as stack:
        programs = [
            _Program(command, stack.enter_context(tempfile.TemporaryFile("w+")))
            for command in commands
        ]
        for program in programs:
            stack.callback(program.signal, signal.SIGKILL)
        while not all(program.finished for program in programs):
            for program, length in zip(programs, lengths, strict=True):
                if not program.finished:
                    program.take_turn(length * _TURN_SECONDS)
        return [program.result() for program in programs]
