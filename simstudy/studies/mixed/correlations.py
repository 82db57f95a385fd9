"""Values by grouping factor, and correlations, from the user's words."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from simstudy.data.columns import listing
from simstudy.errors import unknown
from simstudy.studies.mixed.values import Values, is_list

_ROUNDING = 1e-7  # of a correlation matrix's eigenvalues


def of_factors(given: Any, factors: Sequence[str], what: str, values: Values) -> dict[str, Any]:
    """lme4 writes the factor a:b as b:a, so the order of its parts is free."""
    if not isinstance(given, Mapping):
        if len(factors) == 1:
            return {factors[0]: given}
        wanted = f"is a mapping from the grouping factors {listing(factors)}"
        values.problems.append(f"{what} {wanted if factors else 'needs a random effect'}.")
        return {}
    spelt = {frozenset(name.split(":")): name for name in factors}
    found = {}
    for name, value in given.items():
        if own := spelt.get(frozenset(str(name).split(":"))):
            if own in found:
                values.problems.append(f"{what} gives the factor '{own}' twice.")
            found[own] = value
        elif factors:
            values.problems.append(f"{what}: {unknown('grouping factor', name, factors)}")
        else:
            values.problems.append(f"{what} names '{name}', but the formula has no random effect.")
    return found


def correlations(given: Any, size: int, what: str, values: Values) -> np.ndarray:
    """From one number for all pairs, the lower triangle by rows, or the matrix."""
    below, matrix = np.tril_indices(size, -1), np.eye(size)
    listed = values.get(given) if is_list(values.get(given)) else [given] * len(below[0])
    if len(listed) == size and all(is_list(row) and len(row) == size for row in listed):
        whole = np.array([[values.number(x, what, -1, 1) for x in row] for row in listed])
        if (
            np.abs(whole - whole.T).max() > _ROUNDING
            or np.abs(np.diag(whole) - 1).max() > _ROUNDING
        ):
            values.problems.append(f"{what} must be symmetric, with 1 on its diagonal.")
        return whole
    if len(listed) != len(below[0]):
        values.problems.append(
            f"{what} is one number, a {size} by {size} matrix, or its lower triangle by rows."
        )
        return matrix
    matrix[below] = matrix[below[::-1]] = [values.number(x, what, -1, 1) for x in listed]
    return matrix


def root(matrix: np.ndarray, what: str, values: Values) -> np.ndarray:
    """The symmetric one, which a singular matrix has too."""
    eigenvalues, vectors = np.linalg.eigh(np.nan_to_num(matrix))
    if eigenvalues.min() < -_ROUNDING:
        values.problems.append(f"{what} is impossible: no variables have these correlations.")
    return (vectors * np.sqrt(eigenvalues.clip(0))[..., None, :]) @ vectors.mT
