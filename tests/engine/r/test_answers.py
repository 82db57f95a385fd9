"""An answer from R is read as written, or refused."""

import re

import numpy as np
import pytest

import simstudy
from simstudy import Interval
from simstudy.engine.r.answers import answer
from simstudy.engine.r.function import r_function

NAMED = "c(x = 1)"  # as coef(fit)["x"]
CONFINT = "c(`2.5 %` = 0, `97.5 %` = 2)"
LIMITS = Interval(1, 0, 2)


@pytest.fixture
def read(evaluate):
    return lambda code: answer(evaluate(code), re.findall(r"([\w.]+) = ", code.replace(NAMED, "")))


@pytest.mark.parametrize(
    "returned",
    [
        "c(1, 0, 2)",
        "list(1, 0, 2)",
        "c(mean = 1, from = 0, to = 2)",
        "c(upper = 2, estimate = 1, lower = 0)",
        "c(estimate = 1, structure(c(0, 2), conf.level = 0.95))",
        "c(estimate = 1, ci = c(0, 2))",
        "c(1, lower = 0, upper = 2)",
        "c(lwr = 0, fit = 1, upr = 2)",
        "c(lower = 0, est. = 1, upper = 2)",
        "quantile(c(0, 1, 2), c(0.5, 0, 1))",
        f"c({NAMED}, {CONFINT})",
        f"c(estimate = {NAMED}, {CONFINT})",
        f"c(estimate = {NAMED}, lower = {CONFINT}[1], upper = {CONFINT}[2])",
        "list(estimate = 1, conf.int = c(0, 2))",
        "list(estimate = 1, c(0, 2))",
        "list(estimate = 1, lower.CL = 0, upper.CL = 2, se = NULL)",
        "list(estimate = matrix(1, dimnames = list('a', 'b')), lower = 0L, upper = 2)",
        "data.frame(estimate = 1, conf.low = 0, conf.high = 2)",
        "cbind(1, 0, 2)",
        "rbind(1, 0, 2)",
        "rbind(lower = 0, estimate = 1, upper = 2)",
    ],
)
def test_one_interval(read, returned):
    assert read(returned) == LIMITS


@pytest.mark.parametrize("make", ["list", "c"])
def test_a_name_with_a_dot_is_a_diagnostic(read, make):
    start, noted = f"{make}(estimate = 1, lower = 0, upper = 2", {"se.robust": 9, "estimate.sd": 77}
    found = read(f"{start}, se = .5, se.robust = 9, estimate.sd = 77)")
    assert found == LIMITS._replace(se=0.5, diagnostics=noted)
    assert read(f"{start}, se.robust = 9, estimate.sd = 77)") == LIMITS._replace(diagnostics=noted)


@pytest.mark.parametrize(
    ("returned", "expected"),
    [
        (f"c(1, 0, 2, se = {NAMED}, p.value = {NAMED} / 4)", LIMITS._replace(se=1, p_value=0.25)),
        ("c(estimate = 1, n = 5, steps = 3)", Interval(1, diagnostics={"n": 5, "steps": 3})),
        ("c(estimate = 1, se = 2, status = 'boundary')", Interval(1, se=2, status="boundary")),
        (
            "list(estimate = 1, reasons = c(slow = TRUE), diagnostics = list(n = 5))",
            Interval(1, reasons={"slow": True}, diagnostics={"n": 5}),
        ),
    ],
)
def test_the_other_fields(read, returned, expected):
    assert read(returned) == expected


@pytest.mark.parametrize(
    "returned",
    [
        "list(a = c(1, 0, 2), b = list(estimate = 4, lower = 3, upper = 5), c = NULL)",
        "cbind(estimate = c(a = 1, b = 4), lower = c(0, 3), upper = c(2, 5))",
        "list(a = c(estimate = c(x = 1), lower = 0, upper = 2), b = c(x = 4, l = 3, u = 5))",
        "rbind(a = c(1, 0, 2), b = c(4, 3, 5))",
        f"cbind(c(a = 1, b = 4), rbind({CONFINT}, {CONFINT} + 3))",
        "data.frame(term = factor(c('a', 'b')), estimate = c(1, 4), lwr = c(0, 3), upr = c(2, 5))",
        "data.frame(estimate = c(a = 1, b = 4), lower = c(0, 3), upper = c(2, 5))",
    ],
)
def test_several_targets(read, returned):
    assert read(returned) == {"a": LIMITS, "b": Interval(4, 3, 5)}


def test_the_rows_of_predict_are_the_units_of_one_target(read):
    table = "predict(lm(y ~ x, list(x = 1:4, y = c(1, 3, 2, 4))), list(x = 1:2), interval='p')"
    half = 4.302653 * np.sqrt(0.9 * (1.25 + np.array([2.25, 0.25]) / 5))
    fitted = np.array([1.3, 2.1])
    for found in read(f"{table}"), read(f"list(y = {table})")["y"], read(f"c(data.frame({table}))"):
        np.testing.assert_allclose(found[:3], [fitted, fitted - half, fitted + half], atol=1e-5)


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        ("NULL", "returned NULL"),
        ("1", "no estimate"),
        ("`names<-`(1:2, letters[1:2])", "no estimate"),
        ("list(estimate.sd = 77, lower = 0, upper = 2)", "no estimate"),
        ("c(estimate = 1, 0, 2, 3)", "without a name"),
        ("c(estimate = 1, lower = 0, lower = 1)", "'lower' 2 times"),
        ("list(a = c(1, 0, 2), a = c(1, 0, 2))", "'a' 2 times"),
        ("c(estimate = `names<-`(1:2, letters[1:2]))", "Any of estimate.a, estimate.b"),
        ("c(Estimate = 1, `Std. Error` = 2, `t value` = 3)", "'Std. Error' in a limit's place"),
        ("quantile(1:9, c(.025, .5, .975))", "'2.5%' in the estimate's place"),
        ("list(estimate = 1, method = 'REML')", "'method' is not a number"),
    ],
)
def test_what_is_not_clear_is_refused(read, returned, message):
    with pytest.raises(simstudy.SimstudyError, match=message):
        read(returned)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig"])
def test_a_script_as_an_editor_saves_it(tmp_path, monkeypatch, encoding):
    monkeypatch.setenv("LC_ALL", "C")
    helper = '# Aide\u2026 en été\r\nlabel <- "traité"\r\n'
    script = """# Le modèle\u2026 à vérifier (après)
        closeAllConnections(); rm(list = ls()); source("aide.R")
        f <- function(data) c(estimate = sum(data == "traité", data == label), se.robust = 9)
    """
    (tmp_path / "aide.R").write_text(helper, encoding, newline="")
    (tmp_path / "m.R").write_text(script, encoding, newline="\r\n")
    found = r_function(tmp_path / "m.R", "f")("traité", rng=np.random.default_rng(1))
    assert found == Interval(2, diagnostics={"se.robust": 9})
