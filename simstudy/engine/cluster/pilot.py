"""A few replicates before submission: to estimate core-hours, and to compile for the tasks."""

import sys
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from simstudy.engine.execution import plan
from simstudy.engine.execution.blocks import BlockRunner
from simstudy.engine.execution.plain import keeping_global_random_state
from simstudy.engine.execution.plan import Task
from simstudy.engine.request.build import Request
from simstudy.errors import SimstudyError
from simstudy.numerics.compile import cache

_MOST_CELLS = 5
_BUDGET_SECONDS = 45
_LONG_ENOUGH_SECONDS = 0.3


class Estimate(NamedTuple):
    scale: float  # measured seconds for each second that the steps' hints claim
    compile_seconds: float  # for one cell
    cells: int


def pilot(request: Request, tasks: Sequence[Task]) -> Estimate:
    """Samples cells in proportion to their cost. Nothing is stored."""
    groups = plan.split_by_cost(request, tasks, _MOST_CELLS)
    chosen = {group[len(group) // 2].job: group[len(group) // 2] for group in groups if group}
    began, scales, compiles = time.monotonic(), [], []
    for task in chosen.values():
        compiles.append(_seconds(request, task._replace(span=(0, 1))))
        sample = task._replace(span=(0, 1))
        while (seconds := _seconds(request, sample)) < _LONG_ENOUGH_SECONDS:
            if sample.replicates >= request.goals[task.job].replicates:
                break
            sample = task._replace(span=(0, 4 * sample.replicates))
        scales.append(seconds / plan.cost(request, sample))
        if time.monotonic() - began > _BUDGET_SECONDS:
            break
    return Estimate(sum(scales) / len(scales), max(compiles), len(scales))


def compile_ahead(request: Request, groups: Sequence[Sequence[Task]]) -> None:
    """Put in the cache what several tasks, starting together, would each compile."""
    shared = _shared_shapes(request, groups) if cache.folder() else []
    if shared:
        print("Compiling what the tasks share, so that they need not.", file=sys.stderr)
    began = time.monotonic()
    for task in shared:
        if time.monotonic() - began > _BUDGET_SECONDS:
            break
        with suppress(SimstudyError):  # its task will report it, and the other cells still run
            _seconds(request, task)


def _shared_shapes(request: Request, groups: Sequence[Sequence[Task]]) -> list[Task]:
    """A replicate of each shape that is in several groups, the commonest first."""
    compiled = {name for name in request.pipeline.methods if _compiles_safely(request, name)}
    examples, users = {}, defaultdict(set)
    for number, group in enumerate(groups):
        for task in group:
            if methods := tuple(name for name in task.methods if name in compiled):
                shape = methods, _static_settings(request, task)
                examples[shape] = Task(task.job, (0, 1), methods)
                users[shape].add(number)
    commonest = sorted(users, key=lambda shape: -len(users[shape]))
    return [examples[shape] for shape in commonest if len(users[shape]) > 1]


def _compiles_safely(request: Request, method: str) -> bool:
    """Plain Python can crash or hang, so it must not run while we submit."""
    hints = [step.hints for step in request.pipeline.steps([method])]
    return all(hints) and any(hint and hint.compiled for hint in hints)


def _static_settings(request: Request, task: Task) -> str:
    """Real numbers and the seed are arguments of a program, and do not change it."""
    settings = request.jobs[task.job].settings.items()
    return repr([(n, v) for n, v in settings if isinstance(v, int | str | tuple) and n != "seed"])


def _seconds(request: Request, task: Task) -> float:
    began = time.process_time()
    runner = BlockRunner(request.pipeline, request.jobs[task.job], task.span)
    with keeping_global_random_state():
        for _ in runner.tables(task.methods):
            pass
    return time.process_time() - began
