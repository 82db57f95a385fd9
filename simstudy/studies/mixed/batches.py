"""Arrange a block of data sets, which may differ in their groups, as batches that share them.

A batch has the rows of a `Layout`, and marks those that each data set uses. Data sets with too
little in common go into separate batches.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from simstudy.data.design import Design
from simstudy.methods.analysis import Question
from simstudy.methods.quantity import Quantity
from simstudy.models.choice import model_for
from simstudy.models.interface import Model
from simstudy.studies.mixed.at import levels_in_data
from simstudy.studies.mixed.layout import Layout, arranged, groupings, layout_of
from simstudy.studies.mixed.model_spec import ModelSpec, Pooled
from simstudy.studies.mixed.replicates import Replicates
from simstudy.studies.mixed.tables import Tables, shared_if_alike

SCALES = {"w": "link", "mu": "mean", "y": "response"}


class Batch(NamedTuple):
    model: Model
    question: Question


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
    tables, y, seen = data.tables, _responses(data, model), data.seen
    if len(tables) > 1 and (order := model.order_that_pools(template, tables)) is not None:
        moved = tables.spread(order) - tables.starts[:, None]
        y, seen = _at_places(y, moved), _at_places(seen, moved) & tables.real
        tables = Tables(tables.frame.iloc[order], tables.sizes)
    pooled = model.pooled(template, tables)
    layout = layout_of(pooled, by_size=not targets)  # rows to predict must keep their levels
    if layout is None:
        return None
    design = arranged(pooled.design, layout.source, layout.cells)
    if layout.lengths.max() > 1:
        design = design.take(layout.by_row(np.arange(design.n_rows)))
    place = _places(tables, pooled, layout)
    y, used = _at_places(y, place), layout.real
    if not np.array_equal(seen, tables.real):
        used = used & _at_places(seen, place)
    if not (finite := np.isfinite(y)).all():
        y, used = np.where(finite, y, y[finite].max(initial=1)), used & finite
    if design.weights is not None:
        used = used & (design.weights > 0)
    design = replace(design, y=y)
    rows, quantities = None, dict[str, Quantity]()
    if targets:
        found = _rows(data, model, template, pooled, layout, targets)
        if found is None:
            return None
        rows, quantities = found
    question = Question({}, rows, quantities)
    if used.all():
        return Batch(model_for(design), question)
    if len(used) == 1 and used.any() and not design.repeated:
        return Batch(model_for(design.take(used[0])), question)
    return Batch(model_for(design, np.broadcast_to(used, y.shape)), question)


def _places(tables: Tables, pooled: Pooled, layout: Layout) -> np.ndarray:
    """[tables or 1, rows of the batch]: the table's row. Where it has none, any number."""
    firsts = pooled.runs.starts[pooled.design.rows][layout.source] - tables.starts[:, None]
    firsts = np.atleast_2d(shared_if_alike(np.where(layout.counts > 0, firsts, 0)))
    return layout.by_row(firsts) + layout.steps


def _at_places(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Of `values` [sets or 1, most rows]."""
    if len(places) > 1:
        width = values.shape[1] * (len(values) > 1)
        return values.take(places + width * np.arange(len(places))[:, None], mode="clip")
    if np.array_equal(places[0], np.arange(values.shape[1])):
        return values
    return values.take(places[0], axis=1, mode="clip")


def _rows(
    data: Replicates,
    model: ModelSpec,
    template: Design,
    pooled: Pooled,
    layout: Layout,
    targets: Mapping[str, str],
) -> tuple[Design, dict[str, Quantity]] | None:
    """The rows `at`, at their own levels and then at new ones. None if the tables disagree."""
    assert data.at is not None
    tables, coded = data.tables, model.coded(template, data.tables)
    own, of_runs = data.at.design(model, template, coded, tables), groupings(pooled.design)
    source = np.arange(len(own.rows)).reshape(len(tables), -1)
    count = source.shape[1]
    if coded.repeated:
        return _further_subjects(data, pooled, own, layout, targets)
    cells = {}
    for name, codes in groupings(own).items():
        row = levels_in_data(tables, of_runs[name], codes, pooled.tables.owner[pooled.design.rows])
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
    return arranged(own, source, cells, counts), _quantities(targets, halves)


def _quantities(targets: Mapping[str, str], places: list) -> dict[str, Quantity]:
    return {
        name: Quantity(places[what.endswith("_new")], SCALES[what.removesuffix("_new")])
        for name, what in targets.items()
    }


def _further_subjects(
    data: Replicates, pooled: Pooled, own: Design, layout: Layout, targets: Mapping[str, str]
) -> tuple[Design, dict[str, Quantity]] | None:
    """Copies of the subjects with the responses that are given, then a subject for each row."""
    coded = pooled.design  # no two rows of a series are alike
    assert coded.repeated is not None
    tables, subject = data.tables, coded.repeated.subject.name
    factors = list(coded.groups)
    source = np.arange(len(own.rows)).reshape(len(tables), -1)
    if (_times(own)[source] != _times(own)[source[0]]).any():
        return None
    count = source.shape[1]
    if data.given is None:
        rows = arranged(own, source, dict.fromkeys(factors, np.arange(count)))
        return replace(rows, y=np.full(count, np.nan)), _quantities(targets, [np.arange(count)] * 2)
    chosen = np.searchsorted(coded.rows, own.rows).reshape(source.shape)
    column = np.empty(len(coded.rows), int)
    column[layout.source[np.broadcast_to(layout.real, layout.source.shape)]] = np.nonzero(
        np.broadcast_to(layout.real, layout.source.shape)
    )[1]
    if (column[chosen] != column[chosen[0]]).any():
        return None
    subjects = layout.cells[subject]
    cells = {name: layout.cells[name] for name in factors}
    cells = {name: np.append(x, x.max() + 1 + np.arange(count)) for name, x in cells.items()}
    rows = arranged(coded, np.hstack([layout.source, chosen]), cells)
    given = np.where(layout.real, _at_places(data.given, _places(tables, pooled, layout)), np.nan)
    y = np.hstack([given, np.full((len(data), count), np.nan)])
    places = [column[chosen[0]], len(subjects) + np.arange(count)]
    return replace(rows, y=y), _quantities(targets, places)


def _times(design: Design) -> np.ndarray:
    term = design.repeated
    assert term is not None
    return np.column_stack([term.times, *([term.group.codes] if term.group else [])])
