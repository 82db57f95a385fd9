"""Compute what some tasks of a request lack."""

import threading
from collections.abc import Sequence
from contextlib import closing

from simstudy.engine.cores import usable_cores
from simstudy.engine.execution import plan
from simstudy.engine.execution.plan import Task
from simstudy.engine.execution.progress import progress_bar
from simstudy.engine.execution.workers import Pool
from simstudy.engine.request.build import Request
from simstudy.engine.store.scores import Scorer
from simstudy.engine.store.tallies import Written

# Each worker imports JAX and compiles for itself, which a short run does not repay.
_SECONDS_WORTH_WORKERS = 20


def compute_missing(
    request: Request,
    scorer: Scorer,
    tasks: Sequence[Task],
    stopping: threading.Event | None = None,
    *,
    tallying: bool = False,
    pool: Pool | None = None,
) -> int:
    """Returns the replicates computed, summed over methods. `stopping` ends it after a chunk.

    `tallying` is for a `scorer` that will summarise these tasks: their writers do most of its work.
    A `pool` that is given has its own settings for both, and is closed at the end.
    """
    pool = pool or Pool(request, stopping, tallying=tallying)
    computed, planned = 0, 0.0
    with closing(pool), progress_bar() as progress:
        bar = progress.add_task(request.description["name"], total=None)

        def done(task: Task, written: Written) -> None:
            nonlocal computed
            scorer.remember(written)
            computed += task.replicates * len(task.methods)
            progress.advance(bar, plan.cost(request, task))

        while tasks and not pool.stopping.is_set():
            now, tasks = _next_round(request, scorer, tasks)
            if lacking := list(plan.missing(request, scorer.store, now)):
                planned += sum(plan.cost(request, task) for task in lacking)
                progress.update(bar, total=planned)
                workers = request.workers or _automatic_workers(request, planned)
                pieces = [
                    chunk for task in lacking for chunk in plan.chunks(request, task, workers)
                ]
                pool.run(pieces, workers, done)
                scorer.store.refresh()
    return computed


def _automatic_workers(request: Request, seconds: float) -> int:
    worthwhile = request.pipeline.has_plain_steps or seconds > _SECONDS_WORTH_WORKERS
    return usable_cores() if worthwhile else 1


def _next_round(
    request: Request, scorer: Scorer, tasks: Sequence[Task]
) -> tuple[list[Task], list[Task]]:
    """What to run now and later: a cell with `target_mcse` goes only as far as its rule says."""
    now, later = [], []
    for task in tasks:
        start, end = task.span
        stop = min(end, scorer.next_size(request.goals[task.job], start))
        if start < stop:
            now.append(task._replace(span=(start, stop)))
        if start < stop < end:
            later.append(task._replace(span=(stop, end)))
    return now, later
