"""Which methods hold their level, where the others fail, and which valid one is sharpest.

A failed replicate counts as a miss, since its user gets no interval. Each cell's coverage has an
exact one-sided binomial test, on the effective number of trials p (1 - p) / MCSE^2. Holm's
correction over a method's cells gives a valid method at most a 5% chance of being faulted.
A shortfall also has to be large enough to matter, and a method holds only where the run could tell
it from one that fails.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betainc, ndtri

from simstudy.analysis.cells import cell_numbers, cell_text, settings, spread_options, varying

HOLDS, NEARLY, UNDECIDED, FAILS = "holds", "nearly holds", "too few replicates", "fails"
FALSE_ALARM = 0.05
NEAR_MISS_RATIO = 1.5  # of the nominal miss rate: 92.5% coverage for a 95% interval
MATERIAL_MISS_RATIO = 1.2  # 94%
CONSERVATIVE_MISS_RATIO = 0.5  # 97.5%
_CLEAR = 2.5  # standard errors, for stopping early
_FINE = 0.12  # of the nominal miss rate: a standard error that tells a shortfall's size
_ORDER = (HOLDS, NEARLY, UNDECIDED, FAILS)
YARDSTICK = "oracle"  # knows the true parameters, so nobody can choose it


@dataclass(frozen=True)
class Verdict:
    """The judgement on one target at one level.

    methods: a row each, best first: method, verdict, cells, short (cells below the level), above
        (cells above it), coverage (mean), lowest, lowest_mcse, lowest_cell, failure_rate,
        conservative.
    cells: a row for each method and cell: method, cell, coverage, mcse, width, short, above,
        conservative.
    sharpest: the narrowest method that holds the level, or else that nearly holds it.
    ties: the others of its class that Monte Carlo error cannot tell from it.
    """

    target: str
    level: float
    methods: pd.DataFrame
    cells: pd.DataFrame
    sharpest: str | None
    ties: tuple[str, ...]

    def named(self, verdict: str) -> list[str]:
        return self.methods.loc[self.methods["verdict"] == verdict, "method"].tolist()

    def is_clear(self, method: str) -> bool:
        """Whether more replicates are unlikely to change its verdict."""
        cells, level = self.cells[self.cells["method"] == method], self.level
        coverage, mcse = cells["coverage"], cells["mcse"].fillna(1)
        if method in self.named(HOLDS):
            of_mean = np.linalg.norm(mcse) / len(mcse)
            return bool(coverage.mean() - _CLEAR * of_mean > near_floor(level))
        short = (coverage + _CLEAR * mcse).min() < material_floor(level)
        known = mcse.max() < _FINE * (1 - level)
        return method not in self.named(UNDECIDED) and bool(short or known)


def judge(summary: pd.DataFrame, *, level: float) -> list[Verdict]:
    """A verdict for each target that has intervals, those with the most methods first.

    `level` serves where the summary has no such column.
    """
    summary = summary if "level" in summary else summary.assign(level=level)
    wanted = ["coverage_failures_as_misses", "width", "failure_rate"]
    rows = summary[summary["measure"].isin(wanted)]
    verdicts = [
        _judge_target(str(target), float(nominal), group.drop(columns="level"))
        for (target, nominal), group in rows.groupby(["target", "level"], sort=False, observed=True)
        if (group["measure"] == wanted[0]).any()
    ]
    return sorted(verdicts, key=lambda verdict: -len(verdict.methods))


def _judge_target(target: str, level: float, rows: pd.DataFrame) -> Verdict:
    cells = _cells(rows)
    trials, coverage = cells["trials"], cells["coverage"]
    hits, misses = trials * coverage, trials * (1 - coverage)
    tests = {
        "short": np.where(misses > 0, betainc(misses, hits + 1, 1 - level), 1.0),
        "above": np.where(hits > 0, betainc(hits, misses + 1, level), 1.0),
    }
    for name, p_values in tests.items():
        cells[name] = pd.Series(p_values).groupby(cells["method"]).transform(_holm).astype(bool)
    cells["short"] &= coverage < material_floor(level)
    cells["conservative"] = cells["above"] & (1 - coverage < CONSERVATIVE_MISS_RATIO * (1 - level))
    methods = pd.DataFrame(
        [_judge_method(str(name), own, level) for name, own in cells.groupby("method", sort=False)]
    )
    rank = methods["verdict"].map(_ORDER.index)
    methods = methods.iloc[np.lexsort((-methods["lowest"], rank))].reset_index(drop=True)

    usable = methods[~methods["method"].map(is_yardstick)]
    classes = (usable.loc[usable["verdict"] == name, "method"].tolist() for name in (HOLDS, NEARLY))
    sharpest, ties = _sharpest(cells, next(filter(None, classes), []))
    return Verdict(target, level, methods, cells, sharpest, ties)


def is_yardstick(method: str) -> bool:
    """Under any options, which follow a variant's name in brackets."""
    return method.partition(" (")[0] == YARDSTICK


def _cells(rows: pd.DataFrame) -> pd.DataFrame:
    rows = spread_options(rows)
    names = varying(rows)
    rows = rows.assign(method=rows["method"].astype(str))
    rows.index = pd.MultiIndex.from_arrays([rows["method"], cell_numbers(rows, settings(rows))])
    coverage = rows[rows["measure"] == "coverage_failures_as_misses"]
    width, failures = (
        rows[rows["measure"] == name].reindex(coverage.index) for name in ("width", "failure_rate")
    )
    share, mcse = coverage["estimate"], coverage["mcse"]
    trials = (share * (1 - share) / mcse**2).where(mcse > 1e-9, coverage["n_replicates"])
    values = coverage[[*settings(rows), "method"]].to_dict("records")
    columns = {
        "method": coverage["method"],
        "number": coverage.index.get_level_values(1),
        "cell": [cell_text(cell, names) for cell in values],
        "settings": values,
        "coverage": share,
        "mcse": mcse,
        "trials": trials,
        "width": width["estimate"],
        "width_mcse": width["mcse"],
        "failure_rate": failures["estimate"],
    }
    return pd.DataFrame(columns).reset_index(drop=True)


def _holm(p_values: pd.Series) -> np.ndarray:
    order = np.argsort(p_values.to_numpy())
    passes = p_values.to_numpy()[order] < FALSE_ALARM / np.arange(len(order), 0, -1)
    return np.logical_and.accumulate(passes)[np.argsort(order)].astype(float)


def _judge_method(method: str, cells: pd.DataFrame, level: float) -> dict[str, object]:
    short = cells[cells["short"]]
    if short.empty and _short_on_average(cells, level):
        verdict = NEARLY if cells["coverage"].mean() >= near_floor(level) else FAILS
    elif short.empty:
        verdict = HOLDS if _told_from_failing(cells, level) else UNDECIDED
    else:
        verdict = NEARLY if short["coverage"].min() >= near_floor(level) else FAILS
    lowest = cells.loc[cells["coverage"].idxmin()]
    return {
        "method": method,
        "verdict": verdict,
        "cells": len(cells),
        "short": len(short),
        "above": int(cells["above"].sum()),
        "coverage": cells["coverage"].mean(),
        "lowest": lowest["coverage"],
        "lowest_mcse": lowest["mcse"],
        "lowest_cell": lowest["cell"],
        "failure_rate": cells["failure_rate"].mean(),
        "conservative": verdict == HOLDS and bool(cells["conservative"].any()),
    }


def _short_on_average(cells: pd.DataFrame, level: float) -> bool:
    trials = cells["trials"].sum()
    hits = (cells["trials"] * cells["coverage"]).sum()
    material = hits < trials * material_floor(level)
    return bool(material and betainc(trials - hits, hits + 1, 1 - level) < FALSE_ALARM / 5)


def _told_from_failing(cells: pd.DataFrame, level: float) -> bool:
    """Over all its cells it is clearly above the floor, and no one cell could hide a failure."""
    floor, trials = near_floor(level), cells["trials"]

    def above(hits: Any, count: Any) -> Any:
        return (hits > 0) & (betainc(hits, count - hits + 1, floor) < FALSE_ALARM)

    hits = trials * cells["coverage"]
    precise = np.sqrt(level * (1 - level) / trials) <= (level - floor) / 2.5
    return bool(above(hits.sum(), trials.sum()) and (precise | above(hits, trials)).all())


def material_floor(level: float) -> float:
    return 1 - MATERIAL_MISS_RATIO * (1 - level)


def near_floor(level: float) -> float:
    return 1 - NEAR_MISS_RATIO * (1 - level)


def _sharpest(cells: pd.DataFrame, candidates: list[str]) -> tuple[str | None, tuple[str, ...]]:
    """By the geometric mean of the width over the cells that the candidates share.

    The methods' errors count as independent; they share their data, so this errs towards a tie.
    """
    finite = cells[cells["method"].isin(candidates) & np.isfinite(cells["width"])]
    if finite.empty:
        return None, ()
    width, mcse = (
        finite.pivot(index="number", columns="method", values=name)
        for name in ("width", "width_mcse")
    )
    while width.dropna().empty:
        width = width.drop(columns=width.count().idxmin())
    width = width.dropna().clip(lower=np.finfo(float).tiny)
    log_width = np.log(width).mean().sort_values(kind="stable")
    variance = ((mcse.loc[width.index, width.columns] / width) ** 2).sum() / len(width) ** 2
    best, *others = log_width.index
    z = -ndtri(FALSE_ALARM / max(len(others), 1))
    excess = log_width - log_width[best] - z * np.sqrt(variance + variance[best])
    return best, tuple(name for name in others if excess[name] <= 0)
