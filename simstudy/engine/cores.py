"""The cores that a run may use, and threads on them for work that releases the GIL."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Value = TypeVar("Value")


def usable_cores() -> int:
    """By affinity and cgroup; and by Slurm's grant, where the cluster does not enforce it."""
    import joblib

    cores = joblib.cpu_count()
    return min(cores, int(os.environ.get("SLURM_CPUS_PER_TASK", cores)))


def map_ahead(work: Callable[[Item], Value], items: Iterable[Item], cores: int) -> Iterator[Value]:
    """`map` in threads. Unlike an executor's, it keeps only a few results waiting in memory."""
    if cores == 1:
        yield from map(work, items)
        return
    waiting: deque[Future[Value]] = deque()
    count = cores + 1  # or a core would idle while one thread waits for the disk
    with ThreadPoolExecutor(count) as threads:
        for item in items:
            waiting.append(threads.submit(work, item))
            if len(waiting) > count:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
