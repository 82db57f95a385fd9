"""Plots that set methods side by side. Bands and bars reach ±1.96 Monte Carlo standard errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from simstudy.analysis.cells import (
    averaged,
    cell_numbers,
    settings,
    short_texts,
    value_text,
    varying,
)
from simstudy.analysis.plots import style
from simstudy.analysis.plots.selection import Selection, select
from simstudy.errors import SimstudyError, unknown

_Z = 1.96
_MOST_TICKS = 8
_LETTER = 0.028  # of the x axis, in a plot with its legend beside it
_MOST_RELATIVE = 5
_MEAN_MARKER: dict[str, Any] = {"markersize": 7, "mec": "black", "mew": 0.6, "zorder": 3}


def coverage(
    source: Any,
    x: str | None = None,
    *,
    measure: str = "coverage",
    target: str | None = None,
    methods: Sequence[str] | None = None,
    ax: Axes | None = None,
    **cell: Any,
) -> Axes:
    """Coverage, or another measure, against the parameter `x`, with a line for each method.

    Where other parameters vary too, a point is the mean over their cells. By default `x` is the
    parameter with the most values.
    """
    chosen = select(source, measure, target, methods, cell, across=x)
    if x is None:
        x = max(varying(chosen.rows), key=lambda name: chosen.rows[name].nunique(), default=None)
        chosen = chosen if x is None else select(source, measure, target, methods, cell, across=x)
    if x is None:
        return lollipop(source, measure, target=target, methods=methods, ax=ax, **cell)
    if x not in (names := [*settings(chosen.rows), "target"]):
        raise SimstudyError(unknown("parameter", x, names))
    ax = style.axes(ax)
    _lines(ax, chosen, x)
    nominal = None if x == "level" else chosen.nominal
    style.reference_line(ax, None if x == "level" else chosen.ideal)
    style.method_legend(ax, chosen.methods, chosen.styles, nominal)
    return ax


def power(source: Any, x: str | None = None, **keywords: Any) -> Axes:
    """As `coverage`. Where the truth is 0 it is the type I error, and has its nominal line."""
    return coverage(source, x, measure="power", **keywords)


def conditional(
    result: Any, by: Any, *, bins: int | Sequence[float] | None = None, **keywords: Any
) -> Axes:
    """As `coverage`, against a property of the records. `by` and `bins` are as for `summary`."""
    if not hasattr(result, "records"):
        raise SimstudyError("This plot needs a result, as from simstudy.run, and not its summary.")
    summary = result.summary(by, bins)
    return coverage(summary, summary.columns[len(result.parameters)], **keywords)


def calibration(
    source: Any,
    *,
    target: str | None = None,
    methods: Sequence[str] | None = None,
    ax: Axes | None = None,
    **cell: Any,
) -> Axes:
    """Coverage against the nominal level, from a run over several levels."""
    chosen = select(source, "coverage", target, methods, cell, across="level")
    levels = np.sort(chosen.rows["level"].unique())
    if len(levels) < 2:
        raise SimstudyError("A calibration curve needs several levels: run level=[0.5,0.8,0.95].")
    ax = style.axes(ax)
    _lines(ax, chosen, "level")
    ax.plot(levels, levels, color=style.GREY, linewidth=1, linestyle=":", zorder=1)
    ax.set_xlabel("Nominal level")
    style.method_legend(ax, chosen.methods, chosen.styles)
    return ax


def lollipop(
    source: Any,
    measure: str = "coverage",
    *,
    target: str | None = None,
    methods: Sequence[str] | None = None,
    ax: Axes | None = None,
    **cell: Any,
) -> Axes:
    """A row for each method: a stem from the ideal value to the estimate, and its error bar.

    With several cells, each is a small dot, and the marker is their mean.
    """
    chosen = select(source, measure, target, methods, cell)
    names = chosen.methods
    means = averaged(chosen.rows, ["method"]).set_index("method")
    ax = style.axes(ax, (7.0, 1.2 + 0.3 * len(names)))
    for place, name in enumerate(names):
        colour, marker, _ = chosen.styles[name]
        mean, mcse = means.loc[name, ["estimate", "mcse"]]
        values = chosen.rows.loc[chosen.rows["method"] == name, "estimate"]
        if len(values) > 1:
            spread = (np.arange(len(values)) * 0.618 % 1 - 0.5) * 0.55
            ax.scatter(values, place + spread, s=7, color=colour, alpha=0.45, linewidths=0)
        else:
            ax.plot([chosen.ideal or 0.0, mean], [place] * 2, color=colour, linewidth=1, alpha=0.5)
        ax.errorbar(mean, place, xerr=_Z * mcse, color=colour, capsize=3, linewidth=1.6)
        ax.plot(mean, place, marker, color=colour, **_MEAN_MARKER)
        if np.isnan(mean):
            where = ax.get_yaxis_transform()
            ax.text(0.02, place, "no finite value", transform=where, va="center", color=style.GREY)
    style.reference_line(ax, chosen.ideal, vertical=True)
    ax.set_yticks(range(len(names)), map(style.text, names))
    ax.set_ylim(len(names) - 0.4, -0.6)
    nominal = "" if chosen.nominal is None else f" (nominal {chosen.nominal:g})"
    ax.set_xlabel(chosen.label + nominal)
    ax.grid(axis="x", alpha=0.25)
    return ax


def coverage_width(
    source: Any,
    *,
    target: str | None = None,
    methods: Sequence[str] | None = None,
    ax: Axes | None = None,
    **cell: Any,
) -> Axes:
    """Coverage against width: the best method is the leftmost one that reaches the nominal line.

    With several cells, widths are relative to each cell's median method; small dots are cells.
    One beyond a factor of five is drawn at that factor, so that it does not squeeze the others.
    """
    covers = select(source, "coverage", target, methods, cell)
    widths = select(source, "width", covers.target, methods, cell)
    both = pd.concat([covers.rows, widths.rows])
    both["cell"] = cell_numbers(both, varying(both))
    share, width = (
        both[both["measure"] == name].set_index(["method", "cell"])[["estimate", "mcse"]]
        for name in ("coverage", "width")
    )
    width = width.reindex(share.index)
    several = both["cell"].nunique() > 1
    relative = several and len(covers.methods) > 1
    if relative:
        width = width.div(width["estimate"].groupby("cell").transform("median"), axis=0)
        width["estimate"] = width["estimate"].clip(1 / _MOST_RELATIVE, _MOST_RELATIVE)
    ax = style.axes(ax)
    for name in covers.methods:
        colour, marker, _ = covers.styles[name]
        x, y = width.loc[name], share.loc[name]
        if several:
            ax.scatter(x["estimate"], y["estimate"], 7, colour, alpha=0.3, linewidths=0)
        else:
            bars = {"xerr": _Z * x["mcse"], "yerr": _Z * y["mcse"]}
            ax.errorbar(x["estimate"], y["estimate"], **bars, color=colour, linewidth=1)
        centre = x["estimate"].dropna().agg("median"), y["estimate"].dropna().agg("median")
        ax.plot(*centre, marker, color=colour, **_MEAN_MARKER)
    if width["estimate"].max() > 8 * width["estimate"].min() > 0:
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5), numticks=10))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
    style.reference_line(ax, covers.nominal)
    ax.set_xlabel("Width relative to the cell's median method" if relative else "Mean width")
    ax.set_ylabel(covers.label)
    ax.grid(alpha=0.25)
    style.method_legend(ax, covers.methods, covers.styles, covers.nominal, linestyle="none")
    return ax


def _lines(ax: Axes, chosen: Selection, x: str) -> None:
    means = averaged(chosen.rows, ["method", x])
    values = means[x].drop_duplicates()
    if pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values):
        means["place"] = means[x].astype(float)
        places = np.sort(values.to_numpy(float))
        if len(places) > 2 and places[0] > 0 and places[-1] >= 20 * places[0]:
            ax.set_xscale("log" if _spacing(np.log(places)) > _spacing(places) else "linear")
        _tick_at(ax, places)
    else:
        means["place"] = pd.factorize(means[x])[0]
        labels = [style.text(value_text(value)) for value in values]
        crowded = len(labels) * (1 + max(map(len, labels))) > 1 / _LETTER
        slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if crowded else {}
        ax.set_xticks(range(len(values)), labels, **slant)
    for name, line in means.sort_values("place").groupby("method", sort=False):
        look = chosen.styles[name]
        low, high = (line["estimate"] + side * _Z * line["mcse"] for side in (-1, 1))
        if len(line) > 1:
            ax.fill_between(line["place"], low, high, color=look.color, alpha=0.15, linewidth=0)
        else:
            ax.vlines(line["place"], low, high, color=look.color)
        ax.plot(line["place"], line["estimate"], label=style.text(name), **look.keywords())
    ax.set_xlabel(style.text(x))
    ax.set_ylabel(chosen.label + (", mean over cells" if means["cells"].max() > 1 else ""))
    ax.grid(axis="y", alpha=0.25)


def _tick_at(ax: Axes, places: np.ndarray) -> None:
    """At each value of a few, but for one whose label would touch the one before it."""
    if len(places) > _MOST_TICKS:
        return
    along = np.log(places) if ax.get_xscale() == "log" else places
    labels = short_texts(pd.Series(places)).tolist()
    room = _LETTER * (1 + max(map(len, labels))) * np.ptp(along)
    kept = [0]
    for place in range(1, len(places)):
        if along[place] - along[kept[-1]] >= room:
            kept.append(place)
    ax.set_xticks(places[kept], [labels[place] for place in kept])
    ax.set_xticks(places, [""] * len(places), minor=True)


def _spacing(places: np.ndarray) -> float:
    """The smallest gap between ticks, as a share of the axis."""
    return np.diff(places).min() / np.ptp(places)
