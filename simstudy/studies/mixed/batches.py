"""Arrange a block of data sets, which may differ in their groups, as batches that share them.

A batch has every cell of its data sets, as often as any of them has it, and marks the rows that
each one uses. Data sets with too little in common go into separate batches.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from simstudy.data.design import Design, Factor
from simstudy.methods.analysis import Question
from simstudy.methods.quantity import Quantity
from simstudy.models.choice import model_for
from simstudy.models.interface import Model
from simstudy.studies.mixed.at import levels_in_data
from simstudy.studies.mixed.model_spec import ModelSpec
from simstudy.studies.mixed.replicates import Replicates
from simstudy.studies.mixed.tables import lies_within, ranks

SCALES = {"w": "link", "mu": "mean", "y": "response"}
_MOST_PADDING = 3  # rows of a batch, for each of its longest data set


class Batch(NamedTuple):
    model: Model
    question: Question


class _Layout(NamedTuple):
    source: np.ndarray  # [tables, rows of the batch]: the design's row
    real: np.ndarray
    codes: dict[str, np.ndarray]  # by factor, for the design's rows
    cells: dict[str, np.ndarray]  # by factor, for the batch's rows


def batches(
    data: Replicates,
    model: ModelSpec,
    contrasts: Mapping[str, np.ndarray],
    targets: Mapping[str, str],
) -> Iterator[tuple[np.ndarray, Batch]]:
    """Each with the places of its data sets. `targets` says which of `PREDICTED` each is."""
    template = model.template(data.sample, data.pilot)
    if batch := _batch(data, model, template, targets):
        yield np.arange(len(data)), Batch(batch.model, replace(batch.question, contrasts=contrasts))
        return
    for half in np.array_split(np.arange(len(data)), 2):
        for sets, batch in batches(data.take(half), model, contrasts, targets):
            yield half[sets], batch


def takes_same_response(truth: ModelSpec, model: ModelSpec) -> bool:
    """Whether the simulated responses serve as they are, with no need to read or check them."""
    own, true = model.distribution, truth.distribution
    fits = own.support is true.support or (own.linear and not true.bounded)
    return (
        fits
        and model.response == truth.response
        and (model.weights == truth.weights or not true.bounded)
    )


def _responses(data: Replicates, model: ModelSpec) -> np.ndarray:
    if takes_same_response(data.model, model):
        return data.y
    tables = data.tables.repeated(len(data))
    y, trials = (np.broadcast_to(x, data.y.shape)[tables.real] for x in (data.y, data.trials))
    return tables.spread(model.read_response(data.model.with_response(tables.frame, y, trials)).y)


def _batch(
    data: Replicates, model: ModelSpec, template: Design, targets: Mapping[str, str]
) -> Batch | None:
    tables, coded = data.tables, model.coded(template, data.tables)
    owner = tables.owner[coded.rows]
    layout = _layout(coded, owner, len(tables))
    if layout is None:
        return None
    sets = np.arange(len(data))[:, None]
    place = (coded.rows[layout.source] - tables.starts[:, None]).clip(0, tables.sizes[:, None] - 1)
    y = _responses(data, model)[sets, place]
    used = layout.real & data.seen[sets[: max(len(data.seen), len(tables))] % len(data.seen), place]
    if not (finite := np.isfinite(y)).all():
        y, used = np.where(finite, y, y[finite].max(initial=1)), used & finite
    if coded.weights is not None:
        used = used & (coded.weights[layout.source] > 0)
    design = replace(_arranged(coded, layout.source, layout.cells), y=y)
    rows, quantities = None, dict[str, Quantity]()
    if targets:
        found = _rows(data, model, template, coded, layout, targets)
        if found is None:
            return None
        rows, quantities = found
    question = Question({}, rows, quantities)
    if used.all():
        return Batch(model_for(design), question)
    if len(used) == 1 and used.any() and not design.repeated:
        return Batch(model_for(design.take(used[0])), question)
    return Batch(model_for(design, np.broadcast_to(used, y.shape)), question)


def _groupings(design: Design) -> dict[str, np.ndarray]:
    term = design.repeated
    factors = [term.group, term.subject] if term else [effect.group for effect in design.random]
    return {x.name: x.codes for x in [*factors, design.cluster] if x}


def _layout(design: Design, owner: np.ndarray, count: int) -> _Layout | None:
    groupings, term, size = _groupings(design), design.repeated, len(owner) // count
    times = [] if term is None else list(term.times.T)
    source = np.arange(count * size).reshape(count, size)
    if count * size == len(owner) and (owner[source] == np.arange(count)[:, None]).all():
        if term:  # a subject's label is its table's own
            groupings[term.subject.name] = ranks(owner, term.subject.codes)
        if all((x[source] == x[:size]).all() for x in [*groupings.values(), *times]):
            codes = _aligned({x: y[:size] for x, y in groupings.items()}, owner[:size], design)
            every = {name: np.tile(each, count) for name, each in codes.items()}
            return _Layout(source, np.ones((1, size), bool), every, codes)
    codes = _aligned(groupings, owner, design)
    cell = np.zeros(len(owner), int)
    for part in [*codes.values(), *times]:
        part = np.unique(part, return_inverse=True)[1]
        cell = np.unique(cell * (part.max() + 1) + part, return_inverse=True)[1]
    slot = ranks(owner * (cell.max() + 1) + cell, np.arange(len(cell)))
    _, first, column = np.unique(
        cell * (slot.max() + 1) + slot, return_index=True, return_inverse=True
    )
    if len(first) > _MOST_PADDING * np.bincount(owner).max():
        return None
    source, real = np.tile(first, (count, 1)), np.zeros((count, len(first)), bool)
    source[owner, column], real[owner, column] = np.arange(len(owner)), True
    return _Layout(source, real, codes, {name: each[first] for name, each in codes.items()})


def _aligned(
    groupings: dict[str, np.ndarray], owner: np.ndarray, design: Design
) -> dict[str, np.ndarray]:
    """Codes that keep the nesting across tables: a level's parent, and its rank within that."""
    own = {name: pd.factorize(owner * (x.max() + 1) + x)[0] for name, x in groupings.items()}
    fixed = design.repeated and design.repeated.group and design.repeated.group.name
    codes: dict[str, np.ndarray] = {fixed: groupings[fixed]} if fixed else {}
    for name in sorted(own.keys() - codes.keys(), key=lambda name: (own[name].max(), name)):
        outer = next((x for x in reversed(codes) if lies_within(own[name], own[x])), None)
        rank = ranks(owner if outer is None else own[outer], own[name])
        parent = 0 if outer is None else codes[outer]
        codes[name] = np.unique(parent * (rank.max() + 1) + rank, return_inverse=True)[1]
    return codes


def _factor(name: str, codes: np.ndarray, count: int) -> Factor:
    """A negative code is a new level."""
    levels = tuple(map(str, range(count + int(codes.min() < 0))))
    return Factor(name, levels, np.where(codes < 0, count, codes), count)


def _arranged(
    design: Design,
    source: np.ndarray,
    cells: Mapping[str, np.ndarray],
    counts: Mapping[str, int] = {},
) -> Design:
    """The rows `source`. An array that is the same in every table has no axis of them."""

    def arranged(array: np.ndarray, _: int) -> np.ndarray:
        each = array.take(source, axis=0)
        return each[0] if (each[-1] == each[0]).all() and (each == each[0]).all() else each

    def factor(name: str) -> Factor:
        return _factor(name, cells[name], counts.get(name, int(cells[name].max()) + 1))

    taken = replace(design, y=np.zeros(design.n_rows)).with_arrays(arranged)
    random = tuple(replace(x, group=factor(x.group.name)) for x in taken.random)
    term = design.repeated and design.repeated.take(source[0])
    term = term and replace(term, subject=factor(term.subject.name))
    cluster = design.cluster
    cluster = factor(cluster.name) if cluster and cluster.name in cells else None
    return replace(taken, random=random, repeated=term, cluster=cluster, rows=source[0])


def _rows(
    data: Replicates,
    model: ModelSpec,
    template: Design,
    coded: Design,
    layout: _Layout,
    targets: Mapping[str, str],
) -> tuple[Design, dict[str, Quantity]] | None:
    """The rows `at`, at their own levels and then at new ones. None if the tables disagree."""
    assert data.at is not None
    tables, own = data.tables, data.at.design(model, template, coded, data.tables)
    source = np.arange(len(own.rows)).reshape(len(tables), -1)
    count = source.shape[1]
    if coded.repeated:
        return _further_subjects(data, coded, own, layout, targets)
    cells = {}
    for name, codes in _groupings(own).items():
        row = levels_in_data(tables, _groupings(coded)[name], codes, tables.owner[coded.rows])
        found = np.where(row < 0, -1, layout.codes[name][row])
        if (found != found[0]).any():
            return None
        cells[name] = np.append(found[0], np.full(count, -1))
    halves = [slice(0, count), slice(count, 2 * count)]
    if not any(what.endswith("_new") for what in targets.values()):
        cells = {name: codes[:count] for name, codes in cells.items()}
    else:
        source = np.tile(source, 2)
    counts = {name: int(codes.max()) + 1 for name, codes in layout.cells.items()}
    return _arranged(own, source, cells, counts), _quantities(targets, halves)


def _quantities(targets: Mapping[str, str], places: list) -> dict[str, Quantity]:
    return {
        name: Quantity(places[what.endswith("_new")], SCALES[what.removesuffix("_new")])
        for name, what in targets.items()
    }


def _further_subjects(
    data: Replicates, coded: Design, own: Design, layout: _Layout, targets: Mapping[str, str]
) -> tuple[Design, dict[str, Quantity]] | None:
    """Copies of the subjects with the responses that are given, then a subject for each row."""
    assert coded.repeated is not None
    tables, subject = data.tables, coded.repeated.subject.name
    source = np.arange(len(own.rows)).reshape(len(tables), -1)
    if (_times(own)[source] != _times(own)[source[0]]).any():
        return None
    count = source.shape[1]
    if data.given is None:
        rows = _arranged(own, source, {subject: np.arange(count)})
        return replace(rows, y=np.full(count, np.nan)), _quantities(targets, [np.arange(count)] * 2)
    chosen = np.searchsorted(coded.rows, own.rows).reshape(source.shape)
    column = np.empty(len(coded.rows), int)
    column[layout.source[np.broadcast_to(layout.real, layout.source.shape)]] = np.nonzero(
        np.broadcast_to(layout.real, layout.source.shape)
    )[1]
    if (column[chosen] != column[chosen[0]]).any():
        return None
    subjects = layout.cells[subject]
    cells = {subject: np.append(subjects, subjects.max() + 1 + np.arange(count))}
    rows = _arranged(coded, np.hstack([layout.source, chosen]), cells)
    place = (coded.rows[layout.source] - tables.starts[:, None]).clip(0, tables.sizes[:, None] - 1)
    given = np.where(layout.real, data.given[np.arange(len(data))[:, None], place], np.nan)
    y = np.hstack([given, np.full((len(data), count), np.nan)])
    places = [column[chosen[0]], len(subjects) + np.arange(count)]
    return replace(rows, y=y), _quantities(targets, places)


def _times(design: Design) -> np.ndarray:
    term = design.repeated
    assert term is not None
    return np.column_stack([term.times, *([term.group.codes] if term.group else [])])
