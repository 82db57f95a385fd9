"""What was sent to Slurm, and where it stands. Uses `squeue` and the logs, never `sacct`."""

import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from simstudy.engine.cluster.commands import on, slurm
from simstudy.engine.execution.plan import Task
from simstudy.engine.execution.progress import LINE_START
from simstudy.engine.store import files
from simstudy.engine.store.folder import Store
from simstudy.engine.store.scores import Scorer
from simstudy.engine.store.series import Goal, Series, Span
from simstudy.errors import SimstudyError

_RUNNING = {"RUNNING", "COMPLETING", "CONFIGURING", "RESIZING", "SIGNALING", "STAGE_OUT"}
_ENDED = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL"),
    *("OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"),
}
_ON_A_SIBLING = "REVOKED"  # another cluster of the federation has started the job
_LOG_TAIL_BYTES = 20_000
_REASONS = {
    r"simstudy: (.+)": r"\1",
    r"oom[-_]kill|Out Of Memory|Exceeded job memory limit": "out of memory",
    r"DUE TO TIME LIMIT|timed-out too many times": "time limit",
    r"DUE TO PREEMPTION": "preempted",
    r"DUE TO NODE FAILURE": "node failure",
    r"CANCELLED AT": "cancelled",
}


class SentTask(NamedTuple):
    job_id: str
    folder: Path
    goals: list[Goal]
    work: list[Task]
    cluster: str | None  # where it is not the local one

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


class Place(NamedTuple):
    """Where a task stands in Slurm's queue."""

    state: str  # `queued` or `running`
    reason: str  # Slurm's, for a queued one


def job_name(folder: Path) -> str:
    return f"simstudy-{folder.name}"


def record(
    folder: Path, goals: list[Goal], sent: dict[str, list[Task]], cluster: str | None
) -> None:
    content = {"goals": [goal.to_json() for goal in goals], "tasks": sent, "cluster": cluster}
    files.write_json(folder / "tasks.json", content)


def sent_tasks(store: Store) -> list[SentTask]:
    """Oldest first."""
    found = []
    for file in sorted(store.path.glob("slurm/*/tasks.json")):
        content = files.read_json(file) or {"goals": [], "tasks": {}}
        goals = [Goal.from_json(goal) for goal in content["goals"]]
        for job_id, work in content["tasks"].items():
            tasks = [Task(job, (span[0], span[1]), tuple(methods)) for job, span, methods in work]
            found.append(SentTask(job_id, file.parent, goals, tasks, content.get("cluster")))
    return found


def places(sent: list[SentTask]) -> list[Place | None]:
    """None for a task that has left the queue."""
    rows = defaultdict(list)
    for cluster in {task.cluster for task in sent}:
        jobs = {task.job_id.partition("_")[0] for task in sent if task.cluster == cluster}
        for line in _listing(sorted(jobs), cluster).splitlines():
            if len(fields := line.split("|", 3)) == 4:
                rows[cluster, fields[0]].append(fields[1:])
    found = []
    for task in sent:
        # Job ids are reused, and a store may come from another cluster. The folder's name is
        # in the script's path, and in the job's name unless the user chose one.
        own = [row for row in rows[task.cluster, task.job_id] if task.folder.name in row[2]]
        found.append(_place(own))
    return found


def _listing(jobs: list[str], cluster: str | None) -> str:
    where = on(cluster) or ["--federation", "--sibling"]  # no effect outside a federation
    try:
        return slurm(
            *("squeue", *where, "--all", "--noheader", "--array"),
            f"--jobs={','.join(jobs)}",
            "--format=%i|%T|%r|%j %o",
        )
    except SimstudyError as error:
        if "Invalid job id" in str(error):  # said only of a lone job that Slurm has forgotten
            return ""
        raise


def _place(rows: list[list[str]]) -> Place | None:
    """From a task's rows: in a federation, one for each cluster that was offered it."""
    holders = [row for row in rows if row[0] != _ON_A_SIBLING]
    if rows and not holders:  # the cluster that runs it does not answer
        return Place("running", "")
    live = [row for row in holders if row[0] not in _ENDED]
    if not live:
        return None
    state, reason, _ = live[0]
    if state in _RUNNING:
        return Place("running", "")
    if state == "PENDING":
        return Place("queued", reason * (reason != "None"))
    return Place("queued", state)  # suspended, or held after a requeue


def spans_by_series(sent: list[SentTask]) -> dict[str, list[Span]]:
    spans = defaultdict(list)
    for each in sent:
        for task in each.work:
            for series in each.series(task):
                spans[series.id].append(task.span)
    return spans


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
    lines = [line for line in lines if not line.startswith(LINE_START)]
    own = [line for line in lines if not line.startswith(("srun:", "submitit ", "("))]
    return (own or lines or ["no output"])[-1][:200]
