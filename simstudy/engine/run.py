"""`simstudy.run`: check, compute what is missing, summarise."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from simstudy.data.write import write_csv
from simstudy.engine import files, plan
from simstudy.engine.execute import execute
from simstudy.engine.parts import DamagedPartError
from simstudy.engine.request import Request, build_request
from simstudy.engine.result import Result
from simstudy.engine.scores import Scorer
from simstudy.engine.store import Store, StoredRequest, log
from simstudy.engine.tidy import tidy
from simstudy.study import Study


class Finished(NamedTuple):
    result: Result
    computed: int  # replicates, summed over methods


def run(scenario: str | os.PathLike[str] | Study, /, **values: Any) -> Result:
    """Run a built-in scenario, a Study or a file that defines one.

    `values` are the scenario's parameters and options, where a list is a sweep, and the keys of
    every scenario: `methods`, `replicates`, `level`, `seed`, `target_mcse`, `out`, `workers`,
    `chunk`, `shard`, `timeout`, `cluster` and `dry_run`. What `out` already holds is not computed
    again. With `cluster` or `dry_run` it returns at once, with the results that are there.
    """
    request = build_request(scenario, values)
    if request.cluster or request.dry_run:
        from simstudy.engine.cluster.submit import submit

        print(submit(request))
        store = Store.open(request.out, may_be_new=True)
        asked = StoredRequest(store.path, request.description, request.goals)
        return Result(Scorer(store), [asked], request)
    return run_request(request).result


def run_request(request: Request) -> Finished:
    scorer, stored = begin(request)
    tasks = plan.shard(request, *request.shard) if request.shard else plan.everything(request)
    computed, repaired = 0, set()
    while True:
        try:
            computed += execute(request, scorer, tasks, tallying=True)
            finish(scorer)
            result = Result(scorer, [stored], request)
            break
        except DamagedPartError as error:
            if error.path in repaired:
                raise
            repaired.add(error.path)
            discard(scorer.store, [error.path])
    for notice in scorer.store.notices():
        log.warning(notice)
    return Finished(result, computed)


def begin(request: Request) -> tuple[Scorer, StoredRequest]:
    """Open the store, make this request its latest, and report what was lost since."""
    store = Store.open(request.out, may_be_new=True)
    scorer = Scorer(store, request.workers)
    stored = store.register(request.description, request.goals)
    missing = [
        goal for goal in request.goals if not scorer.is_stored(goal, scorer.next_size(goal, 0))
    ]
    if store.damaged:
        discard(store, store.damaged)
    elif missing and stored.content["finished"]:
        log.warning("Parts were deleted from %s; computing them again.", store.path)
    if missing:
        with files.explaining_write_errors(store.path):
            summary_file(store).unlink(missing_ok=True)  # it must not pass for this run's
    return scorer, stored


def discard(store: Store, damaged: Sequence[Path]) -> None:
    for path in damaged:
        log.warning("%s is damaged; computing it again.", path)
        with files.explaining_write_errors(path.parent):
            path.unlink(missing_ok=True)
    store.refresh()


def summary_file(store: Store) -> Path:
    return store.path / "summary.csv"


def finish(scorer: Scorer) -> Result:
    """Write the summary of the whole store; an incomplete one has a column `partial`."""
    store = scorer.store
    while True:
        current = store.current()
        tidy(store, [goal for request in current for goal in request.goals])
        result = Result(scorer, current)
        summary = result.summary()
        with files.replacing(summary_file(store)) as scratch:
            write_csv(summary if result.complete else summary.assign(partial=True), scratch)
        store.refresh()
        # Another shard may have finished meanwhile, and ours must not overwrite its summary.
        if result.complete or not Result(scorer, store.current()).complete:
            break
    scorer.save()
    for request in current:
        if Result(scorer, [request]).complete:
            store.mark_finished(request)
    return result
