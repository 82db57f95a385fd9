"""What the differential test cannot show: the differences from R, and the messages."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from simstudy import SimstudyError, fit_nonlinear
from simstudy.data.from_formula import make_design
from simstudy.data.functions import FUNCTIONS

rng = np.random.default_rng(1)
DATA = pd.DataFrame(
    {
        "y": rng.poisson(3, 24),
        "x": rng.normal(size=24),
        "t": np.arange(24) % 6,
        "a": np.tile(["b", "a", "c"], 8),
        "k": np.tile([10, 2, 3, 2], 6),
        "g": np.repeat(range(4), 6),
        "o": pd.Categorical(np.tile(["lo", "hi", "mid"], 8), ["lo", "mid", "hi"], ordered=True),
        "day": pd.date_range("2024-01-01", periods=24),
        "gaps": [1.0, None, 3.0, 4.0] * 6,
    }
)


@pytest.mark.parametrize(
    ("model", "names"),
    [
        ("I(x > 0)", ["I(x > 0)"]),
        ("ifelse(x > 0, TRUE, FALSE)", ["ifelse(x > 0, TRUE, FALSE)"]),
        ("factor(x > 0)", ["factor(x > 0)1"]),
        ("poly(x, 1)", ["poly(x, 1)1"]),
        ("exp(x) + k:x", ["exp(x)", "x:k"]),
        ('factor(a, "c")', ['factor(a, "c")a', 'factor(a, "c")b']),
        ('C(a, "c")', ['C(a, "c")a', 'C(a, "c")b']),
        ("relevel(k, ref = 3)", ["relevel(k, ref = 3)2", "relevel(k, ref = 3)10"]),
        ("x - nothing", ["x"]),
    ],
)
def test_names_that_programs_rely_on(model, names):
    assert list(make_design(f"y ~ {model}", DATA).names[1:]) == names


@pytest.mark.parametrize(
    ("model", "remark"),
    [
        ("factor(o)", "R uses polynomial contrasts"),
        ("relevel(k, 3)", 'R takes the number for a position, which gives ref = "10"'),
        ('factor(a, levels = "c")', "R drops the other levels' rows"),
        ('factor(a, c("c", "b", "d"))', "no row has 'd'"),
        ('I(a %in% c("a", "d"))', "no row has 'd'"),
        ("ifelse(x > 0, o, 0)", "R gives its codes"),
        ("cut(t, c(0, 2, 5))", "outside the breaks"),
        ("x + (a || g)", "lme4 leaves them correlated"),
        ("0 + x + x:a", "the model is the same"),
        (". - gaps - o - day - g", "the 6 rows that lack it stay"),
        (". - gaps - o - day - g", "'.' stands for 'x', 't', 'a', 'k'."),
        ("I(x * T)", "T is taken for the column 't'"),
        ("ar1(I(t^2) | g)", "as evenly spaced"),
        ("a * o", "6 aliased columns are dropped"),
    ],
)
def test_a_remark_says_what_is_done(model, remark):
    assert remark in " ".join(make_design(f"y ~ {model}", DATA).remarks)


@pytest.mark.parametrize(
    ("model", "column"),
    [
        ('I(day - as.Date("2024-01-03"))', np.arange(24) - 2),
        ('I(day > "2024-01-03")', np.arange(24) > 2),
        ('I(o > "lo")', DATA["o"] != "lo"),
        ("poly(x, 1, raw = T)", DATA["x"]),
        ("ifelse(is.na(gaps), mean(gaps), gaps)", DATA["gaps"].fillna(8 / 3)),
        ("ifelse(x > 0, log(x), log(-x))", np.log(DATA["x"].abs())),
        ("pmax(log(t), 0)", np.log(np.maximum(DATA["t"], 1))),
        ("I(is.na(gaps) | gaps > 3)", ~(DATA["gaps"] <= 3)),
    ],
)
def test_values(model, column):
    design = make_design(f"y ~ {model}", DATA)
    assert_allclose(design.X[:, 1], column)


def test_a_column_hides_a_constant_only_if_the_fit_had_it():
    assert_allclose(make_design("y ~ I(2 * pi)", DATA.assign(pi=DATA["t"])).X[:, 1], 2 * DATA["t"])
    design = make_design("y ~ I(t * pi)", DATA)
    assert design.for_new({"t": 1, "pi": 3}).X[0, 1] == np.pi


@pytest.mark.long
def test_pi_in_a_nonlinear_model():
    data = DATA.assign(y=3 * np.sin(np.pi * DATA["t"] / 5) + 0.01 * DATA["x"])
    fit = fit_nonlinear("y ~ b * sin(pi * t / 5)", data, start={"b": 1}, method="nls")
    assert fit.coef["b"] == pytest.approx(3, abs=0.01)


def test_an_undefined_value_matters_only_in_a_row_in_use():
    with pytest.raises(SimstudyError, match=r"index 0: log\(t\) has no value at 0"):
        make_design("y ~ x + offset(log(t))", DATA)
    design = make_design("y ~ x + offset(log(t))", DATA.assign(y=DATA["y"].mask(DATA["t"] == 0)))
    assert design.missing == {"y": 4}


def test_a_level_of_dropped_rows_is_not_estimable_and_an_unseen_one_is_an_error():
    design = make_design("y ~ a", DATA.assign(y=DATA["y"].mask(DATA["a"] == "a")))
    new = design.for_new({"a": ["c", "a", "b"]})
    assert (new.X.tolist(), new.inestimable) == ([[1, 1], [1, 0]], (1,))
    with pytest.raises(SimstudyError, match="the level 'd' was not in the fitted data"):
        design.for_new({"a": ["d"]})


def test_rows_with_no_trials_inform_no_column():
    data = DATA.assign(n=9 * (DATA["a"] != "c"), y=2 * (DATA["a"] != "c"))
    assert make_design("cbind(y, n - y) ~ a", data, "binomial").names == ("(Intercept)", "ab")


@pytest.mark.parametrize(
    ("structure", "visits", "estimable"),
    [
        ("ar1", "012345", "012345"),
        ("toep", "12345", "12345"),
        ("ar1h", "12345", "1245"),
        ("us", "1245", "1245"),
    ],
)
def test_visits_with_no_response(structure, visits, estimable):
    data = DATA.assign(y=DATA["y"].mask(DATA["t"] % 3 == 0))
    design = make_design(f"y ~ {structure}(t | g)", data)
    assert "".join(design.repeated.visit.levels) == visits
    assert design.for_new(data[:6]).rows.tolist() == [*map(int, estimable)]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("cut(x)", r"Its form is cut\(x, breaks"),
        ("cut(x, c(0, 0))", "not distinct"),
        ("C(a, summ)", "Did you mean 'sum'"),
        ("C(a, c(1, 2))", "are for 2 levels"),
        ('I(a == c("a", "b"))', "use %in%"),
        ('I(a == "d")', "Unknown level of a 'd'"),
        ('I(a < "b")', "Labels have no order"),
        ('factor(a, levels = c("A", "b"))', "Did you mean 'a'"),
        ("log(factor(k))", "stands where a number is needed"),
        ("ifelse(x > -1, log(x), 0)", r"log\(x\) has no value"),
        ("scale(x, center = t)", "the same for all rows"),
        ("log(.)", "cannot stand in a function"),
        (". - xx", "Did you mean 'x'"),
        ("I(x[1])", "no indexing"),
    ],
)
def test_mistakes_are_named(model, message):
    with pytest.raises(SimstudyError, match=message):
        make_design(f"y ~ {model}", DATA)


LEAVES = st.sampled_from([*DATA.columns[1:], "2", "0", "0.5", '"a"', "NA", "T", "Inf", "c(1, 3)"])
CALLS = st.recursive(
    LEAVES,
    lambda inner: st.builds(
        lambda name, parts: (
            f"{name}({', '.join(parts)})"
            if name[0].isalpha()
            else f"I({parts[0]} {name} {parts[-1]})"
        ),
        st.sampled_from(sorted(FUNCTIONS)),
        st.lists(inner, min_size=1, max_size=3),
    ),
    max_leaves=4,
)


@settings(max_examples=400)
@given(CALLS)
def test_any_composition_gives_a_message_or_columns_that_new_rows_reproduce(call):
    try:
        design = make_design(f"y ~ {call}", DATA)
    except SimstudyError:
        return
    assert np.isfinite(design.X).all()
    new = pickle.loads(pickle.dumps(design)).for_new(DATA.iloc[design.rows[-2:]])
    assert_allclose(new.X, design.X[-2:], rtol=1e-9, atol=1e-9)
