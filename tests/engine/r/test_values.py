"""R sees what a built-in method sees."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import simstudy
from simstudy.data.from_formula import make_design
from simstudy.engine.r import values


def test_values_arrive_as_they_left(evaluate):
    table = pd.DataFrame(
        {
            "a b": [0.1 + 0.2, np.nan, -1e-300],
            "arm": pd.Categorical(["z", None, "a"], ["z", "unused", "a"]),
            "label": ['"\\', "\u00e9\U0001f600", "x" * 20_000],
            "count": pd.array([1, None, 3], "Int64"),
        }
    )
    check = """with(list(d = {}, m = {}), c(d[["a b"]], as.integer(d$arm),
        nchar(as.character(d$label)), d$count, m[2, 1]))""".replace("\n", "")
    matrix = values.code(np.arange(6).reshape(2, 3))
    found = evaluate(check.format(values.code(table), matrix))["items"]
    expected = [0.1 + 0.2, np.nan, -1e-300, 1, np.nan, 3, 2, 2, 20_000, 1, np.nan, 3, 3]
    np.testing.assert_equal(found, expected)


DAYS = ["2020-03-01", "2020-01-15", "2021-01-02"]
COLUMNS = {
    "numbers as labels": ["5", "10", "20"],
    "mixed case": ["control", "High", "Low"],
    "accents and emoji": ["zèbre", "été \U0001f600", "Ångström"],
    "spaces and a blank": ["b ", " a", "b", "", "a"],
    "signs": ["<low", "_mid", "+high"],
    "categorical": pd.Categorical(["b", "c", "a"], ["c", "unused", "b", "a"]),
    "categorical floats": pd.Categorical([2.0, 0.5, 10.0]),
    "ordered": pd.Categorical(["lo", "hi", "mid"], ["lo", "mid", "hi"], ordered=True),
    "pandas' text": pd.array(["b", None, "A"], "string"),
    "logical with a gap": [True, None, False],
    "numbers as objects": pd.Series([1.5, None, 4], dtype=object),
    "dates": pd.to_datetime(DAYS),
    "nanoseconds with a gap": pd.to_datetime([*DAYS, None]).as_unit("ns"),
    "times in a zone": pd.to_datetime(DAYS).tz_localize("Asia/Tokyo") + pd.Timedelta(hours=7),
    "Python's dates": list(map(datetime.date.fromisoformat, DAYS)),
    "dates as text": DAYS,
    "durations": pd.to_timedelta([1, 30, 100], "h"),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_a_coefficient_means_the_same_in_r(evaluate, name):
    column = pd.concat([pd.Series(COLUMNS[name])] * 4, ignore_index=True)
    table = pd.DataFrame({"x": column, "y": np.random.default_rng(1).normal(size=len(column))})
    design = make_design("y ~ x", table)
    found = evaluate(f"model.matrix(lm(y ~ x, {values.code(table)}))")
    assert found["names"] == list(design.names)
    assert_allclose(np.transpose([x["items"] for x in found["items"]]), design.X, atol=1e-12)


@pytest.mark.parametrize(
    "given",
    [
        np.array(["2020-03-01"], "datetime64[ns]"),
        datetime.date(2020, 3, 1),
        [pd.Timestamp("2020-03-01")],
        pd.Series(pd.to_datetime(["2020-03-01"])),
    ],
)
def test_dates_outside_a_table_are_dates_too(evaluate, given):
    assert evaluate(f"format({values.code(given)})")["items"] == ["2020-03-01"]


@pytest.mark.long
@pytest.mark.parametrize("from_pilot", [False, True])
def test_lm_gives_the_estimates_of_the_built_in_method(tmp_path, monkeypatch, from_pilot):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.R").write_text(
        "ols <- function(data) { f <- lm(y ~ arm, data); cbind(coef(f), confint(f)) }"
    )
    design = pd.DataFrame({"arm": ["5", "10", "20"] * 10})
    study = simstudy.mixed_study("y ~ arm", design=design, coef=[0, 1, 3], residual_sd=1)
    if from_pilot:  # its levels hold, though the design lists them in another order
        pilot = simstudy.fit("y ~ arm", design.assign(y=np.arange(30) % 7))
        reordered = design.astype(pd.CategoricalDtype(["10", "5", "20"]))
        study = simstudy.mixed_study(pilot, design=reordered)
    result = simstudy.run(study, methods=["satterthwaite", "m.R:ols"], replicates=4, workers=1)
    ours, theirs = (
        result.records(method=name, target="arm20")[["estimate", "lower", "upper"]]
        for name in ("satterthwaite", "ols")
    )
    assert_allclose(theirs, ours, rtol=1e-6)
