"""Model matrices with R's treatment contrasts and column names."""

from collections.abc import Mapping, Sequence
from itertools import product
from math import prod

import numpy as np

from simstudy.data.columns import Factor, listing
from simstudy.data.expression import Node
from simstudy.data.formula import Term
from simstudy.errors import SimstudyError

MAX_COLUMNS = 1000
MAX_CELLS = 250_000_000
_COLLINEAR = 1e-9
_BLOCK = 8192


def model_matrix(
    terms: Sequence[Term], values: Mapping[Node, Factor | np.ndarray], n: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The matrix and its column names. The first variable of a term varies fastest."""
    choices = _levels_in_use(terms, values)
    widths = [prod(map(len, choice)) for choice in choices]
    if sum(widths) > MAX_COLUMNS or sum(widths) * n > MAX_CELLS:
        widest = ":".join(map(str, terms[int(np.argmax(widths))]))
        raise SimstudyError(
            f"The model has {sum(widths):,} coefficients on {n:,} rows, {max(widths):,} of them "
            f"for '{widest}'. The limits are {MAX_COLUMNS:,} coefficients and {MAX_CELLS:,} cells."
        )
    matrix = np.ones((n, sum(widths)), order="F")
    names: list[str] = []
    for term, choice in zip(terms, choices, strict=True):
        for codes in product(*reversed(choice)):
            parts = []
            for node, code in zip(term, reversed(codes), strict=True):
                column, suffix = _column(values[node], code)
                matrix[:, len(names)] *= column
                parts.append(f"{node}{suffix}")
            names.append(":".join(parts) or "(Intercept)")
    return np.ascontiguousarray(matrix), tuple(names)


def _column(value: Factor | np.ndarray, code: int) -> tuple[np.ndarray, str]:
    """One of a variable's columns, and the ending of its name."""
    if isinstance(value, Factor):
        return value.codes == code, value.levels[code]
    return (value, "") if value.ndim == 1 else (value[:, code], str(code + 1))


def _levels_in_use(
    terms: Sequence[Term], values: Mapping[Node, Factor | np.ndarray]
) -> list[list[range]]:
    """A factor drops its first level if the term without it is in the model (Chambers and Hastie).

    Without an intercept, the first factor stands in for it.
    """
    has_constant = () in terms
    choices = []
    for index, term in enumerate(terms):
        choice = []
        for node in term:
            value = values[node]
            if not isinstance(value, Factor):
                choice.append(range(prod(value.shape[1:])))
                continue
            if len(value.levels) < 2:
                raise SimstudyError(f"The factor '{node}' has one level only: '{value.levels[0]}'.")
            rest = set(term) - {node}
            spanned = any(rest <= set(other) for other in terms[:index]) if rest else has_constant
            choice.append(range(int(spanned), len(value.levels)))
            has_constant = has_constant or not rest
        choices.append(choice)
    return choices


def qr_triangle(matrix: np.ndarray, scale: np.ndarray | float = 1.0) -> np.ndarray:
    """R of `matrix / scale`, from blocks of rows that fit the cache."""
    triangle = np.empty((0, matrix.shape[1]))
    for start in range(0, len(matrix), _BLOCK):
        stacked = np.vstack([triangle, matrix[start : start + _BLOCK] / scale])
        triangle = np.asarray(np.linalg.qr(stacked, "r"))
    return triangle


def require_full_rank(matrix: np.ndarray, names: Sequence[str], kind: str) -> None:
    """Name the first column that the earlier ones determine, and those it depends on."""
    n, p = matrix.shape
    if n < p:
        raise SimstudyError(f"The {p} {kind} cannot be estimated from {n} rows.")
    largest = np.abs(matrix).max(axis=0, initial=0.0)
    for index in np.flatnonzero(largest == 0)[:1]:
        raise SimstudyError(
            f"The column '{names[index]}' of the {kind} is zero in every row in use, "
            "so its effect cannot be estimated."
        )
    triangle = qr_triangle(matrix, largest)
    triangle /= np.linalg.norm(triangle, axis=0)
    for index in np.flatnonzero(np.abs(np.diag(triangle)) < _COLLINEAR)[:1]:
        weights = np.linalg.solve(triangle[:index, :index], triangle[:index, index])
        others = [names[j] for j in np.flatnonzero(np.abs(weights) > 1e-6).tolist()]
        raise SimstudyError(
            f"The {kind} are collinear: '{names[index]}' is a linear combination of "
            f"{listing(others)}. Leave one of them out."
        )
