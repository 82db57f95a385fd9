"""What every benchmark shares: timing, R peers, child processes and the figures they report."""

import gc
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from timeit import timeit
from typing import Any, NamedTuple
from unittest.mock import patch

ROOT = Path(__file__).parents[1]
RELEASE = "5459fe5"  # some targets are speeds beside it
PEERS = Path(__file__).parent / "peers"
SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"


class Figure(NamedTuple):
    """One measured figure, with its target if it has one."""

    name: str
    value: float
    unit: str = ""
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    @property
    def met(self) -> bool:
        return (self.at_least is None or self.value >= self.at_least) and (
            self.at_most is None or self.value <= self.at_most
        )


def growth(name: str, small: float, large: float, unit: str = "s") -> Figure:
    """For ten times the work. Linear growth gives 10, plus the cost of outgrowing the cache."""
    detail = f"{small:.2f} {unit} and {large:.2f} {unit}"
    return Figure(name, large / small, "times", at_most=20, detail=detail)


class Timing(NamedTuple):
    seconds: float
    compile_seconds: float
    result: Any


def timed(work: Callable[[], Any], *, repeats: int = 3) -> Timing:
    """The median time of `work` once compiled. `work` must block until its result is ready."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    median = sorted(times[1:])[repeats // 2]
    return Timing(median, max(times[0] - median, 0.0), result)


def in_turns(small: Callable[[], Any], large: Callable[[], Any], rounds: int = 2) -> list[float]:
    """The mean time of a job and of one ten times its size.

    They alternate in turns of equal length, so that a drift in the machine's speed cancels.
    """
    small()
    large()
    times = [
        (timeit(small, gc.enable, number=10) / 10, timeit(large, gc.enable, number=1))
        for _ in range(rounds)
    ]
    return [sum(column) / rounds for column in zip(*times, strict=True)]


def run_peer(script: str, *arguments: object, rscript: str = "Rscript") -> Any:
    """Run peers/<script> in R; its last line of output is JSON."""
    command = [rscript, str(PEERS / script), *map(str, arguments)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.strip().splitlines()[-1])


class Usage(NamedTuple):
    seconds: float
    peak_gb: float
    output: str


# A process inherits its parent's peak memory, so a small one stands between and reports.
_METER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def first_cores(count: int) -> list[int]:
    """Of those that this process had before it was pinned to one."""
    return json.loads(os.environ["BENCHMARK_CORES"])[:count]


def metered_python(arguments: Sequence[object], *, cores: int = 1) -> list[str]:
    """A command for a fresh `python <arguments>`, whose output `read_meter` takes."""
    chosen = ",".join(map(str, first_cores(cores)))
    command = ["taskset", "-c", chosen, sys.executable, *map(str, arguments)]
    return [sys.executable, "-S", "-c", _METER, *command]


def run_python(arguments: Sequence[object], *, cores: int = 1) -> Usage:
    return read_meter(subprocess.check_output(metered_python(arguments, cores=cores), text=True))


def read_meter(printed: str) -> Usage:
    """Wall time, and the peak memory of the largest process."""
    output, _, reading = printed.rstrip().rpartition("\n")
    seconds, kilobytes = map(float, reading.split())
    return Usage(seconds, kilobytes * 1024 / 1e9, output)


@contextmanager
def empty_cache() -> Iterator[None]:
    with tempfile.TemporaryDirectory() as cache, patch.dict(os.environ, SIMSTUDY_CACHE=cache):
        yield


@contextmanager
def released_code() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        run_command(sys.executable, "-m", "compileall", "-q", folder, ROOT / "simstudy")
        yield Path(folder)


def run_command(*command: object, code: Path = ROOT) -> tuple[float, str]:
    """Its seconds and its output, in an empty folder, with the simstudy that is in `code`."""
    with tempfile.TemporaryDirectory() as folder:
        began, variables = time.perf_counter(), os.environ | {"PYTHONPATH": str(code)}
        ended = subprocess.run(
            [*map(str, command)], cwd=folder, env=variables, check=True, capture_output=True
        )
        return time.perf_counter() - began, ended.stdout.decode()
