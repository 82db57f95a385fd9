"""Hand a sweep to one of Hydra's own launchers, such as `hydra/launcher=submitit_slurm`."""

import json
import os
import re
import sys
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from typing import Any

import cloudpickle
import hydra

from simstudy.engine.cluster.options import submitting
from simstudy.engine.execution import plan
from simstudy.engine.execution.rounds import compute_missing
from simstudy.engine.local import Finished, begin
from simstudy.engine.request.build import Request
from simstudy.engine.request.sending import pickled
from simstudy.engine.results.result import Result
from simstudy.engine.results.summary_file import finish
from simstudy.engine.store.folder import Store
from simstudy.engine.store.scores import Scorer
from simstudy.errors import SimstudyError
from simstudy.numerics.compile import cache
from simstudy.resources import CONF

_OPTION_OF_SETTING = {"name": "job-name", "timeout_min": "time", "mem_gb": "mem"}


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
    cache_folder = str(cache.folder() or "off")

    def run_cell(config: Any) -> None:
        os.environ[cache.VARIABLE] = cache_folder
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
            with suppress(SystemExit), _shell_for(settings):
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


def _shell_for(settings: list[str]) -> AbstractContextManager[None]:
    """For Slurm, the command's launcher settings win over the shell's variables."""
    if not any("submitit_slurm" in setting for setting in settings):
        return nullcontext()
    names = re.findall(
        r"hydra\.launcher\.(?:additional_parameters\.)?([\w-]+)=", " ".join(settings)
    )
    return submitting([_OPTION_OF_SETTING.get(name, name.replace("_", "-")) for name in names])


def _stored(request: Request, scorer: Scorer) -> int:
    return sum(
        scorer.store.count(series, (0, goal.replicates))
        for goal in request.goals
        for series in goal.series
    )
