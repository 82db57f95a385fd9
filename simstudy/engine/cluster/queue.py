"""What was sent to Slurm, and where it stands. Uses `squeue` and the logs, never `sacct`."""

import re
import subprocess
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from simstudy.engine.execution.plan import Task
from simstudy.engine.store import files
from simstudy.engine.store.folder import Store
from simstudy.engine.store.scores import Scorer
from simstudy.engine.store.series import Goal, Series, Span
from simstudy.errors import SimstudyError

_DEFAULT_ARRAY_LIMIT = 1001
_LOG_TAIL_BYTES = 20_000
_REASONS = {
    r"simstudy: (.+)": r"\1",
    r"oom[-_]kill|Out Of Memory|Exceeded job memory limit": "out of memory",
    r"DUE TO TIME LIMIT|timed-out too many times": "time limit",
    r"DUE TO (PREEMPTION|NODE FAILURE)": r"\1",
    r"CANCELLED AT": "cancelled",
}


class SentTask(NamedTuple):
    job_id: str
    folder: Path
    goals: list[Goal]
    work: list[Task]

    @property
    def log(self) -> Path:
        return self.folder / f"{self.job_id}_0_log.out"

    def series(self, task: Task) -> list[Series]:
        return [series for series in self.goals[task.job].series if series.method in task.methods]

    def owed(self, scorer: Scorer, current: set[str]) -> list[tuple[Series, list[Span]]]:
        """Its work that is not stored, and that no later request has replaced."""
        return [
            (series, gaps)
            for task in self.work
            for series in self.series(task)
            if series.id in current
            for stop in [min(task.span[1], scorer.reach(self.goals[task.job]))]
            if (gaps := scorer.store.gaps(series, (task.span[0], stop)))
        ]


def job_name(folder: Path) -> str:
    return f"simstudy-{folder.name}"


def record(folder: Path, goals: list[Goal], sent: dict[str, list[Task]]) -> None:
    content = {"goals": [goal.to_json() for goal in goals], "tasks": sent}
    files.write_json(folder / "tasks.json", content)


def sent_tasks(store: Store) -> list[SentTask]:
    """Oldest first."""
    found = []
    for file in sorted(store.path.glob("slurm/*/tasks.json")):
        content = files.read_json(file) or {"goals": [], "tasks": {}}
        goals = [Goal.from_json(goal) for goal in content["goals"]]
        for job_id, work in content["tasks"].items():
            tasks = [Task(job, (span[0], span[1]), tuple(methods)) for job, span, methods in work]
            found.append(SentTask(job_id, file.parent, goals, tasks))
    return found


def _slurm(*command: str) -> str:
    try:
        return subprocess.run(
            command, capture_output=True, text=True, check=True, timeout=60
        ).stdout
    except FileNotFoundError as error:
        raise SimstudyError(f"Slurm's {command[0]} is not on the PATH here.") from error
    except subprocess.SubprocessError as error:
        said = getattr(error, "stderr", None) or "no answer"
        raise SimstudyError(f"Slurm's {command[0]} failed: {str(said).strip()}") from error


def states(sent: list[SentTask]) -> list[str | None]:
    """`queued` or `running` for each task that Slurm still has."""
    if not sent:
        return []
    # By name too: job ids are reused, and a store may come from another cluster.
    names = ",".join({job_name(task.folder) for task in sent})
    listing = _slurm(
        "squeue", "--all", "--noheader", "--array", f"--name={names}", "-o", "%i %j %T"
    )
    known = {(job, name): state for job, name, state in map(str.split, listing.splitlines())}
    found = [known.get((task.job_id, job_name(task.folder))) for task in sent]
    return [
        state and ("running" if state in ("RUNNING", "COMPLETING") else "queued") for state in found
    ]


def spans_by_series(sent: list[SentTask]) -> dict[str, list[Span]]:
    spans = defaultdict(list)
    for each in sent:
        for task in each.work:
            for series in each.series(task):
                spans[series.id].append(task.span)
    return spans


def largest_array() -> int:
    config = _slurm("scontrol", "show", "config")
    limits = re.findall(r"(?:MaxArraySize\s*=\s*|max_array_tasks=)(\d+)", config)
    return max(min(map(int, limits), default=_DEFAULT_ARRAY_LIMIT), 1)


def failure_reason(task: SentTask) -> str:
    try:
        text = task.log.read_bytes()[-_LOG_TAIL_BYTES:].decode(errors="replace")
    except OSError:
        return "left the queue before it started"
    last_attempt = text.rpartition("Starting with JobEnvironment")[2]
    if "Job completed successfully" in last_attempt:
        return "finished, but its parts have been lost since"
    for pattern, reason in _REASONS.items():
        if match := re.search(pattern, last_attempt):
            return match.expand(reason)
    lines = [line for line in last_attempt.splitlines() if line.strip()]
    own = [line for line in lines if not line.startswith(("srun:", "submitit ", "("))]
    return (own or lines or ["no output"])[-1][:200]
