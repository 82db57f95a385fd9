"""What a version of simstudy offers and how it names stored results, as plain data.

Each folder beside this file holds what that release gave, and is never edited. 06634d7's also
has `identities`. To add a release, run `python -m tests.release.record COMMIT` with it installed.
"""

import contextlib
import inspect
import io
import os
import re
import tempfile
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import simstudy
import simstudy.plots
from simstudy.cli.main import main
from simstudy.engine.request.build import build_request

HERE = Path(__file__).parent
RELEASES = ["06634d7", "5459fe5"]
VERBS = "list status report tables merge summarize fit predict check plan"
NARROWED = {"yang2013": {"family": "poisson"}}  # to the cells that have every method
OWN_METHOD = "def mine(data, quadrature_fit, level):\n    return {}\n"


def needed(scenario, folder):
    """The values without which a scenario does not run."""
    if scenario not in ("crack_data", "emdadi2018_virkler"):
        return {}
    times = {f"s{k}": [(1 + k / 8) * step for step in range(1, 141)] for k in range(12)}
    pd.DataFrame({"length": np.arange(9, 149) / 4, **times}).to_csv(folder / "c.csv", index=False)
    return {"data": str(folder / "c.csv")}


def request(scenario, folder, **values):
    return build_request(scenario, needed(scenario, folder) | values)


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


def printed(*command):
    with (
        mock.patch.dict(os.environ, COLUMNS="2000"),
        contextlib.redirect_stdout(io.StringIO()) as shown,
        contextlib.suppress(SystemExit),
    ):
        main(list(command))
    return shown.getvalue()


def flags(verb):
    return sorted(set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", printed(verb, "--help"))))


def listed(heading, text):
    """The first column of the table with this heading in what `simstudy list` prints."""
    table = next(part for part in text.split("\n\n") if part.split()[:1] == [heading])
    return dict.fromkeys(line.split()[0] for line in table.splitlines()[1:])


@cache
def interface():
    result = simstudy.load(HERE.parent / "engine" / "stores" / "format-1" / "store")
    return {
        "simstudy": members(simstudy, simstudy.__all__),
        "plots": members(simstudy.plots, simstudy.plots.__all__),
        "Result": members(result),
        "Status": dict.fromkeys(f"{status.name}={status.value}" for status in simstudy.Status),
        "batched": {"hints": arguments(type(simstudy.batched(print)))},
        **{f"simstudy {verb}": dict.fromkeys(flags(verb)) for verb in VERBS.split()},
    }


@cache
def scenario_interface():
    found = {}
    for name in listed("Scenario", printed("list")):
        text = printed("list", name)
        found[f"keys of {name}"] = listed("Key", text)
        found[f"methods of {name}"] = listed("Method", text)
    return found


def shifted_mean(rng, n):
    return rng.normal(1, n**-0.5), {"mean": 1}


def z_interval(data, n):
    return {"mean": simstudy.Interval(data, data - 2 * n**-0.5, data + 2 * n**-0.5)}


@cache
def fitted_interface():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"g": np.repeat(np.arange(12), 4), "t": np.tile(np.arange(4), 12)})
    data["y"] = 5 + rng.normal(size=12)[data["g"]] + data["t"] + 0.3 * rng.normal(size=48)
    data["count"] = rng.poisson(data["y"])
    fits = {
        "linear fit": simstudy.fit("y ~ t + (1|g)", data),
        "generalised fit": simstudy.fit("count ~ t + (1|g)", data, family="poisson"),
        "zero-inflated fit": simstudy.fit(
            "count ~ t + (1|g)", data, family="poisson", zero_inflation="~ 1"
        ),
        "repeated measures fit": simstudy.fit("y ~ t + ar1(t|g)", data),
        "linear fit with no random term": simstudy.fit("y ~ t", data),
        "generalised fit with no random term": simstudy.fit("count ~ t", data, family="poisson"),
    }
    found = {}
    for name, fit in fits.items():
        study = simstudy.mixed_study(fit, design=data[["g", "t"]])
        found[f"tests of a {name}"] = dict.fromkeys(fit.tests)
        found[f"methods of a study of a {name}"] = dict.fromkeys(study.methods)
        found[f"options of a study of a {name}"] = dict.fromkeys(study.options)
    fits["nonlinear fit"] = simstudy.fit_nonlinear(
        "y ~ a + b * t", data, group="g", start={"a": 5, "b": 1}, random=["a"], method="fo"
    )
    fits["nonlinear model"] = simstudy.nonlinear_model(
        "y ~ a * t", group="g", coef={"a": 1}, cov=[[1]], residual_variance=1, method="foce"
    )
    for name, fit in fits.items():
        found[name] = members(fit)
        found[f"intervals of a {name}"] = dict.fromkeys(
            f"{target}: {method}" for target in fit.intervals for method in fit.intervals[target]
        )
    findings = simstudy.check(fits["linear fit"], methods=["normal"], replicates=8, leave_out=0)
    study = simstudy.Study(shifted_mean, [z_interval], parameters={"n": 4})
    with tempfile.TemporaryDirectory() as out:
        plan = simstudy.plan(study, vary="n", values=[4, 64], width=1, replicates=16, out=out)
    return found | {"check": members(findings), "plan": members(plan)}


def own_method_version(folder):
    """Of a user's method that rests on a built-in step."""
    (folder / "mine.py").write_text(OWN_METHOD)
    methods = {"mine": f"{folder / 'mine.py'}:mine", "renamed": "bp"}
    return [s.version for s in request("glmm_poisson", folder, methods=methods).goals[0].series]
