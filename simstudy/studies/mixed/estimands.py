"""A mixed study's estimands: their truths, and what each analysis and method makes of them."""

import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from simstudy.analysis.decisions import null_holds
from simstudy.data.columns import listing
from simstudy.data.design import Design
from simstudy.errors import SimstudyError, raise_problems
from simstudy.estimands.binding import Target, function_of, functions_of, targets_of
from simstudy.estimands.functions import Function
from simstudy.estimands.reference import Reference
from simstudy.estimands.vocabulary import Estimand, about
from simstudy.hypothesis import Combined, Hypothesis
from simstudy.methods.estimating import level_problems, methods_serving
from simstudy.methods.registry import offered
from simstudy.models.choice import model_for
from simstudy.studies.mixed.model_spec import ModelSpec
from simstudy.studies.mixed.replicates import Replicates
from simstudy.studies.mixed.tables import Tables
from simstudy.studies.mixed.truth import Truth
from simstudy.study import CHOSEN_TARGETS, Settings

log = logging.getLogger("simstudy")

_NO_MEAN_OF_EXP = ("t", "t3", "lognormal")


def reference_of(
    model: ModelSpec, template: Design, tables: Tables, seen: NDArray | None = None
) -> Reference:
    """The rows that were seen, as `fit` would get them."""

    def rows() -> tuple[NDArray, NDArray]:
        coded, counts = model.coded(template, tables), np.zeros(len(tables.frame))
        counts[coded.rows] = coded.weights if coded.counts_rows else 1.0
        places = tables.spread(np.arange(len(counts)))
        return places, counts[places] * (tables.real if seen is None else seen)

    return Reference(tables.frame, rows)


def _reference(data: Replicates, template: Design) -> Reference:
    return data.once(
        "reference", lambda: reference_of(data.model, template, data.tables, data.seen)
    )


def truths(data: Replicates, template: Design, truth: Truth) -> dict[str, NDArray]:
    targets = targets_of(data.estimands, template)
    functions = functions_of(targets, template, _reference(data, template))
    return {
        name: function.value(truth.parameters, truth.shapes) + np.zeros(len(data))
        for name, function in functions.items()
    }


def functions_for(
    data: Replicates, template: Design, wanted: Collection[str]
) -> dict[str, Function]:
    """The wanted estimands, and the parts of wanted claims, that an analysis can express."""
    if not data.estimands:
        return {}
    claims = [x for x in data.estimands if isinstance(x.hypothesis, Combined) and x.name in wanted]
    parts = {name for claim in claims for name in claim.of}
    true = data.model.template(data.sample, data.pilot)
    targets = targets_of(data.estimands, true)
    chosen = [x for x in targets if x.name in wanted or x.estimand.name in parts]
    return expressible(chosen, template, _reference(data, true))


def expressible(
    targets: Sequence[Target], template: Design, reference: Reference
) -> dict[str, Function]:
    found = {}
    for target in targets:
        with suppress(SimstudyError):  # `check_analyses` has said why
            found[target.name] = function_of(target, template, reference)
    return found


def check_truth(
    estimands: tuple[Estimand, ...], template: Design, reference: Reference, truth: Truth
) -> None:
    targets = targets_of(estimands, template)
    functions = functions_of(targets, template, reference)
    explodes = template.distribution.link.name == "log" and truth.shapes.effects in _NO_MEAN_OF_EXP
    problems = []
    for target in targets:
        name, function = target.estimand.name, functions[target.name]
        with np.errstate(all="ignore"):
            value = np.mean(function.value(truth.parameters, truth.shapes))
        if explodes and target.estimand.population:
            problems.append(
                f"Estimand '{name}': with a log link and '{truth.shapes.effects}' effects, the "
                "population's mean is infinite."
            )
        elif not np.isfinite(value) or (target.estimand.kind == "ratio" and value <= 0):
            problems.append(f"Estimand '{name}': the true parameters make {target} {value:g}.")
        elif _on_wrong_side(function.hypothesis, float(value)):
            warn_once(
                f"Estimand '{target.name}': the claim is that it {function.hypothesis}, but its "
                f"truth is {value:.4g}, on the wrong side of the margin. Its rejections are type I "
                "errors, not power."
            )
    raise_problems(problems)


def _on_wrong_side(hypothesis: Hypothesis, truth: float) -> bool:
    """A truth on the margin is how a level is checked, so it is no mistake."""
    on_margin = any(null_holds(Hypothesis((margin,)), truth) for margin in hypothesis.margins)
    return bool(null_holds(hypothesis, truth)) and not on_margin


def check_analyses(
    targets: Sequence[Target], templates: Mapping[str, Design], reference: Reference
) -> None:
    """Each analysis must express some estimand, and each estimand needs some analysis."""
    causes: dict[tuple[str, str], SimstudyError] = {}
    for prefix, template in templates.items():
        for target in targets:
            try:
                function_of(target, template, reference)
            except SimstudyError as error:
                causes[prefix, target.name] = error
    problems = []
    for (prefix, name), cause in causes.items():
        idle = all((prefix, target.name) in causes for target in targets)
        if idle or all((other, name) in causes for other in templates):
            start = f"Analysis '{prefix[:-1]}': " if prefix else ""
            problems += [start + problem for problem in about(name, cause)]
        else:
            warn_once(f"The analysis '{prefix[:-1]}' leaves out the estimand '{name}'. {cause}")
    raise_problems(problems)


def served_by(
    targets: Sequence[Target], model: ModelSpec, template: Design, reference: Reference
) -> dict[str, list[str]]:
    """For each target that an analysis can express, its methods, with the default first."""
    fitted = model_for(template)
    fitter = fitted.fitter_named(model.method)
    known = offered(fitted, fitter)
    functions = expressible(targets, template, reference)
    return {name: methods_serving(known, x, fitted, fitter) for name, x in functions.items()}


def further_defaults(served: Mapping[str, Sequence[str]], t_test: str) -> list[str]:
    """Where the usual t test does not serve, as for an SD, the estimand's own default does."""
    return [able[0] for able in served.values() if able and t_test not in able]


def refusals(
    prefix: str, idle: Sequence[str], served: Mapping[str, Sequence[str]]
) -> dict[str, str]:
    """For the methods of an analysis that serve none of its estimands."""
    able = ", ".join(prefix + name for name in dict.fromkeys(chain(*served.values())))
    text = f"cannot serve {listing(served)}. These can: {able}."
    return {prefix + name: f"'{prefix}{name}' {text}" for name in idle} if able else {}


def run_problems(
    estimands: Sequence[Estimand], served: Mapping[str, Sequence[str]], settings: Settings
) -> Iterator[str]:
    """`served` has each target's built-in methods. A user's method may answer any."""
    chosen, built_in = set(settings.get("methods") or ()), set(chain(*served.values()))
    for name, able in served.items():
        wanted = name in (settings.get(CHOSEN_TARGETS) or served)
        if wanted and chosen and chosen <= built_in and chosen.isdisjoint(able):
            warn_once(f"No chosen method serves '{name}'. These can: {', '.join(able)}.")
    return level_problems([each.hypothesis for each in estimands], settings.get("level", 0.95))


@cache
def warn_once(text: str) -> None:
    log.warning(text)


def in_words(estimands: tuple[Estimand, ...], template: Design) -> dict[str, str]:
    words = {target.name: str(target) for target in targets_of(estimands, template)}
    return words | {x.name: str(x) for x in estimands if isinstance(x.hypothesis, Combined)}
