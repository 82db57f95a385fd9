"""Reading a summary: its cells, and one measure at a time."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

_NOT_SETTINGS = ("method", "target", "measure", "estimate", "mcse", "n_replicates", "n_failed")
_TYPED_DIGITS = 6


def settings(summary: pd.DataFrame) -> list[str]:
    """The columns that tell cells apart."""
    return [name for name in summary.columns if name not in _NOT_SETTINGS]


def varying(summary: pd.DataFrame) -> list[str]:
    return [name for name in settings(summary) if summary[name].nunique(dropna=False) > 1]


def cell_numbers(summary: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """Each row's combination of `names`, numbered in order of appearance."""
    if not names:
        return np.zeros(len(summary), np.int64)
    groups = summary.groupby(list(names), sort=False, dropna=False, observed=True)
    return groups.ngroup().to_numpy()


def is_null(summary: pd.DataFrame) -> np.ndarray:
    """The rows of `power` that only repeat `type_i_error`, since the null holds throughout."""
    keys = [*settings(summary), *(name for name in ("method", "target") if name in summary)]
    series, measure = cell_numbers(summary, keys), summary["measure"].to_numpy()
    with_null, with_others = (series[measure == name] for name in ("type_i_error", "mean_truth"))
    always = series[(measure == "mean_null_true") & (summary["estimate"] == 1).to_numpy()]
    only_null = np.isin(series, with_null) & (
        np.isin(series, always) | ~np.isin(series, with_others)
    )
    return (measure == "power") & only_null


def with_tests(summary: pd.DataFrame) -> pd.DataFrame:
    """Power and type I error stay only for tested targets, each under its one right name."""
    tested = summary.loc[summary["measure"].isin(["mean_p_value", "mean_null_true"]), "target"]
    of_tests = summary["measure"].isin(["power", "type_i_error"])
    return summary[~is_null(summary) & (~of_tests | summary["target"].isin(tested))]


def averaged(rows: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """The mean over the cells that share `by`, with its MCSE: cells are independent."""
    groups = rows.assign(variance=rows["mcse"] ** 2).groupby(list(by), sort=False, observed=True)
    means = groups.agg(
        estimate=("estimate", "mean"), variance=("variance", "mean"), cells=("estimate", "count")
    )
    return means.assign(mcse=np.sqrt(means["variance"] / means["cells"])).reset_index()


def spread_options(rows: pd.DataFrame) -> pd.DataFrame:
    """Repeat a method's rows for each value of a swept option that it does not depend on.

    It then shares its cells with the methods that do.
    """
    rows, names = rows.reset_index(drop=True), varying(rows)
    lacks = rows[names].isna().groupby(rows["method"].to_numpy()).transform("all")
    if not lacks.any(axis=None):
        return rows
    parts = []
    for _, pattern in lacks.groupby(names, sort=False):
        absent, own = list(pattern.columns[pattern.iloc[0]]), rows.loc[pattern.index]
        keys = [name for name in settings(rows) if name not in absent]
        if absent:
            cell = pd.Series(cell_numbers(rows, keys), rows.index, name="_cell")
            values = rows[absent].join(cell).dropna(subset=absent, how="all").drop_duplicates()
            own = own.drop(columns=absent).join(cell).merge(values, on="_cell", how="left")
        parts.append(own[rows.columns])
    return pd.concat(parts, ignore_index=True)


def count_cells(summary: pd.DataFrame, options: Sequence[str] = ()) -> int:
    """The methods' `options` make no cells."""
    names = [name for name in settings(summary) if name not in options]
    return len(set(cell_numbers(summary, names)))


def matches(column: pd.Series, wanted: Any) -> np.ndarray:
    """Where the column has the value, or any value of a list. None stands for "not set"."""
    values = list(wanted) if isinstance(wanted, list | set | np.ndarray) else [wanted]
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    texts = {value_text(value) for value in values}
    return np.array([value_text(value) in texts for value in distinct], bool)[codes]


def value_text(value: Any) -> str:
    """A setting as it is typed; 1 and 1.0 read alike."""
    if isinstance(value, tuple | list | np.ndarray):
        return f"[{','.join(map(value_text, value))}]"
    if pd.isna(value):
        return ""
    if isinstance(value, Real) and not isinstance(value, bool):
        return f"{value:.12g}"
    return str(value)


def short_texts(column: pd.Series) -> pd.Series:
    """Values as typed. Those that were computed, such as 1/3, get just the digits to differ."""
    exact = column.map(value_text)
    for digits in range(3, 12):
        texts = column.map(lambda value, digits=digits: _shortened(value, digits))
        if texts.nunique() == exact.nunique():
            return texts
    return exact


def _shortened(value: Any, digits: int) -> str:
    if isinstance(value, tuple | list):
        return f"[{','.join(_shortened(each, digits) for each in value)}]"
    if not isinstance(value, float) or not np.isfinite(value):
        return value_text(value)
    if value_text(value) == value_text(float(f"{value:.{_TYPED_DIGITS}g}")):
        return value_text(value)
    return value_text(float(f"{value:.{max(digits, len(f'{abs(value):.0f}'))}g}"))


def told_apart(column: pd.Series) -> pd.Series:
    """Values such as 0.3 and 0.1 + 0.2 are two cells, so they need all their digits."""
    values = column.dropna().unique().tolist()
    if len(set(map(value_text, values))) == len(values):
        return column
    return column.map(repr, na_action="ignore")


def cell_text(cell: Mapping[str, Any], names: Sequence[str]) -> str:
    return ", ".join(f"{name}={text}" for name in names if (text := value_text(cell[name])))


def decimals(estimate: float, mcse: float) -> int:
    """Decimal places that show two digits of the MCSE, or else three of the estimate."""
    if np.isfinite(mcse) and mcse > 1e-6 * abs(estimate):
        return max(1 - int(np.floor(np.log10(mcse))), 0)
    if np.isfinite(estimate) and estimate:
        return max(2 - int(np.floor(np.log10(abs(estimate)))), 0)
    return 0
