"""From the design of a linear mixed model to the kernels' arrays."""

from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.data.columns import locate
from simstudy.data.design import Design, RandomEffect
from simstudy.errors import SimstudyError
from simstudy.fitting.standardize import Standardized, whitener
from simstudy.methods.lmm import Future
from simstudy.models.lmm.model import Model
from simstudy.models.structure import Rows, Term, elimination_order, n_effects, parents


class Arrays:
    """`model` holds the formula's terms in the `order` of elimination, each with a white Z."""

    def __init__(self, design: Design) -> None:
        self.design, self.units = design, Standardized.of(design)
        self.order, self.n_nested = elimination_order(design.random)
        self.effects = self.ordered(design)
        self.n_crossed = sum(map(n_effects, self.effects[self.n_nested :]))
        self._refuse_the_impossible()
        self.whiteners = [whitener(effect.Z) for effect in self.effects]
        self.n_levels = [effect.group.n_known for effect in self.effects]
        x, terms = self._rows(design)
        responses: Any = self.units.y(design), np.ones(len(design.y), bool), self.n_nested
        self.model = Model(x, terms, *responses)

    def ordered(self, design: Design) -> list[RandomEffect]:
        effects = (design.random[index] for index in self.order)
        return [replace(effect, Z=self.units.weighted(design, effect.Z)) for effect in effects]

    def _refuse_the_impossible(self) -> None:
        for effect in self.design.random:
            if effect.group.n_known == len(self.design.y) and np.ptp(effect.Z[:, 0]) == 0:
                raise SimstudyError(
                    f"Each level of '{effect.group.name}' has one row, so its variance cannot be "
                    "told from the residual variance."
                )

    def _rows(self, design: Design) -> Rows:
        terms = []
        for effect, white, n in zip(
            self.ordered(design), self.whiteners, self.n_levels, strict=True
        ):
            codes: Any = np.where(effect.group.codes < effect.group.n_known, effect.group.codes, -1)
            terms.append(Term(effect.Z @ white, codes, n))
        return Rows._make([self.units.x(design), tuple(terms)])

    def require_nesting(self, new: Design) -> None:
        """A known class must stay in its school."""
        known, given = self.effects[: self.n_nested], self.ordered(new)
        for place in range(len(known) - 1):
            inner, outer = given[place].group, given[place + 1].group
            expected = parents(known[place], known[place + 1])
            seen = np.flatnonzero(inner.codes < inner.n_known)
            for row in seen[expected[inner.codes[seen]] != outer.codes[seen]][:1]:
                raise SimstudyError(
                    f"{locate(new.data, new.rows[row])}: {inner.name} "
                    f"'{inner.levels[inner.codes[row]]}' lies within {outer.name} "
                    f"'{outer.levels[expected[inner.codes[row]]]}' in the fitted data, not "
                    f"'{outer.levels[outer.codes[row]]}'. Give it a new label."
                )

    def future(self, new: Design) -> Future:
        """The rows of `new`, with a sub-model for each distinct row of Z among them."""
        rows = self._rows(new)
        z = (np.hstack([effect.Z for effect in self.ordered(each)]) for each in (new, self.design))
        first, *labels = submodels(*z)
        return Future._make([rows, tuple(term.z[first] for term in rows.terms), *labels])


def submodels(new_z: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, ...]:
    """A new row of each sub-model, and the sub-models of the new rows and of the data's."""
    distinct, kind = np.unique(np.vstack([new_z, z]), axis=0, return_inverse=True)
    wanted, first, submodel = np.unique(kind[: len(new_z)], return_index=True, return_inverse=True)
    labels = np.full(len(distinct), len(wanted))
    labels[wanted] = np.arange(len(wanted))
    return first, submodel, labels[kind[len(new_z) :]]


def submodel_sizes(future: Future) -> np.ndarray:
    """For each row to predict, the number of rows of the data in its sub-model."""
    return np.bincount(future.data_submodel, minlength=len(future.z[0]))[future.submodel]
