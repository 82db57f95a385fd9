"""Progress: a bar on a terminal or in a notebook, and elsewhere a line now and then."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from datetime import timedelta

from rich import progress
from rich.console import Console

LINE_START = "Progress after"
CHECKING = "checking each cell"  # which takes minutes for thousands of designs
# The pauses between lines double, so that the log of a long job stays short.
_FIRST_PAUSE, _LONGEST_PAUSE = 10.0, 300.0


class _Lines(threading.Thread):
    """A thread, so that lines go on during a long chunk or compilation."""

    def __init__(self, name: str) -> None:
        super().__init__(daemon=True)
        self._subject, self._began = name, time.monotonic()
        self.ended = threading.Event()
        self.bar: progress.Progress | None = None

    def run(self) -> None:
        pause = _FIRST_PAUSE
        while not self.ended.wait(pause):
            with suppress(OSError, ValueError):  # the reader has gone, and the work goes on
                print(self._line(), file=sys.stderr, flush=True)
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _line(self) -> str:
        elapsed = timedelta(seconds=round(time.monotonic() - self._began))
        start, bar = f"{LINE_START} {elapsed}", self.bar
        if bar is None or not bar.tasks or not bar.tasks[0].total:
            return f"{start}: {self._subject or 'work'} is under way."
        task = bar.tasks[0]
        is_part = self._subject not in ("", task.description)
        what = f"in {self._subject}, the present step" if is_part else task.description
        text = f"{what} is {int(task.percentage)}% done"
        if task.time_remaining:
            text += f", with about {timedelta(seconds=round(task.time_remaining))} left"
        return f"{start}: {text}."


_lines: ContextVar[_Lines | None] = ContextVar("lines", default=None)


def _shows_a_bar(console: Console) -> bool:
    return console.is_interactive or console.is_jupyter


@contextmanager
def long_work(name: str = "") -> Iterator[None]:
    """Write lines where there can be no bar. Many short runs within it count as one long one."""
    if _lines.get() or _shows_a_bar(Console(stderr=True)):
        yield
        return
    lines = _Lines(name)
    outer = _lines.set(lines)
    lines.start()
    try:
        yield
    finally:
        _lines.reset(outer)
        lines.ended.set()
        lines.join()


def remark_on_terminal(text: str) -> None:
    console = Console(stderr=True)
    if _shows_a_bar(console):
        console.print(text, markup=False, highlight=False)


@contextmanager
def progress_bar() -> Iterator[progress.Progress]:
    console = Console(stderr=True)
    bar = progress.Progress(
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=console,
        transient=True,
        refresh_per_second=4,
        speed_estimate_period=600,
        disable=not _shows_a_bar(console),
    )
    with long_work(), bar:
        if lines := _lines.get():
            lines.bar = bar
        try:
            yield bar
        finally:
            if lines:
                lines.bar = None
