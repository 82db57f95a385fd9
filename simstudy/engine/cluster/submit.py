"""Send what a store lacks to Slurm, or say what would be sent."""

import math
import shlex
import shutil
import time
import uuid
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from simstudy.engine.cluster import limits, queue
from simstudy.engine.cluster.pilot import compile_ahead
from simstudy.engine.cluster.preview import counted, preview
from simstudy.engine.cluster.send import Array, TooManyTasksError, send
from simstudy.engine.cluster.settings import ClusterSettings, read_settings
from simstudy.engine.execution import plan
from simstudy.engine.execution.plan import Task
from simstudy.engine.local import begin
from simstudy.engine.request.build import Request
from simstudy.engine.results.summary_file import finish
from simstudy.engine.store.folder import Store
from simstudy.engine.store.scores import Scorer
from simstudy.errors import SimstudyError

_TASK_SECONDS = 600  # long enough to repay start-up and compilation
_FEWEST_TASKS, _MOST_TASKS = 4, 1000


class _Answers(NamedTuple):
    """What Slurm says about the settings."""

    largest_array: int
    trial: limits.Trial
    refusal: str | None


def submit(request: Request) -> str:
    """Returns what to tell the user."""
    settings = read_settings(request.cluster)
    if find_spec("submitit") is None:
        raise SimstudyError("Slurm runs need the extra: in the checkout, pip install '.[slurm]'.")
    if request.dry_run:
        return _dry_run(request, settings)
    if shutil.which("sbatch") is None or shutil.which("srun") is None:
        raise SimstudyError(
            "Slurm's sbatch and srun are not on the PATH here. Submit from the cluster's login "
            "node, or add dry_run=true to see what would be sent."
        )
    answers = _ask(settings)
    if answers.refusal:
        raise SimstudyError(answers.refusal)
    scorer, _ = begin(request)
    waiting = _waiting(scorer.store)
    lacking = _lacking(request, scorer, waiting)
    if not lacking:
        if not waiting:
            finish(scorer)
        return _nothing_to_submit(request, waiting)
    wanted = _divide(request, lacking, _task_count(request, settings, lacking))
    # With no room, one task is still tried, so that the refusal is in Slurm's words.
    groups = _pack(request, wanted, max(_room(settings, answers, len(wanted)), 1))
    if answers.trial.passed:  # or a refusal would come only after the wait
        compile_ahead(request, groups)
    while True:
        try:
            arrays = _arrays(groups, answers.largest_array)
            jobs = send(request, settings, arrays, _new_folder(request))
            break
        except TooManyTasksError as error:
            if not error.allowed:
                raise
            groups = _pack(request, wanted, error.allowed)
    lines = [
        f"Submitted {counted(len(groups), 'task')} as job {', '.join(jobs)}.",
        *_packing_note(wanted, groups),
    ]
    if not answers.trial.passed:
        lines.append(f"Slurm took the job, but may never start it: {answers.trial.said}")
    return "\n".join([*lines, _follow(request)])


def _dry_run(request: Request, settings: ClusterSettings) -> str:
    scorer = Scorer(Store.open(request.out, may_be_new=True))
    waiting = _waiting(scorer.store)
    lacking = _lacking(request, scorer, waiting)
    if not lacking:
        return _nothing_to_submit(request, waiting)
    groups = wanted = _divide(request, lacking, _task_count(request, settings, lacking))
    try:
        answers = _ask(settings)
    except SimstudyError:
        largest = limits.USUAL_LARGEST_ARRAY
        notes = [f"Slurm does not answer here. This takes its usual limit of {largest} an array."]
    else:
        largest = answers.largest_array
        groups = _pack(request, wanted, _room(settings, answers, len(wanted)) or len(wanted))
        notes = _packing_note(wanted, groups)
        if answers.refusal:
            notes.append(f"This would be refused. {answers.refusal}")
        elif not answers.trial.passed:
            notes.append(f"Slurm would refuse this, or might never start it: {answers.trial.said}")
    return preview(request, settings, _arrays(groups, largest), _new_folder(request), notes)


def _ask(settings: ClusterSettings) -> _Answers:
    largest = limits.largest_array(settings)
    trial = limits.trial(settings)
    return _Answers(largest, trial, limits.time_refusal(settings, trial))


def _room(settings: ClusterSettings, answers: _Answers, tasks: int) -> int:
    """Only one array can be tried ahead. A limit above its size shows while sending."""
    tried = min(tasks, answers.largest_array)
    room = limits.room(settings, tried)
    return room if room < tried else tasks


def _waiting(store: Store) -> list[queue.SentTask]:
    sent = queue.sent_tasks(store)
    return [task for task, place in zip(sent, queue.places(sent), strict=True) if place]


def _lacking(request: Request, scorer: Scorer, waiting: list[queue.SentTask]) -> list[Task]:
    taken = queue.spans_by_series(waiting)
    lacking = []
    for whole in plan.everything(request):
        goal = request.goals[whole.job]
        needed = whole._replace(span=(0, scorer.reach(goal)))
        left = list(plan.missing(request, scorer.store, [needed], taken))
        lacking += [whole] if left and goal.target_mcse else left
    return lacking


def _task_count(request: Request, settings: ClusterSettings, lacking: list[Task]) -> int:
    seconds = sum(plan.cost(request, task) for task in lacking) / settings.cores
    wanted = math.ceil(seconds / min(_TASK_SECONDS, settings.time * 60 / 2))
    return settings.tasks or min(max(wanted, _FEWEST_TASKS), _MOST_TASKS)


def _divide(request: Request, lacking: list[Task], count: int) -> list[list[Task]]:
    pieces = plan.divisible(request, lacking, count)
    return [group for group in plan.split_by_cost(request, pieces, count) if group]


def _pack(request: Request, groups: list[list[Task]], most: int) -> list[list[Task]]:
    if len(groups) <= most:
        return groups
    return _divide(request, [task for group in groups for task in group], most)


def _packing_note(wanted: list[list[Task]], groups: list[list[Task]]) -> list[str]:
    note = (
        f"The cluster limits your submitted jobs, so the work of {len(wanted):,} tasks "
        f"is packed into {len(groups):,}."
    )
    return [note] * (len(groups) < len(wanted))


def _arrays(groups: list[list[Task]], largest: int) -> list[Array]:
    return [groups[first : first + largest] for first in range(0, len(groups), largest)]


def _new_folder(request: Request) -> Path:
    stamp = time.strftime("%Y%m%d-%H%M%S", time.gmtime())
    return request.out.absolute() / "slurm" / f"{stamp}-{uuid.uuid4().hex[:4]}"


def _nothing_to_submit(request: Request, waiting: list[queue.SentTask]) -> str:
    return f"Nothing to submit: all is done{' or queued' * bool(waiting)}.\n{_follow(request)}"


def _follow(request: Request) -> str:
    return f"Follow the run with: simstudy status {shlex.quote(str(request.out))}"
