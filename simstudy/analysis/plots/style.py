"""What all plots share: each method's look, labels, legends and the nominal line."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

# Okabe and Ito's colours, then Tol's. No palette of 20 is safe for every reader, so markers and
# dashes differ too.
_COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"),
    *("#332288", "#882255", "#999933", "#44AA99", "#AA4499", "#CC6677", "#117733"),
    *("#777777", "#997700", "#6699CC", "#663333", "#EE3377", "#225555"),
)
_MARKERS = "osD^vPX<>"
_DASHES = ("-", "--", "-.")
_LEGEND_ROWS = 22
_TICK_GAP = 4  # pixels
_NAMES = {"mse": "MSE", "se": "SE", "i": "I"}

BLUE, RED, GREEN = _COLOURS[:3]
GREY = "#555555"


class Style(NamedTuple):
    color: str
    marker: str
    linestyle: str

    def keywords(self) -> dict[str, Any]:
        return {**self._asdict(), "markersize": 4.5, "linewidth": 1.4}


def styles(names: Iterable[Any]) -> dict[Any, Style]:
    return {
        name: Style(
            _COLOURS[index % len(_COLOURS)],
            _MARKERS[index % len(_MARKERS)],
            _DASHES[index // 7 % len(_DASHES)],
        )
        for index, name in enumerate(dict.fromkeys(names))
    }


def text(label: object) -> str:
    """A user's label, safe from being read as mathematics."""
    return str(label).replace("$", r"\$")


def measure_label(measure: str) -> str:
    words = " ".join(_NAMES.get(word, word) for word in measure.split("_"))
    return text(words[:1].upper() + words[1:])


def axes(ax: Axes | None, size: tuple[float, float] = (7.0, 4.4)) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    return ax


def slant_crowded_ticks(ax: Axes) -> bool:
    """Of a figure that is laid out. Returns whether the labels of x ran together."""
    low, high = sorted(ax.get_xlim())
    labels = [
        x for x in ax.get_xticklabels() if x.get_text() and low <= x.get_position()[0] <= high
    ]
    upright = [label for label in labels if not label.get_rotation()]
    boxes = sorted(tuple(label.get_window_extent().intervalx) for label in upright)
    if all(end + _TICK_GAP < start for (_, end), (start, _) in pairwise(boxes)):
        return False
    ax.tick_params(axis="x", labelrotation=90 if len(labels) > 8 else 45)
    return True


def reference_line(ax: Axes, value: float | None, *, vertical: bool = False) -> None:
    if value is not None:
        draw = ax.axvline if vertical else ax.axhline
        draw(value, color=GREY, linewidth=1, linestyle=":", zorder=2.5)


def legend(ax: Axes, handles: Mapping[Any, Artist]) -> None:
    """Beside the axes, where it hides no data."""
    ax.legend(
        list(handles.values()),
        [text(label) for label in handles],
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        borderaxespad=0,
        frameon=False,
        fontsize="small",
        labelspacing=0.3,
        ncols=1 + (len(handles) - 1) // _LEGEND_ROWS,
    )


def method_legend(
    ax: Axes,
    methods: Sequence[str],
    looks: Mapping[str, Style],
    nominal: float | None = None,
    **changes: Any,
) -> None:
    handles = {name: Line2D([], [], **(looks[name].keywords() | changes)) for name in methods}
    if nominal is not None:
        handles[f"nominal {nominal:g}"] = Line2D([], [], color=GREY, linewidth=1, linestyle=":")
    legend(ax, handles)
