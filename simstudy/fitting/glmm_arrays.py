"""A user's GLMM in the form that the kernels like: pooled, and well scaled."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from simstudy.data.design import Design
from simstudy.errors import SimstudyError
from simstudy.families.pooled import PooledFamily
from simstudy.fitting.standardize import whitener
from simstudy.methods.glmm.data import Data, Layout
from simstudy.methods.quantity import Quantity
from simstudy.models.glmm.random_intercept.model import (
    Targets,
    build_model,
    row_targets,
)
from simstudy.models.glmm.random_intercept.programs import RandomIntercept


class Arrays:
    """The kernels see X W, whose columns are orthogonal, and no observation that has no trials."""

    def __init__(self, design: Design) -> None:
        family, used = design.distribution, design.trials > 0
        assert isinstance(family, PooledFamily)
        group = design.random[0].group
        seen, cluster = np.unique(group.codes[used], return_inverse=True)
        x, y, trials = design.X[used], design.y[..., used], design.trials[used]
        if len(seen) < 2 or np.linalg.matrix_rank(x / np.abs(design.X).max(0)) < x.shape[1]:
            raise SimstudyError("Too few rows have any trials to estimate this model.")
        if family.bounded and np.bincount(cluster, trials).max() == 1:
            raise SimstudyError(
                f"Each level of '{group.name}' has one 0/1 response, so the variance between "
                "them cannot be estimated."
            )
        self.whitener = whitener(x)
        self._cluster_of_code = np.full(group.n_known + 1, -1)
        self._cluster_of_code[seen] = np.arange(len(seen))

        pooled = build_model(family, x, cluster, design.offset[used], trials)
        self.design = RandomIntercept(replace(pooled, x=pooled.x @ self.whitener), trials)
        self.y: Any = np.atleast_2d(y).astype(float)

    @cached_property
    def _counts(self) -> Any:
        return self.design.model.pool(self.y)

    def data(self, targets: Targets, quantities: Mapping[str, Quantity]) -> Data:
        return Data(self.y, self._counts, Layout(self.design, targets, quantities))

    def clusters(self, codes: np.ndarray) -> np.ndarray:
        """The model's cluster for each code of the grouping factor; -1 for a new one."""
        return self._cluster_of_code[np.minimum(codes, len(self._cluster_of_code) - 1)]

    def targets(self, new: Design | None, contrasts: Sequence[np.ndarray] = ()) -> Targets:
        """The rows of `new`, and then weighted sums of the coefficients."""
        x = np.reshape(contrasts, (-1, len(self.whitener))) @ self.whitener
        sums = row_targets(x, np.full(len(x), -1))
        sums.fresh[:] = 0
        if new is None:
            return sums
        clusters = self.clusters(new.random[0].group.codes)
        rows = row_targets(new.X @ self.whitener, clusters, new.offset)
        return jax.tree.map(lambda *parts: np.concatenate(parts), rows, sums)
