"""A look at a study without a run: one of its data sets, and the study in words."""

from collections.abc import Mapping
from typing import Any

from simstudy.analysis.words import wrapped
from simstudy.engine.execution.blocks import BlockRunner
from simstudy.engine.execution.plain import keeping_global_random_state
from simstudy.engine.request import jax_settings
from simstudy.engine.request.build import Request, build_request, first_line
from simstudy.engine.request.steps import name_of, named_methods
from simstudy.engine.request.values import axis, declare
from simstudy.engine.store.series import label
from simstudy.errors import SimstudyError, raise_problems, unknown
from simstudy.study import Study

_MOST_VALUES = 8


def sample(study: Study, seed: int, cell: Mapping[str, Any]) -> Any:
    return first_simulations(_request(study, cell, seed), 1)[0][0]


def first_simulations(request: Request, count: int) -> list[tuple[Any, Any]]:
    """The data and the truth of the first cell's first replicates. Nothing is stored."""
    runner = BlockRunner(request.pipeline, request.jobs[0], (0, count))
    precision = jax_settings.pinned(float64=request.pipeline.float64 or None)
    with keeping_global_random_state(), precision:
        return [runner.simulation(replicate) for replicate in range(count)]


def describe(study: Study, cell: Mapping[str, Any]) -> str:
    return " ".join(_request(study, cell, 1).description["words"]["data"].values())


def study_text(study: Study) -> str:
    name = f"Study '{study.name}'" if study.name else "Study"
    paragraphs = [f"{name}. {study.description or first_line(study.simulate)}".rstrip(". ") + "."]
    try:
        if grids := _grids(study):
            settings = [f"{name} = {_listed(values)}" for name, values in grids.items()]
            paragraphs.append(f"Parameters: {'; '.join(settings)}.")
        if study.outline:
            swept = {name: values[0] for name, values in grids.items() if len(values) > 1}
            where = f" at {label(swept)}" if swept else ""
            paragraphs.append(f"One data set{where}: {describe(study, {})}")
    except SimstudyError as error:
        paragraphs.append(f"It cannot run as it stands: {error}")
    methods = [name or name_of(method) for name, method in named_methods(study.methods)]
    usual = list(study.default_methods or methods)
    others = len(methods) - len(usual)
    on_request = f", and on request {others} more, which `methods` names" if others else ""
    paragraphs.append(f"Methods: {', '.join(usual)}{on_request}.")
    return "\n".join(line for paragraph in paragraphs for line in wrapped(paragraph))


def _grids(study: Study) -> dict[str, list[Any]]:
    declared = {name: declare(value) for name, value in study.parameters.items()}
    return {name: axis(name, each, each.default) for name, each in declared.items()}


def _listed(values: list[Any]) -> str:
    if len(values) > _MOST_VALUES:
        return f"{values[0]}, ..., {values[-1]}"
    return ", ".join("unset" if value is None else str(value) for value in values)


def _request(study: Study, cell: Mapping[str, Any], seed: int) -> Request:
    """Of one cell. A parameter that it does not name has the first value of its grid."""
    raise_problems(
        unknown("parameter", name, study.parameters)
        for name in cell
        if name not in study.parameters
    )
    firsts = {name: values[0] for name, values in _grids(study).items() if len(values) > 1}
    request = build_request(study, {**firsts, **cell, "seed": seed, "replicates": 1})
    if len({goal.cell.id for goal in request.goals}) > 1:
        raise SimstudyError("One data set needs one seed, and one value of each parameter.")
    return request
