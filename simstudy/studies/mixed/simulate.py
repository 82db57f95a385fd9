"""Data sets from a formula, a design and true parameters, with the truth of every target."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simstudy.data.columns import Factor, listing
from simstudy.data.design import Design, Repeated
from simstudy.errors import SimstudyError
from simstudy.estimands.vocabulary import Estimand, read_estimands
from simstudy.models.abilities import known_or_fresh, with_own_levels
from simstudy.models.arrays import Effects, by_row
from simstudy.models.choice import model_for
from simstudy.models.interface import Model
from simstudy.models.simulate import Simulated, draw_for_factor
from simstudy.numerics import threefry
from simstudy.studies.mixed import estimands, missing
from simstudy.studies.mixed.at import At, choose, levels_in_data
from simstudy.studies.mixed.designs import tables_of
from simstudy.studies.mixed.model_spec import ModelSpec, Pooled
from simstudy.studies.mixed.replicates import Replicates, ToPredict, Truths
from simstudy.studies.mixed.tables import Tables, ranks, shared_if_alike
from simstudy.studies.mixed.truth import TrueValues, Truth, resolve
from simstudy.studies.mixed.values import Values

_LARGEST_MEAN = 1e15
PREDICTED = ("w", "mu", "y", "w_new", "mu_new", "y_new")
SAMPLE_KEYS = threefry.fold_in(threefry.from_seed(0)[0], np.arange(8))
"""The draws of a random design that fix its levels, centres and knots."""

_samples: deque[tuple[object, Tables]] = deque(maxlen=2)


class Drawn(NamedTuple):
    """Each is [sets, rows]. `effect` is the random part of `eta`."""

    eta: np.ndarray
    effect: np.ndarray
    mean: np.ndarray
    y: np.ndarray


@dataclass(frozen=True, eq=False)
class Simulator:
    """All that the data depend on, but for the parameters' values.

    pilot: the data whose coding the coefficients have.
    names: of the targets that are predicted, and which of `PREDICTED` each is. By default all.
    estimands: as the user gave them. They take the place of the coefficients as targets and,
        unless `at` is given, of the predictions.
    """

    model: ModelSpec
    design: Any
    truth: TrueValues
    missing: Any = None
    at: Any = None
    pilot: pd.DataFrame | None = None
    names: Mapping[str, str] | None = None
    estimands: object = field(default=None, metadata={"added": True})

    def estimands_at(self, values: Values) -> tuple[Estimand, ...]:
        return () if self.estimands is None else read_estimands(self.estimands, values.get)

    def sample(self, values: Values) -> Tables:
        return tables_of(self.design, self.model, values, SAMPLE_KEYS)

    def _same_sample(self, values: Values) -> Tables:
        """The blocks of a cell share it, and so its coding. A function may have changed since."""
        if callable(self.design):
            return self.sample(values)
        key = self, repr(values.settings), isinstance(self.design, Mapping) and repr(self.design)
        for other, kept in list(_samples):
            if other == key:
                return kept
        sample = self.sample(values)
        values.require_no_problems()
        _samples.append((key, sample))
        return sample

    def targets(self, template: Design) -> dict[str, str]:
        """A name that a coefficient has gets an underscore."""
        if self.estimands is not None and self.at is None:
            return {}
        names = self.names or {name: name for name in PREDICTED}
        if not template.has_fresh_responses:
            names = {name: what for name, what in names.items() if what != "y"}
        return {name + "_" * (name in template.names): what for name, what in names.items()}

    def simulate(self, keys: np.ndarray, values: Values) -> tuple[Replicates, Truths]:
        for_design, for_at, for_missing, for_effects, for_y, *for_rows = threefry.split(keys, 7)
        sample = self._same_sample(values)
        template = self.model.template(sample, self.pilot)
        truth = resolve(self.truth, template, values)
        tables = sample
        if len(sample) > 1:
            tables = tables_of(self.design, self.model, values, for_design)
        pooled = self.model.pooled(template, tables)
        self._require_usable(pooled.design)
        values.require_no_problems()

        model = model_for(_by_table(pooled, tables), None if tables.real.all() else tables.real)
        effects = model.draw_effects(for_effects, truth.parameters, truth.shapes)
        y, trials = _simulate(model, for_y, truth, effects).y, np.atleast_2d(model.design.trials)

        def complete(index: int) -> pd.DataFrame:
            frame = tables.one(index)
            own = trials[index * (len(trials) > 1), : len(frame)]
            return self.model.with_response(frame, y[index, : len(frame)], own)

        def residuals() -> np.ndarray:
            return y - trials * model.family.ordinary.mean(model.predictors(truth.parameters))

        gone = missing.lost(
            self.missing, values, for_missing, tables, pooled.design, residuals, complete
        )
        values.require_no_problems()
        seen = tables.real & ~gone

        @cache
        @np.errstate(all="ignore")
        def predicted() -> tuple[ToPredict, dict[str, np.ndarray]]:
            design, given = self.coded(template, tables), None
            chosen = self.rows_at(values, for_at, sample, tables, template, design)
            if design.repeated:
                known, new, given = _of_further_subjects(model, for_rows, truth, chosen, seen)
            else:
                rows = chosen.design(self.model, template, design, tables)
                known, new = _of_rows(rows, design, tables, for_rows[0], truth, effects)
            truths = {"w": known.eta, "mu": known.mean, "y": known.y}
            truths |= {"w_new": new.eta, "mu_new": new.mean, "y_new": new.y}
            return ToPredict(chosen, given, np.hstack([known.effect, new.effect])), truths

        def truth_of(what: str) -> np.ndarray:
            return predicted()[1][what]

        targets, found = self.targets(template), dict[str, Any]()
        for name, value in zip(template.names, truth.parameters.coef, strict=True):
            found[name] = np.full(len(keys), value)
        asked, arrays = self.estimands_at(values), (y, trials, seen, lambda: predicted()[0])
        data = Replicates(self.model, tables, sample, self.pilot, targets, *arrays, asked, truth)
        if asked:
            found = estimands.truths(data, template, truth)
        found |= {name: partial(truth_of, what) for name, what in targets.items()}
        return data, Truths(found)

    def coded(self, template: Design, tables: Tables) -> Design:
        design = self.model.coded(template, tables)
        self._require_usable(design)
        return design

    def _require_usable(self, design: Design) -> None:
        if design.inestimable:
            raise SimstudyError("The design has a level or a cell that the pilot data lack.")
        if design.n_dropped:
            raise SimstudyError(f"The design has missing values in {listing(design.missing)}.")
        if design.weights is not None and not (design.weights > 0).all():
            raise SimstudyError(f"The weights '{self.model.weights}' must all be above 0.")

    def rows_at(
        self,
        values: Values,
        keys: np.ndarray,
        sample: Tables,
        tables: Tables,
        template: Design,
        design: Design,
    ) -> At:
        """Every replicate has as many rows as the first of the sample."""
        first = sample.take(np.zeros(1, int))
        usual = choose(self.at, values, SAMPLE_KEYS, first, self.coded(template, first), None)
        if design.repeated and usual.places is None:
            raise SimstudyError("With a covariance structure, at chooses rows of the design.")
        if len(sample) == 1:
            return usual
        return choose(self.at, values, keys, tables, design, len(usual.frame(first, 0)))


def _by_table(pooled: Pooled, tables: Tables) -> Design:
    """With an axis of the tables. Each numbers its levels in the order in which they appear."""
    design, runs = pooled.design, pooled.runs
    run = None if runs.are_rows else tables.spread(runs.spread(np.arange(design.n_rows)))

    def spread(values: np.ndarray) -> np.ndarray:
        if (values[-1] == values[0]).all() and (values == values[0]).all():
            return values[:1].repeat(tables.sizes.max(), axis=0)
        return shared_if_alike(tables.spread(values) if run is None else values.take(run, axis=0))

    def numbered(group: Factor) -> Factor:
        codes = ranks(pooled.tables.owner, group.codes)
        return Factor(group.name, (), spread(codes), int(codes.max()) + 1)

    def labels(factor: Factor | None) -> Factor | None:
        return factor and replace(factor, codes=spread(factor.codes))

    found = design.with_arrays(lambda array, _: spread(array)).with_groups(numbered)
    if (term := design.repeated) is None:
        return found
    points = None if term.coordinates is None else spread(term.coordinates)
    subject, visit, group = numbered(term.subject), labels(term.visit), labels(term.group)
    return replace(found, repeated=Repeated(term.structure, subject, visit, points, group))


def _simulate(model: Model, keys: np.ndarray, truth: Truth, effects: Effects | None) -> Simulated:
    drawn = model.simulate(keys, truth.parameters, effects, truth.shapes)
    if not np.isfinite(drawn.at.eta).all():
        raise SimstudyError("The true mean is not defined at some of the effects that were drawn.")
    highest = drawn.at.eta.max()
    if not model.family.linear and model.family.link.inverse(highest) > _LARGEST_MEAN:
        raise SimstudyError("The true means are too large: coef and sd are on the link's scale.")
    return drawn


def _of_rows(
    rows: Design, design: Design, tables: Tables, keys: np.ndarray, truth: Truth, effects: Effects
) -> tuple[Drawn, Drawn]:
    """At their own levels, and at new ones. A level that the data lack is new in both."""
    if np.isnan(rows.trials).any() or (rows.weights is not None and np.isnan(rows.weights).any()):
        raise SimstudyError("The rows of `at` need their trials or weights, as the design has.")
    count, factors = rows.n_rows // len(tables), design.by_factor
    for_known, for_new, *for_effects = threefry.split(keys, 2 + len(factors))
    own, new = list(effects), list(effects)
    for terms, key in zip(factors.values(), for_effects, strict=True):
        places = [design.random.index(term) for term in terms]
        codes, wanted = terms[0].group.codes, rows.random[places[0]].group.codes
        row = levels_in_data(tables, codes, wanted, tables.owner)
        level = np.where(row < 0, -1, ranks(tables.owner, codes)[row])
        roots = [truth.parameters.roots[place] for place in places]
        fresh = draw_for_factor(key, 2 * count, roots, truth.shapes.effects)
        for place, drawn in zip(places, fresh, strict=True):
            own[place] = known_or_fresh(effects[place], level, drawn[:, count:])
            new[place] = drawn[:, :count]
    by_table = rows.with_arrays(
        lambda array, _: array.reshape(len(tables), count, *array.shape[1:])
    )
    model = model_for(with_own_levels(by_table))
    fixed = model.predictors(truth.parameters).eta

    def at_these(keys: np.ndarray, effects: Effects) -> Drawn:
        y, at, _ = _simulate(model, keys, truth, effects)
        return Drawn(at.eta, at.eta - fixed, model.family.mean(at), y)

    return at_these(for_known, own), at_these(for_new, new)


def _of_further_subjects(
    model: Model, keys: list[np.ndarray], truth: Truth, chosen: At, seen: np.ndarray
) -> tuple[Drawn, Drawn, np.ndarray]:
    """Copies of the subjects: given their other responses, and given none. Then those given."""
    assert chosen.places is not None
    effects = None if model.design.random else ()
    first, second = (_simulate(model, key, truth, effects) for key in keys)
    known = np.array(np.broadcast_to(seen, (max(len(seen), len(chosen.places)), seen.shape[1])))
    known[np.arange(len(known))[:, None], chosen.places] = False
    places, fixed = chosen.places, model.predictors(truth.parameters).eta
    mean = model.mean_given(truth.parameters, first, known)

    def at_places(mean: np.ndarray, y: np.ndarray) -> Drawn:
        return Drawn(*(by_row(each, places) for each in (mean, mean - fixed, mean, y)))

    given = np.where(known, first.y, np.nan)
    return at_places(mean, first.y), at_places(second.at.eta, second.y), given
