"""What a dry run prints."""

import math
import shlex
from pathlib import Path

from simstudy.engine.cluster import script
from simstudy.engine.cluster.options import site_variables
from simstudy.engine.cluster.pilot import pilot
from simstudy.engine.cluster.send import Array
from simstudy.engine.cluster.settings import ClusterSettings
from simstudy.engine.execution import plan
from simstudy.engine.request.build import Request
from simstudy.engine.store.series import label

_LINES_SHOWN = 10


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def preview(
    request: Request, settings: ClusterSettings, arrays: list[Array], folder: Path, notes: list[str]
) -> str:
    groups = [group for array in arrays for group in array]
    estimate = pilot(request, [task for group in groups for task in group])
    seconds = [estimate.scale * sum(plan.cost(request, task) for task in group) for group in groups]
    lines = [f"Dry run: nothing is submitted or stored.\n\nTasks: {len(groups)}"]
    for number, group in enumerate(groups[:_LINES_SHOWN]):
        cells = list(dict.fromkeys(task.job for task in group))
        others = f" and {len(cells) - 1} more" if cells[1:] else ""
        lines.append(
            f"  {number}: {sum(task.replicates for task in group):,} replicates of "
            f"{label(request.goals[cells[0]].cell.parameters)}{others}, "
            f"about {_duration(seconds[number] / settings.cores)}"
        )
    lines += [*_rest(groups), f"\nArrays: {len(arrays)}"]
    for number, array in enumerate(arrays[:_LINES_SHOWN], 1):
        in_turn = ", after the one before" * bool(settings.throttle and number > 1)
        lines.append(f"  {number}: {_array_option(len(array), settings.throttle)}{in_turn}")
    start_up = estimate.compile_seconds * len(groups) * settings.cores
    bound = "At most" if request.goals[0].target_mcse else "About"
    lines += [
        *_rest(arrays),
        f"\n{bound} {sum(seconds) / 3600:.3g} core-hours, and up to {start_up / 3600:.2g} more to "
        f"compile, from a pilot of {counted(estimate.cells, 'cell')} here.",
        f"\nThe sbatch script{' of the first array' * (len(arrays) > 1)}:",
        script.text(settings, folder, len(arrays[0])),
    ]
    if site := site_variables(script.options(settings, folder)):
        assignments = (f"{name}={shlex.quote(value)}" for name, value in site.items())
        lines.append(f"sbatch also reads these from your shell: {' '.join(assignments)}")
    return "\n".join([*lines, *notes])


def _rest(items: list) -> list[str]:
    return [f"  and {len(items) - _LINES_SHOWN} more"] * (len(items) > _LINES_SHOWN)


def _array_option(tasks: int, throttle: int | None) -> str:
    if tasks == 1:
        return "a single job"
    return f"--array={script.array_range(tasks, throttle)}"


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{math.ceil(seconds)} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
