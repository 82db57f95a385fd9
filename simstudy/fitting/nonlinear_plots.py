"""Plots of a nonlinear model against its data."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from simstudy.analysis.plots import style
from simstudy.analysis.plots.intervals import prediction_bands
from simstudy.data import columns
from simstudy.errors import SimstudyError, raise_problems, unknown
from simstudy.models.nonlinear.covariates import columns_used

if TYPE_CHECKING:
    from simstudy.fitting.nonlinear.model import CurveFit

_POINTS = 101
_MOST_BANDS = 6


def trajectories(
    model: "CurveFit",
    data: Any = None,
    *,
    over: Any = None,
    level: float | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Each group's predicted curve against the first covariate, with its measurements.

    data: the measurements; by default a fit's own. Other covariates stay at each group's mean.
    over: the lowest and highest value to draw at; by default each group's own range.
    level: add intervals, for up to six curves.
    options: `curve`, `adjust`, `target` and `method`, as for `model.predict`.
    """
    data = model._measurements(data)
    x, group = model.covariates[0], model.group or "group"
    groups = model._setup.groups(data)
    seen = pd.DataFrame({name: columns.numbers(data, name) for name in model._columns})
    seen[model.response] = model._responses(data)
    seen[group] = np.array([*groups.levels, None], object)[groups.codes]
    held = [name for name in columns_used(model._setup.covariates) if name not in seen]
    for name in held:
        seen[name] = data[columns.find_column(data, name)].reset_index(drop=True)
    seen = seen.dropna()
    if seen.empty:
        raise SimstudyError("There are no complete rows to draw.")
    average = options.get("curve", "group") != "group" or model.random_cov.empty
    new = _grid(seen.assign(**{group: ""}) if average else seen, x, group, over, held)
    if level is not None and new[group].nunique() > _MOST_BANDS:
        raise SimstudyError(
            f"Intervals are drawn for up to {_MOST_BANDS} groups: select some rows."
        )
    rows = new if model._has_groups(data) and not average else new.drop(columns=group)
    options = {"target": "response" if level else "mean"} | options
    if average and options.get("curve", "group") == "group":
        options["curve"] = "fixed"
    predicted = model.predict(rows, 0.95 if level is None else level, observed=data, **options)
    curves = new.join(predicted[["estimate", "lower", "upper"] if level else ["estimate"]])
    ax = prediction_bands(curves, x, observed=seen, y=model.response, group=group, ax=ax)
    if (legend := ax.get_legend()) and new[group].nunique() == 1:
        legend.remove()
    return ax


def _grid(seen: pd.DataFrame, x: str, group: str, over: Any, held: list[str]) -> pd.DataFrame:
    """`held` are the parameters' covariates, which may be factors and so have no mean."""
    each = seen.groupby(group, sort=False)
    raise_problems(
        f"'{name}' has several values within one curve: select rows in which it has one."
        for name in held
        if each[name].nunique().max() > 1
    )
    low, high = each[x].min().to_numpy(), each[x].max().to_numpy()
    if over is not None:
        if np.shape(over) != (2,) or not over[0] < over[1]:
            raise SimstudyError(f"over must be two values of {x}, such as (0, 100), not {over!r}.")
        low, high = np.outer(over, np.ones(len(low)))
    new = each.agg({name: "first" if name in held else "mean" for name in seen if name != group})
    new = new.reset_index()
    new = new.loc[new.index.repeat(_POINTS)].reset_index(drop=True)
    return new.assign(**{x: np.linspace(low, high, _POINTS, axis=1).ravel()})


def residuals(
    model: "CurveFit",
    data: Any = None,
    *,
    against: str = "fitted",
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Residuals against the fitted values or a column, with their mean in ten bins.

    options: as for `model.residuals`.
    """
    data = model._measurements(data)
    if against != "fitted" and not columns.matching_columns(data, against):
        raise_problems([unknown("column", against, ["fitted", *data.columns])])
    table = model.residuals(data, **options)
    x = table["fitted"].to_numpy() if against == "fitted" else columns.numbers(data, against)
    points = pd.DataFrame({"x": x, "y": table["residual"].to_numpy()}).dropna().sort_values("x")
    ax = style.axes(ax)
    ax.plot(points["x"], points["y"], "o", color=style.BLUE, markersize=3, alpha=0.6)
    if len(points) >= 50:
        means = points.groupby(np.arange(len(points)) * 10 // len(points)).mean()
        ax.plot(means["x"], means["y"], color=style.RED, linewidth=1.4)
    style.reference_line(ax, 0)
    label = f"Fitted {model.response}" if against == "fitted" else against
    ax.set(xlabel=style.text(label), ylabel="Residual")
    return ax
