"""Draw a chart of a plan or a check from its marks."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from simstudy.analysis.findings_file import Chart, Mark
from simstudy.analysis.plots import style

_COLOURS = {"blue": style.BLUE, "red": style.RED, "green": style.GREEN, "grey": style.GREY}
_MOST_UPRIGHT_LETTERS = 40


def draw(chart: Chart, ax: Axes | None = None) -> Axes:
    ax = style.axes(ax)
    drawn = {mark.label: _draw_mark(ax, mark) for mark in chart.marks}
    drawn.pop("", None)
    ax.set(xlabel=style.text(chart.x_label), ylabel=style.text(chart.y_label))
    ax.set_title(style.text(chart.title), size="medium")
    places = [x for mark in chart.marks for x in mark.x]
    if names := {x for x in places if isinstance(x, str)}:
        if len(names) * max(map(len, names)) > _MOST_UPRIGHT_LETTERS:
            for label in ax.get_xticklabels():
                label.set(rotation=35, horizontalalignment="right")
    else:
        whole = all(float(x).is_integer() for x in places)
        ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=whole))
    ax.grid(alpha=0.25)
    if drawn:
        labels = [style.text(label) for label in drawn]
        ax.legend(list(drawn.values()), labels, fontsize="small", edgecolor="none")
    return ax


def _draw_mark(ax: Axes, mark: Mark) -> Artist:
    x = np.array([style.text(each) if isinstance(each, str) else each for each in mark.x])
    y, error = np.array(mark.y, float), np.array(mark.error, float)
    colour = _COLOURS[mark.colour]
    match mark.kind:
        case "line":
            return ax.plot(x, y, color=colour, linewidth=1.4)[0]
        case "points":
            bars = error if len(error) else None
            return ax.errorbar(x, y, bars, fmt="o", color=colour, markersize=4, capsize=2)[0]
        case "star":
            return ax.plot(x, y, "*", color=colour, markersize=13, zorder=4)[0]
        case "bars":
            widths = 0.8 if x.dtype.kind == "U" or len(x) < 2 else 0.95 * np.diff(x).min()
            return ax.bar(x, y, widths, color=colour, alpha=0.6)[0]
        case "band":
            return ax.fill_between(x, y - error, y + error, color=colour, alpha=0.15, linewidth=0)
        case "span":
            return ax.axvspan(x[0], x[1], color=colour, alpha=0.12, linewidth=0)
        case "hline":
            lines = [ax.axhline(each, color=colour, linewidth=1, linestyle=":") for each in y]
        case "vline":
            lines = [ax.axvline(each, color=colour, linewidth=1.2) for each in x]
    return lines[0]
