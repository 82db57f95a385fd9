"""The left side of a formula, checked against the family."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simstudy.data import columns, ratings
from simstudy.data.columns import listing, locate
from simstudy.data.expression import Name, Node, arguments_of, bare
from simstudy.data.predictors import Rows
from simstudy.data.variables import Variables
from simstudy.errors import SimstudyError
from simstudy.families.family import Family
from simstudy.families.ordinal import Ordinal


class Response(NamedTuple):
    """absent: the rows that a fit cannot use, by cause."""

    y: np.ndarray
    trials: np.ndarray
    success: str | None = None
    weights: np.ndarray | None = None
    absent: dict[Any, np.ndarray] = {}  # noqa: RUF012


def read_response(
    node: Node, table: Variables, family: Family, weights: str | None = None
) -> Response:
    """NaN marks what is missing. New data need not have the response's or the weights' columns.

    Whole weights on a binomial proportion are its trials, as in R.
    """
    given = None if weights is None else read_weights(table, weights)
    if given is not None and family.known_variances:
        for row in np.flatnonzero(given == 0)[:1]:
            place = locate(table.data, row, str(weights))
            raise SimstudyError(f"{place}: a known variance must be above 0.")
        given = 1 / given
    pair = tuple((arguments_of(x, "=") or [x])[-1] for x in arguments_of(node, "cbind"))
    if pair and len(pair) != 2:
        raise SimstudyError(f"'{node}' must be cbind(successes, failures).")
    if pair and not family.bounded:
        raise SimstudyError(f"'{node}' needs the family binomial, not {family.name}.")
    if pair:
        response = _successes_of_trials(pair, table)._replace(weights=given)
    elif family.bounded and given is not None and _are_trials(node, given, table):
        response = _proportion(node, table, family, given, str(weights))
    else:
        response = _one_column(node, table, family)._replace(weights=given)
    absent: dict[Any, np.ndarray] = {node: np.isnan(response.y)}
    if given is not None:
        absent[node] &= given > 0
        absent |= {weights: np.isnan(given), f"{weights} above 0": given == 0}
    return response._replace(absent=absent)


def read_weights(table: Variables, name: str) -> np.ndarray:
    if table.new and not columns.matching_columns(table.data, name):
        return np.full(len(table.data), np.nan)
    weights = columns.numbers(table.data, name)
    for row in np.flatnonzero(weights < 0)[:1]:
        raise SimstudyError(f"{locate(table.data, row, name)}: {weights[row]:g} is negative.")
    return weights


def _one_column(node: Node, table: Variables, family: Family) -> Response:
    ones = np.ones(len(table.data))
    if table.new and _absent(node, table):
        return Response(np.nan * ones, ones)
    if family.bounded:
        return _binary(node, table)
    if isinstance(family, Ordinal):
        return Response(ratings.read_scores(node, table, family), ones)
    if not table.new:
        _refuse_two_labels(node, table)
    values = _counts(node, table) if family.discrete else table.numbers(node, checked=table.new)
    outside = np.isfinite(values) & family.refuses(values)
    for row in np.flatnonzero(outside)[:1]:
        raise SimstudyError(
            f"{locate(table.data, row, node)}: a {family.name} response is {family.takes}, "
            f"not {values[row]:.10g}"
            + f" ({outside.sum()} such rows)" * int(outside.sum() > 1)
            + "."
        )
    return Response(values, ones)


def _are_trials(node: Node, weights: np.ndarray, table: Variables) -> bool:
    def decide() -> bool:
        fractional = np.abs(weights - np.round(weights)) > 1e-8
        for row in np.flatnonzero(fractional & _between_0_and_1(node, table).any())[:1]:
            raise SimstudyError(
                f"{locate(table.data, row)}: the weights of a proportion are its numbers of "
                f"trials, but this one is {weights[row]:.10g}."
            )
        return not fractional.any()

    return table.learn("weights are trials", decide)


def _between_0_and_1(node: Node, table: Variables) -> np.ndarray:
    if not _is_numeric(node, table):
        return np.zeros(len(table.data), bool)
    values = table.numbers(node, checked=False)
    return (values > 0) & (values < 1)


def _is_numeric(node: Node, table: Variables) -> bool:
    """Text is numbers if any label is a fraction, so that a stray word is reported as such."""
    if not isinstance(node, Name):
        return table.value(node).kind == "number"
    values = table.data[columns.find_column(table.data, node.name)]
    if columns.holds_numbers(values):
        return True
    return any(re.fullmatch(r"0?\.[0-9]+", x) for x in columns.factor_of(values, "").levels)


def _proportion(
    node: Node, table: Variables, family: Family, weights: np.ndarray, name: str
) -> Response:
    """Successes, from their share of the trials. A share may be rounded to a few decimals."""
    trials = np.round(weights) if table.new else _counts(Name(name), table)
    is_share = table.learn("response is a share", lambda: _between_0_and_1(node, table).any())
    if not is_share and not table.new:
        _refuse_counts(node, table, name)
    if not is_share or (table.new and _absent(node, table)):
        binary = _one_column(node, table, family)
        return Response(binary.y * trials, trials, f"{binary.success}, in all of {name} trials")
    share = table.numbers(node, checked=False)
    share = np.where(np.isinf(share), np.nan, share)
    for row in np.flatnonzero((share < 0) | (share > 1))[:1]:
        place = locate(table.data, row, node)
        raise SimstudyError(f"{place}: the proportion {share[row]:.10g} is not between 0 and 1.")
    successes = np.round(share * trials)
    gaps = np.abs(share * trials - successes)
    if not table.new and (gaps > 1e-3).any():
        shown = (k for k in range(2, 16) if np.nanmax(np.abs(share - share.round(k))) < 1e-14)
        decimals = next(shown, 16)
        for row in np.flatnonzero(gaps > 0.5 * 10.0**-decimals * trials + 1e-3)[:1]:
            raise SimstudyError(
                f"{locate(table.data, row, node)}: {share[row]:.10g} of {trials[row]:g} trials is "
                "not a whole number of successes."
            )
        table.remark(f"{node} has {decimals} decimals, so {node} * {name} is rounded to a count.")
    return Response(successes, trials, f"{node} * {name}, of {name} trials")


def _refuse_counts(node: Node, table: Variables, trials: str) -> None:
    if not _is_numeric(node, table):
        return
    values = table.numbers(node, checked=False)
    values = values[np.isfinite(values)]
    if len(np.unique(values)) > 2 and values.max() > 1:
        raise SimstudyError(
            f"With the weights '{trials}' as its trials, '{node}' must be a proportion, but it has "
            f"values up to {values.max():g}. For counts, write cbind({node}, {trials} - {node}) "
            "with no weights. If they are from simulate, scale='response' gives proportions."
        )


def _refuse_two_labels(node: Node, table: Variables) -> None:
    if not isinstance(node, Name):
        return
    values = table.data[columns.find_column(table.data, node.name)]
    if pd.api.types.is_numeric_dtype(values):
        return
    levels = columns.factor_of(values, node.name).levels
    if len(levels) == 2 and not any(map(columns.resembles_number, levels)):
        raise SimstudyError(f"'{node}' holds {listing(levels)}, so it needs the family binomial.")


def _absent(node: Node, table: Variables) -> bool:
    return not all(columns.matching_columns(table.data, name) for name in table.columns_in(node))


def _counts(node: Node, table: Variables) -> np.ndarray:
    values = table.numbers(node)
    rounded = np.round(values)
    for problem, bad in ("negative", rounded < 0), ("fractional", np.abs(values - rounded) > 1e-8):
        for row in np.flatnonzero(bad)[:1]:
            others = f" ({bad.sum()} such rows)" * int(bad.sum() > 1)
            raise SimstudyError(
                f"{locate(table.data, row, node)}: the count {values[row]:.10g} is "
                f"{problem}{others}."
            )
    return rounded


def _successes_of_trials(pair: tuple[Node, ...], table: Variables) -> Response:
    """With cbind(a, n - a) the trials are known without the response; else they are not."""
    unknown = np.full(len(table.data), np.nan)
    successes, failures = (
        unknown if table.new and _absent(node, table) else _counts(node, table) for node in pair
    )
    trials = successes + failures
    difference = arguments_of(bare(pair[1]), "-")
    if difference[1:] == pair[:1] and not (table.new and _absent(difference[0], table)):
        trials = _counts(difference[0], table)
    y = np.where(np.isnan(trials), np.nan, successes)
    return Response(y, trials, str(pair[0]))


def _binary(node: Node, table: Variables) -> Response:
    """The success is the second level, as in R: 1, TRUE, or the later label."""
    labels = table.factor(node)
    if not table.new:
        as_chosen = arguments_of(node, "relevel", "factor")
        labels = (
            labels
            if as_chosen and len(labels.levels) == 2
            else labels.take(np.arange(len(table.data)))
        )
        for pair in ("0", "1"), ("FALSE", "TRUE"):
            if set(labels.levels) <= set(pair) and not as_chosen:
                labels = labels.aligned(pair)
        if len(labels.levels) != 2:
            counts = np.bincount(labels.codes[labels.codes >= 0], minlength=len(labels.levels))
            rarest = locate(table.data, int(np.argmax(labels.codes == np.argmin(counts))))
            found = f"{listing(labels.levels)}; the rarest is at {rarest}"
            raise SimstudyError(
                f"A binary response has two values, but '{node}' has "
                f"{found if len(counts) <= 6 else len(counts)}. For successes out of several "
                "trials, write cbind(successes, trials - successes), or give a proportion with "
                "the trials as weights (--weights on the command line)."
            )
    present = Rows(table, np.flatnonzero(labels.codes >= 0))
    coded = present.closed("response", labels, labels.levels)
    y = np.full(len(table.data), np.nan)
    y[present.positions] = coded.codes
    return Response(y, np.ones(len(y)), f"{node} = {coded.levels[1]}")
