"""GLMMs by formula, against stored answers of lme4 and glmmTMB and the literal definitions.

All data share one design, with covariates, offsets and unequal clusters, and so one compilation.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import simstudy
from simstudy.errors import SimstudyError
from simstudy.models import interface
from tests.models.generalized.random_intercept import literal

PEERS = json.loads(Path(__file__).with_name("glmm_peers.json").read_text())
DESIGN, CASES = pd.DataFrame(PEERS["design"]), PEERS["cases"]
FAMILIES = ["poisson", "binomial", "negbin"]
NEW = pd.DataFrame({"g": [2, 7, 99], "x": [0.5, -1, 1], "arm": list("aba"), "time": 2, "n": 20})
LAM, DELTA = np.array([[1, 0.5, 0], [1, -1, 1], [1, 1, 0]]), np.eye(13)[[1, 6, 12], :12]
Z = stats.norm.ppf(0.95)


def fit_to(case, data, method="quadrature"):
    return simstudy.fit(CASES[case]["formula"], data, CASES[case]["family"], method)


def data_of(case):
    return DESIGN.assign(y=CASES[case]["y"])


@cache
def fitted(case, method="quadrature"):
    return fit_to(case, data_of(case), method)


def sample_of(family):
    data, bounded = data_of(family), family == "binomial"
    x = np.column_stack([np.ones(len(data)), data.x, data.arm == "b"])
    columns = (data.y, x, data.g - 1, np.log(data.time) * (not bounded), data.n**bounded)
    return literal.Sample(family, *map(np.asarray, columns))


def theta_of(fit):
    return np.r_[fit.coef, fit.variance_components["sd"] ** 2, [1 / fit.kappa] if fit.kappa else []]


def assert_limits(fit, estimate, mse):
    """The last row of NEW is of a new cluster."""
    ours = fit.predict(NEW, 0.9, target="link", method=fit.method)
    estimate = estimate + np.log(2) * (fit.family != "binomial")
    reach = Z * np.sqrt(mse + np.array([0, 0, theta_of(fit)[3]]))
    expected = np.column_stack([estimate, estimate - reach, estimate + reach])
    np.testing.assert_allclose(ours[["estimate", "lower", "upper"]], expected, atol=5e-4)


@pytest.mark.parametrize(("case", "method"), [(c, m) for c in CASES for m in CASES[c]["fits"]])
def test_a_fit_matches_its_peer(case, method):
    fit, peer = fitted(case, method), CASES[case]["fits"][method]
    assert fit.status == ("boundary" if case == "singular" else "ok")
    ours = {
        "coef": fit.coef,
        "se": fit.se,
        "sd": fit.variance_components["sd"],
        "modes": fit.random_effects["estimate"],
        "loglik": fit.loglik,
        "kappa": fit.kappa,
    }
    for name in (name for name in peer if peer[name] is not None):
        np.testing.assert_allclose(ours[name], peer[name], atol=5e-4, err_msg=name)


@pytest.mark.parametrize("method", ["quadrature", "laplace"])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_likelihood_and_the_booth_hobert_interval_are_as_defined(family, method):
    fit, sample = fitted(family, method), sample_of(family)
    theta = literal.maximum_likelihood(sample, np.full(fit.n_parameters, 0.5), method)
    np.testing.assert_allclose(theta_of(fit), theta, atol=2e-4)
    assert fit.loglik == pytest.approx(literal.loglik(sample, theta, method), abs=2e-5)
    assert_limits(fit, *literal.booth_hobert(sample, theta, method, LAM, DELTA))


@pytest.mark.parametrize("family", FAMILIES)
def test_pseudo_likelihood_is_where_the_alternation_comes_to_rest(family):
    fit = fitted(family, "pl")
    theta, s, inverse = literal.pseudo_likelihood(sample_of(family), np.full(fit.n_parameters, 0.5))
    np.testing.assert_allclose(theta_of(fit), theta, atol=1e-4)
    np.testing.assert_allclose(fit.cov, inverse[:3, :3], atol=1e-4)
    assert np.isnan(fit.loglik)
    both = np.hstack([LAM, DELTA])
    assert_limits(fit, both @ np.r_[theta[:3], s], (both @ inverse * both).sum(1))


def test_laplace_finds_its_higher_maximum_for_a_single_event():
    ones, g = np.ones(50), np.repeat(range(10), 5)
    sample = literal.Sample("poisson", np.eye(50)[0], ones[:, None], g, 0 * ones, ones)
    fit = simstudy.fit("y ~ (1 | g)", pd.DataFrame({"y": sample.y, "g": g}), "poisson", "laplace")
    at_zero = literal.loglik(sample, np.array([-np.log(50), 0]), "laplace")
    inside = literal.maximum_likelihood(sample, np.array([-2.0, 1]), "laplace")
    assert at_zero + 0.01 < fit.loglik == pytest.approx(literal.loglik(sample, inside, "laplace"))


@settings(max_examples=8)
@given(st.sampled_from(FAMILIES), st.permutations(range(len(DESIGN))), st.permutations(range(12)))
def test_row_order_labels_and_a_covariates_units_do_not_matter(family, rows, labels):
    data = data_of(family).iloc[list(rows)]
    data = data.assign(g=[f"site {labels[g - 1]}" for g in data.g], x=2020 + data.x / 100)
    fit, before = fit_to(family, data), fitted(family)
    assert fit.loglik == pytest.approx(before.loglik, abs=1e-6)
    np.testing.assert_allclose(fit.coef.iloc[1:] / [100, 1], before.coef.iloc[1:], atol=1e-5)
    np.testing.assert_allclose(fit.se.iloc[1:] / [100, 1], before.se.iloc[1:], atol=1e-4)
    effects = fit.random_effects.set_index("level").loc[[f"site {k}" for k in labels], "estimate"]
    np.testing.assert_allclose(effects, before.random_effects["estimate"], atol=1e-5)


def test_rows_and_groups_without_trials_count_for_nothing():
    empty = DESIGN.iloc[:3].assign(g=[0, 0, 5], n=0, y=0)
    fit, before = fit_to("binomial", pd.concat([empty, data_of("binomial")])), fitted("binomial")
    assert fit.loglik == pytest.approx(before.loglik)
    np.testing.assert_allclose(
        fit.predict(NEW.assign(g=[2, 7, 0]), method="quadrature"),
        before.predict(NEW, method="quadrature"),
    )


@pytest.mark.parametrize("method", ["quadrature", "laplace", "pl"])
@pytest.mark.parametrize(
    ("family", "y", "status", "message"),
    [
        ("poisson", 0, "not_converged", "all 0"),
        ("negbin", 0, "not_converged", "all 0"),
        ("binomial", DESIGN.n, "not_converged", "all successes"),
        ("binomial", DESIGN.n * (DESIGN.g % 3 == 0), "not_converged", "each cluster is all"),
        ("binomial", DESIGN.n * (DESIGN.x > 0), "not_converged", "separation"),
        ("poisson", data_of("poisson").y * (DESIGN.arm == "a"), "not_converged", "separation"),
        ("poisson", 10**9 * DESIGN.time, "boundary", "sigma is estimated as 0"),
        ("negbin", DESIGN.time * DESIGN.g, "boundary", "kappa is estimated as infinite"),
    ],
)
def test_degenerate_data_give_a_status(family, y, status, message, method):
    fit = fit_to(family, DESIGN.assign(y=y), method)
    assert (fit.status, message in fit.message) == (status, True), fit.message
    assert fit.message in str(fit)
    assert np.isfinite(fit.coef).all()
    if status == "boundary":
        assert np.isfinite(fit.predict(method=method)).all(axis=None)
    else:
        with pytest.raises(SimstudyError, match=f"{message}.*recommended"):
            fit.predict(method=method)


def test_a_likelihood_with_no_slope_at_its_maximum_of_sigma_0_ends_there():
    """These totals vary exactly as much as binomial ones do."""
    data = pd.DataFrame({"y": [4, 3, 3, 3, 0, 2, 2, 3], "g": range(8)})
    fit = simstudy.fit("cbind(y, 5 - y) ~ 1 + (1 | g)", data, "binomial")
    assert (fit.status, *fit.variance_components["sd"]) == ("boundary", 0)


def test_the_default_interval_is_the_recommended_one_and_needs_no_estimate():
    clusters = fitted("poisson").predict()
    assert clusters.attrs == {"target": "mean", "method": "recommended", "level": 0.95}
    wald = fitted("poisson").predict(method="quadrature")
    np.testing.assert_allclose(clusters["upper"], wald["upper"], rtol=0.2)
    zeros = fit_to("poisson", DESIGN.assign(y=0)).predict()
    assert ((zeros["lower"] > 0) & (zeros["lower"] < zeros["upper"]) & (zeros["upper"] < 1)).all()


@pytest.mark.parametrize("family", ["binomial", "negbin"])
def test_the_mean_and_a_future_count_follow_from_the_link(family):
    fit = fitted(family)
    w, mean, count = (
        fit.predict(NEW, 0.9, target=target, method="quadrature")
        for target in ("link", "mean", "response")
    )
    inverse_link = special.expit if family == "binomial" else np.exp
    np.testing.assert_allclose(mean.iloc[:, :3], inverse_link(w.iloc[:, :3]))
    normal = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)[:, None, None]
    mu, k = inverse_link(w["estimate"].values + w["se"].values * normal), np.arange(200)[:, None]
    if family == "binomial":
        cumulative = stats.binom.cdf(k[:21], 20, mu).mean(0)
    else:
        cumulative = stats.nbinom.cdf(k, fit.kappa, fit.kappa / (fit.kappa + mu)).mean(0)
    np.testing.assert_array_equal(count["lower"], (cumulative < 0.05).sum(0))
    np.testing.assert_array_equal(count["upper"], (cumulative < 0.95).sum(0))


def test_a_future_count_does_not_depend_on_how_many_rows_are_predicted():
    fit, rows = fitted("binomial"), NEW.loc[np.arange(70) % 3].assign(n=np.arange(70) + 10)
    few, many = (fit.predict(rows[:k], target="response", method="quadrature") for k in (11, 70))
    assert few["upper"].nunique() > 3
    pd.testing.assert_frame_equal(few, many[:11])


def test_the_bootstrap_in_pieces_is_algorithm_1_on_its_draws(monkeypatch):
    fit, sample, drawn = fitted("poisson"), sample_of("poisson"), []
    draw = interface.Model.simulate

    def noting(model, *given):
        found = draw(model, *given)
        drawn.append(found.y[0, np.argsort(model.design.rows)])
        return found

    monkeypatch.setattr(interface, "_NUMBERS_AT_ONCE", 1)
    monkeypatch.setattr(interface.Model, "simulate", noting)
    ours = fit.predict(NEW[:2], 0.8, target="link", method="laplace_boot", bootstrap=19)

    theta, lam, delta = theta_of(fit), LAM[:2], DELTA[:2]
    w = lam @ theta[:3] + delta @ literal.posterior_mean(sample, theta)
    errors, mses = [], []
    for y in drawn:
        again = sample._replace(y=y)
        estimate = literal.maximum_likelihood(again, theta, "laplace")
        predicted, mse = literal.booth_hobert(again, estimate, "laplace", lam, delta)
        errors.append(predicted - w)
        mses.append(mse)
    own = literal.booth_hobert(
        sample, theta_of(fitted("poisson", "laplace")), "laplace", lam, delta
    )
    assert len({y.tobytes() for y in drawn}) == 19
    for k, inputs in enumerate(zip(*own, np.transpose(errors), np.transpose(mses), strict=True)):
        limits = ours.loc[k, ["lower", "upper"]] - np.log(2)
        np.testing.assert_allclose(limits, literal.algorithm_1(*inputs, 0.8), atol=1e-3)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(y > 1) ~ x + (1 | row)", "one 0/1 response"),
        ("cbind(0 * y, 0 * y) ~ x + (1 | g)", "Too few rows have any trials"),
    ],
)
def test_a_model_that_cannot_be_fitted_is_refused(formula, message):
    family = "poisson" if formula.startswith("y") else "binomial"
    with pytest.raises(SimstudyError, match=message):
        simstudy.fit(formula, data_of("poisson").assign(row=range(len(DESIGN))), family)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "bp_bot"}, "Did you mean 'bp_boot'"),
        ({"method": "bp_boot", "bootstrap": 5}, "bootstrap must be a whole number of 19"),
        ({"method": "pl_boot", "bootstrap": 10**9}, "at most 100,000"),
        ({"method": "hpd", "hpd_scale": 0}, "hpd_scale must be a number above 0"),
        ({"method": "bp", "monte_carlo": 1.5}, "monte_carlo must be a whole number"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(SimstudyError, match=message):
        fitted("poisson").predict(**options)


def test_the_best_predictor_has_an_mse_where_the_probabilities_round_to_one():
    totals = np.array([5, 0, 5, 1, 5, 5, 5, 0, 4, 5])
    data = pd.DataFrame({"y": totals, "g": range(10)})
    fit = simstudy.fit("cbind(y, 5 - y) ~ 1 + (1|g)", data, "binomial")
    assert fit.predict(target="link", method="bp")["se"].iloc[0] == pytest.approx(5.8146, abs=1e-3)
