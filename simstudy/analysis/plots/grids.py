"""Plots that show every cell of a large grid at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap, ListedColormap, Normalize, TwoSlopeNorm
from matplotlib.transforms import offset_copy

from simstudy.analysis.cells import value_text, varying
from simstudy.analysis.plots import style
from simstudy.analysis.plots.selection import Selection, select

_RUNG = 15  # points that a parameter takes under the axes
_MOST_LINES = 6
_NARROW = 5.5  # inches of a figure
_MOST_NUMBERS = 16  # cells up to which a heat map prints its values


def nested_loop(
    source: Any,
    measure: str = "coverage",
    *,
    target: str | None = None,
    methods: Sequence[str] | None = None,
    ax: Axes | None = None,
    **cell: Any,
) -> Axes:
    """Every cell in the order of nested loops over the parameters, a step line for each method.

    Beyond six methods the lines would tangle, so each gets a lane, all on one scale.
    """
    chosen = select(source, measure, target, methods, cell)
    values, cells = _ordered(chosen)
    if len(values) > _MOST_LINES:
        ax = style.axes(ax, (10.0, 1.0 + 0.42 * len(values) + 0.22 * cells.shape[1]))
        _lanes(ax, chosen, values)
    else:
        ax = style.axes(ax, (10.0, 5.0))
        _overlaid(ax, chosen, values)
    _ladder(ax, cells)
    return ax


def heat_map(
    source: Any,
    measure: str = "coverage",
    *,
    target: str | None = None,
    methods: Sequence[str] | None = None,
    ax: Axes | None = None,
    **cell: Any,
) -> Axes:
    """Methods by cells. Red is a coverage that is too low, or a type I error too high."""
    chosen = select(source, measure, target, methods, cell)
    values, cells = _ordered(chosen)
    size = min(4.5 + 0.5 * len(cells), 10.0), 1.4 + 0.27 * (len(values) + cells.shape[1])
    ax = style.axes(ax, size)
    norm = _colour_scale(chosen)
    colours = _colours(chosen).with_extremes(bad="#BBBBBB")
    extent = (0, len(cells), len(values), 0)
    image = ax.imshow(values, colours, norm, aspect="auto", interpolation="none", extent=extent)
    if len(cells) <= (_MOST_NUMBERS if _width(ax) > _NARROW else _MOST_NUMBERS // 3):
        for (row, column), value in np.ndenumerate(values.to_numpy()):
            dark = np.dot(colours(norm(value))[:3], (0.3, 0.6, 0.1)) < 0.5
            number = f"{value:.3g}" if chosen.nominal is None else f"{value:.3f}"
            place = column + 0.5, row + 0.5, "" if np.isnan(value) else number
            ax.text(*place, ha="center", va="center", size=8, color="white" if dark else "black")
    ax.set_yticks(np.arange(len(values)) + 0.5, map(style.text, values.index))
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    _ladder(ax, cells)
    bar = ax.inset_axes((1.02, 0, 0.025, 1))
    clipped = norm.vmin is not None and values.min(axis=None) < norm.vmin
    ax.figure.colorbar(image, bar, label=chosen.label, extend="min" if clipped else "neither")
    if chosen.nominal is not None:
        ticks = [norm.vmin or 0.0, chosen.nominal, norm.vmax or 1.0]
        bar.set_yticks(ticks, [f"{tick:.3g}" for tick in ticks])
    return ax


def _width(ax: Axes) -> float:
    """Of the whole figure, in inches."""
    figure: Any = ax.figure.figure
    return figure.get_figwidth()


def _overlaid(ax: Axes, chosen: Selection, values: pd.DataFrame) -> None:
    edges = np.arange(values.shape[1] + 1)
    every = max(len(edges) // 8, 1)
    for place, (name, line) in enumerate(zip(values.index, values.to_numpy(), strict=True)):
        colour, marker, dashes = chosen.styles[name]
        ax.stairs(line, edges, baseline=None, color=colour, linestyle=dashes, linewidth=1.1)
        marked = slice(place % every, None, every)
        ax.plot(edges[:-1][marked] + 0.5, line[marked], marker, color=colour, markersize=4)
    style.reference_line(ax, chosen.ideal)
    ax.set_ylabel(chosen.label)
    ax.grid(axis="y", alpha=0.25)
    style.method_legend(ax, chosen.methods, chosen.styles, chosen.nominal)


def _lanes(ax: Axes, chosen: Selection, values: pd.DataFrame) -> None:
    base = chosen.ideal or 0.0
    shown = np.append(chosen.rows["estimate"].dropna(), base)
    scale = Normalize(shown.min(), shown.max())
    edges = np.arange(values.shape[1] + 1)
    for place, (name, line) in enumerate(zip(values.index, values.to_numpy(), strict=True)):
        floor = -place - 0.45
        heights = floor + 0.9 * np.ma.filled(scale(line), np.nan)
        level, colour = floor + 0.9 * scale(base), chosen.styles[name].color
        ax.axhspan(floor, floor + 0.9, color="#F4F4F4", linewidth=0, zorder=0)
        ax.stairs(heights, edges, baseline=level, color=colour, fill=True, alpha=0.3)
        ax.stairs(heights, edges, baseline=None, color=colour, linewidth=0.9)
        style.reference_line(ax, level)
    ax.set_yticks(-np.arange(len(values)), map(style.text, values.index))
    ax.set_ylim(0.5 - len(values), 0.5)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    span = f"each lane spans {shown.min():.3g} to {shown.max():.3g}, dotted at {base:g}"
    apart = " " if _width(ax) > _NARROW else "\n"
    ax.set_title(f"{chosen.label}:{apart}{span}", size="medium" if apart == " " else "small")


def _colour_scale(chosen: Selection) -> Normalize:
    values, ideal = chosen.rows["estimate"].dropna(), chosen.ideal
    if ideal is None:
        return Normalize(*((values.min(), values.max()) if len(values) else (0, 1)))
    if ideal == 0:
        reach = values.abs().max() if values.any() else 1.0
        return Normalize(-reach, reach)
    # A fixed scale, so that a few dismal cells do not wash out the rest. It is darkest at twice the
    # nominal rate of errors.
    if chosen.measure == "type_i_error":
        return TwoSlopeNorm(ideal, 0.0, 2 * ideal)
    return TwoSlopeNorm(ideal, max(2 * ideal - 1, 0.0), 1.0)


def _colours(chosen: Selection) -> Colormap:
    """To err on the safe side of a level is harmless, so that side stays pale."""
    if chosen.nominal is None:
        return colormaps["cividis" if chosen.ideal is None else "RdBu"]
    steps = np.r_[np.linspace(0, 0.5, 128), np.linspace(0.5, 0.66, 128)]
    return ListedColormap(
        colormaps["RdBu"](steps[::-1] if chosen.measure == "type_i_error" else steps)
    )


def _ordered(chosen: Selection) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Estimates as methods by cells, and the cells' parameters, the first one outermost."""
    rows = chosen.rows.assign(cell=chosen.cells())
    cells = rows.drop_duplicates("cell").set_index("cell")[varying(chosen.rows)]
    ranks = pd.DataFrame(
        {
            name: pd.factorize(column, sort=pd.api.types.is_numeric_dtype(column))[0]
            for name, column in cells.items()
        },
        index=cells.index,
    )
    order = ranks.sort_values(list(ranks.columns)).index
    values = rows.pivot(index="method", columns="cell", values="estimate")
    return values.loc[chosen.methods, order], cells.loc[order]


def _ladder(ax: Axes, cells: pd.DataFrame) -> None:
    """A strip under the axes for each parameter: its values, shaded from light to dark."""
    ax.set_xlim(0, len(cells))
    ax.set_xticks([])
    figure: Any = ax.figure.figure  # the whole figure, also from within a subfigure
    points_per_cell = 0.65 * 72 * figure.get_figwidth() * ax.get_position().width / len(cells)
    for rung, (name, column) in enumerate(cells.items()):
        numeric = pd.api.types.is_numeric_dtype(column)
        ranks, values = pd.factorize(column, sort=numeric)
        labels = [style.text(value_text(value)) for value in values]
        starts = np.flatnonzero(np.diff(ranks, prepend=-2))
        runs = [
            (start, stop, ranks[start])
            for start, stop in zip(starts, [*starts[1:], len(ranks)], strict=True)
            if ranks[start] >= 0
        ]
        drop: dict[str, Any] = {"fig": figure, "y": -_RUNG * (rung + 0.8), "units": "points"}
        along = offset_copy(ax.get_xaxis_transform(), **drop)
        strip = LineCollection(
            [np.array([(start, 0), (stop, 0)]) for start, stop, _ in runs],
            colors=[str(0.94 - 0.32 * rank / max(len(values) - 1, 1)) for *_, rank in runs],
            linewidths=_RUNG - 3,
            transform=along,
            clip_on=False,
        )
        ax.add_collection(strip, autolim=False)
        fits = all((b - a) * points_per_cell > 4.5 * len(labels[rank]) for a, b, rank in runs)
        for start, stop, rank in runs if fits else []:
            centre = (start + stop) / 2
            ax.text(centre, 0, labels[rank], transform=along, ha="center", va="center", size=8)
        beside = offset_copy(ax.transAxes, **drop)
        ax.text(-0.01, 0, style.text(name), transform=beside, ha="right", va="center", size=8)
        if not fits:
            key = ", ".join(labels if len(labels) <= 8 else [labels[0], "...", labels[-1]])
            ax.text(1.01, 0, key, transform=beside, va="center", size=8, color=style.GREY)
