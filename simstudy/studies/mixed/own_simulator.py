"""`simstudy.mixed_methods`: the built-in fitters and methods, for a study's own simulator."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from simstudy.data.columns import listing
from simstudy.data.design import Design
from simstudy.data.expression import Call
from simstudy.errors import SimstudyError, raise_problems, unknown
from simstudy.estimands.binding import functions_of, targets_of
from simstudy.estimands.vocabulary import Estimand, hypotheses_of, read_estimands
from simstudy.hypothesis import Hypotheses
from simstudy.methods.analysis import joined
from simstudy.methods.estimating import level_problems, require_served
from simstudy.methods.method import Answers
from simstudy.methods.registry import offered_to_kind, refusals
from simstudy.models.choice import kind_of, model_for
from simstudy.models.interface import Model
from simstudy.studies.mixed import methods as steps
from simstudy.studies.mixed.at import At
from simstudy.studies.mixed.batches import SCALES
from simstudy.studies.mixed.estimands import reference_of, served_by
from simstudy.studies.mixed.model_spec import ModelSpec
from simstudy.studies.mixed.replicates import Replicates, ToPredict
from simstudy.studies.mixed.subsets import read_subset
from simstudy.studies.mixed.tables import Tables
from simstudy.study import Batched, Settings

# What a formula's functions learn from the data that does not depend on the numbers in it.
_OF_LEVELS = {"levels", "unlabelled", "first", "contrast", "choices", "matrix"}

_latest: list[tuple[Sequence[Any], dict[Any, Any]]] = []  # a block, and what methods share of it


def mixed_methods(
    formula: str,
    family: str = "gaussian",
    method: str | None = None,
    *,
    methods: Sequence[str] | None = None,
    link: str | None = None,
    weights: str | None = None,
    variances: str | None = None,
    zero_inflation: str | None = None,
    hurdle: str | None = None,
    dispersion: str | None = None,
    categories: Sequence[object] | None = None,
    cluster: str | None = None,
    working: str | None = None,
    subset: Mapping[str, object] | None = None,
    estimands: object = None,
    **options: Any,
) -> dict[str, Batched]:
    """Methods for a `Study` whose simulator returns a DataFrame, or a mapping of columns.

    The model is given as to `simstudy.fit`, and is fitted to a block of replicates at once. The
    truth names its targets: coefficients, and `w`, `mu` or `y` for the rows with no response.

    methods: any of the fit's `tests` and `intervals`; by default Wald's test and a t test.
    subset: the rows to analyse, such as {"visit": "w8"}.
    estimands: {name: estimand}, as in docs/estimands.md. The truth gives their values by name.
    options: of those methods, such as `bootstrap=199`.
    """
    model = ModelSpec(
        formula,
        family,
        link,
        weights,
        zero_inflation,
        method,
        cluster,
        working,
        read_subset(subset),
        hurdle=hurdle,
        dispersion=dispersion,
        variances=variances,
        categories=categories,
    )
    asked = () if estimands is None else read_estimands(estimands)
    kind = kind_of(model.parsed, model.distribution)
    known = offered_to_kind(kind)
    wanted = [methods] if isinstance(methods, str) else list(methods or steps.usual_tests(known))
    what = f"method for '{model.parsed}'"
    problems = [unknown(what, name, known.names) for name in wanted if name not in known.names]
    raise_problems([*problems, *known.option_problems(options)])
    return {name: _step(model, kind, name, options, asked) for name in wanted}


def _step(
    model: ModelSpec,
    kind: type[Model],
    name: str,
    options: Mapping[str, Any],
    asked: tuple[Estimand, ...],
) -> Batched:
    known = offered_to_kind(kind)
    entries = known.named(name)
    own = {option: options[option] for option in known.options_of(name) if option in options}
    if asked:  # only then, since a step's version follows from what it holds
        own["estimands"] = asked

    def hypotheses(settings: Settings) -> Hypotheses:
        raise_problems(level_problems([each.hypothesis for each in asked], settings["level"]))
        return hypotheses_of(asked)

    def method(
        data: Sequence[Any], key: np.ndarray, truth: Mapping[str, Any], level: float
    ) -> Answers:
        return _answer(data, model, name, key, truth, own | {"level": level})

    method.__doc__ = " ".join(entry.description for entry in entries)
    return Batched(
        method,
        listed=True,
        hypotheses=hypotheses if asked else None,
        **steps.hints(entries, kind, own),
    )


def _answer(
    data: Sequence[Any],
    model: ModelSpec,
    method: str,
    keys: np.ndarray,
    truth: Mapping[str, Any],
    settings: Mapping[str, Any],
) -> Answers:
    held, shared = _latest[0] if _latest else ((), {})
    if len(held) != len(data) or held[0] is not data[0]:
        held, shared = data, {}
        _latest[:] = [(held, shared)]
    asked = settings.get("estimands", ())
    model = model.completed_by(lambda: _tables(data).frame)
    if (model, asked) not in shared:
        found = _blocks(data, model, truth)
        shared[model, asked] = [(sets, _with_estimands(x, asked, truth)) for sets, x in found]
    blocks, answers = shared[model, asked], []
    for sets, block in blocks:
        template = model.template(block.sample)
        if method not in (known := steps.methods_for(template, model.method).names):
            cause = refusals(model_for(template)).get(method)
            raise SimstudyError(cause or unknown(f"method for '{model.formula}'", method, known))
        if asked:
            _require_served(block, method)
        answers.append(steps.answer(block, model, method, truth, keys[sets], settings))
        if not answers[-1]:
            raise SimstudyError(
                f"{method} answers none of the truth's targets, {listing(truth)}. The model's "
                f"coefficients are {listing(template.names, 30)}; w, mu and y are predictions."
            )
    return joined(answers, [sets for sets, _ in blocks])


def _with_estimands(
    block: Replicates, asked: tuple[Estimand, ...], truth: Mapping[str, Any]
) -> Replicates:
    if not asked:
        return block
    template = block.model.template(block.sample)
    targets = targets_of(asked, template)
    functions_of(targets, template, reference_of(block.model, template, block.sample))
    if lacking := [target.name for target in targets if target.name not in truth]:
        raise SimstudyError(
            f"The simulator's truth lacks {listing(lacking)}. Give each estimand's true value "
            "under its name, and for a term 0 where its null holds and otherwise 1."
        )
    return replace(block, estimands=asked)


def _require_served(block: Replicates, method: str) -> None:
    """Some estimand, that is."""
    template = block.model.template(block.sample)
    targets, reference = (
        targets_of(block.estimands, template),
        reference_of(block.model, template, block.sample),
    )
    served = served_by(targets, block.model, template, reference)
    if not any(method in able for able in served.values()):
        require_served(method, targets[0].estimand, served[targets[0].name])


def _tables(data: Sequence[Any]) -> Tables:
    if not isinstance(data[0], pd.DataFrame | Mapping):
        raise SimstudyError(
            "The simulator's data must be a DataFrame or a mapping of columns, not "
            f"{type(data[0]).__name__}."
        )
    return Tables.of(data)


def _blocks(
    data: Sequence[Any], model: ModelSpec, truth: Mapping[str, Any]
) -> list[tuple[np.ndarray, Replicates]]:
    tables = _tables(data)
    sample = tables.take(np.zeros(1, int))
    first = model.template(sample)
    for remark in first.remarks:
        _say_once(f"{model.formula}: {remark}")
    if _depends_on_numbers(first):
        return [
            (np.array([x]), _block(Tables.of([one]), None, model, truth))
            for x, one in enumerate(data)
        ]
    try:  # the first data set's coding serves, unless another has a level that it lacks
        whole = model.pooled(first, tables).design
        complete = not whole.inestimable and not first.remarks
    except SimstudyError:
        complete = False
    return [(np.arange(len(data)), _block(tables, sample if complete else None, model, truth))]


@cache
def _say_once(remark: str) -> None:
    logging.getLogger(__name__).warning(remark)


def _depends_on_numbers(design: Design) -> bool:
    """Such as scale(x), whose coefficient means something else in each data set."""
    keys = [key for key in design.coding.learnt if isinstance(key, tuple)]
    return any(isinstance(key[0], Call) and key[1] not in _OF_LEVELS for key in keys)


def _block(
    tables: Tables, sample: Tables | None, model: ModelSpec, truth: Mapping[str, Any]
) -> Replicates:
    response, sample = model.read_response(tables.frame), sample or tables
    y, names = tables.spread(response.y), model.template(sample).names
    seen = tables.real & ~np.isnan(y)
    targets, chosen = {x: x for x in SCALES if x in truth and x not in names}, None
    if targets:
        counts, size = (tables.real & ~seen).sum(1), np.size(truth[next(iter(targets))])
        if (counts != size).any():
            raise SimstudyError(
                f"{listing(targets)} are predicted at the rows with no response: the truth has "
                f"{size} values, and a data set has {counts[counts != size][0]} such rows."
            )
        chosen = At(np.nonzero(tables.real & ~seen)[1].reshape(len(tables), size))
    to_predict = partial(ToPredict, chosen, y if model.parsed.repeated else None)
    return Replicates(
        model, tables, sample, None, targets, y, tables.spread(response.trials), seen, to_predict
    )
