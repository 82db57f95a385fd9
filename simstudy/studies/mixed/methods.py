"""The registry's methods as steps of a mixed study."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.data import columns
from simstudy.data.design import Design
from simstudy.data.expression import split_formula, variables
from simstudy.fitting.batched.analysis import Analysis, joined, offered
from simstudy.fitting.batched.route import Answers
from simstudy.fitting.fit import chosen_method, fitters_of, model_kind
from simstudy.methods.registry import COEFFICIENT, Method, ModelMethods
from simstudy.studies.mixed.at import first_factor, levels_in_data
from simstudy.studies.mixed.batches import SCALES, batches, takes_same_response
from simstudy.studies.mixed.model_spec import ModelSpec
from simstudy.studies.mixed.replicates import Replicates
from simstudy.studies.mixed.tables import ranks
from simstudy.study import Batched, Parameter

BLOCK = 512
SET_BY_THE_MODEL = {"fitter", "reml", "structure"}
_MOST_COVARIATES = 5


def methods_for(template: Design) -> ModelMethods:
    return offered(model_kind(template), fitters_of(template))


def options_of(methods: ModelMethods) -> dict[str, Parameter]:
    return {name: x for name, x in methods.options.items() if name not in SET_BY_THE_MODEL}


def predicted(
    truth: ModelSpec, model: ModelSpec, entry: Method, targets: Mapping[str, str]
) -> dict[str, str]:
    """The targets that mean the same in the true model and the fitted one, and that it answers."""
    scales = {*entry.targets, *["link"] * ("mean" in entry.targets)}
    if model.response != truth.response or (
        model.weights and not takes_same_response(truth, model)
    ):
        return {}
    if model.distribution.link != truth.distribution.link:
        scales.discard("link")
    subjects = {x.parsed.repeated and x.parsed.repeated.subject for x in (truth, model)}
    return {
        name: what
        for name, what in targets.items()
        if SCALES[what.removesuffix("_new")] in scales and (len(subjects) == 1 or what == "y_new")
    }


def answer(
    data: Replicates,
    model: ModelSpec,
    method: str,
    coefficients: Iterable[str],
    keys: np.ndarray,
    settings: Mapping[str, Any],
) -> Answers:
    template = model.template(data.sample, data.pilot)
    methods = methods_for(template)
    entry = next(each for each in methods.entries if each.name == method)
    contrasts = {
        name: weights
        for name, weights in zip(template.names, np.eye(len(template.names)), strict=True)
        if name in coefficients and COEFFICIENT in entry.targets
    }
    targets = predicted(data.model, model, entry, data.targets)
    fitter = chosen_method(template, model.method)

    def analyses(some: Replicates) -> list[tuple[np.ndarray, Analysis]]:
        found = batches(some, model, contrasts, targets)
        return [(sets, Analysis(batch, fitter)) for sets, batch in found]

    def arranged() -> list[tuple[np.ndarray, Analysis]]:
        if not singly:
            return analyses(data)
        return [(own, analyses(data.take(own))[0][1]) for own in np.arange(len(data))[:, None]]

    # Random numbers go by the row, so they must not depend on the rows of other data sets.
    singly = len(data.tables) > 1 and "key" in methods.asked_by(method)
    with data.exclusive():
        parts = data.once((model, singly, *contrasts, None, *targets), arranged)
        answers = [analysis.answer(method, keys[sets], settings) for sets, analysis in parts]
    found = joined(answers, [sets for sets, _ in parts], [*contrasts, *targets])
    for name in targets.keys() & found.keys() if data.effects is not None else ():
        noted = data.once("properties", lambda: _properties(data))[targets[name].endswith("_new")]
        found[name] = found[name]._replace(diagnostics={**(found[name].diagnostics or {}), **noted})
    return {name: each for name, each in found.items() if name in contrasts or name in targets}


def _properties(data: Replicates) -> list[dict[str, np.ndarray]]:
    """Of the rows `at`, for conditional coverage: at their own levels, and at new ones."""
    assert data.at is not None
    assert data.effects is not None
    model, tables = data.model, data.tables
    template = model.template(data.sample, data.pilot)
    coded = model.coded(template, tables)
    rows, found = data.at.design(model, template, coded, tables), dict[str, np.ndarray]()
    shape = len(data), len(rows.rows) // len(tables)
    groups = {name for group in template.groups for name in group.split(":")}
    for name in [x for x in variables(split_formula(model.formula)[1]) if x not in groups]:
        column = next(iter(columns.matching_columns(rows.data, name)), None)
        if (
            column is not None
            and columns.holds_numbers(rows.data[column])
            and len(found) < _MOST_COVARIATES
        ):
            values = rows.data[column].to_numpy(float)[rows.rows]
            found[f"at_{name}"] = np.broadcast_to(values.reshape(len(tables), -1), shape)
    sizes, sets = np.zeros(shape), np.arange(len(data))[:, None]
    if (codes := first_factor(coded)) is not None:
        level, own = ranks(tables.owner, codes), first_factor(rows)
        assert own is not None
        row, counts = (
            levels_in_data(tables, codes, own, tables.owner),
            np.zeros((len(data), level.max() + 1)),
        )
        np.add.at(counts, (sets, tables.spread(level)), data.seen)
        sizes = counts[sets, level[row]] * (row >= 0)
    effects = np.hsplit(data.effects, 2)
    return [
        found | {"at_size": n, "at_effect": x}
        for n, x in zip((sizes, 0 * sizes), effects, strict=True)
    ]


def asking_for(function: Callable[..., Any], names: Iterable[str]) -> Callable[..., Any]:
    """The engine fills arguments by name, and these are known only as a study is made."""
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    function.__signature__ = inspect.Signature([inspect.Parameter(x, kind) for x in names])  # type: ignore[attr-defined]
    return function


def hints(methods: ModelMethods, entry: Method, defaults: Mapping[str, Any] = {}) -> dict[str, Any]:
    """A method that refits takes few data sets at a time, so that its work can be divided."""
    asked, own = methods.asked_by(entry.name), entry.step.cost

    def cost(settings: Mapping[str, Any]) -> float:
        draws = {**defaults, **settings}.get("bootstrap") or 999
        return 3e-4 * draws if "bootstrap" in asked else 2e-4 + (0 if callable(own) else own)

    slow = entry.name in ("recommended", "conformal", "hpd")
    size = 8 if "bootstrap" in asked else 64 if slow else BLOCK
    return {"size": size, "cost": cost, "compiled": False}


def step(model: ModelSpec, methods: ModelMethods, entry: Method, options: Iterable[str]) -> Batched:
    name, revision = entry.name, entry.step.revision

    def method(
        data: Replicates, key: np.ndarray, truth: Mapping[str, Any], **settings: Any
    ) -> Answers:
        return answer(data, model, name, truth, key, settings)

    method.__doc__ = entry.description
    asked = sorted(methods.options_of(name).intersection(options))
    asking_for(method, ["data", "key", "truth", "level", *asked])
    return replace(Batched(method, **hints(methods, entry)), revision=revision)
