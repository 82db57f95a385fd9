"""Orthonormal columns and triangular roots, for a batch of matrices, in NumPy."""

import numpy as np
from numpy.typing import NDArray

_ALIASED = 1e-12  # of a column's length, the least that the others must leave unexplained


def whiteners(matrix: NDArray, kept: NDArray) -> tuple[NDArray, NDArray]:
    """W [sets or 1, n, n], such that `matrix @ W` has orthogonal columns with mean square one.

    `kept` says how often each row counts. Also whether those rows have full rank. A matrix for all
    data sets gets one W.
    """
    kept = kept if matrix.ndim > 2 else kept.max(0, keepdims=True)
    n, rows = matrix.shape[-1], matrix.shape[-2]
    sets = max(len(kept), len(matrix) if matrix.ndim > 2 else 1)
    used = np.zeros((sets, n, max(rows, n)))  # by columns, as LAPACK reads them
    roots = np.sqrt(kept, dtype=float)[:, None]
    np.multiply(matrix.mT, roots, out=used[..., :rows])
    used = used.mT
    triangle = np.linalg.qr(used, mode="r") / np.sqrt(np.maximum(kept.sum(1), 1))[:, None, None]
    diagonal = np.einsum("sii->si", triangle)
    aliased = ~(np.abs(diagonal) > _ALIASED * np.linalg.norm(triangle, axis=1))
    triangle = np.where(aliased[..., None], np.eye(n), triangle * np.sign(diagonal)[..., None])
    return np.linalg.inv(triangle), ~aliased.any(1)


def lower_root(columns: NDArray) -> NDArray:
    """The lower triangle L with L L' = C C', for C of [..., q, q or more]."""
    return np.asarray(np.linalg.qr(columns.mT, mode="r")).mT
