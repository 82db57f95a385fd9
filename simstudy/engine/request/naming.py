"""The name under which a store keeps a study, which may outlive the name of its script."""

import sys
from contextlib import suppress
from pathlib import Path

from simstudy.engine.request import sources
from simstudy.engine.request.scenario import Scenario
from simstudy.engine.request.steps import Pipeline
from simstudy.engine.store.basis import Basis
from simstudy.engine.store.folder import Store, StoredRequest
from simstudy.engine.store.series import series_version
from simstudy.errors import SimstudyError


def named_after(scenario: Scenario) -> str | None:
    """The study's name, if that is only its file's."""
    if not scenario.study.name:
        return scenario.name
    script = getattr(sys.modules.get("__main__"), "__file__", None)
    is_file = scenario.reference is not None and "." in scenario.reference
    files = [script, scenario.reference if is_file else None, *sources.users_modules().values()]
    stems = {Path(file).stem for file in files if file}
    return scenario.study.name if scenario.study.name in stems else None


def stored_name(own: str, pipeline: Pipeline, out: Path) -> str:
    """A study that is named after its file continues the same study under another file's name."""
    requests: list[StoredRequest] = []
    with suppress(SimstudyError):  # the run says what is wrong with the folder
        requests = Store.open(out, may_be_new=True).requests()
    latest: dict[str, StoredRequest] = {}
    for request in requests:
        basis = Basis.of(request.content)
        if own == request.study or (basis and own == basis.named_after):
            return request.study
        latest.setdefault(request.study, request)
    return next((name for name, request in latest.items() if _is_same(request, pipeline)), own)


def _is_same(request: StoredRequest, pipeline: Pipeline) -> bool:
    for series in (series for goal in request.goals for series in goal.series):
        if series.cell.simulator != pipeline.simulator.version:
            return False
        step = pipeline.methods.get(series.method)
        if step and series_version(series.method, step.version, series.options) != series.version:
            return False
    return True
