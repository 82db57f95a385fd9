"""Send what a store lacks to Slurm, or say what would be sent."""

import math
import shlex
import shutil
import sys
import time
import uuid
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from simstudy.engine.cluster import queue
from simstudy.engine.cluster.pilot import pilot
from simstudy.engine.cluster.settings import ClusterSettings, read_settings
from simstudy.engine.execution import plan
from simstudy.engine.execution.plan import Task
from simstudy.engine.execution.workers import ONE_THREAD
from simstudy.engine.local import begin
from simstudy.engine.request.build import Request
from simstudy.engine.request.steps import pickled
from simstudy.engine.results.summary_file import finish
from simstudy.engine.store import files
from simstudy.engine.store.folder import Store
from simstudy.engine.store.scores import Scorer
from simstudy.engine.store.series import label
from simstudy.errors import SimstudyError

_TASK_SECONDS = 600  # long enough to repay start-up and compilation
_FEWEST_TASKS, _MOST_TASKS = 4, 1000
_MOST_REQUEUES = 100
_TASKS_SHOWN = 10


def submit(request: Request) -> str:
    """Returns what to tell the user."""
    settings = read_settings(request.cluster)
    if find_spec("submitit") is None:
        raise SimstudyError("Slurm runs need the extra: in the checkout, pip install '.[slurm]'.")
    if request.dry_run:
        scorer = Scorer(Store.open(request.out, may_be_new=True))
    elif shutil.which("sbatch") is None or shutil.which("srun") is None:
        raise SimstudyError(
            "Slurm's sbatch and srun are not on the PATH here. Submit from the cluster's login "
            "node, or add dry_run=true to see what would be sent."
        )
    else:
        scorer, _ = begin(request)
    sent = queue.sent_tasks(scorer.store)
    waiting = [task for task, state in zip(sent, queue.states(sent), strict=True) if state]
    groups = _divide(request, scorer, settings, waiting)
    stamp = time.strftime("%Y%m%d-%H%M%S", time.gmtime())
    folder = request.out.absolute() / "slurm" / f"{stamp}-{uuid.uuid4().hex[:4]}"
    follow = f"Follow the run with: simstudy status {shlex.quote(str(request.out))}"
    if not groups:
        if not waiting and not request.dry_run:
            finish(scorer)
        return f"Nothing to submit: all is done{' or queued' * bool(waiting)}.\n{follow}"
    if request.dry_run:
        return _preview(request, settings, groups, folder)
    arrays = _send(request, settings, groups, folder)
    return f"Submitted {_counted(len(groups), 'task')} as job {', '.join(arrays)}.\n{follow}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{math.ceil(seconds)} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def _divide(
    request: Request, scorer: Scorer, settings: ClusterSettings, waiting: list[queue.SentTask]
) -> list[list[Task]]:
    taken = queue.spans_by_series(waiting)
    lacking = []
    for whole in plan.everything(request):
        goal = request.goals[whole.job]
        needed = whole._replace(span=(0, scorer.reach(goal)))
        left = list(plan.missing(request, scorer.store, [needed], taken))
        lacking += [whole] if left and goal.target_mcse else left
    seconds = sum(plan.cost(request, task) for task in lacking) / settings.cores
    wanted = math.ceil(seconds / min(_TASK_SECONDS, settings.time * 60 / 2))
    count = settings.tasks or min(max(wanted, _FEWEST_TASKS), _MOST_TASKS)
    pieces = plan.divisible(request, lacking, count)
    return [group for group in plan.split_by_cost(request, pieces, count) if group]


def _sbatch_parameters(settings: ClusterSettings, folder: Path) -> dict[str, Any]:
    return {
        "job_name": queue.job_name(folder),
        "partition": settings.partition,
        "account": settings.account,
        "time": settings.time,
        "mem": settings.memory or f"{2 * settings.cores}G",
        "ntasks_per_node": 1,
        "cpus_per_task": settings.cores,
        # Since Slurm 22.05 srun does not inherit this from sbatch.
        "srun_args": [f"--cpus-per-task={settings.cores}"],
        "array_parallelism": settings.throttle or 10**9,
        "setup": [*settings.setup, "export " + " ".join(f"{n}={v}" for n, v in ONE_THREAD.items())],
        "signal_delay_s": settings.warning_seconds,
        "stderr_to_stdout": True,
        "wckey": None,  # clusters that track keys refuse submitit's own
        "additional_parameters": {"requeue": True, **settings.sbatch},
    }


def _send(
    request: Request, settings: ClusterSettings, groups: list[list[Task]], folder: Path
) -> list[str]:
    from submitit import SlurmExecutor
    from submitit.core.utils import FailedJobError

    from simstudy.engine.cluster.task import ClusterTask

    limit = queue.largest_array()
    request_file = folder / "request.pickle"
    with files.replacing(request_file) as scratch:
        scratch.write_bytes(
            pickled(replace(request, out=request.out.absolute(), workers=settings.cores))
        )
    import_path = [str(Path(entry).absolute()) for entry in sys.path]
    executor = SlurmExecutor(folder, max_num_timeout=_MOST_REQUEUES)
    executor.update_parameters(**_sbatch_parameters(settings, folder))
    sent: dict[str, list[Task]] = {}
    arrays: list[str] = []
    for first in range(0, len(groups), limit):
        if arrays and settings.throttle:  # a throttle counts within one array only
            executor.update_parameters(dependency=f"afterany:{arrays[-1]}")
        array = groups[first : first + limit]
        calls = [
            ClusterTask(request_file, import_path, work, settings.warning_seconds) for work in array
        ]
        try:
            with files.explaining_write_errors(folder):
                jobs = executor.submit_array(calls)
        except FailedJobError as error:
            raise SimstudyError(
                f"Slurm refused the job: {' '.join(str(error).split())}\n"
                f"{len(sent)} of {len(groups)} tasks were sent; the same command sends the rest."
            ) from error
        sent |= {job.job_id: work for job, work in zip(jobs, array, strict=True)}
        queue.record(folder, request.goals, sent)
        arrays.append(jobs[0].job_id.partition("_")[0])
    return arrays


def _preview(
    request: Request, settings: ClusterSettings, groups: list[list[Task]], folder: Path
) -> str:
    from submitit.slurm.slurm import _make_sbatch_string

    estimate = pilot(request, [task for group in groups for task in group])
    seconds = [estimate.scale * sum(plan.cost(request, task) for task in group) for group in groups]
    lines = [f"Dry run: nothing is submitted or written.\n\nTasks: {len(groups)}"]
    for number, group in enumerate(groups[:_TASKS_SHOWN]):
        cells = list(dict.fromkeys(task.job for task in group))
        others = f" and {len(cells) - 1} more" if cells[1:] else ""
        lines.append(
            f"  {number}: {sum(task.replicates for task in group):,} replicates of "
            f"{label(request.goals[cells[0]].cell.parameters)}{others}, "
            f"about {_duration(seconds[number] / settings.cores)}"
        )
    lines += [f"  and {len(groups) - _TASKS_SHOWN} more"] * (len(groups) > _TASKS_SHOWN)
    start_up = estimate.compile_seconds * len(groups) * settings.cores
    bound = "At most" if request.goals[0].target_mcse else "About"
    script = _make_sbatch_string(
        command=shlex.join([sys.executable, "-u", "-m", "submitit.core._submit", str(folder)]),
        folder=folder,
        map_count=len(groups) if groups[1:] else None,
        **_sbatch_parameters(settings, folder),
    )
    lines += [
        f"\n{bound} {sum(seconds) / 3600:.3g} core-hours, and {start_up / 3600:.2g} more to "
        f"compile, from a pilot of {_counted(estimate.cells, 'cell')} here.",
        f"\nThe sbatch script:\n{script}",
    ]
    return "\n".join(lines)
