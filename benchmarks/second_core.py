"""What this machine's second core adds to work that shares nothing: no memory, disk or start-up.

A plain loop runs on one core throughout. Another joins it for a few seconds, over and over.
"""

import os
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

from benchmarks.harness import Figure, first_cores

_CYCLES, _CYCLE_SECONDS, _ALONE_SECONDS = 40, 4, 1
_BINS_A_SECOND = 2
_SECONDS_TO_START = 5


def _loop(core: str, start: float, rest: float) -> np.ndarray:
    """The work done in each bin of each cycle, whose first `rest` seconds are idle."""
    os.sched_setaffinity(0, [int(core)])
    done = np.zeros((_CYCLES, _CYCLE_SECONDS * _BINS_A_SECOND))
    time.sleep(max(start - time.time(), 0))
    while (now := time.time() - start) < _CYCLES * _CYCLE_SECONDS:
        cycle, second = divmod(now, _CYCLE_SECONDS)
        if second < rest:
            time.sleep(rest - second)
        else:
            sum(x * x for x in range(5000))
            done[int(cycle), int(second * _BINS_A_SECOND)] += 1
    return done


def gains() -> Iterator[Figure]:
    start = time.time() + _SECONDS_TO_START
    with ProcessPoolExecutor(2, get_context("spawn")) as processes:
        done = np.sum([*processes.map(_loop, first_cores(2), [start] * 2, [0, _ALONE_SECONDS])], 0)
    joined = _ALONE_SECONDS * _BINS_A_SECOND
    alone = done[:, :joined].mean(axis=1)
    for label, together in {
        "A plain Python loop on two cores, work done beside one": done[:, -_BINS_A_SECOND:].mean(1),
        "That in the second core's first half second": done[:, joined],
    }.items():
        gain = together.sum() / alone.sum()
        error = np.std(together - gain * alone, ddof=1) / alone.mean() / np.sqrt(_CYCLES)
        yield Figure(label, gain, "times", detail=f"standard error {error:.2f}")
