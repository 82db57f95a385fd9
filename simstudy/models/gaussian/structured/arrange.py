"""From a design's rows to the kernels' `Panel`, with a first axis of data sets. In NumPy."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby, pairwise
from typing import NamedTuple, cast

import jax
import numpy as np
from numpy.typing import NDArray

from simstudy.data.design import Design
from simstudy.errors import SimstudyError
from simstudy.models.gaussian.mixed.sums import Stratum
from simstudy.models.gaussian.repeated import places
from simstudy.models.gaussian.repeated.block import without_visits
from simstudy.models.gaussian.repeated.likelihood import Subjects
from simstudy.models.gaussian.structured.panel import Panel
from simstudy.models.gaussian.structured.prediction import NewRows
from simstudy.models.structure import Term, order_terms, parent_codes, term_of
from simstudy.numerics.compile.data_sets import as_block
from simstudy.numerics.compile.sizes import bucket, padded
from simstudy.numerics.distinct import places_within

_FEWEST = 16  # units or levels; fewer would be no faster, so small designs share their programs
_MOST_PADDING = 3
_MOST_ENTRIES = 20_000_000  # of the crossed terms' Z


class Order(NamedTuple):
    """The terms' places in the order of elimination, and how many of them are nested."""

    places: list[int]
    n_nested: int


class Standardised(NamedTuple):
    """Some rows as the kernels see them. Each array has a first axis of the data sets."""

    terms: Sequence[Term]  # in the order of elimination
    order: Order
    x: NDArray
    spread: NDArray
    offset: NDArray

    @property
    def factors(self) -> list[list[Term]]:
        """The nested terms, with those that have the same levels together."""
        nested = self.terms[: self.order.n_nested]
        return [list(terms) for _, terms in groupby(nested, lambda term: term.n_levels)]

    def columns(self, y: NDArray | float) -> NDArray:
        """[sets, rows, columns], as in `Panel`. A new level has zeros."""
        parts = []
        for place, term in enumerate(self.terms):
            if place < self.order.n_nested:
                parts.append(term.z * (term.codes >= 0)[:, None])
            else:
                member = term.codes[:, None] == np.arange(term.n_levels)
                parts.append(
                    (member[..., None] * term.z[:, :, None]).reshape(*term.z.shape[:2], -1)
                )
        return np.concatenate([*parts, self.x, (y + 0 * self.offset)[..., None]], axis=2)


def order_of(rows: Design) -> Order:
    """The levels of a term that divides a subject are linked by its errors: they are crossed."""
    terms = list(map(term_of, rows.random))
    whole = [place for place, term in enumerate(terms) if _holds_subjects(rows, term)]
    names = [rows.random[place].group.name for place in whole]
    inner, n_nested = order_terms([terms[place] for place in whole], names)
    order = [whole[place] for place in inner] + [x for x in range(len(terms)) if x not in whole]
    width = sum(terms[place].n_levels * terms[place].width for place in order[n_nested:])
    if width * max(rows.n_rows, width) > _MOST_ENTRIES:
        name = rows.random[order[-1]].group.name
        raise SimstudyError(
            f"The crossed factors are too large for these errors: {width:,} random effects, such "
            f"as those of '{name}', cross {rows.n_rows:,} rows, and the product may be "
            f"{_MOST_ENTRIES:,}."
        )
    return Order(order, n_nested)


def _holds_subjects(rows: Design, term: Term) -> bool:
    if rows.repeated is None:
        return True
    subject = rows.repeated.subject.codes
    level = np.zeros(subject.max() + 1, int)
    level[subject] = term.codes
    return bool((level[subject] == term.codes).all())


def of_runs(rows: Standardised, counts: NDArray, totals: NDArray, squares: NDArray) -> Panel:
    """Each row stands for a run of so many, whose responses have these totals and squares."""
    mean = totals / np.maximum(counts, 1)
    columns = rows.columns(mean) * np.sqrt(counts)[..., None]
    within = np.where(counts > 1, squares - totals * mean, 0.0)
    level = rows.terms[0].codes if rows.factors else np.arange(totals.shape[1])
    sizes, place = np.bincount(level), places_within(level)
    # A unit for each level is fastest, unless a few large ones would pad all the others.
    width = bucket(sizes.max() if sizes.max() <= _MOST_PADDING * sizes.mean() else sizes.mean())
    units = np.maximum(-(-sizes // width), 1)
    unit = (units.cumsum() - units)[level] + place // width
    return _panel(rows, columns, counts, within, Slots(unit, place % width, width))


class Slots(NamedTuple):
    """Each row's place in a panel, and the slots of a unit."""

    unit: NDArray
    slot: NDArray
    width: int

    @property
    def flat(self) -> NDArray:
        return self.unit * self.width + self.slot

    @property
    def n_units(self) -> int:
        return bucket(self.unit.max() + 1, _FEWEST)


def of_subjects(
    design: Design, rows: Standardised, y: NDArray, observed: NDArray, unit_distance: float
) -> tuple[Panel, Slots]:
    """`observed` is [sets or 1, rows]."""
    sets, given = len(rows.x), observed[0] if len(observed) == 1 else np.ones(design.n_rows, bool)
    patterns, pattern, subject, slot = places.places(design, given, unit_distance)
    slots = Slots(subject, slot, patterns.observed.shape[1])
    columns = rows.columns(np.where(observed, y, 0.0))
    panel = _panel(rows, columns, 1.0 * observed, 0 * rows.offset, slots)
    subjects = Subjects._make([None, *as_block((pattern, patterns), sets)])
    if len(observed) > 1:
        subjects = without_visits(subjects, np.asarray(panel.counts)[:, : len(pattern)] == 0)
    n_patterns = bucket(subjects.patterns.group.shape[1])
    patterns = jax.tree.map(lambda array: padded(array, n_patterns, 1), subjects.patterns)
    pattern = padded(np.asarray(subjects.pattern, int), slots.n_units, 1, 0)
    return replace(panel, pattern=pattern, patterns=patterns), slots


def _panel(
    rows: Standardised, columns: NDArray, counts: NDArray, within: NDArray, slots: Slots
) -> Panel:
    sets, shape = len(columns), (slots.n_units, slots.width)
    nested = [terms[0] for terms in rows.factors]

    def placed(values: NDArray) -> jax.Array:
        table = np.zeros((len(values), shape[0] * shape[1], *values.shape[2:]))
        table[:, slots.flat] = values
        table = table.reshape(len(values), *shape, *values.shape[2:])
        return cast(jax.Array, np.broadcast_to(table, (sets, *table.shape[1:])))  # in a kernel

    def of_units(term: Term) -> NDArray | None:
        if np.array_equal(term.codes, slots.unit) and bucket(term.n_levels, _FEWEST) == shape[0]:
            return None
        codes = np.zeros(slots.n_units, int)
        codes[slots.unit] = term.codes
        return codes

    levels = tuple(bucket(term.n_levels, _FEWEST) for term in nested)
    parents = tuple(
        padded(parent_codes(inner, outer), size, value=0)
        for (inner, outer), size in zip(pairwise(nested), levels, strict=False)
    )
    strata = [Stratum((sum(term.width for term in terms),), (1,), True) for terms in rows.factors]
    if crossed := rows.terms[rows.order.n_nested :]:
        widths, copies = zip(*((term.width, term.n_levels) for term in crossed), strict=True)
        strata.append(Stratum(widths, copies, False))
    return Panel(
        columns=placed(columns),
        counts=placed(counts),
        within=placed(within),
        spread=placed(rows.spread),
        offset=placed(rows.offset),
        codes=as_block(tuple(map(of_units, nested)), sets),
        parents=as_block(parents, sets),
        pattern=None,
        patterns=None,
        strata=tuple(strata),
        levels=levels,
        terms=tuple(term.pattern for term in rows.terms),
        places=tuple(rows.order.places),
        one_sd=rows.spread.shape[2] == 1 and bool((rows.spread == 1).all()),
    )


def new_rows(rows: Standardised) -> NewRows:
    sets, count = rows.offset.shape
    codes = tuple(terms[0].codes.clip(0) for terms in rows.factors)
    fresh = tuple(term.z * (term.codes < 0)[:, None] for term in rows.terms)
    found = NewRows._make([rows.columns(0.0), as_block(codes, sets), fresh, *rows[-2:]])
    return jax.tree.map(lambda array: padded(array, bucket(count, _FEWEST), 1, 0), found)
