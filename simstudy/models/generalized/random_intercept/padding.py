"""A design padded to bucket sizes, with rows and clusters that hold no data."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from simstudy.models.generalized.random_intercept.arrays import Arrays, Counts, Targets
from simstudy.numerics.compile.sizes import bucket, padded

_FEWEST_CLUSTERS = 16  # smaller designs spend their time compiling, so they all share programs
_MOST_EVENING = 2.0  # rows when all clusters are as long as the longest, over the real rows


class Padded(NamedTuple):
    model: Arrays
    rows: NDArray  # where each real row went

    def totals(self, total: Any) -> NDArray:
        wider = np.zeros((len(total), len(self.model.size)))
        wider[:, self.rows] = total
        return wider

    def counts(self, counts: Counts) -> Counts:
        y = None if counts.y is None else padded(counts.y, len(self.model.row), axis=1, value=0)
        return Counts._make([self.totals(counts.total), y])


def unpadded(model: Arrays) -> Padded:
    return Padded(model, np.arange(len(model.size)))


def pad(model: Arrays, *, add_clusters: bool = True) -> Padded:
    """Clusters are made equally long where that costs little, since they are then summed faster."""
    own, count = np.asarray(model.cluster), len(model.size)
    each = np.bincount(own)
    m = bucket(model.m, _FEWEST_CLUSTERS) if add_clusters else model.m
    longest = bucket(each.max()) if model.m * each.max() <= _MOST_EVENING * count else 0
    if longest:
        rows = own * longest + np.arange(count) - (np.cumsum(each) - each)[own]
        cluster = np.repeat(np.arange(m), longest)
    else:
        rows, cluster = np.arange(count), padded(own, bucket(count), value=m - 1)
    # Padding copies a real row, so that its linear predictor is an ordinary one.
    source, size = np.zeros(len(cluster), int), np.zeros(len(cluster))
    source[rows], size[rows] = np.arange(count), model.size
    row = np.zeros(0, int)
    if model.family.dispersed:
        observations = m * bucket(-(-len(model.row) // model.m))
        row = padded(rows[model.row], observations, value=len(cluster))
    arrays: dict = {"x": model.x[source], "offset": model.offset[source], "size": size}
    arrays |= {"cluster": cluster, "row": row, "place": source}
    largest = model.largest_size and bucket(model.largest_size)
    return Padded(replace(model, **arrays, m=m, largest_size=largest, rows_each=longest), rows)


def pad_targets(targets: Targets, least: int = _FEWEST_CLUSTERS) -> Targets:
    return jax.tree.map(lambda part: padded(part, bucket(len(targets.offset), least)), targets)
