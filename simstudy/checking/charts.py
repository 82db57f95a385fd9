"""The pictures in a check's report: the departures, and coverage on held-out data."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from simstudy.analysis.findings_file import Chart, Mark
from simstudy.analysis.words import percent
from simstudy.checking.departures import FITTED
from simstudy.checking.held_out import HeldOut
from simstudy.checking.model_tests import REJECTED_AT, Examined
from simstudy.checking.profiles import Aspect, Profile

_MOST_BARS = 8
_REACH = 1.96  # standard errors


def of_departures(examined: Examined, is_linear: bool) -> Iterator[Chart]:
    tests, profiles = examined
    if tests.empty:
        return
    yield _sizes(tests.head(_MOST_BARS))
    fitted = "Fitted value" if is_linear else "Fitted value, on the link's scale"
    if shape := profiles.get(Aspect("shape")):
        caption = "The residuals in order. Points outside the band show skewness or wrong tails."
        yield _against_simulations(shape, caption, "Normal quantile", "Pearson residual")
    if spread := profiles.get(Aspect("spread", FITTED)):
        caption = "The residuals' size. Points above the band have more spread than the model."
        yield _against_simulations(spread, caption, fitted, "Root mean square residual")
    curved = tests.loc[(tests["test"] == "curve") & (tests["z"].abs() > _REACH), "of"].tolist()[:1]
    for name in [FITTED, *curved]:
        if mean := profiles.get(Aspect("mean", name)):
            caption = "The mean residual. A bend that leaves the band shows a missing curve."
            label = fitted if name == FITTED else f"{name}, in SDs from its mean"
            yield _against_simulations(mean, caption, label, "Mean Pearson residual")


def _sizes(tests: pd.DataFrame) -> Chart:
    names = [
        f"{test} ({', '.join(filter(None, [of, group]))})".removesuffix(" ()")
        for test, of, group in tests[["test", "of", "group"]].to_numpy()
    ]
    rows = tests.assign(name=[name.replace(FITTED, "fitted") for name in names])
    clear = rows["p_value"] <= REJECTED_AT
    found, rest = ((own["name"].tolist(), own["z"].tolist()) for own in (rows[clear], rows[~clear]))
    marks = [
        Mark("bars", *found, label="rejects the model", colour="red"),
        Mark("bars", *rest, label="within chance", colour="grey"),
    ]
    marks = [mark for mark in marks if mark.x]
    return Chart("The largest departures from the simulations.", "", "z score", marks)


def _against_simulations(profile: Profile, caption: str, x_label: str, y_label: str) -> Chart:
    x, real, low, high = profile
    outside = (real < low) | (real > high)
    band = ((low + high) / 2).tolist(), ((high - low) / 2).tolist()
    marks = [
        Mark("band", x.tolist(), *band, label="95% of the simulations"),
        Mark("points", x[~outside].tolist(), real[~outside].tolist(), label="your data"),
        Mark("points", x[outside].tolist(), real[outside].tolist(), colour="red"),
    ]
    return Chart(caption, x_label, y_label, [mark for mark in marks if len(mark.x)])


def of_held_out(held: HeldOut, what: str, level: float) -> Iterator[Chart]:
    table = held.answered
    if table.empty:
        return
    caption = f"Coverage of {what}, with 95% error bars. Orange is clearly short."
    yield _coverage(table, "method", caption, "", level)
    method = table["method"].iloc[0]
    thirds = held.thirds[(held.thirds["method"] == method) & (held.thirds["by"] == FITTED)]
    if len(thirds) > 1:
        caption = f"The same for {method} alone, by the size of the prediction."
        yield _coverage(thirds, "third", caption, "Third of the fitted values", level)


def _coverage(table: pd.DataFrame, by: str, caption: str, x_label: str, level: float) -> Chart:
    marks = [Mark("hline", y=[level], label=f"nominal {percent(level)}", colour="grey")]
    for row in table.to_dict("records"):
        error = [_REACH * float(np.nan_to_num(row["coverage_se"]))]
        mark = Mark("points", [row[by]], [row["coverage"]], error)
        marks.append(replace(mark, colour="red") if row["short"] else mark)
    return Chart(caption, x_label, "Coverage", marks)
