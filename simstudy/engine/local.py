"""Run a request on this machine: open its store, compute what is missing, and summarise."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

from simstudy.engine import changes, edits
from simstudy.engine.execution import plan
from simstudy.engine.execution.progress import long_work
from simstudy.engine.execution.rounds import compute_missing
from simstudy.engine.execution.workers import Pool
from simstudy.engine.request.build import Request
from simstudy.engine.results.result import Result
from simstudy.engine.results.summary_file import finish, summary_file
from simstudy.engine.store import files
from simstudy.engine.store.folder import Store, StoredRequest, log
from simstudy.engine.store.inputs import set_aside
from simstudy.engine.store.parts import DamagedPartError
from simstudy.engine.store.scores import Scorer
from simstudy.errors import explaining_open_file


class Finished(NamedTuple):
    result: Result
    computed: int  # replicates, summed over methods


def run_request(request: Request) -> Finished:
    with long_work(request.description["name"]), closing(Pool(request, tallying=True)) as pool:
        return _run(request, pool)


def _run(request: Request, pool: Pool) -> Finished:
    scorer, stored = begin(request, pool)
    tasks = plan.shard(request, *request.shard) if request.shard else plan.everything(request)
    computed, repaired = 0, set()
    while True:
        try:
            computed += compute_missing(request, scorer, tasks, pool=pool)
            finish(scorer)
            result = Result(scorer, [stored], request)
            break
        except DamagedPartError as error:
            if error.path in repaired:
                raise
            repaired.add(error.path)
            discard(scorer.store, [error.path])
    for notice in [*scorer.store.notices(), *changes.doubts(request, scorer.store)]:
        log.warning(notice)
    return Finished(result, computed)


def begin(request: Request, pool: Pool | None = None) -> tuple[Scorer, StoredRequest]:
    """Open the store, make this request its latest, and report what changed or was lost since."""
    if pool is None:
        with closing(Pool(request)) as own:
            return begin(request, own)
    store = Store.open(request.out, may_be_new=True)
    scorer = Scorer(store, request.workers)
    basis = edits.whole_basis(request, store)
    earlier = list(edits.unedited_goals(basis, store))
    superseded = changes.supersede_changed(request, scorer, pool, earlier)
    edited = edits.explain_edits(request, basis, store)
    if superseded or edited:
        set_aside(store.path, "findings", store.path.glob("findings.*"))
    stored = store.register(request.description | {"basis": asdict(basis)}, request.goals)
    missing = [
        goal for goal in request.goals if not scorer.is_stored(goal, scorer.next_size(goal, 0))
    ]
    if store.damaged:
        discard(store, store.damaged)
    elif missing and stored.content["finished"] and not superseded:
        log.warning("Parts were deleted from %s; computing them again.", store.path)
    if missing or superseded or edited:
        with files.explaining_write_errors(store.path), explaining_open_file(summary_file(store)):
            summary_file(store).unlink(missing_ok=True)  # it must not pass for this run's
    return scorer, stored


def discard(store: Store, damaged: Sequence[Path]) -> None:
    for path in damaged:
        log.warning("%s is damaged; computing it again.", path)
        with files.explaining_write_errors(path.parent):
            path.unlink(missing_ok=True)
    store.refresh()
