import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import simstudy
from simstudy import plots
from simstudy.analysis.plots.style import RED, styles
from tests.analysis.summaries import summary_of

ODD_NAME = r"_$\oops{$"


@pytest.fixture
def ax():
    return Figure(layout="constrained").subplots()


@pytest.fixture(scope="module")
def summary():
    methods = {"a": (0.95, 2), ODD_NAME: (lambda cell: 1 - 1 / cell["m"], 1)}
    return summary_of(methods, m=[20, 5, 10], sigma=[1.0, 2.0])


def line_of(ax, method):
    return next(line for line in ax.lines if line.get_label() == method)


@pytest.mark.parametrize(
    ("name", "suffix"),
    [
        ("coverage", "pdf"),
        ("coverage_width", "svg"),
        ("lollipop", "png"),
        ("nested_loop", "svg"),
        ("heat_map", "pdf"),
    ],
)
def test_a_plot_returns_its_axes_and_saves_any_label(summary, ax, tmp_path, name, suffix):
    assert getattr(plots, name)(summary, ax=ax) is ax
    labels = ax.get_legend().get_texts() if ax.get_legend() else ax.get_yticklabels()
    assert ODD_NAME in [label.get_text().replace(r"\$", "$") for label in labels]
    ax.figure.savefig(tmp_path / f"plot.{suffix}")
    assert (tmp_path / f"plot.{suffix}").stat().st_size > 1000


def test_coverage_draws_means_their_bands_and_the_nominal_line(summary, ax):
    plots.coverage(summary, "m", methods=["a"], level=0.9, ax=ax)
    cells = summary.query("method == 'a' and measure == 'coverage'").groupby("m")
    means = cells["estimate"].mean()
    np.testing.assert_allclose(line_of(ax, "a").get_xydata(), means.reset_index())
    top = means + 1.96 * cells["mcse"].agg(np.linalg.norm) / 2
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(top.max())
    assert list(ax.lines[-1].get_ydata()) == [0.9, 0.9]


def test_a_method_keeps_its_colour_when_others_are_left_out(sweep):
    every, one = Figure().subplots(2)
    plots.coverage(sweep, "n", ax=every)
    plots.coverage(sweep, "n", measure="width", methods=["wald"], sigma=2, ax=one)
    assert line_of(one, "wald").get_color() == line_of(every, "wald").get_color()
    assert line_of(one, "wald").get_color() != line_of(every, "student").get_color()


def test_twenty_methods_differ_in_colour_and_also_without_it():
    looks = styles(range(20)).values()
    assert len({look.color for look in looks}) == 20
    assert len({(look.marker, look.linestyle) for look in looks}) == 20


def test_a_heat_map_orders_cells_as_nested_loops(summary, ax):
    plots.heat_map(summary, ax=ax)
    expected = summary.query("method == 'a' and measure == 'coverage'").sort_values(["m", "sigma"])
    np.testing.assert_array_equal(ax.images[0].get_array()[0], expected["estimate"])


def test_many_methods_get_a_lane_each(ax):
    methods = {f"method{index}": (0.9, 1) for index in range(20)}
    plots.nested_loop(summary_of(methods, m=range(4), n=range(3)), ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == list(methods)


def test_a_zip_plot_puts_the_misses_on_top(sweep, ax):
    plots.zip_plot(sweep, "wald", n=3, sigma=1, ax=ax)
    records = sweep.records(method="wald", target="mean", n=3, sigma=1)
    misses = int((~records["truth"].between(records["lower"], records["upper"])).sum())
    red = [to_hex(colour) == RED.lower() for colour in ax.collections[0].get_colors()]
    assert red == [False] * (600 - misses) + [True] * misses


def test_calibration_runs_over_levels(ax):
    summary = summary_of({"a": (lambda cell: cell["level"], 1)}, level=[0.5, 0.8, 0.95])
    x, y = line_of(plots.calibration(summary, ax=ax), "a").get_data()
    np.testing.assert_allclose(y, x, atol=0.04)


def test_a_summary_of_outside_results_can_be_plotted(ax):
    data = pd.DataFrame({"how": ["a", "b"] * 5, "lower": np.arange(10) - 7, "upper": np.inf})
    summary = simstudy.summarize(data, truth=0, by="how", level=0.8)
    assert plots.lollipop(summary, ax=ax).get_xlabel() == "Coverage (nominal 0.8)"
    plots.lollipop(summary, "width", ax=ax)
    assert [text.get_text() for text in ax.texts] == ["no finite value"] * 2


def test_prediction_bands_cover_their_own_group(ax):
    observed = pd.DataFrame({"g": [1, 1, 2, 2], "age": [1, 2, 1, 2], "y": [1, 2, 3, 4]})
    predicted = pd.DataFrame({"g": 1, "age": [3, 2], "estimate": [3, 2], "lower": 0, "upper": 9})
    plots.prediction_bands(predicted, "age", observed=observed, y="y", group="g", ax=ax)
    curve, own, other = ax.lines
    assert curve.get_xydata().tolist() == [[2, 2], [3, 3]]
    assert own.get_color() == curve.get_color() != other.get_color()
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {0, 9}


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda s, ax: plots.coverage(s, "sigam", ax=ax), "Did you mean 'sigma'"),
        (lambda s, ax: plots.lollipop(s, "widht", ax=ax), "Did you mean 'width'"),
        (lambda s, ax: plots.heat_map(s, n=4, ax=ax), "Unknown n '4'. Choose from: 3, 10"),
        (lambda s, ax: plots.nested_loop(s, methods=["walt"], ax=ax), "Did you mean 'wald'"),
        (lambda s, ax: plots.calibration(s, ax=ax), "needs several levels"),
        (lambda s, ax: plots.zip_plot(s, "wald", ax=ax), "as in n=3, sigma=1"),
        (lambda s, ax: plots.coverage(s.records(), ax=ax), "not a summary"),
    ],
)
def test_bad_choices_are_named(sweep, ax, draw, message):
    with pytest.raises(simstudy.SimstudyError, match=message):
        draw(sweep, ax)
