"""Unequal and serially correlated errors beside random effects, against dense matrices."""

import json
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import simstudy
from simstudy.checking.alternatives import suggest
from simstudy.checking.model_tests import COLUMNS
from simstudy.errors import SimstudyError
from tests.models.gaussian.dense import Dense, same

long = pytest.mark.long
LIMITS, CRITICAL = ["lower", "upper"], stats.chi2.ppf(0.95, 1)


def _data():
    rng = np.random.default_rng(4)
    subject, t = np.indices((16, 5)).reshape(2, -1)
    frame = pd.DataFrame({"id": subject, "site": subject // 3, "t": t, "arm": subject % 2})
    frame["w"] = rng.uniform(0.5, 2, len(frame))
    v = sum(_serial([1.5, 1.2, -0.2, 0.5, 0.5], frame))
    frame["y"] = 100 + 0.5 * t + np.linalg.cholesky(v) @ rng.normal(size=len(frame))
    return frame.sample(frac=0.85, random_state=1).reset_index(drop=True)


def _columns(frame):
    return np.column_stack([np.ones(len(frame)), frame.t])


def _unequal(theta, frame):
    variance = np.exp(2 * (theta[1] + theta[2] * frame.arm)) / frame.w
    return theta[0] ** 2 * same(frame.id), np.diag(variance)


def _serial(theta, frame):
    sd = np.sqrt(np.diag(_unequal([0, *theta[2:4]], frame)[1]))
    lags = np.abs(np.subtract.outer(*[frame.t.to_numpy()] * 2))
    effects = theta[0] ** 2 * same(frame.site) + theta[1] ** 2 * same(frame.id)
    return effects, same(frame.id) * np.outer(sd, sd) * np.tanh(theta[4]) ** lags


DATA = _data()
CASES = {
    "unequal": ("y ~ t + (1|id)", _unequal, [1, 0, 0], "id"),
    "serial": ("y ~ t + (1|site) + (1|id) + ar1(t|id)", _serial, [1, 1, 0, 0, 0.3], "site"),
}
EACH = pytest.mark.parametrize("name", ["unequal", pytest.param("serial", marks=long)])


@cache
def both(name):
    formula, covariance, start, _ = CASES[name]
    fit = simstudy.fit(formula, DATA, weights="w", dispersion="~ arm")
    return fit, Dense(DATA, _columns, covariance, start)


@EACH
def test_the_fit_and_its_tests(name):
    fit, dense = both(name)
    assert fit.status == "ok"
    assert_allclose(-2 * fit.loglik, dense.deviance(dense.theta), atol=1e-6)
    assert_allclose(fit._model.loglik("reml", fit._model.parameters(fit._estimates)), fit.loglik)
    assert_allclose(fit.coef, dense.coef, rtol=1e-5)
    assert_allclose(fit.cov, dense.cov, rtol=1e-3)
    spread = slice(1, 3) if name == "unequal" else slice(2, 4)
    assert_allclose(fit.dispersion_coef, dense.theta[spread], atol=1e-3)
    assert_allclose(fit.dispersion_se, np.sqrt(np.diag(dense.theta_cov))[spread], rtol=2e-3)
    assert_allclose(fit.df, dense.df(lambda theta: np.diag(dense.gls(theta)[1])), rtol=5e-3)
    assert_allclose(fit.confint("kenward_roger").se ** 2, np.diag(dense.kenward_roger()), rtol=1e-3)
    assert_allclose(fit.confint("cr0").se ** 2, np.diag(dense.cr0(DATA[CASES[name][3]])), rtol=1e-3)


@EACH
def test_recommended_adds_what_the_coefficients_owe_to_the_variances(name):
    fit, dense = both(name)
    slopes = dense.slopes(lambda theta: dense.gls(theta)[0])
    added = np.diag(slopes.T @ dense.theta_cov @ slopes) * (2.5 if name == "serial" else 1)
    assert_allclose(fit.confint("recommended").se ** 2 - fit.se**2, added, rtol=5e-3)


@EACH
def test_the_limits_of_an_sd_are_those_of_the_restricted_profile(name):
    fit, dense = both(name)
    first = 0 if name == "unequal" else 1
    found = fit.estimate({"id": {"sd": "id"}, "errors": {"sd": "residual", "at": {"arm": 0}}})
    held = [
        (first, found.upper["id"]),
        *((first + 1, x) for x in np.log(found.loc["errors", LIMITS])),
    ]
    for place, value in held:
        assert dense.deviance_holding(place, value) == pytest.approx(CRITICAL, abs=5e-3)
    at_lower = dense.deviance_holding(first, found.lower["id"])
    assert (
        at_lower == pytest.approx(CRITICAL, abs=5e-3) if found.lower["id"] else at_lower < CRITICAL
    )


@long
def test_a_forecast_at_known_parameters_is_the_conditional_normal():
    fit, dense = both("serial")
    new = pd.DataFrame({"id": 90, "site": 50, "arm": 1, "w": [1, 2, 0.5], "t": [0, 1, 3]})
    new["y"] = [104, 103, np.nan]
    model, v = fit._model, sum(_serial(dense.theta, new))
    at = model.parameters(fit._estimates), model.effects(fit._estimates)
    mean, variance, _ = model.forecast(*at, fit.design.for_new(new))
    weights, fixed = np.linalg.solve(v[:2, :2], v[:2, 2]), _columns(new) @ dense.coef
    assert mean[0, 2] == pytest.approx(fixed[2] + weights @ (new.y - fixed)[:2], abs=1e-3)
    assert variance[0, 2] == pytest.approx(v[2, 2] - weights @ v[:2, 2], rel=1e-3)


@EACH
@pytest.mark.parametrize("target", ["mean", "response"])
def test_predictions_for_missed_visits_and_new_levels(name, target):
    fit, dense = both(name)
    every = pd.MultiIndex.from_product([range(16), range(5)], names=["id", "t"])
    missed = every.difference(pd.MultiIndex.from_frame(DATA[["id", "t"]])).to_frame(index=False)
    missed["site"] = missed.id // 3
    new = pd.concat([missed, pd.DataFrame({"id": [90, 91], "t": 2, "site": [0, 50]})])
    new = new.assign(arm=new.id % 2, w=1.5).reset_index(drop=True)
    rows = pd.concat([DATA, new], ignore_index=True)
    estimate, mse = dense.predict(dense.theta, rows, target == "response")
    df = dense.df(lambda theta: dense.predict(theta, rows, target == "response")[1])
    found = fit.predict(new, target=target, method="normal")
    assert_allclose(found.estimate, estimate, atol=1e-3)
    assert_allclose(found.se**2, mse, rtol=1e-3)
    multiplier = stats.t.ppf(0.975, np.maximum(df, 1))
    assert_allclose((found.upper - found.estimate) / found.se, multiplier, rtol=1e-3)


@EACH
def test_fitted_values_are_the_best_linear_predictions(name):
    fit, dense = both(name)
    rows = pd.concat([DATA, DATA.assign(y=np.nan)], ignore_index=True)
    expected = dense.predict(dense.theta, rows, False)[0]
    assert_allclose(fit.fitted(), expected, atol=1e-3)
    assert_allclose(
        fit.predict(DATA.drop(columns="y"), target="mean").estimate, expected, atol=1e-3
    )


@long
def test_a_new_subject_is_predicted_from_the_responses_that_it_comes_with():
    fit, dense = both("serial")
    new = pd.DataFrame({"id": 90, "site": 1, "arm": 1, "w": 1.0, "t": [0, 1, 3]})
    new["y"] = [104, 103, np.nan]
    estimate, mse = dense.predict(dense.theta, pd.concat([DATA, new], ignore_index=True), True)
    found = fit.predict(new)
    assert_allclose(found.estimate, [104, 103, *estimate], atol=1e-3)
    assert_allclose(found.se**2, [0, 0, *mse], atol=1e-3)


@pytest.mark.parametrize("name", CASES)
def test_a_study_draws_the_models_moments(name):
    theta, count = np.array([1.5, 1.2, -0.2, 0.5, 0.5]), 4000
    truth = {"sd": {"site": 1.5, "id": 1.2}, "corr": {"residual": np.tanh(0.5)}}
    if name == "unequal":
        theta, truth = theta[1:4], {"sd": 1.2}
    study = simstudy.mixed_study(
        CASES[name][0],
        design=DATA.drop(columns="y"),
        weights="w",
        dispersion="~ arm",
        coef=[100, 0.5],
        dispersion_coef=[-0.2, 0.5],
        **truth,
    )
    y = study.simulate.function(
        np.random.default_rng(1).integers(2**32, size=(count, 2), dtype="u4")
    )[0].y
    v = sum(CASES[name][1](theta, DATA))
    white = np.linalg.solve(np.linalg.cholesky(v), (y - _columns(DATA) @ [100, 0.5]).T)
    errors = (white @ white.T / count - np.eye(len(v))) / np.sqrt((1 + np.eye(len(v))) / count)
    assert np.abs(errors).max() < 4.8
    assert abs(errors.std() - 1) < 0.05


@long
@pytest.mark.parametrize("place", [2, 3])
def test_nlmes_fits(place, shared):
    known = json.loads((shared / "reference" / "further_model_fits.json").read_text())[place]
    data = shared / "data" / f"{known['data']}.csv"
    fit = simstudy.fit(known["formula"], data, **known["keywords"])
    assert_allclose(fit.loglik, known["loglik"], atol=1e-4)
    assert_allclose(fit.coef[list(known["coef"])], list(known["coef"].values()), rtol=1e-5)
    assert_allclose(fit.se[list(known["coef"])], known["se"], rtol=1e-3)


@pytest.mark.parametrize(
    ("terms", "keywords", "cause"),
    [
        ("(1|id) + cs(t|id)", {}, "cannot be told from cs"),
        ("(t|id) + toep(t|id)", {}, "cannot be told from toep"),
        (
            "(0 + t|id) + us(t|id)",
            {},
            "16 parameters, and the covariances of 5 visits determine 15",
        ),
        ("(1|id) + ar1h(t|id)", {"dispersion": "~ arm"}, "several variances of its own"),
        ("(1|w)", {"dispersion": "~ arm"}, "has one row"),
        ("(1|w)", {"weights": "w"}, "name their column with variances="),
        ("(1|id) + ar1(t|id)", {"variances": "w"}, "cannot go with known ones"),
        ("(1|id)", {"variances": "w", "weights": "w"}, "not both"),
        ("(1|id)", {"variances": "w", "dispersion": "~ arm"}, "no dispersion"),
        ("(1|id)", {"variances": "arm"}, "must be above 0"),
        ("(1|id)", {"variances": "w", "family": "gamma"}, "for the gaussian family"),
    ],
)
def test_what_cannot_be_identified_is_refused(terms, keywords, cause):
    with pytest.raises(SimstudyError, match=cause):
        simstudy.fit(f"y ~ t + {terms}", DATA, **keywords)


def test_two_visits_cannot_part_an_intercept_from_ar1():
    with pytest.raises(SimstudyError, match="3 parameters, and the covariances of 2 visits"):
        simstudy.fit("y ~ t + (1|id) + ar1(t|id)", DATA[DATA.t < 2])


@pytest.mark.long
def test_random_effects_beside_a_series_are_those_of_the_fitted_values():
    fit = both("serial")[0]
    effects = fit.random_effects.set_index(["group", "level"]).estimate
    random = sum(effects[name][DATA[name].astype(str)].to_numpy() for name in ("site", "id"))
    assert_allclose(_columns(DATA) @ fit.coef + random, fit.fitted())


@pytest.mark.long
def test_recommended_is_the_posterior_over_a_grid_of_the_variances():
    fit, dense = both("unequal")
    new = pd.DataFrame({"id": [3, 90], "t": 2, "arm": 1, "w": 1.5})
    rows, arm = pd.concat([DATA, new], ignore_index=True), DATA.arm.to_numpy()
    centre, se = np.abs(dense.theta[0]), np.sqrt(np.diag(dense.theta_cov))
    steps = np.linspace(-4, 4, 9)
    axes = centre * np.exp(steps * se[0] / centre), *(dense.theta + np.outer(steps, se)).T[1:]
    weights, parts = [], []
    for theta in map(np.array, product(*axes)):
        typical = np.exp(theta[1] + theta[2] * arm.mean())
        relative = theta[0] * np.sqrt(DATA.w.mean()) / typical
        prior = relative * (1 + relative**2 / 0.3) ** -0.625 * np.exp(-np.var(theta[2] * arm) / 2)
        weights.append(prior * np.exp((dense.deviance(dense.theta) - dense.deviance(theta)) / 2))
        parts.append(dense.predict(theta, rows, True))
    means, variances = np.swapaxes(parts, 0, 1)
    found = fit.predict(new, method="recommended")
    for limit, share in (found.lower, 0.025), (found.upper, 0.975):
        below = np.average(stats.norm.cdf(limit, means, np.sqrt(variances)), 0, weights)
        assert_allclose(below, share, atol=1.5e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("data", "formula", "departure", "changes"),
    [
        (
            "sleepstudy",
            "Reaction ~ Days + (Days||Subject)",
            ["serial", "Days", "Subject"],
            {"formula": "Reaction ~ Days + (Days || Subject) + ar1(Days | Subject)"},
        ),
        (
            "orthodont",
            "distance ~ age * Sex + (1|Subject)",
            ["spread", "Sex", ""],
            {"dispersion": "~ Sex"},
        ),
    ],
)
def test_check_offers_them(data, formula, departure, changes, shared):
    tests = pd.DataFrame([[*departure, 3.5, 0.01]], columns=COLUMNS)
    assert suggest(simstudy.fit(formula, shared / "data" / f"{data}.csv"), tests).changes == changes
