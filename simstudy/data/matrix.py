"""Model matrices with R's contrasts and column names."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from simstudy.data.contrasts import Contrast
from simstudy.data.expression import Node, arguments_of, is_comparison
from simstudy.data.formula import Term
from simstudy.data.values import TRUTH, Value
from simstudy.errors import SimstudyError

MAX_COLUMNS = 1000
MAX_CELLS = 250_000_000
_BLOCK = 8192


class ModelMatrix(NamedTuple):
    """`terms` has the term of each column."""

    values: np.ndarray
    names: tuple[str, ...]
    terms: tuple[Term, ...]


class _Column(NamedTuple):
    """One variable's part in a column: `source` by level if it has `codes`, or else by row."""

    name: str
    source: np.ndarray
    codes: np.ndarray | None


def model_matrix(
    terms: Sequence[Term], values: Mapping[Node, Value], n: int, remark: Callable[[str], None]
) -> ModelMatrix:
    """The first variable of a term varies fastest."""
    codings = list(zip(terms, _by_contrasts(terms, values, remark), strict=True))
    widths = [prod(_width(values[x], x in reduced) for x in term) for term, reduced in codings]
    if sum(widths) > MAX_COLUMNS or sum(widths) * n > MAX_CELLS:
        widest = ":".join(map(str, terms[int(np.argmax(widths))]))
        raise SimstudyError(
            f"The model has {sum(widths):,} coefficients on {n:,} rows, {max(widths):,} of them "
            f"for '{widest}'. The limits are {MAX_COLUMNS:,} coefficients and {MAX_CELLS:,} cells."
        )
    columns: list[tuple[_Column, ...]] = []
    for term, reduced in codings:
        choices = [list(_columns(node, values[node], node in reduced)) for node in term]
        columns += product(*reversed(choices))
    names = [":".join(part.name for part in reversed(parts)) or "(Intercept)" for parts in columns]
    owners = tuple(term for term, width in zip(terms, widths, strict=True) for _ in range(width))
    return ModelMatrix(_products(columns, n), tuple(names), owners)


def _products(columns: Sequence[Sequence[_Column]], n: int) -> np.ndarray:
    """From blocks of rows that fit the cache."""
    matrix = np.empty((n, len(columns)))
    for start in range(0, n, _BLOCK):
        rows = slice(start, start + _BLOCK)
        block = np.ones(matrix[rows].shape[::-1])
        for column, parts in zip(block, columns, strict=True):
            for _, source, codes in parts:
                column *= source[rows] if codes is None else source.take(codes[rows])
        matrix[rows] = block.T
    return matrix


def _levels(value: Value) -> tuple[str, ...]:
    """Truth values are a factor with both levels, and numbers have none."""
    return TRUTH if value.kind == "logical" and value.array.ndim == 1 else value.levels


def _width(value: Value, by_contrasts: bool) -> int:
    if not (count := len(_levels(value))):
        return prod(value.array.shape[1:])
    if not by_contrasts:
        return count
    return count - 1 if count > MAX_COLUMNS else (value.contrast or Contrast()).width(count)


def _columns(node: Node, value: Value, by_contrasts: bool) -> Iterator[_Column]:
    if levels := _levels(value):
        matrix, suffixes = np.eye(len(levels)), list(levels)
        if by_contrasts:
            matrix, suffixes[:] = (value.contrast or Contrast()).columns(levels, node)
        if by_contrasts and value.kind == "logical" and is_comparison(node):
            suffixes = [""]  # programs know the coefficient by this name
        codes = value.codes
        for suffix, column in zip(suffixes, matrix.T, strict=True):
            yield _Column(f"{node}{suffix}", column, codes)
        return
    matrix = value.array.reshape(len(value.array), -1)
    numbered = matrix.shape[1] > 1 or arguments_of(node, "poly")
    for suffix, column in zip(value.suffixes if numbered else [""], matrix.T, strict=True):
        yield _Column(f"{node}{suffix}", column, None)


def _by_contrasts(
    terms: Sequence[Term], values: Mapping[Node, Value], remark: Callable[[str], None]
) -> Iterator[set[Node]]:
    """For each term, the factors with contrasts: those whose term without them is in the model.

    The others have a column for each level (Chambers and Hastie). Without an intercept, so has
    the first factor of all.
    """
    factors = {node for term in terms for node in term if _levels(values[node])}
    has_constant = () in terms
    for index, term in enumerate(terms):
        reduced = set()
        for node in (node for node in term if node in factors):
            if len(levels := _levels(values[node])) < 2:
                raise SimstudyError(f"The factor '{node}' has one level only: '{levels[0]}'.")
            rest = set(term) - {node}
            holders = [set(other) - rest for other in terms[:index] if rest <= set(other)]
            redundant = bool(rest) and any(extra <= factors for extra in holders)
            if redundant or (has_constant and (holders or not rest)):
                reduced.add(node)
            if redundant and not has_constant:
                remark(
                    f"In {':'.join(map(str, term))}, {node} has contrasts. R gives it a column for "
                    "each level and drops the last as aliased: the model is the same."
                )
            has_constant = True
        yield reduced


def qr_triangle(matrix: np.ndarray, scale: np.ndarray | float = 1.0) -> np.ndarray:
    """R of `matrix / scale`, from blocks of rows that fit the cache."""
    triangle = np.empty((0, matrix.shape[1]))
    for start in range(0, len(matrix), _BLOCK):
        stacked = np.vstack([triangle, matrix[start : start + _BLOCK] / scale])
        triangle = np.asarray(np.linalg.qr(stacked, "r"))
    return triangle
