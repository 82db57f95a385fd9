"""Independent jobs on all cores, each with one thread; or timed work on one core."""

import os
from collections.abc import Callable, Iterable
from typing import Any

from joblib import Parallel, delayed


def each(work: Callable[..., Any], jobs: Iterable[tuple[Any, ...]]) -> list[Any]:
    os.environ.setdefault("PJRT_NPROC", "1")
    return Parallel(-1, batch_size=1)(delayed(work)(*job) for job in jobs)


def keep_to_one_core() -> None:
    """Before JAX starts, since only affinity limits its threads. R inherits it."""
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
