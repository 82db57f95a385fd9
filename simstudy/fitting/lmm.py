"""Linear mixed models on a user's data."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from math import ceil
from typing import Any

import jax
import numpy as np
import pandas as pd

from simstudy.data.design import Design
from simstudy.errors import SimstudyError
from simstudy.fitting.base import FormulaFit
from simstudy.fitting.batched.analysis import offered
from simstudy.fitting.batched.one import predict_by
from simstudy.fitting.inference import Refittable
from simstudy.fitting.lmm_arrays import Arrays, submodel_sizes
from simstudy.fitting.standardize import components, first_reason
from simstudy.methods.block_steps import BlockSteps
from simstudy.methods.lmm import FROM_SUBMODELS, METHODS, Data, Future, Target
from simstudy.models.lmm.block import LmmBlock
from simstudy.models.lmm.simulate import Parameters, fixed_part, random_part, simulate
from simstudy.models.structure import Rows, Term, parents
from simstudy.numerics.compile.data_sets import as_block, selected
from simstudy.study import Interval

_MOST_ENTRIES = 2**24  # of Z's crossed columns, in one call of a kernel


class LinearMixedFit(FormulaFit):
    """The result of `simstudy.fit` for a Gaussian response with random effects."""

    title = "Linear mixed model"
    intervals = offered("lmm").by_target
    tests = offered("lmm").tests

    def __init__(self, design: Design, method: str) -> None:
        self._arrays = Arrays(design)
        self._block = LmmBlock.of(as_block(self._arrays.model))
        self._fit = selected(self._block.fit(method == "reml"), 0)
        super().__init__(
            design,
            **self._arrays.units.estimates(self._fit, design, method),
            n_parameters=len(design.names) + len(self._fit.theta) + 1,
            message=first_reason(LmmBlock.reasons(self._fit)),
        )
        self._dispersion = self._sigma**2 * self._arrays.units.mean_weight

    @property
    def _sigma(self) -> float:
        """The residual standard deviation of a row of the mean weight."""
        return float(self._arrays.units.scale * np.sqrt(self._fit.residual_variance))

    def _term_roots(self) -> list[np.ndarray]:
        roots = list(map(np.matmul, self._arrays.whiteners, self._block.roots(self._fit)))
        return [self._sigma * roots[place] for place in np.argsort(self._arrays.order)]

    @property
    def variance_components(self) -> pd.DataFrame:
        rows = []
        for effect, root in zip(self.design.random, self._term_roots(), strict=True):
            rows += components(effect.group.name, effect.names, root @ root.T)
        return pd.DataFrame(rows + components("Residual", [""], np.array([[self._dispersion]])))

    @cached_property
    def _effects(self) -> pd.DataFrame:
        """Each effect is the prediction for a row that holds nothing but a 1 in its column."""
        arrays, labels, blocks = self._arrays, [], []
        for place in np.argsort(arrays.order):
            effect = arrays.effects[place]
            level, column = np.indices((effect.group.n_known, len(effect.names))).reshape(2, -1)
            labels += [
                (effect.group.name, effect.group.levels[i], effect.names[j])
                for i, j in zip(level, column, strict=True)
            ]
            none: Any = np.zeros((len(level), max(map(len, arrays.whiteners))))
            terms = [
                Term(
                    white[column] if other is effect else none[:, : len(white)],
                    parents(effect, other)[level],
                    n_levels,
                )
                for other, white, n_levels in zip(
                    arrays.effects, arrays.whiteners, arrays.n_levels, strict=True
                )
            ]
            blocks.append(Rows._make([np.zeros((len(level), len(self.coef))), tuple(terms)]))
        rows = jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)
        unused: Any = np.zeros(len(rows.x), int)
        answer = self._in_chunks(Future(rows, (), unused, unused[:0]), 0.95, False, "normal")
        return pd.DataFrame(labels, columns=["group", "level", "term"]).assign(
            estimate=arrays.units.scale * answer.estimate + 0.0,  # never -0.0
            se=arrays.units.scale * answer.se,
        )

    @property
    def random_effects(self) -> pd.DataFrame:
        """The EBLUPs. Their `se` is of the prediction error, and counts the fixed effects."""
        return self._effects.copy()

    @cached_property
    def df(self) -> pd.Series:
        """Satterthwaite's degrees of freedom for each coefficient."""
        return self.confint("satterthwaite")["df"]

    def _refittable(self) -> Refittable:
        units = self._arrays.units
        return Refittable(self._block, as_block(self._fit), units.scale * units.whitener, units.ols)

    def _in_users_units(self, y: np.ndarray) -> np.ndarray:
        return self._arrays.units.origin(self.design) + self._arrays.units.unit(self.design) * y

    def _fitted(self) -> np.ndarray:
        model, effects = self._arrays.model, self._block.effects(as_block(self._fit))
        mean = fixed_part(model.x, self._fit.coef) + random_part(model.terms, effects)[0]
        return self._in_users_units(mean)

    def _draw(self, keys: np.ndarray) -> np.ndarray:
        model, sd = self._arrays.model, np.sqrt(self._fit.residual_variance)
        roots = [sd * root for root in self._block.roots(self._fit)]
        y = simulate(keys, Rows(model.x, model.terms), Parameters(self._fit.coef, roots, sd))
        return self._in_users_units(y)

    def _in_chunks(self, future: Future, level: float, response: bool, method: str) -> Interval:
        size = _MOST_ENTRIES >> self._arrays.n_crossed.bit_length()
        answers = []
        for start in range(0, len(future.submodel), size):
            part = slice(start, start + size)
            rows = jax.tree.map(lambda array, part=part: array[part], future.rows)
            chunk = future._replace(rows=rows, submodel=future.submodel[part])
            target = Target("rows", 0, len(chunk.submodel), response)
            data = as_block(Data(self._arrays.model, chunk, (target,)))
            known = {"block": self._block, "fit": as_block(self._fit)}
            answer = BlockSteps(METHODS, data, {"level": level}, known=known).answer(method)["rows"]
            answers.append(Interval(*selected(answer[:4], 0)))
        return jax.tree.map(lambda *parts: np.hstack(parts), *answers)

    def _predict(  # type: ignore[override]
        self, new: Design, *, target: str, method: str, level: float, seed: int
    ) -> Mapping[str, Any]:
        if method not in METHODS.steps:
            return predict_by(self, new, target, method, seed, {"level": level})
        new = new if target == "response" else replace(new, weights=None)
        future = self._arrays.future(new)
        if method == "normal":
            self._arrays.require_nesting(new)
        if method in FROM_SUBMODELS:
            _require_residuals(future, method, level)
        answer = self._in_chunks(future, level, target == "response", method)
        return self._arrays.units.columns(new, answer)


def _require_residuals(future: Future, method: str, level: float) -> None:
    fewest, needed = submodel_sizes(future).min(), ceil(1 / (1 - level) - 1e-9)
    if fewest < needed:
        raise SimstudyError(
            f"At level {level:g}, '{method}' needs {needed} rows of data with the same "
            f"random-effect covariates and weight as each row to predict, and one has {fewest}. "
            "For random slopes or weights use method='convolution_scaled' or 'normal'."
        )


def fit(design: Design, method: str) -> LinearMixedFit:
    return LinearMixedFit(design, method)
