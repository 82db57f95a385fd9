"""Cut what is missing into tasks, and divide work by cost."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from simstudy.engine.request.build import Request
from simstudy.engine.request.steps import power_of_two
from simstudy.engine.store.folder import Store
from simstudy.engine.store.series import Span, label, without

# A chunk is what a kill can lose, and also a file for each method: neither long nor tiny.
_CHUNK_SECONDS = 60
_FIRST_CHUNK, _LARGEST_CHUNK = 1024, 16384
# The cost of plain Python is a guess, so its chunks stay small.
_FIRST_PLAIN_CHUNK, _LARGEST_PLAIN_CHUNK, _SMALLEST_PLAIN_CHUNK = 256, 1024, 32


class Task(NamedTuple):
    """Some replicates of some methods of one job."""

    job: int
    span: Span
    methods: tuple[str, ...]

    @property
    def replicates(self) -> int:
        return self.span[1] - self.span[0]


def everything(request: Request) -> list[Task]:
    return [
        Task(index, (0, goal.replicates), tuple(series.method for series in goal.series))
        for index, goal in enumerate(request.goals)
    ]


def cost(request: Request, task: Task) -> float:
    """Rough seconds on one core, from the steps' hints."""
    settings = request.jobs[task.job].settings
    return task.replicates * sum(s.cost(settings) for s in request.pipeline.steps(task.methods))


def chunks(request: Request, task: Task, workers: int) -> Iterator[Task]:
    """Pieces on a fixed grid, so that two runs at once write the very same files.

    Chunks grow along the run, and shrink where some of the `workers` would have none.
    """
    job = request.jobs[task.job]
    steps = request.pipeline.steps(task.methods)
    first, largest = _FIRST_CHUNK, _LARGEST_CHUNK
    smallest = min(job.largest_batch, *(step.size(job.settings) for step in steps))
    if not all(step.hints for step in steps):
        first, largest, smallest = _FIRST_PLAIN_CHUNK, _LARGEST_PLAIN_CHUNK, _SMALLEST_PLAIN_CHUNK
    largest = min(largest, power_of_two(_CHUNK_SECONDS * task.replicates / cost(request, task)))
    if workers > 1:
        largest = min(
            largest, power_of_two(job.goal.replicates * len(request.jobs) / (4 * workers))
        )
    start, end = task.span
    while start < end:
        size = request.chunk or max(smallest, min(largest, max(first, power_of_two(start / 4))))
        stop = min(end, start - start % size + size)
        yield task._replace(span=(start, stop))
        start = stop


def missing(
    request: Request, store: Store, tasks: Iterable[Task], taken: Mapping[str, list[Span]] = {}
) -> Iterator[Task]:
    """What is left of the tasks, less what is stored and what others have `taken`, by series."""
    for task in tasks:
        gaps = {
            series.method: without(
                store.gaps(series, task.span, retry=True), taken.get(series.id, [])
            )
            for series in request.goals[task.job].series
            if series.method in task.methods
        }
        # Cut at every edge, so that methods that lack the same replicates share their fits.
        edges = sorted({edge for spans in gaps.values() for span in spans for edge in span})
        for start, stop in pairwise(edges):
            lacking = [
                name for name, spans in gaps.items() if any(a <= start < b for a, b in spans)
            ]
            if lacking:
                yield Task(task.job, (start, stop), tuple(lacking))


def divisible(request: Request, tasks: Iterable[Task], workers: int) -> list[Task]:
    """The smallest pieces that separate machines can take."""
    # When a cell stops depends on all of its replicates, so one machine must have them all.
    return [
        piece
        for task in tasks
        for piece in (
            [task] if request.goals[task.job].target_mcse else chunks(request, task, workers)
        )
    ]


def split_by_cost(request: Request, tasks: Sequence[Task], count: int) -> list[list[Task]]:
    """Consecutive runs of about equal cost. Neighbours share shapes, and so compilations."""
    groups: list[list[Task]] = [[] for _ in range(count)]
    costs = [cost(request, task) for task in tasks]
    total, before = sum(costs), 0.0
    for task, own in zip(tasks, costs, strict=True):
        groups[min(int((before + own / 2) / total * count), count - 1)].append(task)
        before += own
    return groups


def shard(request: Request, index: int, count: int) -> list[Task]:
    """The share of shard `index` of `count`, whatever the store holds and the sweep's order."""

    def order(task: Task) -> tuple[str, str]:
        goal = request.goals[task.job]
        return label(goal.cell.parameters), min(series.id for series in goal.series)

    pieces = divisible(request, sorted(everything(request), key=order), count)
    return split_by_cost(request, pieces, count)[index - 1]
