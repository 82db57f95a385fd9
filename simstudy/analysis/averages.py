"""Further measures for a table, and means over the values of some parameters."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from simstudy.analysis.cells import cell_numbers, settings
from simstudy.errors import unknown

log = logging.getLogger("simstudy")

NON_COVERAGE = "non_coverage"
_SHARE_THEIR_DATA = ("method", "target", "measure", "level")


def with_non_coverage(summary: pd.DataFrame) -> pd.DataFrame:
    covered = summary[summary["measure"] == "coverage"]
    missed = covered.assign(measure=NON_COVERAGE, estimate=1 - covered["estimate"])
    return pd.concat([summary, missed], ignore_index=True)


def averaging_problems(summary: pd.DataFrame, names: Sequence[str]) -> Iterator[str]:
    dependent = {*_SHARE_THEIR_DATA, *summary.attrs.get("same_data", ())}
    for name in names:
        if name in dependent:
            yield (
                f"There is no mean over '{name}': its values share their data sets, so the Monte "
                "Carlo error of the mean is not known. Choose one, or show them all."
            )
        elif name not in settings(summary):
            yield unknown("parameter", name, [x for x in settings(summary) if x not in dependent])


def averaged_over(rows: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Each cell weighs the same, and has its own data. One without a value leaves no mean."""
    labels = [x for x in ("method", "target", "measure") if x in rows]
    kept = [*(x for x in settings(rows) if x not in names), *labels]
    group = cell_numbers(rows, kept)
    cells = np.bincount(group)
    means = rows[kept].iloc[np.unique(group, return_index=True)[1]].reset_index(drop=True)
    means["estimate"] = np.bincount(group, rows["estimate"].to_numpy(float)) / cells
    means["mcse"] = np.sqrt(np.bincount(group, rows["mcse"].to_numpy(float) ** 2)) / cells
    if "method" in means:
        beside = cell_numbers(means, [name for name in kept if name != "method"])
        if (pd.Series(cells).groupby(beside).nunique() > 1).any():
            log.warning(
                "The methods were not run in the same cells, so their means differ in kind."
            )
    return means
