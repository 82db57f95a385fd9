"""How far a store has come."""

from collections import Counter
from typing import NamedTuple

from simstudy.engine.cluster import queue
from simstudy.engine.store.folder import Store
from simstudy.engine.store.scores import Scorer
from simstudy.engine.store.series import Cell, without
from simstudy.errors import SimstudyError


class Progress(NamedTuple):
    """One cell's replicates, summed over its methods."""

    cell: Cell
    stored: int
    wanted: int
    lacking: list[str]


class Failure(NamedTuple):
    task: queue.SentTask
    reason: str


class StoreStatus(NamedTuple):
    cells: list[Progress]
    unfinished_commands: list[str]
    tasks: Counter[str]
    failures: list[Failure]
    waits: dict[str, list[str]]  # the queued tasks' ids, by Slurm's reason
    notices: list[str]


def store_status(store: Store) -> StoreStatus:
    scorer = Scorer(store)
    cells: dict[str, Progress] = {}
    commands, notices = [], []
    for request in store.current():
        lacks = False
        for goal in request.goals:
            reach = scorer.reach(goal)
            counts = {series.method: store.count(series, (0, reach)) for series in goal.series}
            lacking = [method for method, count in counts.items() if count < reach]
            _, stored, wanted, before = cells.get(goal.cell.id, Progress(goal.cell, 0, 0, []))
            cells[goal.cell.id] = Progress(
                goal.cell,
                stored + sum(counts.values()),
                wanted + reach * len(counts),
                before + lacking,
            )
            lacks |= bool(lacking)
        if lacks:
            commands.append(request.content["command"])
            if request.content["finished"] and not store.damaged:
                notices.append("Parts were deleted after their run had finished.")
    try:
        tasks, failures, waits = _cluster_status(scorer, complete=not commands)
    except SimstudyError as error:
        tasks, failures, waits = Counter(), [], {}
        notices += [f"The state of the Slurm tasks is unknown. {error}"] * bool(commands)
    notices = [*dict.fromkeys(notices), *store.notices()]
    return StoreStatus(list(cells.values()), commands, tasks, failures, waits, notices)


def _cluster_status(
    scorer: Scorer, *, complete: bool
) -> tuple[Counter[str], list[Failure], dict[str, list[str]]]:
    sent = queue.sent_tasks(scorer.store)
    if not sent:
        return Counter(), [], {}
    places = queue.places(sent)
    waiting = queue.spans_by_series(
        [task for task, place in zip(sent, places, strict=True) if place]
    )
    requests = [] if complete else scorer.store.current()
    current = {
        series.id for request in requests for goal in request.goals for series in goal.series
    }
    tasks: Counter[str] = Counter()
    failures = []
    waits: dict[str, list[str]] = {}
    for task, place in zip(sent, places, strict=True):
        if place and place.reason:
            waits.setdefault(place.reason, []).append(task.job_id)
        owed = [] if place else task.owed(scorer, current)
        if any(without(spans, waiting.get(series.id, [])) for series, spans in owed):
            failures.append(Failure(task, queue.failure_reason(task)))
            tasks["failed"] += 1
        elif not owed:  # else a later task has taken its work over
            tasks[place.state if place else "done"] += 1
    return tasks, failures, waits
