"""Orthonormal columns for a batch of matrices, in NumPy."""

import numpy as np
from numpy.typing import NDArray

_ALIASED = 1e-12  # of a column's length, the least that the others must leave unexplained


def whiteners(matrix: NDArray, kept: NDArray) -> tuple[NDArray, NDArray]:
    """W [sets or 1, n, n], such that `matrix @ W` has orthogonal columns with mean square one.

    Also whether the rows that are `kept` have full rank. A matrix for all data sets gets one W.
    """
    kept = kept if matrix.ndim > 2 else np.asarray(kept.any(0, keepdims=True))
    n, used = matrix.shape[-1], np.where(kept[..., None], matrix, 0.0)
    if used.shape[1] < n:
        used = np.pad(used, [(0, 0), (0, n - used.shape[1]), (0, 0)])
    triangle = np.linalg.qr(used, mode="r") / np.sqrt(np.maximum(kept.sum(1), 1))[:, None, None]
    diagonal = np.einsum("sii->si", triangle)
    aliased = ~(np.abs(diagonal) > _ALIASED * np.linalg.norm(triangle, axis=1))
    triangle = np.where(aliased[..., None], np.eye(n), triangle * np.sign(diagonal)[..., None])
    return np.linalg.inv(triangle), ~aliased.any(1)
