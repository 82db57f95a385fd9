"""Differences between two methods on the same data, whose MCSEs gain from the pairing."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pandas as pd
import pyarrow as pa

from simstudy.analysis.measures import (
    Row,
    correlation,
    count_replicates,
    interval_quantities,
    limits,
    products,
    variance,
)
from simstudy.analysis.moments import Centre, Estimate, Moments
from simstudy.analysis.records import Records, by_target
from simstudy.analysis.rejections import POWER, TYPE_I_ERROR, decisions

_INTERVAL_MEASURES = ("coverage", "width", "interval_score")


def paired_differences(
    batches: Iterable[tuple[pa.Table, pa.Table]], *, level: float
) -> pd.DataFrame:
    """First method minus second, over the records that both scored.

    The two tables of a pair hold the same replicates. `n_failed` counts the replicates in which
    either method failed.
    """
    comparisons: dict[str, Comparison] = defaultdict(lambda: Comparison(level))
    for first_table, second_table in batches:
        second = by_target(second_table)
        for target, records in by_target(first_table).items():
            if target in second:
                comparisons[target].add(records, second[target])
    return measures_table({target: comparison.rows() for target, comparison in comparisons.items()})


def measures_table(rows: Mapping[str, list[Row]]) -> pd.DataFrame:
    flat = [(target, *row) for target, measures in rows.items() for row in measures]
    target, measure, estimate, mcse, n_replicates, n_failed = (
        zip(*flat, strict=True) if flat else [()] * 6
    )
    columns = {
        "target": np.array(target, object),
        "measure": np.array(measure, object),
        "estimate": np.array(estimate, float),
        "mcse": np.array(mcse, float),
        "n_replicates": np.array(n_replicates, np.int64),
        "n_failed": np.array(n_failed, np.int64),
    }
    return pd.DataFrame(columns, copy=False)


class Comparison:
    """The paired measures of one target."""

    def __init__(self, level: float) -> None:
        self._level = level
        self._failures, self._intervals, self._errors = Moments(), Moments(), Moments()
        self._null, self._other = Moments(), Moments()
        self._centres = Centre(), Centre()
        self._n_failed = 0

    def add(self, a: Records, b: Records) -> None:
        a, b = _aligned(a, b)
        failed = a.failed | b.failed
        self._n_failed += count_replicates(a.replicate[failed])
        with np.errstate(all="ignore"):
            self._failures.add(a.replicate, {"failure_rate": _minus(a.failed, b.failed)})
            self._add_intervals(a, b, failed)
            self._add_tests(a, b, failed)
            self._add_errors(a, b, failed)

    def rows(self) -> list[Row]:
        with np.errstate(all="ignore"):
            counts = self._failures.replicates, self._n_failed
            return [(name, *estimate, *counts) for name, estimate in self._measures()]

    def _add_intervals(self, a: Records, b: Records, failed: np.ndarray) -> None:
        (lower_a, upper_a, missing_a), (lower_b, upper_b, missing_b) = limits(a), limits(b)
        of_a = interval_quantities(a.truth, lower_a, upper_a, self._level)
        of_b = interval_quantities(b.truth, lower_b, upper_b, self._level)
        differences = {name: _minus(of_a[name], of_b[name]) for name in _INTERVAL_MEASURES}
        missing = failed | missing_a | missing_b | np.isnan(a.truth + b.truth)
        self._intervals.add(a.replicate, differences, missing)

    def _add_tests(self, a: Records, b: Records, failed: np.ndarray) -> None:
        of_a, of_b = decisions(a, self._level), decisions(b, self._level)
        missing, null = failed | of_a.untested | of_b.untested, of_a.null
        difference = _minus(of_a.rejects, of_b.rejects)
        self._other.add(a.replicate, {POWER: difference}, missing | null)
        self._null.add(a.replicate, {POWER: difference, TYPE_I_ERROR: difference}, missing | ~null)

    def _add_errors(self, a: Records, b: Records, failed: np.ndarray) -> None:
        error_a = np.where(failed, np.nan, a.estimate - a.truth)
        error_b = np.where(failed, np.nan, b.estimate - b.truth)
        quantities = {
            "bias": error_a - error_b,
            "mse": (error_a - error_b) * (error_a + error_b),
            **products(self._centres[0](error_a), self._centres[1](error_b)),
        }
        self._errors.add(a.replicate, quantities, np.isnan(error_a) | np.isnan(error_b))

    def _measures(self) -> Iterator[tuple[str, Estimate]]:
        for moments, names in [
            (self._intervals, _INTERVAL_MEASURES),
            (self._other if self._other.replicates else self._null, (POWER,)),
            (self._null, (TYPE_I_ERROR,)),
            (self._errors, ("bias", "mse")),
            (self._failures, ("failure_rate",)),
        ]:
            if moments.replicates:
                yield from ((f"{name}_difference", moments.mean(name)) for name in names)
        if self._errors.replicates:
            yield "relative_precision", _relative_precision(self._errors)


def _relative_precision(errors: Moments) -> Estimate:
    """The per cent gain in precision of a over b, 100 (var b / var a - 1) (Morris et al. 2019)."""
    (var_a, gradient_a), (var_b, gradient_b) = variance(errors, "a"), variance(errors, "b")
    if errors.independent:
        unexplained = 1 - correlation(errors).value ** 2
        relative_mcse = 2 * np.sqrt(unexplained / (errors.replicates - 1))
    else:
        gradient = {name: -slope / var_a for name, slope in gradient_a.items()}
        relative_mcse = errors.mcse(gradient | {k: v / var_b for k, v in gradient_b.items()})
    ratio = var_b / var_a
    return Estimate(100 * (ratio - 1), 100 * ratio * relative_mcse)


def _minus(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.subtract(a, b, dtype=float)


def _aligned(a: Records, b: Records) -> tuple[Records, Records]:
    if np.array_equal(a.replicate, b.replicate) and np.array_equal(a.unit, b.unit):
        return a, b
    units = int(max(a.unit.max(), b.unit.max())) + 1
    keys = (records.replicate * units + records.unit for records in (a, b))
    _, in_a, in_b = np.intersect1d(*keys, return_indices=True)
    return a.take(in_a), b.take(in_b)
