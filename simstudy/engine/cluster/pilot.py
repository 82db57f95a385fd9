"""Core-hours, from timing a few replicates of a few cells."""

import time
from collections.abc import Sequence
from typing import NamedTuple

from simstudy.engine.execution import plan
from simstudy.engine.execution.blocks import BlockRunner
from simstudy.engine.execution.plain import keeping_global_random_state
from simstudy.engine.execution.plan import Task
from simstudy.engine.request.build import Request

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


def _seconds(request: Request, task: Task) -> float:
    began = time.process_time()
    runner = BlockRunner(request.pipeline, request.jobs[task.job], task.span)
    with keeping_global_random_state():
        for _ in runner.tables(task.methods):
            pass
    return time.process_time() - began
