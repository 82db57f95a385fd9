"""What this machine's second core adds to work that shares nothing: no memory, disk or start-up."""

import sys

from benchmarks.harness import Figure, first_cores
from benchmarks.turns import take_turns

_LOOP_ON_EACH_CORE = """
import os, sys
for core in sys.argv[1:]:
    if os.fork() == 0:
        os.sched_setaffinity(0, [int(core)])
        sum(x * x for x in range(400_000_000))
        os._exit(0)
sys.exit(any([os.wait()[1] for _ in sys.argv[1:]]))
"""


def gain() -> Figure:
    cores = first_cores(2)
    loops = [sys.executable, "-S", "-c", _LOOP_ON_EACH_CORE]
    turns = take_turns([*loops, cores[0]], [*loops, *cores], lengths=(2, 2))
    one, two = (program.seconds() for program in turns)
    return Figure(
        "A plain Python loop on each of two cores, work done beside one",
        len(cores) * one / two,
        "times",
        detail=f"two loops take {two:.1f} s, and one {one:.1f} s",
    )
