import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simstudy import SimstudyError, read_table
from simstudy.data.from_formula import make_design

rng = np.random.default_rng(1)
DATA = pd.DataFrame(
    {
        "y": rng.poisson(3, 48),
        "x": rng.uniform(1, 2, 48),
        "a": np.tile(["b", "a", "c"], 16),
        "b": np.repeat(["u", "v"], 24),
        "k": np.tile([10, 10, 2, 2], 12),
        "g": np.repeat([f"s{i}" for i in range(8)], 6),
        "t": np.tile([f"Week {i}" for i in (1, 2, 4, 8, 12, 24)], 8),
    }
)
MODELS = [
    *(
        "a * b",
        "0 + a * b",
        "x * a - 1",
        "x + a:x",
        "a:x",
        "b / a",
        "0 + a:b",
        "poly(x, 3) * a",
        "b:a + a + x",
    ),
    *("(a + b + x)^2 - a:b", "factor(k) * log(x)", "I(x^2) + scale(x) + I(2 * x/(1 + x))"),
    *("poly(x, degree = 2, raw = TRUE)", "scale(x, scale = FALSE)", "scale(x, center = FALSE)"),
    *("scale(x, 1.5, 2)", "I((x - mean(x))/sd(x)) + ifelse(x > median(x), max(x), 0)"),
    *('relevel(factor(a), ref = "c")', 'factor(a, levels = c("c", "b", "a"))'),
]


def test_matrices_and_names_equal_those_of_r(tmp_path, needs):
    needs(shutil.which("Rscript"), "R")
    DATA.to_csv(tmp_path / "d.csv", index=False)
    (tmp_path / "models").write_text("\n".join(MODELS) + "\n")
    script = """d <- read.csv("d.csv")
    cat(jsonlite::toJSON(digits = NA, lapply(readLines("models"),
      function(m) { X <- model.matrix(as.formula(paste("~", m)), d); list(colnames(X), X) })))"""
    output = subprocess.check_output(["Rscript", "-"], input=script, text=True, cwd=tmp_path)
    for model, (names, matrix) in zip(MODELS, json.loads(output), strict=True):
        design = make_design(f"y ~ {model} + (1|g)", DATA)
        assert list(design.names) == names
        np.testing.assert_allclose(design.X, matrix, atol=1e-12)


@given(st.lists(st.integers(0, 47), min_size=1, max_size=6))
def test_new_rows_are_coded_as_the_fitted_ones(rows):
    design = make_design(
        "y ~ a * scale(x) + poly(1/x, 2) + factor(k) + offset(log(x / mean(x))) + (x | b/g)", DATA
    )
    new = design.for_new(DATA.iloc[rows].drop(columns="y").rename(columns=str.upper))
    assert np.isnan(new.y).all()
    np.testing.assert_allclose(new.X, design.X[rows], atol=1e-13)
    np.testing.assert_allclose(new.offset, np.log(DATA["x"] / DATA["x"].mean())[rows], atol=1e-13)
    for ours, fitted in zip(new.random, design.random, strict=True):
        assert np.array_equal(ours.group.codes, fitted.group.codes[rows])


def test_new_groups_are_open_and_new_levels_are_not():
    design = make_design("y ~ a + (1|k)", DATA)
    group = design.for_new({"a": ["a"] * 3, "k": ["10", "99", 2.0]}).random[0].group
    assert (group.codes.tolist(), group.n_known) == ([1, 2, 0], 2)
    with pytest.raises(SimstudyError, match=r"index 1, column 'a': the level 'd' was not in"):
        design.for_new({"a": ["a", "d"], "k": [2, 2]})
    with pytest.raises(SimstudyError, match=r"Unknown column 'k'.*for a new group"):
        design.for_new({"a": ["a"]})


def test_incomplete_rows_are_dropped_and_counted():
    data = DATA.assign(y=DATA["y"].mask(DATA["a"] == "c"), g=DATA["g"].mask(DATA.index < 3))
    design = make_design("y ~ a + (1|g)", data.assign(unused=np.nan))
    assert (design.n_dropped, design.missing) == (18, {"y": 16, "g": 3})
    assert design.names == ("(Intercept)", "ab")


def test_cluster_rows_average_and_keep_only_enclosing_factors():
    rows = make_design("y ~ x + (1|g) + (1|b) + (1|a)", DATA).cluster_rows()
    np.testing.assert_allclose(rows.X[:, 1], DATA.groupby("g")["x"].mean())
    assert [effect.Z.sum() for effect in rows.random] == [8, 8, 0]
    assert rows.random[1].group.codes.tolist() == [0] * 4 + [1] * 4


def test_visits_are_in_natural_order():
    visit = make_design("y ~ ar1(t | g)", DATA[::-1]).repeated.visit
    assert visit.levels == tuple(DATA["t"][:6])


@pytest.mark.parametrize(
    ("no", "yes", "success"),
    [
        (0, 1, "1"),
        (False, True, "TRUE"),
        ("no", "yes", "yes"),
        (1, 2, "2"),
        ("alive", "Dead", "Dead"),
    ],
)
def test_binary_responses(no, yes, success):
    high = DATA["y"] > 2
    design = make_design("y ~ (1|g)", DATA.assign(y=np.where(high, yes, no)), "binomial")
    assert design.success == f"y = {success}"
    assert np.array_equal(design.y, high)


def test_trials_are_known_without_the_successes():
    design = make_design("cbind(y, n - y) ~ (1|g)", DATA.assign(n=20), "binomial")
    assert set(design.trials) == {20}
    assert design.for_new({"g": "s1", "n": 7}).trials.tolist() == [7]


@pytest.mark.parametrize(
    ("formula", "changes", "message"),
    [
        ("y ~ xx + (1|gg)", {}, "(?s)2 problems.*Did you mean 'x'.*Did you mean 'g'"),
        ("y ~ (x + z|g)", {"z": 2 * DATA["x"] + 1}, r"'z' is .* of '\(Intercept\)', 'x'"),
        ("y ~ x + (1|g)", {"g": "s"}, "one group only"),
        ("y ~ a + (1|g)", {"a": "s"}, "one level only"),
        ("y ~ x + (1|y)", {}, "on both sides"),
        ("b ~ x + (1|g)", {}, "holds 'u', 'v', so it needs the family binomial"),
        ("y ~ scale(x, centre = TRUE) + (1|g)", {}, r"form is scale\(x, center = TRUE, scale"),
        ("y ~ d$x + (1|g)", {}, "without its table"),
        ("y ~ s(x) + (1|g)", {}, "Unknown function 's'"),
        ("y ~ log(k - 2) + (1|g)", {}, r"index 2: log\(k - 2\) has no value at 0"),
        ("y ~ us(a | g)", {}, "subject 's0' has two rows for visit 'b'"),
        ("y ~ us(t | a / g)", {}, "subject 's0' is in more than one group"),
        ("y ~ x + (1|g)", {"x": np.nan}, "No row is complete.*48 lack 'x'"),
    ],
)
def test_what_cannot_be_fitted_is_named(formula, changes, message):
    with pytest.raises(SimstudyError, match=message):
        make_design(formula, DATA.assign(**changes))


@pytest.mark.parametrize(
    ("row", "family", "message"),
    [
        ("-1;0,5;drug;2", "poisson", "row 7, column 'y': the count -1 is negative"),
        ("1,5;0,5;drug;2", "negbin", "row 7, column 'y': the count 1.5 is fractional"),
        ("2;0,5;drug;2", "binomial", "has '0', '1', '2'; the rarest is at .*row 7"),
        ("1;high;drug;2", "gaussian", "row 7, column 'x': 'high' is not a number"),
        ("1;0,5;Drug;2", "gaussian", "row 7, column 'arm': 'Drug' is nearly 'drug'"),
        ("1;0,5;drug;1,10", "gaussian", "column 'g': '1,1', '1,10' are one number"),
    ],
)
def test_a_bad_cell_is_found_by_its_row_in_the_file(tmp_path, row, family, message):
    rows = ["Title", "y;x;arm;g", "0;1,5;drug;1,1", "", "1;2,5;none;2", "0;3,5;drug;2", row]
    (tmp_path / "a.csv").write_text("\n".join([*rows, "1;4,5;none;2"]))
    with pytest.raises(SimstudyError, match=message) as raised:
        make_design("y ~ x + arm + (1|g)", read_table(tmp_path / "a.csv"), family)
    assert "a.csv" in str(raised.value)
