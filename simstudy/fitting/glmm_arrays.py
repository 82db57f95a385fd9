"""A user's GLMM in the form that the kernels like: well scaled, and of a few sizes."""

from dataclasses import replace

import numpy as np
from scipy.special import gammaln

from simstudy.data.design import Design
from simstudy.errors import SimstudyError
from simstudy.families import family_named
from simstudy.fitting.standardize import pad, padded_size, whitener
from simstudy.models.glmm.random_intercept.model import (
    Counts,
    Model,
    Targets,
    build_model,
    row_targets,
)

_MOST_PADDING = 2.0  # rows with padding over rows without, to make all clusters as long


class Arrays:
    """The kernels see X W, whose columns are orthogonal, and no observation that has no trials.

    y, trials: of each observation, with the model's padding.
    """

    def __init__(self, design: Design) -> None:
        _require_one_random_intercept(design)
        family, used = family_named(design.family), design.trials > 0
        group = design.random[0].group
        seen, cluster = np.unique(group.codes[used], return_inverse=True)
        x, y, trials = design.X[used], design.y[used], design.trials[used]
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

        model = build_model(family, x, cluster, design.offset[used], trials)
        self.model = _padded(replace(model, x=model.x @ self.whitener))
        self.y, self.trials = pad(y), pad(trials, value=1)
        total = np.bincount(self.model.row[: len(y)], y, len(self.model.size))
        self.counts = Counts._make([total, self.y if family.dispersed else None])
        self.log_constant = -gammaln(y + 1).sum()
        if family.bounded:
            self.log_constant += (gammaln(trials + 1) - gammaln(trials - y + 1)).sum()

    def clusters(self, codes: np.ndarray) -> np.ndarray:
        """The model's cluster for each code of the grouping factor; -1 for a new one."""
        return self._cluster_of_code[np.minimum(codes, len(self._cluster_of_code) - 1)]

    def targets(self, new: Design) -> Targets:
        clusters = self.clusters(new.random[0].group.codes)
        return row_targets(new.X @ self.whitener, clusters, new.offset)


def _require_one_random_intercept(design: Design) -> None:
    first, *others = design.random
    if others or first.names != ("(Intercept)",):
        raise SimstudyError(
            f"A {design.family} model takes one random effect, an intercept such as "
            f"(1 | {first.group.name}). Random slopes and several grouping factors need the "
            "gaussian family."
        )


def _padded(model: Model) -> Model:
    """Similar data then share a compilation, and equally long clusters are summed faster."""
    each, rows = np.bincount(model.cluster), len(model.size)
    wanted, even = np.full(model.m, each.max()), model.m * each.max() <= _MOST_PADDING * rows
    if not even:
        wanted = np.append(each[:-1], each[-1] + padded_size(rows) - rows)
    cluster = np.repeat(np.arange(model.m), wanted)
    position = np.arange(len(cluster)) - (np.cumsum(wanted) - wanted)[cluster]
    real = position < each[cluster]
    source = (np.cumsum(each) - each)[cluster] + np.minimum(position, each[cluster] - 1)
    arrays: dict = {
        "x": model.x[source],
        "offset": model.offset[source],
        "size": model.size[source] * real,
        "cluster": cluster,
        "row": pad(np.flatnonzero(real)[model.row], value=len(cluster)),
    }
    largest = model.largest_size
    return replace(
        model,
        **arrays,
        largest_size=largest if model.alike or not largest else padded_size(largest),
        rows_each=int(each.max()) if even else 0,
    )
