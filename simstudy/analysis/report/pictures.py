"""The plots that suit a study's design, as images to embed."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import matplotlib
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from simstudy.analysis.cells import cell_numbers, cell_text, settings, varying, with_tests
from simstudy.analysis.findings_file import Chart
from simstudy.analysis.plots import charts, grids, intervals, performance, style
from simstudy.analysis.verdict import YARDSTICK, Verdict, is_yardstick

_SIZE = 5.4, 3.3  # inches; its text can still be read at a phone's width
_MOST_LINES = 6
_MOST_PARAMETERS = 6
_MOST_MARKS = 20_000  # beyond it, an image of pixels is smaller than one of shapes

Records = Callable[..., pd.DataFrame]  # as a result's `records`


class Picture(NamedTuple):
    source: str
    pdf: str  # in base 64
    caption: str
    narrow: str  # for a phone, the source of a wide picture drawn again; otherwise empty


class _Plan(NamedTuple):
    draw: Callable[..., Axes]
    size: tuple[float, float]
    caption: str


def pictures(
    records: Records, summary: pd.DataFrame, target: str, verdict: Verdict | None, *, brief: bool
) -> list[Picture]:
    """With `brief`, only the main ones. A target with no verdict has no intervals."""
    rows = summary[summary["target"] == target]
    chosen: dict[str, Any] = {"target": target}
    if verdict is not None:
        chosen["level"] = verdict.level
        rows = rows[rows["level"] == verdict.level]
    rows = rows[rows["measure"] == ("bias" if verdict is None else "coverage")]
    if rows["estimate"].isna().all():
        return []
    plans = list(_overview(summary, rows, chosen))
    if verdict is not None:
        plans += _by_parameter(summary, rows, verdict, chosen)
    if verdict is not None and not brief:
        plans += [*_grids(summary, rows, chosen), *_zips(records, rows, verdict)]
    return [_picture(plan, vector=len(rows) <= _MOST_MARKS) for plan in plans]


def of_chart(chart: Chart) -> Picture:
    return _picture(_Plan(partial(charts.draw, chart), _SIZE, chart.caption))


def _overview(summary: pd.DataFrame, rows: pd.DataFrame, chosen: dict[str, Any]) -> Iterator[_Plan]:
    size = _SIZE[0], max(1.2 + 0.24 * rows["method"].nunique(), _SIZE[1])
    marks = "Dots are cells; markers are" if varying(rows) else "Bars reach ±1.96 Monte Carlo SEs."
    if "level" not in chosen:
        for measure in ("bias", "mse"):
            caption = marks + " means." * bool(varying(rows))
            yield _Plan(partial(performance.lollipop, summary, measure, **chosen), size, caption)
        return
    caption = (
        f"Coverage by method, failed replicates left out. {marks}{' means.' * bool(varying(rows))}"
    )
    yield _Plan(partial(performance.lollipop, summary, **chosen), size, caption)
    caption = "Further left is narrower; a method should reach the nominal line. "
    if any(map(is_yardstick, rows["method"].unique())):
        caption += f"{YARDSTICK} knows the truth, and cannot be used. "
    caption += marks + " medians." * bool(varying(rows))
    yield _Plan(partial(performance.coverage_width, summary, **chosen), size, caption)


def of_tests(summary: pd.DataFrame, target: str, level: float) -> list[Picture]:
    """Each plot is given every method's rows, so that a method has one colour throughout."""
    summary = with_tests(summary)
    draw = partial(performance.coverage, summary, target=target, level=level)
    present = summary.loc[(summary["target"] == target) & (summary["level"] == level), "measure"]
    captions = {
        "power": "Where the null is false. Power counts only if the test keeps its level.",
        "type_i_error": "Where the null is true. A test should not pass the dotted line.",
    }
    return [
        _picture(_Plan(partial(draw, measure=x), _SIZE, text))
        for x, text in captions.items()
        if (present == x).any()
    ]


def _grids(summary: pd.DataFrame, rows: pd.DataFrame, chosen: dict[str, Any]) -> Iterator[_Plan]:
    names, n_methods = varying(rows), rows["method"].nunique()
    ladder = 1.0 + 0.22 * len(names)
    if len(names) > 1:
        caption = "Every method in every cell. Red is below the nominal level; grey was not run."
        size = 11.0, max(ladder + 0.24 * n_methods, 3.0)
        yield _Plan(partial(grids.heat_map, summary, **chosen), size, caption)
        caption = "Nested loops over the parameters; in each strip, darker is larger."
        size = 11.0, ladder + (0.4 * n_methods if n_methods > _MOST_LINES else 3.2)
        yield _Plan(partial(grids.nested_loop, summary, **chosen), size, caption)


def _by_parameter(
    summary: pd.DataFrame, rows: pd.DataFrame, verdict: Verdict, chosen: dict[str, Any]
) -> Iterator[_Plan]:
    names, n_methods = varying(rows), rows["method"].nunique()
    best = verdict.methods["method"].tolist()[:_MOST_LINES]
    which = f"The {_MOST_LINES} methods that cover best. " * (n_methods > _MOST_LINES)
    for name in names[:_MOST_PARAMETERS]:
        draw = partial(performance.coverage, summary, name, methods=best, **chosen)
        yield _Plan(draw, _SIZE, f"{which}Bands reach ±1.96 Monte Carlo SEs.")
    own = summary[(summary["target"] == verdict.target) & summary["method"].isin(best)]
    if own.loc[own["measure"] == "coverage", "level"].nunique() > 1:
        draw = partial(performance.calibration, summary, target=verdict.target, methods=best)
        yield _Plan(draw, _SIZE, f"{which}An exact method follows the dotted line.")


def _zips(records_of: Records, rows: pd.DataFrame, verdict: Verdict) -> Iterator[_Plan]:
    """The chosen method and the worst one, each in its worst cell."""
    scored = rows.dropna(subset="estimate")
    ranked = [name for name in verdict.methods["method"] if name in set(scored["method"])]
    for method in dict.fromkeys([verdict.sharpest or ranked[0], ranked[-1]]):
        own = scored[scored["method"] == method]
        worst = own.loc[own["estimate"].idxmin()]
        records = records_of(
            method=method,
            target=verdict.target,
            replicates=intervals.MOST_INTERVALS,
            **{name: worst[name] for name in settings(rows)},
        )
        several = cell_numbers(own, settings(own)).any()
        where = f" in its worst cell, {cell_text(worst, varying(rows))}" * bool(several)
        caption = f"Zip plot of {method}{where}. Misses should begin at the dotted line."
        yield _Plan(partial(intervals.zip_plot, records, level=verdict.level), _SIZE, caption)


def _picture(plan: _Plan, *, vector: bool = True) -> Picture:
    text_as_text: Any = {"svg.fonttype": "none", "svg.hashsalt": "simstudy"}
    with warnings.catch_warnings(), matplotlib.rc_context(text_as_text):
        # The browser draws the text, so it may have glyphs that matplotlib lacks.
        warnings.filterwarnings("ignore", "Glyph|constrained_layout")
        figure, narrow = _laid_out(plan.draw, plan.size), ""
        if plan.size[0] > _SIZE[0]:
            narrow = _source(_laid_out(plan.draw, (_SIZE[0], plan.size[1])), vector)
        pdf = _encoded(figure, format="pdf", dpi=200, metadata={"CreationDate": None})
        return Picture(_source(figure, vector), pdf, plan.caption, narrow)


def _laid_out(draw: Callable[..., Axes], size: tuple[float, float]) -> Figure:
    figure = Figure(size, layout="constrained")
    ax = draw(ax=figure.subplots())
    figure.draw_without_rendering()
    if style.slant_crowded_ticks(ax):
        figure.draw_without_rendering()
    figure.set_layout_engine("none")
    return figure


def _source(figure: Figure, vector: bool) -> str:
    if vector:
        drawn = _encoded(figure, format="svg", dpi=130, metadata={"Date": None})
        return f"data:image/svg+xml;base64,{drawn}"
    return f"data:image/png;base64,{_encoded(figure, format='png', dpi=130)}"


def _encoded(figure: Figure, **keywords: Any) -> str:
    figure.savefig(buffer := io.BytesIO(), **keywords)
    return base64.b64encode(buffer.getvalue()).decode()
