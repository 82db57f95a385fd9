"""Inputs that once gave a wrong answer in silence, with the values of lme4, glmmTMB and nlme."""

import os

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import simstudy
from simstudy import SimstudyError
from simstudy.cli.main import main

LIMITS = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def cases(shared):
    return shared / "cases"


@pytest.mark.long
def test_trials_are_never_taken_to_be_one(cases, caplog, capsys):
    data, new = cases / "trials.csv", cases / "trials_new.csv"
    formula, request = "cbind(alive, dead) ~ x + (1|g)", {"target": "response", "method": "laplace"}
    fit = simstudy.fit(formula, data, "binomial")
    with pytest.raises(SimstudyError, match=r"needs its number of trials.*trials=20"):
        fit.predict(new, **request)
    given = fit.predict(new, trials=20, **request)
    assert_allclose(given.loc[0, LIMITS], [14.48, 10, 18], atol=5e-3)
    assert given.equals(fit.predict(new, trials="n", **request))
    for same, weights in ("cbind(alive, n - alive)", None), ("prop", "n"):
        other = simstudy.fit(f"{same} ~ x + (1|g)", data, "binomial", weights=weights)
        assert other.loglik == pytest.approx(fit.loglik)
        assert_allclose(other.predict(new, **request), given)
        partly = other.predict({"g": [2, 2], "x": [0.5] * 2, "n": [20, None]}, **request)
        assert partly["upper"].isna().tolist() == [False, True]
        with pytest.raises(SimstudyError, match="needs its number of trials"):
            other.predict({"g": 2, "x": 0.5}, **request)
    with pytest.raises(SimstudyError, match=r"whole number of 0 or more, not 2\.5"):
        fit.predict(new, trials=2.5, **request)
    fit.predict(**request)
    assert "cluster's mean number of trials" in caplog.text

    command = [
        "predict",
        str(data),
        "--formula",
        formula,
        "--family",
        "binomial",
        "--new",
        str(new),
    ]
    command += ["--target", "response", "--interval", "laplace"]
    assert main(command) == 2
    assert main([*command, "--trials", "n"]) == 0
    assert ",10.0,18.0" in capsys.readouterr().out


@pytest.mark.long
@pytest.mark.parametrize(("effects", "loglik"), [("f", -330.411), ("0 + f", -341.4145)])
def test_a_double_bar_separates_a_factors_levels(cases, effects, loglik):
    fit = simstudy.fit(f"y ~ f + ({effects} || g)", cases / "double_bar.csv")
    assert fit.loglik == pytest.approx(loglik, abs=5e-4)
    assert fit.variance_components["corr"].tolist() == [()] * 4


@pytest.fixture(scope="module")
def series(cases):
    return simstudy.fit("y ~ 1 + ar1(visit|id)", cases / "visit_missing_for_all.csv")


def test_a_visit_with_no_response_keeps_its_lag(series):
    variance, covariance = series.covariance.iloc[0, :2]
    assert covariance / variance == pytest.approx(0.7741, abs=5e-5)
    assert series.loglik == pytest.approx(-299.623, abs=5e-4)
    assert "visit '3' has no usable row" in str(series)
    assert series.predict(method="plugin").loc[2, "estimate"] == pytest.approx(-0.223, abs=5e-4)


def test_a_fitted_subject_is_no_stranger_unless_asked(series, caplog):
    new = {"id": [1, 999], "visit": [3, 3]}
    stranger = series.predict(new, method="plugin", history=False)
    assert_allclose(stranger["estimate"], series.coef.iloc[0])
    own = series.predict(new, method="plugin", history=True)
    assert_allclose(own.loc[0], series.predict(series.data, method="plugin").loc[2])
    assert_allclose(own.loc[1], stranger.loc[1])
    assert not caplog.text
    assert series.predict(new, method="plugin").equals(stranger)
    assert "id '1': the fitted data have responses" in caplog.text
    assert "history=True" in caplog.text


@pytest.mark.parametrize("term", ["", " + us(visit|id)", " + ar1(visit|id)"])
def test_one_visit_is_least_squares(cases, term):
    fit = simstudy.fit(f"y ~ base + arm{term}", cases / "one_visit.csv", method="reml")
    plain = simstudy.fit("y ~ base + arm", cases / "one_visit.csv", method="reml")
    assert_allclose(fit.coef, [-0.0938, 0.9748, 0.8945], atol=5e-5)
    assert (fit.status, fit.loglik) == ("ok", pytest.approx(plain.loglik))
    assert_allclose(fit.summary()[["se", "df"]], plain.summary()[["se", "df"]], 1e-5)


def test_a_constant_is_dropped_and_other_values_of_it_are_not_estimable(cases, caplog):
    fit = simstudy.fit("y ~ dose + x + (1|g)", cases / "constant.csv")
    assert "'dose' is dropped" in caplog.text
    assert "'dose' is dropped" in str(fit)
    answer = fit.predict(cases / "constant_new.csv")
    assert answer.loc[0, "estimate"] == pytest.approx(-0.4394, abs=5e-5)
    both = fit.predict({"g": [2, 2], "dose": [2, 1], "x": [0.5, 0.5]})
    assert_allclose(both, [[np.nan] * answer.shape[1], answer.loc[0]])
    assert "not estimable: 1, the first at index 0" in caplog.text
    assert fit.predict({"g": 2, "dose": 2, "x": 0.5})[LIMITS].isna().all(axis=None)


@pytest.fixture(scope="module")
def factors(cases):
    return simstudy.read_table(cases / "factors.rds")


@pytest.mark.parametrize(
    ("model", "coef", "n_dropped"),
    [
        ("0 + I(x>0)", [1.1734, 2.6868], 0),
        ("factor(b, levels=c('b2','b1'))", [1.8238, -0.1099], 46),
        ("site", [2.1192, -0.4599, 0.0797], 0),
        ("C(b, sum)", [1.9509, -0.2276, -0.1139], 0),
    ],
)
def test_factors_are_coded_as_in_r(factors, model, coef, n_dropped):
    fit = simstudy.fit(f"y ~ {model} + (1|g)", factors)
    assert_allclose(fit.coef, coef, atol=5e-5)
    assert fit.n_dropped == n_dropped


@pytest.mark.parametrize(
    ("model", "ours", "advice", "as_in_r"),
    [
        ("ord", [[0, 0], [1, 0]], "C(ord, poly)", [[-(0.5**0.5), 6**-0.5], [0, -2 * 6**-0.5]]),
        ("s", [[1], [1]], "C(s, contrasts(s))", [[-1], [-1]]),
        ("as.numeric(dose)", [[0], [10]], "as.integer(dose)", [[1], [2]]),
    ],
)
def test_a_remark_says_how_to_get_the_coding_of_r(factors, model, ours, advice, as_in_r):
    fit, other = (simstudy.fit(f"y ~ {x}", factors) for x in (model, advice))
    assert_allclose(fit.design.X[:2, 1:], ours)
    assert f"write {advice}." in str(fit)
    assert_allclose(other.design.X[:2, 1:], as_in_r)
    assert not other.remarks


@pytest.mark.parametrize("earlier", [None, "earlier results\n"])
def test_a_failed_write_leaves_no_half_file(tmp_path, monkeypatch, earlier):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"y": [1, 3, 2, 5], "x": range(4)}).to_csv("in.csv", index=False)
    out = tmp_path / "out.csv"
    if earlier:
        out.write_text(earlier)
        out.chmod(0o600)
    before = sorted(os.listdir())

    def fill_the_disk(table, stream, **_):
        stream.write("y,x,estim")
        stream.flush()
        raise OSError(28, "No space left on device")

    command = ["predict", "in.csv", "--formula", "y ~ x", "--out", "out.csv"]
    with monkeypatch.context() as patch:
        patch.setattr(pd.DataFrame, "to_csv", fill_the_disk)
        assert main(command) == 2
    assert sorted(os.listdir()) == before
    assert not earlier or out.read_text() == earlier
    assert main(command) == 0
    assert len(pd.read_csv(out)) == 4
    assert not earlier or out.stat().st_mode & 0o777 == 0o600


def test_responses_given_for_a_new_group_are_not_ignored_in_silence(cases, caplog):
    fit = simstudy.fit("y ~ dose + x + (1|g)", cases / "constant.csv")
    fit.predict({"g": [99, 99], "dose": [1, 1], "x": [0, 1], "y": [5, None]})
    assert "g '99': the responses in these rows are not used" in caplog.text
