"""From the subjects of a block of data sets to their second moments in each pattern. In NumPy."""

import jax
import numpy as np
from numpy.typing import NDArray

from simstudy.models.gaussian.repeated.likelihood import Likelihood, Subjects
from simstudy.numerics.compile.sizes import bucket, padded

# Second moments are kept for at most this many patterns, and this many numbers in all.
_MOST_PATTERNS, _MOST_MOMENTS = 64, 2**23


def with_padding(subjects: Subjects) -> Subjects:
    """So that nearby sizes share programs."""
    size, n_patterns = bucket(subjects.rows.shape[1]), _slots(subjects)
    return Subjects(
        padded(np.asarray(subjects.rows, float), size, 1, 0),
        padded(np.asarray(subjects.pattern, int), size, 1, n_patterns),
        jax.tree.map(lambda array: padded(array, n_patterns, 1), subjects.patterns),
    )


def _slots(subjects: Subjects) -> int:
    """The patterns of dropout are always as many, so they need no padding."""
    n_patterns, visits = subjects.patterns.observed.shape[1:]
    return n_patterns if n_patterns == visits + 1 else bucket(n_patterns)


def likelihood_of(subjects: Subjects) -> Likelihood:
    """Every array has a first axis of data sets."""
    sets, n_subjects, visits, columns = subjects.rows.shape
    slots, pattern = _slots(subjects), np.asarray(subjects.pattern)
    cells = pattern + slots * np.arange(sets)[:, None]
    counts = np.bincount(cells.ravel(), minlength=sets * slots).reshape(sets, slots)
    # A few patterns always have moments, so that one program serves any number of subjects.
    worthwhile = max(n_subjects // visits, visits + 1)
    if slots > min(worthwhile, _MOST_PATTERNS, _MOST_MOMENTS // (visits * columns) ** 2):
        whole = with_padding(subjects)
        return Likelihood._make([whole.patterns, 1.0 * counts, None, whole.rows, whole.pattern])
    patterns = jax.tree.map(lambda array: padded(array, slots, 1), subjects.patterns)
    moments = _moments(np.asarray(subjects.rows, float), pattern, counts)
    return Likelihood._make([patterns, 1.0 * counts, moments, None, None])


def _moments(rows: NDArray, pattern: NDArray, counts: NDArray) -> NDArray:
    sets, n_subjects, visits, columns = rows.shape
    rows = rows.reshape(sets, n_subjects, -1)
    orders, ends = np.argsort(pattern.astype(np.int8), axis=1, kind="stable"), counts.cumsum(1)
    found = np.zeros((*counts.shape, visits * columns, visits * columns))
    for index, slot in zip(*np.nonzero(counts), strict=True):
        end = ends[index, slot]
        own = rows[index].take(orders[index, end - counts[index, slot] : end], axis=0)
        np.matmul(own.T, own, out=found[index, slot])
    found = found.reshape(*counts.shape, visits, columns, visits, columns)
    return np.ascontiguousarray(found.swapaxes(3, 4))
