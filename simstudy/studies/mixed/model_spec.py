"""A model as `simstudy.fit` takes it, and its design on tables that have no response yet."""

import threading
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simstudy.data import columns, ratings
from simstudy.data.design import Design
from simstudy.data.expression import Name, Node, arguments_of, split_formula, variables
from simstudy.data.formula import Formula, parse_formula, with_clusters, with_further
from simstudy.data.from_formula import make_design
from simstudy.data.response import Response, read_response
from simstudy.data.variables import Coding, Variables
from simstudy.errors import SimstudyError
from simstudy.estimands.vocabulary import Cell
from simstudy.families import family_named, with_known_variances
from simstudy.families.family import Family
from simstudy.families.ordinal import Ordinal
from simstudy.numerics.runs import Runs
from simstudy.studies.mixed.subsets import read_subset, subset_of
from simstudy.studies.mixed.tables import Tables
from simstudy.studies.mixed.values import is_list, plain

_Y, _TRIALS = "simulated.y", "simulated.trials"
ZEROS = ("zero_inflation", "hurdle")
FURTHER = (*ZEROS, "dispersion")

# Every block of a cell codes the same table, so the last few designs are kept.
_recent: deque[tuple[Any, pd.DataFrame, Design]] = deque(maxlen=16)
_lock = threading.Lock()


def _remembered(key: Any, frame: pd.DataFrame, make: Callable[[], Design]) -> Design:
    with _lock:
        for other, held, design in _recent:
            if other == key and held.equals(frame) and held.dtypes.equals(frame.dtypes):
                return design
        _recent.appendleft((key, frame.copy(), make()))
        return _recent[0][2]


class Pooled(NamedTuple):
    """The design of `tables`, which hold the first row of each of the `runs` of longer ones."""

    design: Design
    tables: Tables
    runs: Runs


def _may_pool(template: Design) -> bool:
    """In a series, two alike rows are a mistake that must be seen."""
    return not (template.repeated or template.times is not None or template.nonlinear)


def examples(family: Family) -> np.ndarray:
    """Responses from all over the family's range."""
    if family.bounded:
        return np.array([0, 1])
    if isinstance(family, Ordinal):
        if not family.scores:
            raise SimstudyError("The ordinal family needs categories here, such as [0, 1, 2, 3].")
        return np.array(family.scores)
    tried = np.array([0, 1, 7] if family.discrete else [0.3, 0.9, 7.5, -1.5])
    return tried[~family.refuses(tried)]


@dataclass(frozen=True)
class ModelSpec:
    formula: str
    family: str = "gaussian"
    link: str | None = None
    weights: str | None = None
    zero_inflation: str | None = None
    method: str | None = None
    cluster: str | None = field(default=None, metadata={"added": True})
    working: str | None = field(default=None, metadata={"added": True})
    subset: Cell | None = field(default=None, metadata={"added": True})
    hurdle: str | None = field(default=None, metadata={"added": True})
    dispersion: str | None = field(default=None, metadata={"added": True})
    variances: str | None = field(default=None, metadata={"added": True})
    categories: Sequence[object] | None = field(default=None, metadata={"added": True})

    def __post_init__(self) -> None:
        object.__setattr__(self, "subset", read_subset(self.subset))
        if is_list(self.categories):  # a model is a key
            object.__setattr__(self, "categories", tuple(plain(self.categories)))

    def own_rows(self, tables: Tables) -> Tables:
        return subset_of(tables, self.subset)[0] if self.subset else tables

    @property
    def weights_column(self) -> str | None:
        """That of the weights, or of the known variances."""
        return self.weights or self.variances

    @property
    def further(self) -> dict[str, str]:
        """The formulas of the other predictors, by their keywords."""
        return {name: text for name in FURTHER if (text := getattr(self, name)) is not None}

    @property
    def distribution(self) -> Family:
        family = family_named(
            self.family,
            self.link,
            zero_inflated=self.zero_inflation is not None,
            hurdle=self.hurdle is not None,
            categories=self.categories,
        )
        return with_known_variances(family, self.variances, self.weights)

    @property
    def response(self) -> Node:
        return split_formula(self.formula)[0]

    @property
    def variables(self) -> list[str]:
        """Those on the formulas' right sides, and those of `cluster` and `working`."""
        nodes = [split_formula(self.formula)[1]]
        if self.further:
            nodes += [split_formula(own.text)[1] for _, own in self.parsed.further]
        if self.cluster is not None and (term := self.parsed.cluster):
            nodes += [term.group] if term.time is None else [term.group, term.time]
        return list(dict.fromkeys(name for node in nodes for name in variables(node)))

    @property
    def parsed(self) -> Formula:
        """Enough for its random terms: `.` is not expanded."""
        formula = with_further(parse_formula(self.formula, [_Y]), **self.further)
        return with_clusters(formula, self.cluster, self.working)

    def template(self, tables: Tables, pilot: pd.DataFrame | None = None) -> Design:
        """It fixes the levels, centres and knots, and so what each coefficient means.

        They are those of a pilot's data, where that has the columns.
        """
        named = [*self.variables, *variables(self.response), *filter(None, [self.weights_column])]
        if pilot is None or not all(columns.matching_columns(pilot, name) for name in named):
            pilot = None
        source = tables if pilot is None else Tables.of([pilot])
        key = replace(self, method=None), source.sizes.tolist()
        return _remembered(key, source.frame, lambda: self._design(source, pilot))

    def _design(self, source: Tables, pilot: pd.DataFrame | None) -> Design:
        source = self.own_rows(source)
        frame, left = self._with_placeholder(source)
        if len(source) > 1 and (series := self.parsed.repeated):
            # A subject has one row a visit, so it must differ from its namesakes in other tables.
            for name in variables(series.subject):
                column = columns.find_column(frame, name)
                frame[column] = pd.factorize(frame[column])[0] * len(source) + source.owner
        if pilot is not None:
            frame.loc[np.isnan(self.read_response(source.frame, new=True).y), _Y] = np.nan
        given = self.family, self.weights, self.link
        formula = f"{left} ~ {split_formula(self.formula)[1]}"
        design = make_design(
            formula,
            frame,
            *given,
            cluster=self.cluster,
            working=self.working,
            variances=self.variances,
            categories=self.categories,
            **self.further,
        )
        return replace(design, first_table=int(source.sizes[0])) if len(source) > 1 else design

    def with_keywords(self, **changes: Any) -> "ModelSpec":
        changed = replace(self, **changes)
        if "categories" in changes or family_named(changed.family).absorbs_intercept:
            return changed
        return replace(changed, categories=None)

    @property
    def lacks_categories(self) -> bool:
        return self.distribution.absorbs_intercept and self.categories is None

    def completed_by(self, frame: Callable[[], pd.DataFrame]) -> "ModelSpec":
        """With what a fit takes from its responses."""
        if not self.lacks_categories:
            return self
        table = Variables(frame(), Coding(), new=False)
        family = ratings.with_categories(self.distribution, self.response, table)
        return replace(self, categories=ratings.categories_of(family))

    def coded(self, template: Design, tables: Tables) -> Design:
        """With the rows of all the tables."""

        def make() -> Design:
            return template.for_tables(self._with_placeholder(tables)[0], tables.owner)

        if len(tables) == 1:
            return _remembered(template, tables.frame, make)
        if template not in tables.coded:
            tables.coded[template] = make()
        return tables.coded[template]

    def pooled(self, template: Design, tables: Tables) -> Pooled:
        """As `coded`, but rows that the model cannot tell from the one before are coded once."""
        if (template, "pooled") not in tables.coded:
            tables.coded[template, "pooled"] = self._pooled(template, tables)
        return tables.coded[template, "pooled"]

    def _pooled(self, template: Design, tables: Tables) -> Pooled:
        if _may_pool(template):
            firsts, runs = tables.firsts_of_runs(self._columns_read(template, tables))
            if not runs.are_rows:
                return Pooled(self.coded(template, firsts), firsts, runs)
        every_row = Runs(np.arange(len(tables.frame)), len(tables.frame))
        return Pooled(self.coded(template, tables), tables, every_row)

    def order_that_pools(self, template: Design, tables: Tables) -> np.ndarray | None:
        """Where alike rows lie apart, as the men and women of a clinic do, one that joins them."""
        if not _may_pool(template) or template.cluster:  # a cluster's order may be its time
            return None
        return tables.order_that_joins(self._columns_read(template, tables))

    def _columns_read(self, template: Design, tables: Tables) -> list[Hashable]:
        names = [*template.coding.columns, *variables(self.response)]
        names += filter(None, [self.weights_column])
        found = [x for name in names for x in columns.matching_columns(tables.frame, name)]
        return list(dict.fromkeys(found))

    def read_response(self, frame: pd.DataFrame, *, new: bool = False) -> Response:
        table = Variables(frame, Coding(), new=new)
        return read_response(self.response, table, self.distribution, self.weights_column)

    def _with_placeholder(self, tables: Tables) -> tuple[pd.DataFrame, str]:
        """The table with a response that the family takes, and the formula's left side for it."""
        frame, family, left = self.without_response(tables.frame), self.distribution, _Y
        frame[_Y] = ratings.as_column(family, np.resize(examples(family), len(frame)))
        if self.response_pair:
            trials = replace(self, weights=None).read_response(tables.frame, new=True).trials
            if np.isnan(trials).all():
                raise SimstudyError(
                    f"The design must give the trials of {self.response}: write "
                    "cbind(y, n - y), with a column n."
                )
            frame[_Y], frame[_TRIALS], left = 0, trials, f"cbind({_Y}, {_TRIALS} - {_Y})"
        return frame, left

    @property
    def response_pair(self) -> tuple[Node, ...]:
        return arguments_of(self.response, "cbind")

    def without_response(self, frame: pd.DataFrame) -> pd.DataFrame:
        others = {*self.variables, self.weights_column}
        own = [name for name in variables(self.response) if name not in others]
        return frame.drop(
            columns=[x for name in own for x in columns.matching_columns(frame, name)]
        )

    def with_response(self, frame: pd.DataFrame, y: np.ndarray, trials: np.ndarray) -> pd.DataFrame:
        """As a user's data would have it. An expression such as log(y) names its own column."""
        family, filled = self.distribution, {self.response: y}
        whole = family.discrete and bool(np.isfinite(y).all())
        if pair := self.response_pair:
            filled = {
                x: z for x, z in zip(pair, (y, trials - y), strict=True) if isinstance(x, Name)
            }
        elif family.bounded and (trials != 1).any():
            filled, whole = {self.response: y / np.maximum(trials, 1)}, False
        frame = frame.copy(deep=False) if pair else self.without_response(frame)
        for node, values in filled.items():
            name = node.name if isinstance(node, Name) else str(node)
            frame[name] = ratings.as_column(family, values.astype(int) if whole else values)
        return frame
