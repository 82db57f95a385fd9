"""Generated formulas on awkward small tables, against R's model.matrix."""

import json
import random
import re
import shutil
import subprocess
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from simstudy import SimstudyError
from simstudy.data.from_formula import make_design

SEED, N_FORMULAS, N_TABLES, N_NEW = 1, 500, 25, 7
CATEGORIES = ["mid", "unused", "low", "high"]

# By column, functions of it. {} is the column or, in the first list, any smooth function of it.
OF_NUMBERS = [
    *("{}", "{}", "I({}^2)", "scale({})", "scale({}, scale = FALSE)", "I(scale({})^2)"),
    *("ns({}, 3)", "splines::ns({}, df = 2)", "bs({}, df = 4)", "bs({}, degree = 1, df = 3)"),
    *("ns({}, df = 3, intercept = TRUE)", "I(2 * ns({}, 2))", "scale(bs({}, degree = 2))"),
    *("cut({}, 3)", 'cut({}, breaks = 2, labels = c("lo", "hi"))', "C(cut({}, 3), sum)"),
    *("cut({}, 4, labels = FALSE)", "cut({}, 3, right = FALSE, ordered_result = TRUE)"),
    *("I({} > median({}, na.rm = TRUE))", "I({} - mean({}, na.rm = T))", "is.na({})"),
    "cut({}, quantile({}, c(0, 0.4, 1), na.rm = TRUE), include.lowest = TRUE)",
    *("pmax({}, 0.5, 0.2)", "cbind({}, square = {}^2)", "poly({}, 2, raw = TRUE)"),
]
SMOOTH = ["{}", "{}", "{}", "log({} + 9)", "sin(pi * {}/7)", "exp({}/4)", "abs({})"]
OF_LABELS = [
    *("{}", "{}", "{}", "{}", "factor({})", "as.factor({})", "ordered({})", "I({})"),
    *("C(factor({}), sum)", "C(factor({}), helmert)", "C(factor({}), poly)"),
    *("C(factor({}), contr.treatment)", "C(factor({}), SAS)", 'C(factor({}), "contr.sum")'),
    *("C(factor({}), treatment, base = 2)", "C(ordered({}), poly, 1)", "as.character({})"),
    *("as.integer(factor({}))", "factor({}, ordered = TRUE)", 'paste({}, "s", sep = "_")'),
]
ATOMS = {
    # New rows of x lie beyond the fitted ones, so only what R itself carries over is applied.
    "x": [
        *("x", "x", "poly(x, 2)", "poly(x, degree = 3)", "ns(x, 4)", "ns(x, df = 1)", "bs(x, 5)"),
        *("bs(x, knots = 0.1, degree = 2, Boundary.knots = c(-1, 1))", "scale(x)", "round(x, 1)"),
        *("ns(x, knots = c(-0.2, 0.3), Boundary.knots = c(-1, 1))", "poly(exp(x/3), 2)"),
        *("ifelse(x > 0, log(x), 0)", "I(x > 0)", "I(x > -1 & x < 0.5)", "I(!x > 0 | x > 1)"),
        *("cut(x, c(-Inf, 0, 0.7, Inf))", "cut(x, seq(-1, 1, by = 1))", "signif(x, 1)"),
        *('ifelse(x > 0, "up", "Down")', "pnorm(x)", "log(exp(x), base = 2)", "sign(x)"),
    ],
    "k": [
        *("k", "factor(k)", "ordered(k)", "I(k%%2)", "I(k%/%3)", "I(k %in% c(2, 10))"),
        *("I(k %in% 1:3)", "factor(k, levels = c(10, 2))", "cut(k, c(0, 2, 10))", "poly(k, 2)"),
        *('factor(k, levels = c(2, 3, 10), labels = c("few", "few", "many"))', "I(k == 2L)"),
        *("factor(k, exclude = 3)", "as.numeric(as.character(factor(k)))", "offset(log(k))"),
    ],
    "l": ["l", "l", "I(!l)", "as.numeric(l)", "factor(l)", "I(l * 2)", "ifelse(l, 2, -1)"],
    "u": ["u", "I(u - 4)", "I(u > 0)"],
}
OF_ONE_COLUMN = {
    "a": ['I(a == "p")', 'I(a %in% c("p", "r"))', 'relevel(factor(a), ref = "q")', "is.na(a)"],
    "b": ["interaction(b, d)", 'interaction(b, d, sep = ":", lex.order = TRUE)', "I(b != d)"],
    "c": [
        *("as.integer(c)", "as.numeric(c)", 'relevel(c, "low")', "droplevels(c)"),
        *(
            'I(ordered(c, levels = c("low", "mid", "high")) >= "mid")',
            "C(droplevels(c), c(1, -2, 1))",
        ),
        *('factor(c, c("low", "high"))', "relevel(droplevels(c), 2)", "factor(c):factor(d)"),
    ],
}
SHAPES = [
    *("A", "A + B", "A * B", "A:B", "A/B", "A + A:B", "B:A + A", "A + B %in% A", "A * B * C"),
    *("(A + B + C)^2", "(A + B + C)^2 - A:B", "A * B - A", "A:B + A:C", "A/(B + C)", "A/B/C"),
    *("(A + B)/C", "(A + B):C", "(A + B) %in% (C + D)", "A:B:C + A:B", "A * (B + C) + D"),
    *("(A + B + C + D)^2", "(A + B + C + D)^3", "(A + B:C + D)^2", "(A + B) * (C + D)", "A:B + C"),
]


def atom(rng, column):
    if column in ATOMS:
        return rng.choice(ATOMS[column])
    if column in "zw":
        return rng.choice(OF_NUMBERS).replace("{}", rng.choice(SMOOTH).format(column))
    return rng.choice(OF_LABELS + OF_ONE_COLUMN[column]).replace("{}", column)


def formula(rng):
    if rng.random() < 0.04:
        return rng.choice(["y ~ .", "log(y) ~ 0 + .", "y ~ . - b - u + x:l", "y ~ . + I(x^2)"])
    atoms = [atom(rng, column) for column in rng.sample("xzwklabcu"[: rng.choice([8, 9])], 4)]
    offsets = [x for x in atoms if x.startswith("offset")]
    parts = dict(zip("ABCD", ("k" if x in offsets else x for x in atoms), strict=True))
    model = re.sub("[A-D]", lambda found: parts[found[0]], rng.choice(SHAPES))
    return "y ~ " + rng.choice(["{}", "{}", "0 + {}", "{} - 1"]).format(
        " + ".join([model, *offsets])
    )


def tables(rng):
    """Ties, gaps, empty cells, a constant and an unused level; and the same values as new rows."""
    n = int(rng.integers(12, 45))

    def labels(*choices):
        return rng.permutation(
            np.r_[
                np.array(choices, object), rng.choice(np.array(choices, object), n - len(choices))
            ]
        )

    def gaps(values, share):
        return pd.Series(values).mask(rng.random(n) < share * rng.integers(2))

    fitted = pd.DataFrame(
        {
            "y": gaps(rng.uniform(1, 2, n), 0.15),
            "x": rng.normal(0, 1, n).round(3),
            "z": gaps(rng.normal(0, 2, n).round(4), 0.1),
            "w": rng.integers(1, 30, n) / 4,
            "k": labels(2, 3, 10).astype(int),
            "l": labels(True, False).astype(bool),
            "a": gaps(labels("p", "q", "r"), 0.1),
            "b": labels(*rng.choice(["Évry", "east", "Zug", "<18", "a b", "a-b", "É"], 3, False)),
            "c": pd.Categorical(labels("low", "mid", "high"), CATEGORIES),
            "d": labels("east", "B"),
            "u": 4.0,
        }
    )
    new = fitted.apply(lambda column: column.iloc[rng.permutation(n)].reset_index(drop=True))
    return {"fitted": fitted, "new": new.assign(x=(1.7 * new["x"]).round(3))}


def answers_of_r(cases, data, folder):
    def plain(table):
        return {
            name: json.loads(column.to_json(orient="values", double_precision=15))
            for name, column in table.items()
        }

    job = {
        "categories": CATEGORIES,
        "tables": [{name: plain(table) for name, table in pair.items()} for pair in data],
        "cases": [{"formula": text, "table": index + 1} for text, index in cases],
    }
    (folder / "job.json").write_text(json.dumps(job))
    script = Path(__file__).with_name("model_matrices.R")
    subprocess.run(["env", "LC_ALL=C.UTF-8", "Rscript", script], cwd=folder, check=True)
    return json.loads((folder / "answers.json").read_text(encoding="utf-8"))


def our_name(name):
    """R adds TRUE to the name of a comparison's contrast; see the manual's table of differences."""
    return re.sub(r"(I\([^&|:]* (>|>=|==|!=) [^&|:]*\))TRUE", r"\1", name)


def compare(text, fitted, new, theirs):
    """The kinds of case that this one turned out to be."""
    if "contrasts dropped" in theirs["warnings"]:
        return ["R gave up the contrasts"]
    try:
        design = make_design(text, fitted)
    except SimstudyError:
        if "error" in theirs or not theirs["names"]:
            return ["refused by both"]
        raise
    assert "error" not in theirs, theirs["error"]
    assert design.rows.tolist() == theirs["rows"]
    np.testing.assert_allclose(design.offset, theirs["offset"], atol=1e-12)
    # A few rows only, so that nothing can be learnt from them afresh.
    rows = design.for_new(new.iloc[:N_NEW], may_be_empty=True)
    assert rows.rows.tolist() == [row for row in theirs["new_rows"] if row < N_NEW]
    ours = np.vstack([design.X, rows.X])
    wanted = np.array(theirs["X"] + theirs["Xnew"][: len(rows.X)])
    if any("the model is the same" in remark for remark in design.remarks):
        assert ours.shape == wanted.shape
        np.testing.assert_allclose(ours @ np.linalg.lstsq(ours, wanted)[0], wanted, atol=1e-6)
        return ["another basis"]
    assert [*map(our_name, design.names)] == [*map(our_name, theirs["names"])]
    np.testing.assert_allclose(ours, wanted, rtol=1e-9, atol=1e-9)
    kinds = {"aliased": theirs["n_aliased"], "inestimable": rows.inestimable, "equal": True}
    return [kind for kind, applies in kinds.items() if applies]


def test_model_matrices_equal_those_of_r(tmp_path, needs):
    needs(shutil.which("Rscript"), "R")
    choices, numbers = random.Random(SEED), np.random.default_rng(SEED)
    data = [tables(numbers) for _ in range(N_TABLES)]
    cases = [(formula(choices), index % N_TABLES) for index in range(N_FORMULAS)]
    kinds, failures = Counter(), []
    for (text, index), theirs in zip(cases, answers_of_r(cases, data, tmp_path), strict=True):
        try:
            kinds.update(compare(text, *data[index].values(), theirs))
        except (AssertionError, SimstudyError) as error:
            failures.append(f"{text} on table {index}: {str(error)[:400]}")
    assert not failures, f"{len(failures)} differ:\n" + "\n".join(failures[:30])
    assert kinds["equal"] > 0.85 * N_FORMULAS
    assert min(kinds["aliased"], kinds["inestimable"]) > 0.1 * N_FORMULAS
