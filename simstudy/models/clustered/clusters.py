"""Which factor is a design's clusters, and which of its columns lie between them."""

import numpy as np
from numpy.typing import NDArray

from simstudy.data.columns import Factor
from simstudy.data.design import Design

_ROUNDING = 1e-11  # of a column's largest value


def clusters_of(design: Design) -> Factor:
    """Those of `cluster=`, or else the outermost factor."""
    return design.cluster or list(design.groups.values())[-1]


def why_no_clusters(design: Design) -> str | None:
    """If the model does not split into independent clusters, the cause."""
    if not (design.cluster or design.groups):
        return "it needs clusters. Name their column with cluster=, or add a term such as (1 | g)."
    clusters = clusters_of(design)
    for name, group in design.groups.items():
        if not (_of_first_row(clusters.codes, group.codes) == clusters.codes).all():
            return (
                f"it needs independent clusters, but a level of '{name}' occurs in several of "
                f"'{clusters.name}'. If the factors are crossed, name one that holds both with "
                f"cluster=, or use another test. If they are nested, write {clusters.name}:{name}."
            )
    return None


def between_columns(x: NDArray, codes: NDArray, kept: NDArray) -> NDArray:
    """Which columns are constant in every cluster, over the rows that are `kept`.

    `x` is [sets, rows, p] or [rows, p], and `kept` [sets or 1, rows].
    """
    if x.ndim == 2:
        rows = np.flatnonzero(kept.any(0))
        x, codes, kept = x[None, rows], codes[rows], np.ones((1, len(rows)), bool)
    sets, rows = np.nonzero(np.broadcast_to(kept, x.shape[:2]))
    values = x[sets, rows]
    own = sets * (codes.max(initial=0) + 1) + codes[rows]
    spread = np.abs(values - _of_first_row(values, own)).max(0, initial=0)
    return spread <= _ROUNDING * np.abs(values).max(0, initial=0)


def _of_first_row(values: NDArray, codes: NDArray) -> NDArray:
    """For each row, the value of one row that has its code."""
    row = np.zeros(codes.max(initial=0) + 1, int)
    row[codes] = np.arange(len(codes))
    return values[row[codes]]
