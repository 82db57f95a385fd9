"""A user's wishes, checked in full before anything is compiled or written."""

import inspect
import json
import os
import re
import shlex
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import psutil

from simstudy.engine.keys import identity
from simstudy.engine.request import grid, naming, sources
from simstudy.engine.request.fingerprint import fingerprint
from simstudy.engine.request.references import is_reference, resolve, resolved
from simstudy.engine.request.scenario import Scenario, find_scenario
from simstudy.engine.request.steps import (
    Pipeline,
    distinct_methods,
    name_of,
    named_methods,
    study_methods,
)
from simstudy.engine.request.values import checked, declare, spelled_out
from simstudy.engine.store.basis import Basis
from simstudy.engine.store.columns import RESERVED_NAMES
from simstudy.engine.store.inputs import from_store
from simstudy.engine.store.series import Cell, Goal, Series, label, series_version
from simstudy.errors import SimstudyError, raise_problems, unknown
from simstudy.study import CHOSEN_TARGETS, Parameter, Settings, Study

SWEPT_KEYS = {
    "level": Parameter(0.95, kind=float, above=0, below=1),
    "seed": Parameter(1, kind=int, at_least=0),
}
SIZE_KEYS = {
    "replicates": Parameter(1000, kind=int, at_least=1, at_most=2**31 - 1),
    "target_mcse": Parameter(None, kind=float, above=0, below=0.5),
}
# These say where and how to run. They change no record.
RUN_KEYS = {
    "out": Parameter(None, kind=str),
    "workers": Parameter(None, kind=int, at_least=1, at_most=4096),
    "chunk": Parameter(None, kind=int, at_least=1),
    "shard": Parameter(None, kind=str),
    "timeout": Parameter(None, kind=float, above=0),
    "cluster": Parameter(None, kind=str),
    "dry_run": Parameter(False, kind=bool),
}
_MOST_REPLICATES = 500_000_000
_MOST_OUTLINED = 4  # cells; of more, the first and the last
# Text that Hydra reads as text without quotes.
_BARE_WORD = re.compile(r"(?!(null|true|false|inf|nan)$|\.\d)[a-z_./][a-z0-9_./:-]*", re.IGNORECASE)
_OTHER_NAMES = {"study", "scenario", "description", "grid", "methods", "key", "rng"}


@dataclass(frozen=True, eq=False)
class Job:
    """A goal, and all that its steps are given."""

    goal: Goal
    settings: Settings
    largest_batch: int


@dataclass(frozen=True, eq=False)
class Request:
    pipeline: Pipeline
    jobs: list[Job]
    description: dict[str, Any]  # for the store: scenario, values, command, note
    basis: Basis
    out: Path
    workers: int | None
    chunk: int | None
    shard: tuple[int, int] | None
    timeout: float | None
    cluster: str | None
    dry_run: bool
    began: float = field(default_factory=time.time)

    @cached_property
    def goals(self) -> list[Goal]:
        return [job.goal for job in self.jobs]


def build_request(
    source: str | os.PathLike[str] | Study | Scenario, given: Mapping[str, Any]
) -> Request:
    scenario = find_scenario(source)
    study = scenario.study
    declared = _declarations(study)
    problems: list[str] = []

    def attempt(action: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return action(*arguments)
        except SimstudyError as error:
            problems.extend(error.problems)

    keys = [*dict.fromkeys([*declared, "methods", "targets"]), *SIZE_KEYS, *RUN_KEYS]
    problems += [unknown("key", name, keys) for name in given if name not in keys]
    own_methods = [name or name_of(method) for name, method in named_methods(study.methods)]
    offered = declared | {"methods": Parameter(None, choices=own_methods)}
    spelled = {
        name: attempt(spelled_out, name, offered.get(name, Parameter(None)), value)
        for name, value in given.items()
    }
    given = {name: v for name, v in spelled.items() if v is not None or given[name] is None}
    values = {**scenario.config, **given}
    how = {name: attempt(checked, name, key, values[name]) for name, key in RUN_KEYS.items()}
    size = {name: attempt(checked, name, key, values[name]) for name, key in SIZE_KEYS.items()}
    how["shard"] = how["shard"] and attempt(_shard, how["shard"])
    # A study's own parameter of this name comes first.
    targets = None if "targets" in declared else attempt(_targets, values.get("targets"))
    points = attempt(grid.expand, declared, scenario.config, given) or []
    chosen = given.get("methods")
    for point in points:
        point["methods"] = _first_set(chosen, point["methods"], scenario.config["methods"])
    selections = {id(point["methods"]): point["methods"] for point in points} or {0: chosen}
    methods = {key: attempt(_methods, study, wanted) for key, wanted in selections.items()}
    # With `target_mcse`, `replicates` is only a cap.
    total = 0 if size["target_mcse"] else len(points) * (size["replicates"] or 0)
    if total > _MOST_REPLICATES:
        problems.append(
            f"The cells have {total:,} replicates in all; the limit is {_MOST_REPLICATES:,}."
        )
    if how["cluster"] and how["shard"]:
        problems.append("cluster and shard both divide the work; give one of them.")
    raise_problems(problems)

    chosen_methods = {name: each for named in methods.values() for name, each in named.items()}
    pipeline = Pipeline(study, chosen_methods)
    for point in points:
        point.update(size, methods=tuple(methods[id(point["methods"])]))
        point[CHOSEN_TARGETS] = targets
    how["out"] = Path(how["out"] or _default_folder(scenario.name)).expanduser()
    basis = _basis(scenario, pipeline, how["out"])
    jobs = list(_jobs(study, basis, how["out"], declared, pipeline, points, problems))
    raise_problems(problems[:10])
    description = _description(scenario, declared, given) | {"sources": _sources(pipeline)}
    words = _words(scenario, declared, chosen_methods)
    description["words"] = words | {"data": _outlines(study, jobs)}
    return Request(pipeline, jobs, description, basis, **how)


def _basis(scenario: Scenario, pipeline: Pipeline, out: Path) -> Basis:
    """`_jobs` adds the files that it loads."""
    named_after = naming.named_after(scenario)
    own = scenario.study.name or scenario.name
    return Basis(
        study=naming.stored_name(own, pipeline, out) if named_after else own,
        simulator=pipeline.simulator.version,
        methods={name: step.version for name, step in pipeline.methods.items()},
        guests=pipeline.guests,
        loaded={},
        named_after=named_after,
    )


def _default_folder(name: str) -> Path:
    """Under runs/, whatever the name, on any system."""
    parts = re.split(r"[/\\]", re.sub(r"^\w:|[\0-\x1f]", "_", str(name)))
    return Path("runs", *([part for part in parts if part.strip(". ")] or ["study"]))


def _words(
    scenario: Scenario, declared: Mapping[str, Parameter], methods: Mapping[str, Any]
) -> dict[str, Any]:
    """What the report says of each name. It is stored, since a report runs no study's code."""
    study = scenario.study
    own = [scenario.config.get("description"), study.description]
    return {
        "study": [str(text) for text in own if text] or [first_line(study.simulate)],
        "methods": {name: first_line(method) for name, method in methods.items()},
        "parameters": {name: parameter.help for name, parameter in declared.items()},
        # A target that is named as a parameter is that parameter.
        "targets": {name: declared[name].help for name in study.parameters}
        | {str(name): str(text) for name, text in study.targets.items()},
    }


def _outlines(study: Study, jobs: list[Job]) -> dict[str, str]:
    """What one data set looks like, by the settings of the cells that it describes."""
    if study.outline is None:
        return {}
    cells = list({identity(job.goal.cell.parameters): job for job in jobs}.values())
    alike: dict[str, list[dict[str, Any]]] = {}
    for job in cells if len(cells) <= _MOST_OUTLINED else [cells[0], cells[-1]]:
        alike.setdefault(study.outline(job.settings), []).append(job.goal.cell.parameters)
    found: dict[str, str] = {}
    for text, (first, *rest) in alike.items():
        shared = {x: y for x, y in first.items() if all(other[x] == y for other in rest)}
        where = label(shared) if any(value is not None for value in shared.values()) else ""
        found[label(first) if where in found else where] = text
    return found


def _sources(pipeline: Pipeline) -> dict[str, dict[str, str | None]]:
    """The digests of each step's files, from which a later run can say which one was edited."""
    found = {}
    for name, step in {"": pipeline.simulator, **pipeline.methods}.items():
        files = sorted({file for each in step.with_inputs() for file in each.reach.files})
        if files:
            found[name] = {Path(file).name: sources.digest(file) for file in files}
    return found


def _first_set(*candidates: Any) -> Any:
    return next((candidate for candidate in candidates if candidate is not None), None)


def _declarations(study: Study) -> dict[str, Parameter]:
    names = [*study.parameters, *study.options, *study.shared]
    taken = {*SWEPT_KEYS, *SIZE_KEYS, *RUN_KEYS, *RESERVED_NAMES, *_OTHER_NAMES}
    raise_problems(
        f"The study uses the name '{name}', which is taken; choose another."
        for name in names
        if name in taken or names.count(name) > 1
    )
    own = {**study.parameters, **study.options}
    return {name: declare(value) for name, value in own.items()} | SWEPT_KEYS


def _targets(given: object) -> tuple[str, ...] | None:
    if given is None:
        return None
    names = given if isinstance(given, list | tuple | set) else [given]
    if not names or not all(isinstance(name, str) for name in names):
        raise SimstudyError(f"targets is a list of one or more targets' names, not {given!r}.")
    return tuple(sorted(set(map(str, names))))


def _shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise SimstudyError(f"shard must be i/n with i from 1 to n, such as 1/4, not {text}.")
    return int(match[1]), int(match[2])


def first_line(method: Any) -> str:
    """What a method is, from its docstring."""
    function = getattr(method, "function", method)
    if isinstance(function, str):
        return function
    if isinstance(function, partial) and "__doc__" not in vars(function):
        function = function.func
    return (inspect.getdoc(function) or "").partition("\n")[0]


def _methods(study: Study, wanted: Any) -> dict[str, Callable[..., Any]]:
    """Each is one of the study's by name, `file.py:function`, `file.R:function` or a function."""
    own = study_methods(study)
    wanted = _first_set(wanted, study.default_methods, list(own))
    methods, problems = [], []
    for name, item in named_methods(wanted):
        if isinstance(item, str) and item in own:
            methods.append((name or item, resolved(own[item])))
        elif callable(item):
            methods.append((name or name_of(item), item))
        elif isinstance(item, str) and is_reference(item):
            methods.append((name or item.rpartition(":")[2], resolve(item)))
        else:
            problems.append(study.unavailable.get(str(item)) or unknown("method", item, own))
    raise_problems(problems)
    return distinct_methods(methods)


def _jobs(
    study: Study,
    basis: Basis,
    out: Path,
    declared: Mapping[str, Parameter],
    pipeline: Pipeline,
    points: list[grid.Point],
    problems: list[str],
) -> Iterator[Job]:
    asked = {
        name: sorted(step.asks_for() & set(study.options) | {"level"})
        for name, step in pipeline.methods.items()
    }
    memory = psutil.virtual_memory().total / 2

    @cache
    def loaded(name: str, load: Callable[[Any], Any], path: str | None) -> tuple[Any, str | None]:
        content = load(path)
        if content is None:
            return None, None
        digest = f"#{fingerprint(content)[:12]}"
        if isinstance(path, str):
            basis.loaded.setdefault(name, {})[from_store(os.path.expanduser(path), out)] = digest
        return content, digest

    seen = set()
    for point in points:
        settings, stored = dict(point), dict(point)
        for name, parameter in declared.items():
            if parameter.load:
                settings[name], stored[name] = loaded(name, parameter.load, point[name])
        parameters = {name: stored[name] for name in study.parameters}
        found = list(study.check(settings)) if study.check else []
        if not found and study.memory and study.memory(settings) > memory:
            found.append(
                f"The design is too large: one replicate of {label(parameters)} needs about "
                f"{study.memory(settings) / 1e9:,.0f} GB, and at most {memory / 1e9:,.0f} GB "
                "(half of this machine's memory) is allowed. Make it smaller."
            )
        if found:
            problems.extend(problem for problem in found if problem not in problems[:10])
            continue
        source = (basis.study, parameters, point["seed"], basis.simulator)
        cell = Cell(identity(*source), *source)
        series = []
        for method in point["methods"]:
            options = {name: stored[name] for name in asked[method]}
            if point[CHOSEN_TARGETS]:
                options[CHOSEN_TARGETS] = point[CHOSEN_TARGETS]
            version = series_version(method, basis.methods[method], options)
            # A sweep over an option repeats the methods that do not ask for it.
            if (cell.id, version) not in seen:
                seen.add((cell.id, version))
                series.append(Series(cell, method, options, version))
        if series:
            goal = Goal(tuple(series), point["replicates"], point["target_mcse"])
            yield Job(goal, settings, pipeline.largest_batch(settings))


def _description(
    scenario: Scenario, declared: Mapping[str, Parameter], given: Mapping[str, Any]
) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if callable(value):
            return name_of(value)
        return value.tolist() if hasattr(value, "tolist") else list(value)

    def stored(some: Mapping[str, Any]) -> dict[str, Any]:
        kept = {name: value for name, value in some.items() if name not in RUN_KEYS}
        return json.loads(json.dumps(kept, default=plain))

    values = stored(given)
    defaults = {name: parameter.default for name, parameter in declared.items()}
    if scenario.reference is None:
        arguments = "".join(f", {name}={value!r}" for name, value in values.items())
        command = f"simstudy.run(study{arguments})"
    else:
        overrides = [f"{name}={_override(value)}" for name, value in values.items()]
        command = shlex.join(["simstudy", f"+scenario={scenario.reference}", *overrides])
    return {
        "name": scenario.name,
        "scenario": scenario.reference,
        "values": values,
        "config": stored(defaults | scenario.config) | values,
        "command": command,
        "note": scenario.study.note,
    }


def _override(value: Any) -> str:
    """Plain data as it is typed after `key=`."""
    if isinstance(value, list):
        return f"[{','.join(map(_override, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_override(item)}" for key, item in value.items()) + "}"
    if isinstance(value, str) and _BARE_WORD.fullmatch(value):
        return value
    return json.dumps(value, ensure_ascii=False)
