"""`simstudy.mixed_study`: a Study from a formula, a design and true parameters, or a pilot fit."""

import logging
import sys
from collections.abc import Iterator, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from simstudy.data import columns
from simstudy.data.columns import listing
from simstudy.data.design import Design
from simstudy.data.expression import variables
from simstudy.data.read import as_table
from simstudy.errors import SimstudyError, raise_problems, unknown
from simstudy.estimands.binding import targets_of
from simstudy.estimands.vocabulary import hypotheses_of
from simstudy.families import FAMILIES
from simstudy.fitting.result import Fit
from simstudy.hypothesis import Hypotheses
from simstudy.methods.method import COEFFICIENT
from simstudy.methods.registry import refusals
from simstudy.models.choice import model_for
from simstudy.studies.mixed import designs, estimands, methods, pilot, words
from simstudy.studies.mixed.from_pilot import with_pilot
from simstudy.studies.mixed.model_spec import FURTHER, ZEROS, ModelSpec
from simstudy.studies.mixed.outline import outline
from simstudy.studies.mixed.replicates import Replicates, Truths
from simstudy.studies.mixed.simulate import Simulator
from simstudy.studies.mixed.tables import PerSet
from simstudy.studies.mixed.truth import (
    OF_CURVES,
    TrueValues,
    completed,
    with_free_coefficients,
)
from simstudy.studies.mixed.validation import problems_of
from simstudy.studies.mixed.values import Values, first_values, plain
from simstudy.study import Batched, ForPlans, Parameter, Settings, Study, Wording

log = logging.getLogger("simstudy")

_OF_MODEL = tuple(each.name for each in fields(ModelSpec))
_DISPERSIONS = tuple(dict.fromkeys(x.dispersion.name for x in FAMILIES.values() if x.dispersion))
_OF_TRUTH: tuple[str, ...] = (
    "coef",
    "sd",
    "corr",
    "icc",
    "zero_coef",
    "dispersion_coef",
    "effects",
    "errors",
)
_OF_TRUTH += ("thresholds", *OF_CURVES)
_PREDICTED = {
    name + suffix: f"{what} at chosen rows of {where}"
    for name, what in [("w", "the linear predictor"), ("mu", "the mean"), ("y", "a new response")]
    for suffix, where in [("", "known clusters"), ("_new", "new clusters")]
}
KEYWORDS = (
    *_OF_MODEL,
    *_OF_TRUTH,
    *_DISPERSIONS,
    *("design", "parameters", "analyses", "estimands", "missing", "at", "grow", "name"),
)


def mixed_study(
    formula: str | Fit | None = None, /, family: str | None = None, **keywords: Any
) -> Study:
    """A study of a mixed model on your own design. docs/own-design.md has the details.

    formula: the true model, as for `simstudy.fit`, with its `family`, `link`, `weights`,
        `zero_inflation`, `hurdle`, `dispersion` and `method`.
        Or a pilot fit, linear or not, which gives these, the truth
        and the design; or a `nonlinear_model`, which has no design. A pilot's parameters
        `clusters` and `size` resize the factor `grow`. Any keyword overrides it, `formula` too.
    design: a DataFrame, a file, a function of the parameters and `rng`, or a mapping such as
        {"clinic": 10, "patient": {"count": 30, "within": "clinic"}}.
    coef, zero_coef, dispersion_coef: by the coefficient's name. Each number may be a parameter's
        name instead.
    thresholds: of an ordinal response, rising. Its `categories` are 1, 2 and so on by default.
    sd, corr, icc: by grouping factor, with a list where it has several effects.
    residual_sd, kappa, phi, shape, precision: the dispersion, as the family calls it.
    correlation, variance_power: of a nonlinear pilot's errors.
    effects, errors: their true distributions, such as "skewed" or "t".
    missing: each row's probability of being lost, a function of the data that gives it, or
        {"dropout": 0.1, "by": "subject"}.
    at: the rows at which predictions are scored; by default each cluster's last.
    analyses: {name: formula, keywords of `fit`, or a fit}. Their methods are `name.method`.
        With `subset`, such as {"visit": "w8"}, an analysis gets only those rows.
    estimands: {name: estimand}, as in docs/estimands.md. They become the targets.
    parameters: as for a `Study`: a value is a default, and a list is a grid.
    name: of the study and its folder; by default that of the calling script.
    """
    raise_problems(unknown("keyword", name, KEYWORDS) for name in keywords if name not in KEYWORDS)
    given = {name: x for name, x in (keywords | {"family": family}).items() if x is not None}
    script = sys._getframe(1).f_globals.get("__file__")
    given.setdefault("name", Path(script).stem if script else "mixed_study")
    if formula is None:
        formula = given.pop("formula", None)
    if isinstance(formula, Fit):
        return build(with_pilot(formula, given), formula.data, model=pilot.model_of(formula))
    if not isinstance(formula, str) or "formula" in given:
        raise SimstudyError("A study needs one formula, such as 'y ~ x + (1|g)', or a pilot fit.")
    if "grow" in given:
        raise SimstudyError("grow names the factor of a pilot fit that `clusters` counts.")
    return build(given | {"formula": formula})


def build(
    given: Mapping[str, Any],
    pilot_data: pd.DataFrame | None = None,
    names: Mapping[str, str] | None = None,
    model: ModelSpec | None = None,
) -> Study:
    """From the keywords. `names` are those of `Simulator`, and `model` is a pilot's."""
    keywords: dict[str, Any] = {name: given.get(name) for name in _OF_MODEL}
    keywords["family"] = given.get("family", "gaussian")
    model = ModelSpec(**keywords) if model is None else model.with_keywords(**keywords)
    model.parsed, model.distribution  # noqa: B018 (nothing else can be checked without them)
    parameters = _mapping(given, "parameters")
    truth = TrueValues(
        **{name: plain(given[name]) for name in _OF_TRUTH if name in given},
        dispersion={name: plain(given[name]) for name in _DISPERSIONS if name in given},
    )
    model, at = completed(model, truth, parameters), given.get("at")
    at = as_table(at).copy() if isinstance(at, str | Path | Mapping | pd.DataFrame) else at
    design, lost = designs.kept(given.get("design"), model), given.get("missing")
    true_model = replace(model, method=None, cluster=None, working=None, subset=None)
    simulator = Simulator(
        true_model, design, truth, lost, at, pilot_data, names, plain(given.get("estimands"))
    )
    analyses = _analyses(model, _mapping(given, "analyses"))
    values = Values(first_values(parameters))
    raise_problems(problems_of(simulator, analyses, values))
    analyses = _with_chosen_method(model, analyses, simulator, values)
    if unused := [name for name in parameters if name not in values.used]:
        log.warning("The data do not depend on the parameters %s.", listing(unused))
    return _study(simulator, analyses, parameters, values, given["name"])


def _mapping(given: Mapping[str, Any], name: str) -> dict[str, Any]:
    value = given.get(name) or {}
    if not isinstance(value, Mapping) or not all(isinstance(key, str) for key in value):
        raise SimstudyError(f"{name} is a mapping from names, not {value!r}.")
    if name == "parameters" and (odd := [key for key in value if not key.isidentifier()]):
        raise SimstudyError(f"A parameter's name has letters, digits and _, unlike {listing(odd)}.")
    return dict(value)


def _analyses(model: ModelSpec, given: Mapping[str, Any]) -> dict[str, ModelSpec]:
    """By the start of their methods' names. What an analysis does not say is as in the truth."""
    found, problems = {}, []
    for name, analysis in given.items():
        if isinstance(analysis, Fit):
            found[f"{name}."] = pilot.model_of(analysis)
            continue
        if not isinstance(analysis, str | Mapping):
            problems.append(f"The analysis '{name}' is a formula, or a mapping of fit's keywords.")
            continue
        own = {"formula": analysis} if isinstance(analysis, str) else dict(analysis)
        problems += [
            f"Analysis '{name}': {unknown('keyword', x, _OF_MODEL)}"
            for x in own
            if x not in _OF_MODEL
        ]
        fresh: Any = dict.fromkeys(("link", "variances", *FURTHER) if "family" in own else ())
        fresh |= dict.fromkeys(["variances"] if own.keys() & {"weights", "dispersion"} else [])
        fresh |= dict.fromkeys(["weights", "dispersion"] if own.get("variances") else [])
        fresh |= dict.fromkeys(ZEROS if own.keys() & ZEROS else ())
        fresh |= dict.fromkeys(["method"] * bool({"family", "formula"} & own.keys()))
        fresh |= dict.fromkeys(["working"] if "formula" in own else [])
        fresh |= dict.fromkeys(FURTHER if _is_gee(model, own) else ())
        found[f"{name}."] = model.with_keywords(
            **fresh | {x: own[x] for x in _OF_MODEL if x in own}
        )
    raise_problems(problems)
    return found or {"": model}


def _is_gee(model: ModelSpec, keywords: Mapping[str, Any]) -> bool:
    """It models the mean alone, so it does not take the truth's other predictors."""
    if not keywords.get("cluster", model.cluster) or "formula" not in keywords:
        return False
    parsed = ModelSpec(keywords["formula"]).parsed
    return not (parsed.random or parsed.repeated)


def _with_chosen_method(
    model: ModelSpec, analyses: Mapping[str, ModelSpec], simulator: Simulator, values: Values
) -> dict[str, ModelSpec]:
    """A `method` that is not the default also holds for each other formula that it can fit."""
    found = dict(analyses)
    if model.method is None or all(x.method for x in analyses.values()):
        return found
    sample = simulator.sample(values)

    def fitters(own: ModelSpec) -> tuple[str, ...]:
        return model_for(own.template(sample, simulator.pilot)).fitters

    if (method := str(model.method).lower()) != fitters(model)[0]:
        for prefix, own in analyses.items():
            if own.method is None and method in fitters(own)[1:]:
                found[prefix] = own.with_keywords(method=method)
    return found


def _study(
    simulator: Simulator,
    analyses: Mapping[str, ModelSpec],
    parameters: dict[str, Any],
    values: Values,
    name: str,
) -> Study:
    def simulate(key: np.ndarray, **settings: Any) -> tuple[Replicates, Truths]:
        return simulator.simulate(key, Values(settings))

    def of_cell(settings: Settings) -> Values:
        return Values({each: settings[each] for each in parameters})

    def check(settings: Settings) -> list[str]:
        problems = problems_of(simulator, analyses, of_cell(settings))
        if problems or not asked:
            return problems
        return list(
            estimands.run_problems(simulator.estimands_at(of_cell(settings)), served, settings)
        )

    def hypotheses(settings: Settings) -> Hypotheses:
        return hypotheses_of(simulator.estimands_at(Values(settings)))

    def wording(settings: Settings, method: str) -> Wording:
        return words.wording(simulator, analyses, of_cell(settings), method)

    def freed() -> Study:
        true_values, added = with_free_coefficients(simulator.truth, truth.names, parameters)
        own, both = replace(simulator, truth=true_values), parameters | added
        return _study(own, analyses, both, Values(first_values(both)), name)

    def memory(settings: Settings) -> float:
        sample = simulator.sample(of_cell(settings))
        if len(sample) == 1 and simulator.missing is None:  # the data sets share their columns
            return sample.sizes.max() * per_row / 4
        return sample.sizes.max() * (per_row + 16 * len(sample.frame.columns) * (len(sample) > 1))

    sample = simulator.sample(values)
    truth = simulator.model.template(sample, simulator.pilot)
    steps, options, defaults, per_row = dict[str, Batched](), dict[str, Parameter](), [], 0
    templates = {prefix: x.template(sample, simulator.pilot) for prefix, x in analyses.items()}
    asked, served = simulator.estimands_at(values), dict[str, list[str]]()
    unavailable: dict[str, str] = {}
    reference = estimands.reference_of(simulator.model, truth, sample)
    for prefix, model in analyses.items():
        template = templates[prefix]
        able = estimands.served_by(targets_of(asked, truth), model, template, reference)
        for target, own in able.items():
            served.setdefault(target, []).extend(prefix + name for name in own)
        known = methods.methods_for(template, model.method)
        options = {x: y for x, y in known.options.items() if x not in parameters} | options
        usable, predicts = (
            list(_usable(simulator, truth, model, template, able)),
            bool(simulator.targets(truth)),
        )
        steps |= {prefix + x: methods.step(model, template, x, options, predicts) for x in usable}
        usual = [name for name in methods.usual_tests(known) if name in usable]
        usual += estimands.further_defaults(able, methods.usual_tests(known)[-1])
        defaults += [prefix + name for name in dict.fromkeys(usual or usable[:1])]
        idle = [name for name in known.names if name not in usable]
        unavailable |= estimands.refusals(prefix, idle, able)
        unavailable |= {
            prefix + x: prefix + why for x, why in refusals(model_for(template)).items()
        }
        per_row += 100 * (4 + len(template.names) + sum(len(x.names) for x in template.random))
    return Study(
        Batched(
            methods.asking_for(simulate, ["key", *parameters]),
            size=methods.BLOCK,
            compiled=False,
            hypotheses=hypotheses if asked else None,
        ),
        steps,
        parameters=parameters,
        options=options,
        shared={
            name: Batched(rows, size=methods.BLOCK, compiled=False)
            for name, rows in _SHARED.items()
        },
        name=name,
        check=check,
        memory=memory,
        for_plans=ForPlans(wording, freed),
        outline=lambda settings: outline(simulator, of_cell(settings)),
        default_methods=defaults,
        unavailable=unavailable,
        description=words.description(simulator, truth, analyses, values),
        note=words.note(simulator.model, analyses, [truth, *templates.values()], asked),
        targets=(
            estimands.in_words(asked, truth) or {x: f"the coefficient {x}" for x in truth.names}
        )
        | {name: _PREDICTED[what] for name, what in simulator.targets(truth).items()},
    )


def _usable(
    simulator: Simulator,
    truth: Design,
    model: ModelSpec,
    template: Design,
    able: Mapping[str, list[str]],
) -> Iterator[str]:
    """The methods that answer some target. `able` has those of each estimand."""
    known, shared = methods.methods_for(template, model.method), {*truth.names} & {*template.names}
    for name in known.names:
        entries = known.named(name)
        tests = shared and any(COEFFICIENT in entry.targets for entry in entries)
        if simulator.estimands is not None:
            tests = any(name in own for own in able.values())
        if tests or methods.predicted(simulator.model, model, entries, simulator.targets(truth)):
            yield name


def _at(data: Replicates) -> PerSet:
    def rows(index: int) -> pd.DataFrame:
        assert data.at is not None
        return data.at.frame(data.tables, index).drop(columns=responses, errors="ignore")

    responses = variables(data.model.response)[:1]
    return PerSet(rows, np.arange(len(data)))


def _at_new(data: Replicates) -> PerSet:
    def rows(index: int) -> pd.DataFrame:
        frame = known[index]
        for name in names:
            frame[columns.find_column(frame, name)] = [
                f"new {row + 1}" for row in range(len(frame))
            ]
        return frame

    known, parsed = _at(data), data.model.parsed
    groups = [x.group[-1] for x in parsed.random] + (
        [parsed.repeated.subject] if parsed.repeated else []
    )
    names = {name for node in groups for name in variables(node)}
    return PerSet(rows, np.arange(len(data)))


_SHARED = {"at": _at, "at_new": _at_new}
