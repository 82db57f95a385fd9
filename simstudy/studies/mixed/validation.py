"""Find a mixed study's mistakes in one cell, all together, and without compiling anything."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from simstudy.data.columns import Factor, listing
from simstudy.data.design import Design
from simstudy.errors import SimstudyError, raise_problems
from simstudy.estimands.binding import targets_of
from simstudy.estimands.vocabulary import Estimand
from simstudy.models.choice import model_for
from simstudy.studies.mixed import designs, dropout, estimands, missing
from simstudy.studies.mixed.batches import takes_same_response
from simstudy.studies.mixed.model_spec import ModelSpec, examples
from simstudy.studies.mixed.simulate import SAMPLE_KEYS, Simulator
from simstudy.studies.mixed.tables import Tables
from simstudy.studies.mixed.truth import Truth, resolve
from simstudy.studies.mixed.values import Values, is_list


def problems_of(
    simulator: Simulator, analyses: Mapping[str, ModelSpec], values: Values
) -> list[str]:
    if (sample := values.attempt(simulator.sample, values)) is None:
        return values.problems
    if callable(simulator.design) and not sample.frame.equals(simulator.sample(values).frame):
        values.problems.append(
            "The design differs from call to call. For random numbers, give it the argument rng."
        )
    template = values.attempt(simulator.model.template, sample, simulator.pilot)
    if template is None:
        template = _with_stand_ins(simulator.model, sample)
    else:
        values.attempt(_check_rows, simulator, template, sample, values)
    truth = None if template is None else resolve(simulator.truth, template, values)
    for prefix, model in analyses.items():
        own = Values({})
        own.attempt(_check_analysis, simulator, model, template, sample)
        fresh = [problem for problem in own.problems if problem not in values.problems]
        values.problems += [f"Analysis '{prefix[:-1]}': " * bool(prefix) + x for x in fresh]
    asked = values.attempt(simulator.estimands_at, values)
    if asked and truth is not None and template is not None and not values.problems:
        values.attempt(_check_estimands, simulator, analyses, asked, template, sample, truth)
    return values.problems


def _check_estimands(
    simulator: Simulator,
    analyses: Mapping[str, ModelSpec],
    asked: tuple[Estimand, ...],
    template: Design,
    sample: Tables,
    truth: Truth,
) -> None:
    predicted = simulator.targets(template)
    raise_problems(
        f"Estimand '{x.name}': a prediction has this name." for x in asked if x.name in predicted
    )
    reference = estimands.reference_of(simulator.model, template, sample)
    estimands.check_truth(asked, template, reference, truth)
    templates = {prefix: x.template(sample, simulator.pilot) for prefix, x in analyses.items()}
    estimands.check_analyses(targets_of(asked, template), templates, reference)


def _with_stand_ins(model: ModelSpec, sample: Tables) -> Design | None:
    """With numbers for the columns that the design lacks, so that the truth can be checked."""
    lacking = [name for name in model.variables if name not in sample.frame]
    rng, rows = np.random.default_rng(0), len(sample.frame)
    frame = sample.frame.assign(**{name: rng.integers(1, 9, rows) for name in lacking})
    try:
        return model.template(Tables(frame, sample.sizes))
    except SimstudyError:
        return None


def _check_rows(simulator: Simulator, template: Design, sample: Tables, values: Values) -> None:
    model, design = simulator.model, simulator.coded(template, sample)
    model_for(template)
    scaled = design.X / np.abs(design.X).max(0).clip(1e-300)
    from_pilot = simulator.pilot is not None and not design.nonlinear
    if from_pilot and np.linalg.matrix_rank(scaled) < len(design.names):
        values.problems.append("The design does not determine all of the pilot's coefficients.")
    for name, group in design.groups.items():
        if len(np.unique(group.codes)) < 2:
            values.problems.append(f"'{name}' has one group only. A mixed model needs several.")
    if is_list(simulator.at) and model.weights:
        given = designs.as_given(simulator.design, model, values, SAMPLE_KEYS)
        if len(given.frame) < len(sample.frame):
            raise SimstudyError(
                f"The weights '{model.weights}' repeat the design's rows, so their positions "
                "change. Give at as a table, or as a function of the design."
            )
    values.attempt(simulator.rows_at, values, SAMPLE_KEYS, sample, sample, template, design)
    y = np.zeros((len(SAMPLE_KEYS), sample.sizes.max()))

    def complete(index: int) -> object:
        frame = sample.one(index)
        return model.with_response(
            frame, np.resize(examples(model.distribution), len(frame)), np.ones(len(frame))
        )

    missing.lost(simulator.missing, values, SAMPLE_KEYS, sample, design, lambda: y, complete)
    if isinstance(simulator.missing, Mapping):
        first = sample.take(np.zeros(1, int))
        values.problems += dropout.doubts(simulator.missing, first, model.coded(template, first))


def _check_analysis(
    simulator: Simulator, model: ModelSpec, truth: Design | None, sample: Tables
) -> None:
    template, true = model.template(sample, simulator.pilot), simulator.model
    model_for(template).fitter_named(model.method)
    _check_design(model, template, model.own_rows(sample))
    if truth is None or takes_same_response(true, model):
        return
    family, rows = true.distribution, len(sample.frame)
    y = np.resize(examples(family), rows).astype(float)
    trials = np.resize(truth.trials, rows)
    try:
        model.read_response(true.with_response(sample.frame, y, trials))
    except SimstudyError as error:
        raise SimstudyError(
            f"it cannot take a {family.name} response such as {listing(np.unique(y))}: {error}"
        ) from None


def _check_design(model: ModelSpec, template: Design, sample: Tables) -> None:
    """What `fit` would refuse, in every draw of a random design."""
    for index in range(len(sample)):
        design = model.coded(template, sample.take(np.array([index])))
        every_row = np.arange(design.n_rows)
        try:
            model_for(design.with_groups(partial(Factor.take, rows=every_row))).check_design()
        except SimstudyError:
            if index == len(sample) - 1:
                raise
        else:
            return
