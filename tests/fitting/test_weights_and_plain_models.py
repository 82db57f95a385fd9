"""Weights, and models with no random term, against lm, glm, glm.nb, lmer and gls."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import simstudy
from simstudy import SimstudyError

PEERS = json.loads(Path(__file__).with_name("weighted_peers.json").read_text())
LIMITS = ["estimate", "lower", "upper"]
SLOPES = "Reaction ~ Days + (Days | Subject)"


@pytest.fixture(scope="module")
def data(shared):
    names = {"sleep": "sleepstudy", "herds": "cbpp", "epil": "epil", "fev": "fev_data"}
    tables = {key: pd.read_csv(shared / "data" / f"{name}.csv") for key, name in names.items()}
    tables["sleep"]["w"] = 1 + (np.arange(1, 181) * 7) % 5
    tables["herds"] = tables["herds"].eval("share = incidence / size\nw = 0.5 + herd % 3")
    tables["epil"]["w"] = 0.5 + tables["epil"]["subject"] % 3
    return tables


def assert_same_fit(fit, peer, rtol=1e-7):
    assert (fit.status, list(fit.coef.index)) == ("ok", peer["names"])
    assert_allclose(fit.coef, peer["coef"], rtol)
    assert_allclose(fit.se, peer["se"], rtol)
    assert fit.loglik == pytest.approx(peer["loglik"], abs=1e-6)


@pytest.mark.parametrize(("name", "weights"), [("lm", None), ("lm_weighted", "w")])
def test_linear_models(data, name, weights):
    model, peer = ("Reaction ~ poly(Days, 2)", data["sleep"]), PEERS[name]
    fit, new = simstudy.fit(*model, weights=weights), {"Days": [0.5, 12], "w": [0.5, 4]}
    assert_same_fit(fit, peer)
    reml = simstudy.fit(*model, method="reml", weights=weights).loglik
    ours = fit.aic, fit.bic, reml, *fit.variance_components["sd"]
    assert_allclose(ours, [peer[x] for x in ("aic", "bic", "reml", "sigma")])
    assert_allclose(fit.summary()["p"], peer["p"], 1e-6)
    for target in ("mean", "response"):
        assert_allclose(fit.predict(new, 0.9, target=target)[LIMITS], peer[target])
    assert len(fit.predict()) == 180
    assert "on 177 degrees of freedom" in str(fit)
    assert "Pr(>|t|)" in str(fit)


@pytest.mark.parametrize(
    ("name", "formula", "family", "weights"),
    [
        ("poisson", "y ~ lbase + trt", "poisson", None),
        ("poisson_weighted", "y ~ lbase + trt", "poisson", "w"),
        ("negbin", "y ~ lbase + trt", "negbin", None),
        ("binary", "y > 4 ~ lbase + trt", "binomial", None),
        ("proportion", "share ~ herd", "binomial", "size"),
        ("proportion", "incidence/size ~ herd", "binomial", "size"),
        ("proportion", "round(share, 3) ~ herd", "binomial", "size"),
        ("pairs_weighted", "cbind(incidence, size - incidence) ~ herd", "binomial", "w"),
    ],
)
def test_generalised_linear_models(data, name, formula, family, weights):
    table, peer = data["herds" if "herd" in formula else "epil"], PEERS[name]
    fit = simstudy.fit(formula, table, family, weights=weights)
    assert_same_fit(fit, peer, 1e-6)
    assert (fit.aic, fit.kappa) == pytest.approx((peer["aic"], peer["kappa"]))
    link = fit.predict(table[:3], target="link")
    assert_allclose(link[["estimate", "se"]].T, [peer["link"], peer["link_se"]], 1e-6)
    inverse = stats.logistic.cdf if family == "binomial" else np.exp
    assert_allclose(fit.predict(table[:3])[LIMITS], inverse(link[LIMITS]))
    assert "Pr(>|z|)" in str(fit)


@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_limits_for_a_count_are_quantiles_of_the_mixture(data, family):
    fit = simstudy.fit("y ~ lbase", data["epil"][:40], family)
    new, counts = {"lbase": [-2, 0, 1.5]}, np.arange(300)[:, None]
    link, limits = (fit.predict(new, 0.9, target=x) for x in ("link", "response"))
    for row in range(3):
        nodes = stats.norm.ppf((np.arange(400) + 0.5) / 400, *link.loc[row, ["estimate", "se"]])
        mu, k = np.exp(nodes), fit.kappa
        mass = (stats.nbinom(k, k / (k + mu)) if k else stats.poisson(mu)).pmf(counts)
        wanted = np.searchsorted(mass.mean(1).cumsum(), [0.05, 0.95])
        assert limits.loc[row, ["lower", "upper"]].tolist() == wanted.tolist()


def test_counts_without_excess_dispersion_give_the_poisson_fit():
    table = {"y": [4, 5, 6, 5, 7, 6, 8, 7], "x": range(8)}
    fit, poisson = (simstudy.fit("y ~ x", table, family) for family in ("negbin", "poisson"))
    assert (fit.status, fit.kappa) == ("boundary", np.inf)
    assert_allclose([*fit.coef, *fit.se, fit.loglik], [*poisson.coef, *poisson.se, poisson.loglik])


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ x", "binomial"),
        ("y ~ I(x > 2)", "binomial"),
        ("I(y * x) ~ I(x > 2)", "poisson"),
        ("I(y * x^2) ~ I(x > 2)", "negbin"),
        ("I(0 * y) ~ x", "poisson"),
    ],
)
def test_a_fit_with_no_maximum_prints_no_p_values(formula, family, caplog):
    fit = simstudy.fit(formula, {"y": [0, 0, 0, 0, 1, 1, 1, 1], "x": range(8)}, family)
    assert fit.status == "not_converged"
    assert "Pr(" not in str(fit)
    assert fit.summary()["p"].isna().all()
    fit.predict(target="response")
    assert "did not converge" in caplog.text


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_weighted_linear_mixed_models(data, method):
    fit, peer = simstudy.fit(SLOPES, data["sleep"], method=method, weights="w"), PEERS[method]
    assert_same_fit(fit, peer, 1e-5)
    assert_allclose(fit.variance_components["sd"], peer["sd"], 1e-5)
    means = fit.predict(data["sleep"][:12].drop(columns="w"), target="mean")
    assert_allclose(means["estimate"], peer["fitted"], 1e-6)
    responses = fit.predict(data["sleep"][:12])
    assert_allclose(responses["estimate"], peer["fitted"], 1e-6)
    noise = peer["sd"][-1] ** 2 / data["sleep"]["w"][:12]
    assert_allclose(responses["se"] ** 2 - means["se"] ** 2, noise, 1e-5)


def test_a_future_response_needs_its_weight(data, caplog):
    fit, new = (
        simstudy.fit(SLOPES, data["sleep"], weights="w"),
        {"Days": [1, 2], "Subject": [308] * 2},
    )
    with pytest.raises(SimstudyError, match=r"needs its weight.*the column 'w'"):
        fit.predict(new)
    given = fit.predict(new, weights=2)
    assert given.equals(fit.predict(new | {"v": [2, 2]}, weights="v"))
    partly = fit.predict(new | {"w": [2, None]})
    assert_allclose(partly.loc[0], given.loc[0])
    assert partly.loc[1].isna().all()
    assert "for want of their weight: 1" in caplog.text
    assert fit.predict().equals(fit.predict(weights=3))
    assert "mean weight of the data, 3" in caplog.text


def test_rows_of_weight_zero_are_left_out(data):
    table = data["sleep"].assign(w=lambda x: x["w"] * (x["Days"] > 0))
    fit, rest = (
        simstudy.fit("Reaction ~ Days", x, weights="w") for x in (table, table.query("w > 0"))
    )
    assert (fit.n_dropped, fit.loglik) == (18, rest.loglik)
    assert fit.refit(table).loglik == fit.loglik


@pytest.mark.long
def test_weighted_repeated_measures(data):
    fit = simstudy.fit("FEV1 ~ ARMCD + ar1(AVISIT | USUBJID)", data["fev"], weights="WEIGHT")
    peer = PEERS["ar1_weighted"]
    assert_same_fit(fit, peer, 1e-4)
    assert_allclose(fit.variance_components["sd"], peer["sigma"], 1e-4)
    # The second of two visits given the first, in closed form.
    new = {"USUBJID": ["new"] * 2, "AVISIT": ["VIS1", "VIS2"], "ARMCD": ["PBO"] * 2}
    new |= {"FEV1": [50, None], "WEIGHT": [0.25, 4]}
    (variance, covariance), mean = fit.covariance.iloc[0, :2], fit.coef.iloc[0]
    found, rho = fit.predict(new, method="plugin").loc[1], covariance / variance
    assert found["estimate"] == pytest.approx(mean + rho * (50 - mean) * np.sqrt(0.25 / 4))
    assert found["se"] == pytest.approx(np.sqrt(variance * (1 - rho**2) / 4))


@pytest.mark.long
def test_a_visit_with_no_response_keeps_its_lag_under_ar1h(data):
    table = data["fev"].assign(FEV1=lambda x: x["FEV1"].mask(x["AVISIT"] == "VIS3"))
    fit = simstudy.fit("FEV1 ~ ARMCD + ar1h(AVISIT | USUBJID)", table)
    assert_same_fit(fit, PEERS["ar1h_with_gap"], 1e-4)
    assert fit.n_parameters == 4
    assert fit.covariance.loc["VIS3"].isna().all()
    empty = fit.predict(method="plugin")["estimate"].isna()
    assert empty.equals(table["AVISIT"][table["FEV1"].isna()] == "VIS3")


@pytest.mark.parametrize(
    ("formula", "family", "weights", "message"),
    [
        ("share ~ (1 | herd)", "binomial", None, "a proportion with the trials as weights"),
        ("share ~ 1", "binomial", "w", "weights of a proportion are its numbers of trials"),
        ("share ~ 1", "binomial", "herd", "not a whole number of successes"),
        ("I(4 * share) ~ 1", "binomial", "size", "not between 0 and 1"),
        ("share ~ 1", "gaussian", "sise", "Did you mean 'size'"),
        ("share ~ 1", "gaussian", "minus", "index 0, column 'minus': -1 is negative"),
        ("share ~ 1", "gaussian", [1, 2], "weights is a column's name"),
    ],
)
def test_bad_weights(data, formula, family, weights, message):
    with pytest.raises(SimstudyError, match=message):
        simstudy.fit(formula, data["herds"].assign(minus=-1), family, weights=weights)
