"""From a result or a summary to the rows that one plot shows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from simstudy.analysis.cells import (
    cell_numbers,
    is_null,
    matches,
    settings,
    spread_options,
    value_text,
    varying,
)
from simstudy.analysis.plots.style import Style, measure_label, styles, text
from simstudy.errors import SimstudyError, unknown

_USUAL_LEVEL = 0.95
_NULL = "power at a truth of 0"


@dataclass(frozen=True)
class Selection:
    """One measure of one target: a row for each cell and method."""

    rows: pd.DataFrame
    measure: str
    target: str
    level: float
    styles: Mapping[str, Style]
    has_nulls: bool = False  # among rows of power

    @property
    def methods(self) -> list[str]:
        shown = set(self.rows["method"])
        return [name for name in self.styles if name in shown]

    @property
    def label(self) -> str:
        return measure_label(self.measure) + (f" of {text(self.target)}" if self.target else "")

    @property
    def nominal(self) -> float | None:
        if self.measure == "type_i_error" or self.has_nulls:
            return round(1 - self.level, 12)
        return self.level if "coverage" in self.measure.split("_") else None

    @property
    def ideal(self) -> float | None:
        """The value that a perfect method would have, where there is one."""
        if self.measure.endswith("_difference"):
            return 0.0
        if self.measure in ("bias", "relative_bias", "relative_se_error", "relative_precision"):
            return 0.0
        return self.nominal

    def cells(self) -> np.ndarray:
        return cell_numbers(self.rows, varying(self.rows))


def summary_of(source: Any) -> pd.DataFrame:
    """The source's summary, with the columns `method`, `target` and `level` that it may lack."""
    if isinstance(source, pd.DataFrame):
        summary, level = source, source.attrs.get("level")
    elif hasattr(source, "summary"):
        summary, level = source.summary(), next(iter(source.levels), None)
    else:
        raise SimstudyError(f"Plots need a result or its summary, not {type(source).__name__}.")
    if absent := [name for name in ("measure", "estimate", "mcse") if name not in summary]:
        raise SimstudyError(f"This table is not a summary: it has no {', '.join(absent)}.")
    if summary.empty:
        raise SimstudyError("There are no results to plot.")
    if "method" not in summary:
        last = settings(summary)[-1:]
        summary = summary.rename(columns={last[0]: "method"}) if last else summary.assign(method="")
    defaults = {"target": "", "level": level or np.nan}
    return summary.assign(**{k: value for k, value in defaults.items() if k not in summary})


def select(
    source: Any,
    measure: str,
    target: str | None,
    methods: Sequence[str] | None,
    cell: Mapping[str, Any],
    *,
    across: str | None = None,
    spread: bool = True,
) -> Selection:
    """Targets and levels are narrowed to one, unless the plot runs `across` them.

    Styles follow the whole source, so that a method looks the same in every plot.
    """
    summary = summary_of(source)
    looks = styles(map(value_text, summary["method"].unique()))
    if summary["level"].isna().all():
        summary = summary.assign(level=cell.get("level", _USUAL_LEVEL))
    if measure == "power":
        summary = summary.assign(measure=summary["measure"].mask(is_null(summary), _NULL))
    rows = keep(summary, "measure", _present(summary, measure))
    if spread:
        rows = spread_options(rows)
    for name, wanted in cell.items():
        if name not in settings(summary):
            raise SimstudyError(unknown("parameter", name, settings(summary)))
        rows = keep(rows, name, wanted)
    if methods is not None:
        rows = keep(rows, "method", methods if isinstance(methods, str) else list(methods))
    if across != "target":
        target = default_target(rows) if target is None else target
        rows = keep(rows, "target", target)
    level = min(rows["level"].unique(), key=lambda value: abs(value - _USUAL_LEVEL))
    if across != "level":
        rows = rows[rows["level"] == level]
    rows = rows.assign(
        method=rows["method"].map(value_text).astype(str),
        estimate=rows["estimate"].where(np.isfinite(rows["estimate"])),
    )
    null = (rows["measure"] == _NULL).to_numpy()
    # A curve may pass through the truth 0, but no point of it mixes that with another truth.
    apart = across in rows and not set(rows.loc[null, across]) & set(rows.loc[~null, across])
    if null.all():
        measure = "type_i_error"
    elif not apart:
        rows = rows[~null]
    has_nulls = bool(apart and null.any())
    return Selection(rows, measure, str(target or ""), float(level), looks, has_nulls)


def _present(summary: pd.DataFrame, measure: str) -> list[str]:
    names = [measure, _NULL] if measure == "power" else [measure]
    return [name for name in names if (summary["measure"] == name).any()] or [measure]


def default_target(rows: pd.DataFrame) -> str:
    """The first of those that the most methods answer; of a model's coefficients, the last."""
    answering = rows.groupby("target", sort=False, observed=True)["method"].nunique()
    first, *others = answering.index[answering == answering.max()]
    return others[-1] if first == "(Intercept)" and others else first


def keep(rows: pd.DataFrame, name: str, wanted: Any) -> pd.DataFrame:
    present = [value_text(value) for value in rows[name].unique()]
    for value in wanted if isinstance(wanted, list) else [wanted]:
        if value_text(value) not in present:
            raise SimstudyError(unknown(name, value, filter(None, present)))
    return rows[matches(rows[name], wanted)]
