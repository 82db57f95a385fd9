"""The worked examples of Huang, Meng and Yang (2013), from the measurements that it prints."""

from functools import cache
from itertools import pairwise
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from simstudy.fitting.nonlinear import nonlinear_model
from simstudy.fitting.nonlinear.model import CurveFit
from simstudy.fitting.nonlinear_plots import trajectories
from simstudy.models.nonlinear import calibration, modes
from simstudy.models.nonlinear.panel import Panel
from simstudy.models.nonlinear.parts import Population, Series, linearize
from simstudy.numerics.compile.kernel import compiled
from simstudy.resources import PAPERS
from simstudy.studies.papers.nonlinear.volume_age import CURVE, FORMULA, TABLE_2
from simstudy.studies.papers.nonlinear.volume_methods import population

_NLS = {"b1": 0.0206, "b2": 2.3622}
_NLS_MSE = 4943.64
_AGES = (0, 200)
_INPUT_ROUNDING = 0.0005  # ages and volumes are printed to three decimals


def measurements(plots: str = "") -> pd.DataFrame:
    """The plots whose names match a regular expression."""
    data = pd.read_csv(PAPERS / "huang2013" / "measurements.csv", dtype={"plot": str})
    return data[data["plot"].str.match(plots)]


def published(method: str) -> CurveFit:
    if method == "nls":
        return nonlinear_model(FORMULA, coef=_NLS, residual_variance=_NLS_MSE, method=method)
    b1, b2, var_u1, cov_u12, var_u2, variance = TABLE_2[method]
    cov = [[var_u1, cov_u12], [cov_u12, var_u2]]
    return nonlinear_model(
        FORMULA,
        group="plot",
        coef={"b1": b1, "b2": b2},
        cov=cov,
        residual_variance=variance,
        method=method,
    )


def _slopes(model: CurveFit, data: pd.DataFrame, effects: Any) -> dict[str, np.ndarray]:
    """The curve and its derivatives by u1 and u2, with a pair of effects for each row."""
    phi = (model.coef.to_numpy() + effects).T
    x = CURVE.features({"age": data["age"].to_numpy()})
    value, slopes = compiled(linearize, "mean", once=True)(CURVE, list(phi), x)
    return {"y_pred": value, "d_u1": slopes[0], "d_u2": slopes[1]}


def _calculation(method: str, data: pd.DataFrame) -> pd.DataFrame:
    model = published(method)
    predicted = model.predict(observed=data)
    effects = predicted[["u_b1", "u_b2"]].to_numpy()
    slopes = _slopes(model, data, effects * (method == "foce"))
    return data.assign(
        **slopes | {"y_pred": predicted["estimate"]},
        method=method,
        step="final",
        fixed=model.predict(data, curve="fixed")["estimate"],
        u1=effects[:, 0],
        u2=effects[:, 1],
    )


def _foce_steps(series: Series, known: Population) -> Any:
    """One plot's effects at zero and after each of the first three FOCE steps."""
    panel, spherical = Panel.of(CURVE, series, (0, 1)), [jnp.zeros((2, 1))]
    for _ in range(3):
        spherical.append(calibration.step(panel, known, spherical[-1]))
    return (modes.relative_factor(known) @ jnp.hstack(spherical)).T


def _steps(data: pd.DataFrame) -> list[pd.DataFrame]:
    """The first three FOCE steps for one plot. Each starts from the last one's effects."""
    model, x = published("foce"), CURVE.features({"age": data["age"].to_numpy()})
    arrays: Any = x, np.array([data["volume"]]), np.ones((1, len(data)), bool)
    effects = compiled(_foce_steps, once=True)(Series(*arrays), population(TABLE_2["foce"]))
    data = data.assign(method="foce", fixed=model.predict(data, curve="fixed")["estimate"])
    return [
        data.assign(**_slopes(model, data, before[None]), step=step, u1=u1, u2=u2)
        for step, (before, (u1, u2)) in zip("123", pairwise(effects), strict=True)
    ]


def _long(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    return table.melt(keys, var_name="quantity", value_name="estimate")


def _with_tolerance(compute: Any, data: pd.DataFrame) -> pd.DataFrame:
    """Adds the most that rounding the printed ages and volumes can move each value."""
    exact = compute(data)
    moves = np.zeros(len(exact))
    for column in ("age", "volume"):
        for time in data["time"].unique():
            nudged = data[column] + _INPUT_ROUNDING * (data["time"] == time)
            moves += (
                compute(data.assign(**{column: nudged}))["estimate"] - exact["estimate"]
            ).abs()
    return exact.assign(tolerance=moves)


def _calculations(data: pd.DataFrame) -> pd.DataFrame:
    parts = [_calculation(method, data) for method in TABLE_2] + _steps(data[data["plot"] == "v1"])
    table = pd.concat(parts).assign(y_res=lambda rows: rows["volume"] - rows["y_pred"])
    return _long(table, ["method", "step", "plot", "time"])


@cache
def calculations() -> pd.DataFrame:
    """Tables 4, 6 and 7."""
    return _with_tolerance(_calculations, measurements("[mv]"))


def _adjustments(data: pd.DataFrame) -> pd.DataFrame:
    model = published("fo")
    plain, adjusted = model.residuals(data), model.residuals(data, adjust=True)
    by_plot = model.goodness_of_fit(data, by_group=True)
    table = data.assign(
        y_pred=plain["fitted"],
        y_res=plain["residual"],
        bias_percent=data["plot"].map(by_plot["bias_percent"]),
        mean=data.groupby("plot")["volume"].transform("mean"),
        mean_pred=plain["fitted"].groupby(data["plot"]).transform("mean"),
        ratio=model.predict(observed=data, adjust=True)["ratio"],
        y_adj=adjusted["fitted"],
        e_adj=adjusted["residual"],
    )
    return _long(table, ["plot", "time"])


def _goodness(data: pd.DataFrame) -> pd.DataFrame:
    model = published("fo")
    tables = [
        model.goodness_of_fit(data, by_group=True, adjust=adjust).assign(adjusted=adjust)
        for adjust in (False, True)
    ]
    return _long(pd.concat(tables).reset_index(), ["plot", "adjusted"]).dropna()


def adjustments() -> pd.DataFrame:
    """Table 9."""
    return _with_tolerance(_adjustments, measurements(r"\d"))


def goodness() -> pd.DataFrame:
    """Table 10."""
    return _with_tolerance(_goodness, measurements(r"\d"))


def _both_methods(plots: str) -> Figure:
    figure = Figure((9, 3.4), layout="constrained")
    for method, ax in zip(TABLE_2, figure.subplots(1, 2, sharey=True), strict=True):
        trajectories(published(method), measurements(plots), over=_AGES, ax=ax)
        ax.axhline(0, color="grey", linewidth=1, linestyle="--")
        ax.set_title(method.upper())
    return figure


def figure_3() -> Figure:
    return _both_methods("m")


def figure_4() -> Figure:
    return _both_methods("v")


def figure_5() -> Figure:
    figure = Figure((9, 2.6), layout="constrained")
    plots = measurements(r"\d").groupby("plot")
    for (name, data), ax in zip(plots, figure.subplots(1, len(plots)), strict=True):
        over = data["age"].min() - 5, data["age"].max() + 5
        trajectories(published("fo"), data, over=over, adjust=True, ax=ax)
        ax.lines[0].set_linestyle("--")
        trajectories(published("fo"), data, over=over, ax=ax).set_title(f"Plot {name}")
    return figure


def figure_6() -> Figure:
    figure = Figure((6, 3.4), layout="constrained")
    ax, ages = figure.subplots(), pd.DataFrame({"age": np.linspace(*_AGES, 101)})
    for method, dashes in ("nls", "-"), ("fo", ":"), ("foce", "--"):
        curve = published(method).predict(ages, curve="fixed")["estimate"]
        ax.plot(ages["age"], curve, dashes, label=method.upper())
    ax.set(xlabel="age", ylabel="volume")
    ax.legend(frameon=False)
    return figure
