"""Hand a sweep to one of Hydra's own launchers, such as `hydra/launcher=submitit_slurm`."""

import json
import sys
from contextlib import suppress
from dataclasses import replace
from typing import Any

import cloudpickle
import hydra

from simstudy.engine.execution import plan
from simstudy.engine.execution.rounds import compute_missing
from simstudy.engine.local import Finished, begin
from simstudy.engine.request.build import Request
from simstudy.engine.request.steps import pickled
from simstudy.engine.results.result import Result
from simstudy.engine.results.summary_file import finish
from simstudy.engine.store.folder import Store
from simstudy.engine.store.scores import Scorer
from simstudy.errors import SimstudyError
from simstudy.resources import CONF


def launch(request: Request, settings: list[str]) -> Finished:
    """One Hydra job for each unfinished cell. Hydra waits for them all."""
    if request.cluster or request.shard or request.dry_run:
        raise SimstudyError("Hydra's settings do not go with cluster, shard or dry_run.")
    scorer, stored = begin(request)
    before = _stored(request, scorer)
    cells = [
        i for i, goal in enumerate(request.goals) if not scorer.is_stored(goal, scorer.reach(goal))
    ]
    out, import_path = request.out.absolute(), list(sys.path)
    sendable = pickled(replace(request, out=out))

    def run_cell(config: Any) -> None:
        sys.path += [folder for folder in import_path if folder not in sys.path]
        own = cloudpickle.loads(sendable)
        compute_missing(own, Scorer(Store.open(out)), [plan.everything(own)[config.cell]])

    if cells:
        arguments = sys.argv
        sys.argv = [
            "simstudy",
            "--multirun",
            f"+cell={','.join(map(str, cells))}",
            f"hydra.sweep.dir={json.dumps(str(out / 'hydra'), ensure_ascii=False)}",
            "hydra.job.name=simstudy",
            *settings,
        ]
        try:
            # Hydra prints its own errors and exits; the store is the judge of what got done.
            with suppress(SystemExit):
                hydra.main(str(CONF.resolve()), "config", version_base="1.3")(run_cell)()
        finally:
            sys.argv = arguments
    scorer.store.refresh()
    finish(scorer)
    result = Result(scorer, [stored], request)
    if not result.complete:
        raise SimstudyError(
            f"Hydra's jobs left work undone; any logs are in {request.out / 'hydra'}. "
            "The same command computes what is missing."
        )
    return Finished(result, _stored(request, scorer) - before)


def _stored(request: Request, scorer: Scorer) -> int:
    return sum(
        scorer.store.count(series, (0, goal.replicates))
        for goal in request.goals
        for series in goal.series
    )
