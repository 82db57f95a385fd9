"""What a version of simstudy offers and how it names stored results, as plain data.

The first release, commit 06634d7, wrote the JSON files beside this one, and the engine's
`first_versions.json`. With that commit on PYTHONPATH: `python tests/release/describe.py`.
"""

import contextlib
import inspect
import io
import json
import re
import tempfile
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

import simstudy
import simstudy.plots
from simstudy.cli.main import main

HERE = Path(__file__).parent
VERBS = ["list", "status", "report", "tables", "merge", "summarize", "fit", "predict", "check"]
NARROWED = {"yang2013": {"family": "poisson"}}  # to the cells that have every method
OWN_METHOD = "def mine(data, quadrature_fit, level):\n    return {}\n"


def engine(name):
    """A function of the engine, wherever this version keeps it."""
    for module in ("request", "scenario", "request.build", "request.scenario"):
        with contextlib.suppress(ImportError, AttributeError):
            return getattr(import_module(f"simstudy.engine.{module}"), name)
    raise AttributeError(name)


def needed(scenario, folder):
    """The values without which a scenario does not run."""
    if scenario not in ("crack_data", "emdadi2018_virkler"):
        return {}
    times = {f"s{k}": [(1 + k / 8) * step for step in range(1, 141)] for k in range(12)}
    pd.DataFrame({"length": np.arange(9, 149) / 4, **times}).to_csv(folder / "c.csv", index=False)
    return {"data": str(folder / "c.csv")}


def request(scenario, folder, **values):
    return engine("build_request")(scenario, needed(scenario, folder) | values)


def identities(scenario, folder, methods):
    """A scenario's cells, keys and defaults, and for each method its version and options."""
    default = request(scenario, folder)
    every = request(scenario, folder, methods=methods, **NARROWED.get(scenario, {}))
    config = default.description["config"]
    return {
        "cells": " ".join(dict.fromkeys(goal.cell.id for goal in default.goals)),
        "default methods": [series.method for series in default.goals[0].series],
        "defaults": {
            name: value
            for name, value in config.items()
            if name not in ("study", "description", "data", "grid", "methods")
        },
        "versions": {series.method: series.version for series in every.goals[0].series},
        "options": {series.method: " ".join(series.options) for series in every.goals[0].series},
    }


def arguments(function):
    """Each argument as Python writes it; a default that is no literal is `...`."""

    def written(argument):
        default = argument.default
        if default is not argument.empty and not isinstance(default, str | int | float | None):
            default = ...
        shown = "" if default is argument.empty else f"={default!r}"
        return f"{argument.kind.name} {argument.name}{shown}"

    return [written(argument) for argument in inspect.signature(function).parameters.values()]


def members(value, names=None):
    """Public attributes: a function's arguments, or None for anything else."""
    found = {}
    for name in names or [name for name in dir(value) if not name.startswith("_")]:
        static = inspect.getattr_static(value, name, None)
        member = getattr(value, name) if inspect.ismodule(value) else static
        takes = inspect.isfunction(member) or (inspect.isclass(member) and name != "Status")
        found[name] = arguments(member) if takes else None
    return found


def flags(verb):
    with contextlib.redirect_stdout(io.StringIO()) as shown, contextlib.suppress(SystemExit):
        main([verb, "--help"])
    return sorted(set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", shown.getvalue())))


def interface():
    result = simstudy.load(HERE.parent / "engine" / "stores" / "format-1" / "store")
    return {
        "simstudy": members(simstudy, simstudy.__all__),
        "plots": members(simstudy.plots, simstudy.plots.__all__),
        "Result": members(result),
        "Status": dict.fromkeys(f"{status.name}={status.value}" for status in simstudy.Status),
        "batched": {"hints": arguments(type(simstudy.batched(print)))},
        **{f"simstudy {verb}": dict.fromkeys(flags(verb)) for verb in VERBS},
    }


def fitted_interface():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"g": np.repeat(np.arange(12), 4), "t": np.tile(np.arange(4), 12)})
    data["y"] = 5 + rng.normal(size=12)[data["g"]] + data["t"] + 0.3 * rng.normal(size=48)
    data["count"] = rng.poisson(data["y"])
    linear = simstudy.fit("y ~ t + (1|g)", data)
    line = simstudy.fit_nonlinear(
        "y ~ a + b * t", data, group="g", start={"a": 5, "b": 1}, random=["a"], method="fo"
    )
    return {
        "linear fit": members(linear),
        "generalised fit": members(simstudy.fit("count ~ t + (1|g)", data, family="poisson")),
        "repeated measures fit": members(simstudy.fit("y ~ t + ar1(t|g)", data)),
        "nonlinear fit": members(line),
        "nonlinear model": members(
            simstudy.nonlinear_model(
                "y ~ a * t", group="g", coef={"a": 1}, cov=[[1]], residual_variance=1, method="fo"
            )
        ),
        "check": members(simstudy.check(linear, methods=["normal"], replicates=8, leave_out=0)),
    }


def own_method_version(folder):
    """Of a user's method that rests on a built-in step."""
    (folder / "mine.py").write_text(OWN_METHOD)
    methods = {"mine": f"{folder / 'mine.py'}:mine", "renamed": "bp"}
    return [s.version for s in request("glmm_poisson", folder, methods=methods).goals[0].series]


def _record(folder):
    from simstudy.engine.steps import Pipeline

    scenarios, versions = {}, {}
    for name in engine("descriptions")():
        study = engine("find_scenario")(name).study
        methods = engine("study_methods")(study)
        scenarios[name] = identities(name, folder, list(methods))
        pipeline = Pipeline(study, methods)
        versions[study.name] = {
            "simulator": {"": pipeline.simulator.version},
            "shared step": {step: pipeline._shared_step(step).version for step in study.shared},
            "method": {method: step.version for method, step in pipeline.methods.items()},
        }
    files = {
        HERE / "scenarios.json": scenarios,
        HERE / "interface.json": {"quick": interface(), "fitted": fitted_interface()},
        HERE.parents[1] / "simstudy" / "engine" / "request" / "first_versions.json": versions,
    }
    for path, content in files.items():
        path.write_text(json.dumps(content, indent=1) + "\n")
    print(own_method_version(folder))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        _record(Path(scratch))
