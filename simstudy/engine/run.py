"""`simstudy.run`: on this machine, or sent to a cluster."""

import os
from typing import Any

from simstudy.engine.execution.progress import CHECKING, long_work
from simstudy.engine.local import run_request
from simstudy.engine.request.build import build_request
from simstudy.engine.results.result import Result
from simstudy.engine.store.folder import Store, StoredRequest
from simstudy.engine.store.scores import Scorer
from simstudy.study import Study


def run(scenario: str | os.PathLike[str] | Study, /, **values: Any) -> Result:
    """Run a built-in scenario, a Study or a file that defines one.

    `values` are the scenario's parameters and options, where a list is a sweep, and the keys of
    every scenario: `methods`, `targets`, `replicates`, `level`, `seed`, `target_mcse`, `out`,
    `workers`, `chunk`, `shard`, `timeout`, `cluster` and `dry_run`. What `out` already holds is not
    computed again. With `cluster` or `dry_run` it returns at once, with the results that are there.
    """
    with long_work(CHECKING):
        request = build_request(scenario, values)
    if request.cluster or request.dry_run:
        from simstudy.engine.cluster.submit import submit

        print(submit(request))
        store = Store.open(request.out, may_be_new=True)
        asked = StoredRequest(store.path, request.description, request.goals)
        return Result(Scorer(store), [asked], request)
    return run_request(request).result
