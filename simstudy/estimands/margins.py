"""The rows of a model at chosen values of its columns, for marginal means."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from math import prod
from numbers import Real
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from simstudy.data import columns
from simstudy.data.columns import Factor, listing
from simstudy.data.design import Design
from simstudy.data.expression import Call, Name, Node, bare, variables, walk
from simstudy.data.variables import Coding
from simstudy.errors import SimstudyError, unknown
from simstudy.estimands.reference import Reference
from simstudy.estimands.vocabulary import Cell, Named

if TYPE_CHECKING:
    from simstudy.models.nonlinear.design import CurveDesign

_MAKE_FACTORS = ("factor", "as.factor", "ordered", "as.ordered", "C", "interaction", "as.character")
_MOST_NUMBERS_AS_LEVELS = 12
_MOST_CELLS = 100_000


class Rows(NamedTuple):
    """A design whose arrays may have an axis of data sets, and its rows' shares of a mean."""

    design: Design
    shares: NDArray  # [sets or 1, rows]


def label_of(value: object) -> str:
    """As a factor's level is spelt."""
    return next(iter(columns.factor_of(pd.Series([value]), "").levels), "")


class Margins:
    """What a design's formula makes of its columns. X keeps the aliased ones."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self._frame = design.data.iloc[design.rows]
        self._factors: dict[str, Factor] = {}
        self._grids: dict[tuple[Cell, bytes], Rows] = {}

    @cached_property
    def _fixed_nodes(self) -> list[Node]:
        formulas = [self._design.formula, *(own for _, own in self._design.formula.further)]
        nodes: list[Node] = []
        if self._design.nonlinear:
            setup = cast("CurveDesign", self._design).setup
            formulas += [design.formula for design in setup.covariates.values()]
            nodes += map(Name, setup.specification.curve.covariates)
        nodes += [node for own in formulas for term in own.fixed for node in term]
        return nodes + [node for own in formulas for node in own.offsets]

    def _columns_in(self, nodes: Sequence[Node]) -> list[str]:
        names = [name for node in nodes for name in variables(node)]
        found = [x for name in names for x in columns.matching_columns(self._frame, name)[:1]]
        return list(dict.fromkeys(map(str, found)))

    @cached_property
    def fixed(self) -> list[str]:
        """The columns that the mean depends on at effects of zero."""
        return self._columns_in(self._fixed_nodes)

    @cached_property
    def every(self) -> list[str]:
        """Those, and the columns of random slopes."""
        slopes = [node for x in self._design.formula.random for term in x.terms for node in term]
        return list(dict.fromkeys([*self.fixed, *self._columns_in(slopes)]))

    def column(self, name: str) -> str | None:
        """Its own spelling, if the mean depends on it."""
        found = list(map(str, columns.matching_columns(self._frame, name)))
        return next((each for each in found if each in self.every), None)

    def is_factor(self, name: str) -> bool:
        values = self._frame[columns.find_column(self._frame, name)]
        if not (columns.holds_numbers(values) or columns.holds_dates(values)):
            return True
        calls = [x for node in self._fixed_nodes for x in walk(node) if isinstance(x, Call)]
        made = [bare(x) for call in calls if call.function in _MAKE_FACTORS for x in call.arguments]
        return name in self._columns_in([node for node in made if isinstance(node, Name)])

    def _factor(self, name: str) -> Factor:
        if name not in self._factors:
            self._factors[name] = columns.factor(self._frame, name)
        return self._factors[name]

    def levels(self, name: str) -> tuple[str, ...]:
        """In the model's order, which `relevel` may have changed. A few numbers count as levels."""
        levels = self._factor(name).levels
        if not self.is_factor(name) and len(levels) > _MOST_NUMBERS_AS_LEVELS:
            raise SimstudyError(
                f"'{name}' is a covariate with {len(levels)} values, not a factor. For its slope, "
                f"write contrast: {{{name}: 1}}."
            )
        for node in self._fixed_nodes:
            in_model = self._design.coding.learnt.get(("in use", node), ())
            if self._columns_in([node]) == [name] and set(in_model) == set(levels):
                return in_model
        return levels

    def labels(self, name: str, values: Sequence[object]) -> tuple[str, ...]:
        if not self.is_factor(name):
            return tuple(dict.fromkeys(map(label_of, self._cells(name, values))))
        factor = self._factor(name)
        return tuple(dict.fromkeys(factor.levels[level_of(factor, value)] for value in values))

    def _cells(self, name: str, values: Sequence[object]) -> pd.Series:
        """The values as the column holds them."""
        column = self._frame[columns.find_column(self._frame, name)]
        if self.is_factor(name):
            factor = self._factor(name)
            rows = [np.argmax(factor.codes == level_of(factor, value)) for value in values]
            return column.iloc[rows].reset_index(drop=True)
        values = [each.value if isinstance(each, Named) else each for each in values]
        try:
            numbers = columns.numbers(pd.DataFrame({name: list(values)}), name)
        except SimstudyError:
            numbers = np.full(1, np.nan)
        if np.isnan(numbers).any() or any(isinstance(value, bool) for value in values):
            raise SimstudyError(f"'{name}' is a number in the model, unlike {listing(values)}.")
        return self._as_column(name, numbers)

    def _as_column(self, name: str, numbers: NDArray) -> pd.Series:
        column = self._frame[columns.find_column(self._frame, name)]
        if not columns.holds_dates(column):
            return pd.Series(numbers)
        convert = pd.to_timedelta if column.dtype.kind == "m" else pd.to_datetime
        return pd.Series(convert(numbers, unit="D"))

    def _chosen(self, cell: Cell, names: Sequence[str]) -> dict[str, pd.Series]:
        """A column that this model lacks makes no difference to it."""
        own = {self.column(name): values for name, values in cell}
        return {name: self._cells(name, own[name]) for name in names if name in own}

    def grid(self, cell: Cell, reference: Reference) -> Rows:
        """As in emmeans: other factors' levels weigh equally, and covariates are at their means."""
        given = {self.column(name) for name, _ in cell}
        free = [name for name in self.fixed if name not in given]
        means = {name: reference.mean(name) for name in free if not self.is_factor(name)}
        if any(len(each) > 1 for each in means.values()):
            return self._grid(cell, free, means)
        key = cell, np.array([*means.values()]).tobytes()
        if key not in self._grids:
            self._grids = {
                **dict(list(self._grids.items())[-64:]),
                key: self._grid(cell, free, means),
            }
        return self._grids[key]

    def _grid(self, cell: Cell, free: Sequence[str], means: Mapping[str, NDArray]) -> Rows:
        chosen = self._chosen(cell, self.fixed)
        chosen |= {x: self._cells(x, self._factor(x).levels) for x in free if x not in means}
        size, sets = prod(map(len, chosen.values())), max(map(len, means.values()), default=1)
        if size > _MOST_CELLS:
            raise SimstudyError(
                f"The factors {listing(chosen)} have {size:,} cells to average over, and the limit "
                f"is {_MOST_CELLS:,}. Give some a value in at, or use scale: response."
            )
        frame = pd.DataFrame(index=range(sets * size))
        for name, values in _crossed(chosen):
            frame[name] = values.iloc[np.tile(np.arange(size), sets)].reset_index(drop=True)
        for name, mean in means.items():
            frame[name] = self._as_column(name, np.broadcast_to(mean, sets).repeat(size))
        rows = self._coded(frame, with_effects=False)
        if sets > 1:
            rows = rows.with_arrays(lambda array, _: array.reshape(sets, size, *array.shape[1:]))
        return Rows(rows, np.full((1, size), 1 / size))

    def population(self, cell: Cell, reference: Reference) -> Rows:
        """Every row of the data, with the cell's values in place of its own."""
        chosen = self._chosen(cell, self.every)
        frame, places, shares = reference.distinct([x for x in self.every if x not in chosen])
        count, copies = len(frame), prod(map(len, chosen.values()))
        if copies > 1:
            frame = frame.iloc[np.tile(np.arange(count), copies)].reset_index(drop=True)
        frame = frame.copy(deep=False)
        for name, values in _crossed(chosen):
            own = values.iloc[np.arange(copies).repeat(count)].reset_index(drop=True)
            frame[columns.find_column(frame, name)] = own
        rows = self._coded(frame, with_effects=True)
        if places is not None:
            each = np.hstack([places + count * copy for copy in range(copies)])
            rows = rows.with_arrays(lambda array, _: array[each])
        return Rows(rows, np.tile(shares / copies, copies))

    def _coded(self, frame: pd.DataFrame, with_effects: bool) -> Design:
        design = self._design
        if not design.nonlinear:
            random = design.formula.random if with_effects else ()
            formula = replace(design.formula, random=random, repeated=None, cluster=None)
            formula = replace(formula, response=Name("."))  # which no table has
            aliasing = design.coding.learnt["aliasing"]
            whole = aliasing._replace(kept=np.ones(len(aliasing.kept), bool))
            coding = Coding(design.coding.learnt | {"aliasing": whole})
            design = replace(design, formula=formula, coding=coding, weights_column=None)
        rows = design.for_new(frame, may_be_empty=True)
        if rows.n_rows < len(frame):
            raise SimstudyError("The model says nothing about some of the rows that it averages.")
        return rows

    def is_estimable(self, weights: NDArray) -> bool:
        """Of all the columns, the aliased ones too: [..., columns]."""
        if not self._design.all_names:
            return True
        aliasing, weights = self._design.coding.learnt["aliasing"], np.atleast_2d(weights)
        sizes = np.abs(weights / aliasing.scale).max(1, keepdims=True)
        return bool(aliasing.estimable(weights / sizes.clip(1e-300)).all())

    def without_aliased(self, array: NDArray) -> NDArray:
        if not self._design.all_names:
            return array
        return array[..., self._design.coding.learnt["aliasing"].kept]


@lru_cache(maxsize=32)
def margins_of(design: Design) -> Margins:
    """Every block of a cell asks for those of the same design."""
    return Margins(design)


def level_of(factor: Factor, value: object) -> int:
    if isinstance(value, Named):
        value = value.name if value.name in factor.levels else value.value
    labels = [label_of(value)]
    if isinstance(value, bool):  # YAML reads yes and no so
        labels += ["yes", "Yes", "YES", "1"] if value else ["no", "No", "NO", "0"]
    elif isinstance(value, Real):
        labels.append(str(value))
    for label in labels:
        if label in factor.levels:
            return factor.levels.index(label)
    raise SimstudyError(unknown(f"level of {factor.name}", value, factor.levels))


def _crossed(chosen: Mapping[str, pd.Series]) -> Iterator[tuple[str, pd.Series]]:
    """Each column of all their combinations."""
    places = np.indices([len(values) for values in chosen.values()])
    for (name, values), own in zip(chosen.items(), places, strict=True):
        yield name, values.iloc[own.ravel()]
