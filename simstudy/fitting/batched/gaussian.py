"""Routes to the kernels for a Gaussian response. Each data set is standardised by itself."""

from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.data.design import Design
from simstudy.fitting.batched.batch import Batch
from simstudy.fitting.batched.route import Answers, Route
from simstudy.models.structure import Rows, Term, elimination_order, term_of
from simstudy.numerics.compile.data_sets import as_block
from simstudy.numerics.whitening import whiteners
from simstudy.study import Status

_UNDETERMINED = "The data do not determine the fixed effects, or leave no variance."


def _root(design: Design) -> Any:
    return 1.0 if design.weights is None else np.sqrt(design.weights)


def _weighted(design: Design, matrix: np.ndarray) -> np.ndarray:
    return matrix if design.weights is None else _root(design)[..., None] * matrix


class Units:
    """As `Standardized` in `fitting/standardize.py`, with an axis of data sets."""

    def __init__(self, batch: Batch) -> None:
        design, kept = batch.design, batch.kept
        self._batch, self.count = batch, kept.sum(1) + np.zeros(len(batch), int)
        self._whitener, full_rank = self.whitener_of(design.X)
        self.x = self.columns(design)
        y = np.where(kept, _root(design) * (design.y - design.offset), 0.0)
        self._ols = (y[:, None] @ self.x)[:, 0] / np.maximum(self.count, 1)[:, None]
        left = kept * (y - (self.x @ self._ols[..., None])[..., 0])
        scale = np.sqrt((left**2).sum(1) / np.maximum(self.count, 1))
        self._valid = full_rank & (scale > 1e-13 * np.abs(y).max(1))
        self._scale = np.where(self._valid, scale, 1.0)[:, None]
        self.y = left / self._scale
        self.contrasts = batch.scaled_contrasts(
            self._scale[..., None] * self._whitener, (self._whitener @ self._ols[..., None])[..., 0]
        )

    def whitener_of(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        batch, matrix = self._batch, _weighted(self._batch.design, matrix)
        return whiteners(matrix if batch.used is None else self.each(matrix, 2), batch.kept)

    def each(self, array: Any, axes: int) -> Any:
        """With an axis of all the data sets, before its last `axes`."""
        return np.broadcast_to(array, (len(self._batch), *np.shape(array)[-axes:]))

    def columns(self, design: Design) -> np.ndarray:
        return self.each(_weighted(design, design.X) @ self._whitener, 2)

    def origin_and_unit(self, rows: Design) -> tuple[np.ndarray, np.ndarray]:
        fitted = (rows.X @ self._whitener @ self._ols[..., None])[..., 0]
        return rows.offset + fitted, self._scale / _root(rows) + 0 * fitted

    def restored(self, answers: Answers) -> Answers:
        batch, found = self._batch, dict(answers)
        for name in answers.keys() & batch.quantities.keys():
            assert batch.rows is not None
            origin, unit = (
                x[:, batch.quantities[name].place] for x in self.origin_and_unit(batch.rows)
            )
            estimate, lower, upper = (origin + unit * part for part in answers[name][:3])
            se = None if answers[name].se is None else unit * answers[name].se
            found[name] = answers[name]._replace(estimate=estimate, lower=lower, upper=upper, se=se)
        if self._valid.all():
            return found
        return {
            name: answer._replace(
                status=np.where(self._valid, np.transpose(answer.status), Status.ERROR).T,
                reasons={_UNDETERMINED: ~self._valid, **(answer.reasons or {})},
            )
            for name, answer in found.items()
        }

    def terms(self, design: Design) -> list[Term]:
        """With a white Z for each data set, in the formula's order."""
        terms = []
        for own, fitted in zip(design.random, self._batch.design.random, strict=True):
            z = _weighted(design, own.Z) @ self.whitener_of(fitted.Z)[0]
            terms.append(replace(term_of(own), z=self.each(z, 2)))
        return terms


def least_squares(batch: Batch, fitter: str) -> Route:
    from simstudy.methods import lm

    units, rows = Units(batch), batch.rows
    df, x = 1.0 * units.count - len(batch.design.names), rows and units.columns(rows)
    data: Any = df, units.contrasts, x, batch.quantities
    return Route(lm.METHODS, lm.Data(*data), in_users_units=units.restored)


def linear_mixed(batch: Batch, fitter: str) -> Route:
    from simstudy.fitting.lmm_arrays import submodels
    from simstudy.methods import lmm
    from simstudy.models.lmm.model import Model

    units, design = Units(batch), batch.design
    order, n_nested = elimination_order(design.random)

    def ordered(some: Design) -> tuple[Term, ...]:
        terms = units.terms(some)
        return tuple(replace(terms[k], codes=units.each(terms[k].codes, 1)) for k in order)

    arrays: Any = units.x, ordered(design), units.y, units.each(batch.kept, 1), n_nested
    future, targets = None, []
    if rows := batch.rows:
        future = lmm.Future._make(
            [Rows._make([units.columns(rows), ordered(rows)]), (), None, None]
        )
        for name, (place, scale, _) in batch.quantities.items():
            targets.append(lmm.Target(name, place.start, place.stop, scale == "response"))
        if batch.shared:
            first, *labels = submodels(
                *(np.hstack([_weighted(x, each.Z) for each in x.random]) for x in (rows, design))
            )
            z = tuple(term.z[:, first] for term in future.rows.terms)
            future = lmm.Future(future.rows, z, *as_block(labels, len(batch)))
    data = lmm.Data(Model(*arrays), future, tuple(targets), units.contrasts)
    return Route(lmm.METHODS, data, {"reml": fitter == "reml"}, in_users_units=units.restored)


def as_general(batch: Batch, fitter: str) -> Route:
    """A linear mixed model for the methods that take any family."""
    from simstudy.methods import general_glmm
    from simstudy.methods.general_glmm.data import Data
    from simstudy.models.glmm.model import Model

    units = Units(batch)

    def model(design: Design, weights: Any = 1.0) -> Model:
        x, terms = units.columns(design), units.terms(design)
        if batch.shared:
            x, terms = x[0], [replace(term, z=term.z[0]) for term in terms]
        groups = tuple(effect.group.name for effect in design.random)
        return Model(design.distribution, x, tuple(terms), weights=weights, groups=groups)

    fitted = model(batch.design, 1.0 if batch.used is None else 1.0 * batch.used)
    data = Data(
        fitted, units.y, batch.rows and model(batch.rows), batch.quantities, units.contrasts
    )
    return Route(general_glmm.METHODS, data, in_users_units=units.restored)


def repeated_measures(batch: Batch, fitter: str) -> Route:
    from simstudy.fitting.mmrm_arrays import places, typical_distance
    from simstudy.methods import mmrm
    from simstudy.models.mmrm.block import without_visits

    units, unit_distance = Units(batch), typical_distance(batch.design)

    def subjects(design: Design, y: np.ndarray, observed: np.ndarray) -> tuple[Any, Any, Any]:
        given = np.ones(observed.shape[1], bool) if len(observed) > 1 else observed[0]
        patterns, pattern, subject, slot = places(design, given, unit_distance)
        x, shape = units.columns(design), (len(batch), len(pattern), patterns.observed.shape[1])
        rows, missing = np.zeros((*shape, x.shape[-1] + 1)), np.ones(shape, bool)
        rows[:, subject, slot] = np.concatenate([x, np.where(observed, y, 0)[..., None]], axis=-1)
        missing[:, subject, slot] = ~observed
        found = mmrm.Subjects._make([rows, *as_block((pattern, patterns), len(batch))])
        return without_visits(found, missing) if len(observed) > 1 else found, subject, slot

    new, targets = None, {}
    if rows := batch.rows:
        origin, unit = units.origin_and_unit(rows)
        observed = ~np.isnan(np.atleast_2d(rows.y))
        new, subject, slot = subjects(rows, (rows.y - origin) / unit, observed)
        for name, each in batch.quantities.items():
            targets[name] = as_block(mmrm.Target(subject[each.place], slot[each.place]), len(batch))
    means = tuple(name for name, each in batch.quantities.items() if each.scale != "response")
    fitted = subjects(batch.design, units.y, batch.kept)[0]
    data = mmrm.Data(fitted, new, targets, means, units.contrasts)
    return Route(mmrm.METHODS, data, {"reml": fitter == "reml"}, in_users_units=units.restored)
