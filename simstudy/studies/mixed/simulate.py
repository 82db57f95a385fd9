"""Data sets from a formula, a design and true parameters, with the truth of every target."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simstudy.data.columns import listing
from simstudy.data.design import Design
from simstudy.errors import SimstudyError
from simstudy.families import zero_inflation
from simstudy.families.effects import DISTRIBUTIONS
from simstudy.numerics import threefry
from simstudy.studies.mixed import missing
from simstudy.studies.mixed.at import At, choose, levels_in_data
from simstudy.studies.mixed.designs import tables_of
from simstudy.studies.mixed.model_spec import ModelSpec
from simstudy.studies.mixed.replicates import Replicates
from simstudy.studies.mixed.series import Series
from simstudy.studies.mixed.tables import Tables, ranks
from simstudy.studies.mixed.truth import TrueValues, Truth, by_factor, resolve
from simstudy.studies.mixed.values import Values

PREDICTED = ("w", "mu", "y", "w_new", "mu_new", "y_new")
SAMPLE_KEYS = threefry.fold_in(threefry.from_seed(0)[0], np.arange(8))
"""The draws of a random design that fix its levels, centres and knots."""


class Drawn(NamedTuple):
    """Each is [sets, rows]. `effect` is the random part of `eta`."""

    eta: np.ndarray
    effect: np.ndarray
    y: np.ndarray


@dataclass(frozen=True, eq=False)
class Simulator:
    """All that the data depend on, but for the parameters' values.

    pilot: the data whose coding the coefficients have.
    names: of the targets that are predicted, and which of `PREDICTED` each is. By default all.
    """

    model: ModelSpec
    design: Any
    truth: TrueValues
    missing: Any = None
    at: Any = None
    pilot: pd.DataFrame | None = None
    names: Mapping[str, str] | None = None

    def sample(self, values: Values) -> Tables:
        return tables_of(self.design, values, SAMPLE_KEYS)

    def targets(self, template: Design) -> dict[str, str]:
        """A name that a coefficient has gets an underscore."""
        names = self.names or {name: name for name in PREDICTED}
        return {name + "_" * (name in template.names): what for name, what in names.items()}

    def simulate(self, keys: np.ndarray, values: Values) -> tuple[Replicates, dict[str, Any]]:
        for_design, for_at, for_missing, *for_draws = threefry.split(keys, 7)
        sample = self.sample(values)
        template = self.model.template(sample, self.pilot)
        truth = resolve(self.truth, template, values)
        tables = sample if len(sample) == 1 else tables_of(self.design, values, for_design)
        design = self.coded(template, tables)
        series = Series(self.truth, design, tables, values) if design.repeated else None
        values.require_no_problems()
        chosen = self.rows_at(values, for_at, sample, tables, template, design)
        rows = chosen.design(self.model, template, design, tables)
        if series and chosen.places is None:
            raise SimstudyError("With a covariance structure, at chooses rows of the design.")
        world = _World(truth, design, tables, for_draws[0])
        data, trials = world.of_data(for_draws[1], series), tables.spread(design.trials)

        def complete(index: int) -> pd.DataFrame:
            frame = tables.one(index)
            own = trials[index * (len(trials) > 1), : len(frame)]
            return self.model.with_response(frame, data.y[index, : len(frame)], own)

        expected = trials * design.distribution.mean(data.eta - data.effect)
        gone = missing.lost(self.missing, values, for_missing, tables, data.y - expected, complete)
        values.require_no_problems()
        seen = tables.real & ~gone
        if series:
            known, new, given = world.of_further_subjects(for_draws[2:], series, chosen, seen)
        else:
            known, new, given = *world.of_rows(for_draws[2:], rows), None
        targets = self.targets(template)
        found = {
            name: np.full(len(keys), x) for name, x in zip(design.names, truth.coef, strict=True)
        }
        zero_eta = world.zero_eta(rows, lambda x: x.reshape(len(tables), -1))
        for name, what in targets.items():
            drawn = new if what.endswith("_new") else known
            mean = zero_inflation.mean(design.distribution, drawn.eta, zero_eta)
            found[name] = {"w": drawn.eta, "mu": mean, "y": drawn.y}[what.removesuffix("_new")]
        effects = np.hstack([known.effect, new.effect])
        arrays = data.y, trials, seen, chosen, given, effects
        return Replicates(self.model, tables, sample, self.pilot, targets, *arrays), found

    def coded(self, template: Design, tables: Tables) -> Design:
        design = self.model.coded(template, tables)
        if design.inestimable:
            raise SimstudyError("The design has a level or a cell that the pilot data lack.")
        if design.n_dropped:
            raise SimstudyError(f"The design has missing values in {listing(design.missing)}.")
        if design.weights is not None and not (design.weights > 0).all():
            raise SimstudyError(f"The weights '{self.model.weights}' must all be above 0.")
        return design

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
        if len(sample) == 1:
            return usual
        return choose(self.at, values, keys, tables, design, len(usual.frame(first, 0)))


def _standard(distribution: str, keys: np.ndarray, count: int) -> np.ndarray:
    """A longer draw begins with a shorter one, so a data set does not depend on its block."""
    known = DISTRIBUTIONS[distribution]
    return (known if distribution == "normal" else known._replace(from_keys=None)).standard(
        keys, count
    )


class _World:
    """A block's true effects, and what is drawn given them."""

    def __init__(self, truth: Truth, design: Design, tables: Tables, keys: np.ndarray) -> None:
        self._truth, self._design, self._tables = truth, design, tables
        self._sets = np.arange(len(keys))[:, None]
        self._levels, self._effects = {}, {}
        factors = by_factor(design)
        for (name, terms), own in zip(
            factors.items(), threefry.split(keys, len(factors)), strict=True
        ):
            self._levels[name] = ranks(tables.owner, terms[0].group.codes)
            self._effects[name] = self._draw(name, own, self._levels[name].max() + 1)

    def _draw(self, factor: str, keys: np.ndarray, count: int) -> np.ndarray:
        root = self._truth.roots[factor]
        standard = _standard(self._truth.effects, keys, count * len(root))
        return (standard.reshape(len(keys), count, 1, len(root)) * root).sum(-1)

    def zero_eta(self, design: Design, spread: Any) -> np.ndarray | None:
        if design.zero_x is None:
            return None
        return spread((design.zero_x * self._truth.zero_coef).sum(1))

    def _respond(
        self,
        keys: np.ndarray,
        design: Design,
        spread: Any,
        effects: Any,
        series: Series | None = None,
    ) -> Drawn:
        """`effects` has, by factor, those of each row."""
        truth, family = self._truth, design.distribution
        fixed = spread(design.offset + np.einsum("rp,p->r", design.X, truth.coef))
        effect = np.zeros((len(keys), fixed.shape[1]))
        for name, terms in by_factor(design).items():
            for place, column in enumerate(x for term in terms for x in term.Z.T):
                effect += spread(column) * effects[name][..., place]
        eta = fixed + effect
        if not family.linear:
            if not np.isfinite(family.mean(eta)).all() or family.mean(eta).max() > 1e15:
                raise SimstudyError(
                    "The true means are too large: coef and sd are on the link's scale."
                )
            given = spread(design.trials), truth.dispersion, self.zero_eta(design, spread)
            return Drawn(eta, effect, zero_inflation.draw(family, keys, eta, *given))
        errors = _standard(truth.errors, keys, eta.shape[1])
        if series:
            return Drawn(eta, effect, eta + series.errors(errors))
        weights = 1.0 if design.weights is None else spread(design.weights)
        return Drawn(eta, effect, eta + np.sqrt(truth.dispersion / weights) * errors)

    def of_data(self, keys: np.ndarray, series: Series | None) -> Drawn:
        spread = self._tables.spread
        effects = {x: self._effects[x][self._sets, spread(self._levels[x])] for x in self._levels}
        return self._respond(keys, self._design, spread, effects, series)

    def of_rows(self, keys: list[np.ndarray], rows: Design) -> tuple[Drawn, Drawn]:
        """At their own levels, and at new ones. A level that the data lack is new in both."""
        tables, own, new = self._tables, {}, {}
        count, factors = len(rows.y) // len(tables), by_factor(rows)
        for_known, for_new, *for_effects = threefry.split(keys[0], 2 + len(factors))
        for (name, terms), key in zip(factors.items(), for_effects, strict=True):
            codes = by_factor(self._design)[name][0].group.codes
            row = levels_in_data(tables, codes, terms[0].group.codes, tables.owner)
            fresh = self._draw(name, key, 2 * count)
            known = self._effects[name][self._sets, self._levels[name][row]]
            own[name], new[name] = (
                np.where(row[..., None] < 0, fresh[:, count:], known),
                fresh[:, :count],
            )

        def spread(values: np.ndarray) -> np.ndarray:
            return values.reshape(len(tables), count)

        if (
            np.isnan(rows.trials).any()
            or np.isnan(0.0 if rows.weights is None else rows.weights).any()
        ):
            raise SimstudyError("The rows of `at` need their trials or weights, as the design has.")
        return self._respond(for_known, rows, spread, own), self._respond(
            for_new, rows, spread, new
        )

    def of_further_subjects(
        self, keys: list[np.ndarray], series: Series, chosen: At, seen: np.ndarray
    ) -> tuple[Drawn, Drawn, np.ndarray]:
        """Copies of the subjects: given their other responses, and given none. Then those given."""
        first, second = (self.of_data(key, series) for key in keys)
        known = np.array(np.broadcast_to(seen, (max(len(seen), len(self._tables)), seen.shape[1])))
        known[self._sets[: len(known)], chosen.places] = False
        effect = series.expected(first.y - first.eta, known)
        own = Drawn(first.eta + effect, effect, first.y)
        picked = (Drawn(*(x[self._sets, chosen.places] for x in each)) for each in (own, second))
        return *picked, np.where(known, first.y, np.nan)  # type: ignore[return-value]
