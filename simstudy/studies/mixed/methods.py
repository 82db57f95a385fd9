"""The registry's methods as steps of a mixed study."""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from simstudy.data import columns
from simstudy.data.design import Design
from simstudy.methods.analysis import Analysis, joined
from simstudy.methods.estimating import estimated
from simstudy.methods.method import COEFFICIENT, Answers, Method
from simstudy.methods.registry import Offered, offered, revision
from simstudy.models.choice import model_for
from simstudy.models.interface import Model
from simstudy.studies.mixed import estimands
from simstudy.studies.mixed.at import first_factor, levels_in_data
from simstudy.studies.mixed.batches import SCALES, batches, takes_same_response
from simstudy.studies.mixed.marginal import with_averaged_truths
from simstudy.studies.mixed.model_spec import ModelSpec
from simstudy.studies.mixed.replicates import Replicates
from simstudy.studies.mixed.tables import ranks
from simstudy.study import CHOSEN_TARGETS, Batched, Interval

BLOCK = 512
_MOST_COVARIATES = 5


def methods_for(template: Design, method: str | None) -> Offered:
    model = model_for(template)
    return offered(model, model.fitter_named(method))


def usual_tests(known: Offered) -> list[str]:
    """Those that run when none is named: Wald's, and a t test."""
    if "model_based" in known.tests:
        return ["wald", "cr2"]
    return ["wald", "satterthwaite" if "satterthwaite" in known.tests else "between_within"]


def predicted(
    truth: ModelSpec, model: ModelSpec, entries: Sequence[Method], targets: Mapping[str, str]
) -> dict[str, str]:
    """The targets that mean the same in the true model and the fitted one, and that it answers."""
    scales = {target for entry in entries for target in entry.targets}
    if model.subset:
        return {}
    if model.response != truth.response or (
        model.weights and not takes_same_response(truth, model)
    ):
        return {}
    if model.distribution.link != truth.distribution.link:
        scales.discard("link")
    subjects = {x.parsed.repeated and x.parsed.repeated.subject for x in (truth, model)}
    if truth.parsed.series_alone != model.parsed.series_alone:
        scales &= {"response"}  # the mean of an MMRM is another thing
    return {
        name: what
        for name, what in targets.items()
        if SCALES[what.removesuffix("_new")] in scales and (len(subjects) == 1 or what == "y_new")
    }


def answer(
    data: Replicates,
    model: ModelSpec,
    method: str,
    wanted: Collection[str],
    keys: np.ndarray,
    settings: Mapping[str, Any],
) -> Answers:
    template = model.template(data.sample, data.pilot)
    entries = methods_for(template, model.method).named(method)
    functions = estimands.functions_for(data, template, wanted)
    taken = {estimand.name for estimand in data.estimands}
    wanted = [name for name in wanted if name not in taken]
    whole = data
    if subset := model.subset:
        data = data.once(subset, partial(data.within, subset))
    tests = any(COEFFICIENT in entry.targets for entry in entries)
    contrasts = {
        name: weights
        for name, weights in zip(template.names, np.eye(len(template.names)), strict=True)
        if name in wanted and tests
    }
    targets = {name: what for name, what in data.targets.items() if name in wanted}
    targets = predicted(data.model, model, entries, targets)
    fitter = model_for(template).fitter_named(model.method)

    def analyses(some: Replicates) -> list[tuple[np.ndarray, Analysis]]:
        found = batches(some, model, contrasts, targets)
        return [(sets, Analysis(batch.model, fitter, batch.question)) for sets, batch in found]

    def arranged() -> list[tuple[np.ndarray, Analysis]]:
        if not singly:
            return analyses(data)
        return [(own, analyses(data.take(own))[0][1]) for own in np.arange(len(data))[:, None]]

    def answered(sets: np.ndarray, analysis: Analysis) -> Answers:
        own = {name: function.take(sets) for name, function in functions.items()}
        found = estimated(analysis, entries, own, keys[sets], settings)
        return found | analysis.answer(entries, keys[sets], settings)

    # Random numbers go by the row, so they must not depend on the rows of other data sets.
    singly = len(data.tables) > 1 and any("key" in entry.asks_for for entry in entries)
    with data.exclusive():
        parts = data.once((model, singly, *contrasts, None, *targets), arranged)
        answers = [answered(*part) for part in parts]
    found = joined(answers, [sets for sets, _ in parts])
    same_link = model.distribution.link == data.model.distribution.link
    if model.cluster and not (same_link and any(entry.cluster_specific for entry in entries)):
        found = with_averaged_truths(found, whole, model)
    for name in targets.keys() & found.keys() if targets and data.effects is not None else ():
        noted = data.once("properties", lambda: _properties(data))[targets[name].endswith("_new")]
        found[name] = found[name]._replace(diagnostics={**(found[name].diagnostics or {}), **noted})
    return {name: _without_infinite_df(each) for name, each in found.items()}


def _without_infinite_df(answer: Interval) -> Interval:
    """A z test has none to average."""
    noted = dict(answer.diagnostics or {})
    if np.isinf(noted.get("df", 0)).all():
        del noted["df"]
    return answer._replace(diagnostics=noted)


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
    for name in [x for x in model.variables if x not in groups]:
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


def hints(
    entries: Sequence[Method], kind: type[Model], defaults: Mapping[str, Any] = {}
) -> dict[str, Any]:
    """A method that refits takes few data sets at a time, so that its work can be divided."""
    slowest = max(entries, key=lambda entry: entry.cost)

    def cost(settings: Mapping[str, Any]) -> float:
        if "bootstrap" not in slowest.options:
            return slowest.cost
        draws = {**defaults, **settings}.get("bootstrap") or slowest.options["bootstrap"].default
        return slowest.cost * draws

    size = min(entry.size for entry in entries)
    return {"size": size, "cost": cost, "compiled": False, "revision": revision(entries, kind)}


def step(
    model: ModelSpec, template: Design, name: str, options: Iterable[str], predicts: bool = True
) -> Batched:
    """Its version follows from `model`, `name` and the revisions of all that it rests on."""

    def method(
        data: Replicates,
        key: np.ndarray,
        truth: Mapping[str, Any],
        chosen: Collection[str] | None,
        **settings: Any,
    ) -> Answers:
        return answer(data, model, name, chosen or truth, key, settings)

    known = methods_for(template, model.method)
    entries = [entry for entry in known.named(name) if predicts or COEFFICIENT in entry.targets]
    method.__doc__ = " ".join(entry.description for entry in entries)
    asked = [option for option in known.options_of(name) if option in options]
    asking_for(method, ["data", "key", "truth", "chosen", "level", *asked])
    return Batched(
        method, needs={"chosen": CHOSEN_TARGETS}, **hints(entries, type(model_for(template)))
    )
