"""Make one stored replicate again, in this process."""

import operator
from pathlib import Path
from typing import Any

from simstudy.engine.execution.blocks import BlockRunner
from simstudy.engine.execution.plain import keeping_global_random_state
from simstudy.engine.execution.samples import Sampler
from simstudy.engine.request import jax_settings
from simstudy.engine.request.build import Request, build_request, study_methods
from simstudy.engine.request.references import is_reference
from simstudy.engine.request.scenario import find_scenario
from simstudy.engine.store.folder import Store, log
from simstudy.engine.store.inputs import CellInputs
from simstudy.engine.store.series import Series
from simstudy.errors import SimstudyError
from simstudy.study import Study


def replay(
    store: Store,
    series: Series,
    replicate: int,
    method: str | None,
    origin: Request | dict[str, Any],
    scenario: str | Study | None,
) -> Any:
    """`origin` is the request that was run, or its description in the store."""
    if not hasattr(replicate, "__index__") or (index := operator.index(replicate)) < 0:
        raise SimstudyError(f"A replicate is a whole number from 0, not {replicate!r}.")
    if isinstance(origin, Request):
        request = origin
    else:
        request = _rebuilt(origin, scenario, method, series, store.path)
    stored = CellInputs(store.path, series.cell.id).data()
    for job in request.jobs:
        options = [each.options for each in job.goal.series if each.method == method]
        if job.goal.cell.id == series.cell.id and (method is None or series.options in options):
            runner = BlockRunner(request.pipeline, job, (index, index + 1))
            precision = jax_settings.pinned(float64=request.pipeline.float64 or None)
            with keeping_global_random_state(), precision:
                if stored and not Sampler(request.pipeline, job).agrees(stored):
                    break
                if method is None:
                    return runner.simulation(index)
                if series.version not in {each.version for each in job.goal.series}:
                    log.warning("'%s' has changed since this record was stored.", method)
                return runner.call(request.pipeline.methods[method], index)
    raise SimstudyError(
        "The study's simulator, data or options have changed since these results were stored, "
        "so this replicate cannot be made again."
    )


def _rebuilt(
    stored: dict[str, Any],
    scenario: str | Study | None,
    method: str | None,
    series: Series,
    out: Path,
) -> Request:
    source = scenario or stored["scenario"]
    if source is None:
        raise SimstudyError(
            "These results came from a Study in a script or notebook: pass it as scenario=study."
        )
    # Only what is replayed is looked up: a method that was given as a function is only a name.
    values = {name: value for name, value in stored["values"].items() if name != "methods"}
    # A stored request may hold a list of words that stands for a sweep, so the cell's value counts.
    values |= {n: v for n, v in series.cell.parameters.items() if n in values and type(v) is tuple}
    if method is not None:
        values["methods"] = {method: _given_as(method, stored["values"].get("methods"))}
        known = study_methods(find_scenario(source).study)
        if (given := values["methods"][method]) not in known and not is_reference(given):
            raise SimstudyError(
                f"'{method}' was given as a function, which a store does not keep. Replay it from "
                "the result of simstudy.run, which computes nothing if it is called again."
            )
    return build_request(source, values | {"out": out})


def _given_as(method: str, methods: Any) -> str:
    if isinstance(methods, dict):
        return methods.get(method, method)
    items = methods if isinstance(methods, list) else [methods or method]
    return next((item for item in items if item.rpartition(":")[2] == method), method)
