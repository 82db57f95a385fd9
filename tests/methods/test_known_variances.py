"""A meta-analysis and a small-area model, against metafor and the formulas of their sources."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import brentq

import simstudy
from simstudy.errors import SimstudyError

_rng = np.random.default_rng(3)
DATA = pd.DataFrame({"study": range(9), "x": _rng.normal(size=9), "v": _rng.uniform(0.05, 0.6, 9)})
DATA["y"] = 3 + DATA.x + _rng.normal(size=9) * np.sqrt(DATA.v + 0.5)
X = np.column_stack([np.ones(9), DATA.x])
NEW = pd.DataFrame({"study": ["new"], "x": [0.7], "v": [0.3]})


@pytest.fixture(scope="module")
def fit():
    return simstudy.fit("y ~ x + (1|study)", DATA, variances="v")


def weighted(variance):
    """The weights, the coefficients, their covariance and the residuals."""
    w = 1 / (variance + DATA.v.to_numpy())
    cov = np.linalg.inv(X.T * w @ X)
    coef = cov @ (X.T * w @ DATA.y)
    return w, coef, cov, DATA.y.to_numpy() - X @ coef


def variance_of(fit):
    return fit.variance_components.sd.item() ** 2


@pytest.mark.parametrize("place", [pytest.param(4, marks=pytest.mark.long), 5])
def test_metafors_fits(place, shared):
    known = json.loads((shared / "reference" / "further_model_fits.json").read_text())[place]
    found = simstudy.fit(known["formula"], shared / "data" / "bcg.csv", **known["keywords"])
    assert_allclose(found.coef, list(known["coef"].values()), rtol=1e-4)
    assert_allclose(found.se, known["se"], rtol=1e-4)
    assert_allclose(variance_of(found), known["tau2"], rtol=1e-4)


def test_knapp_and_hartung_is_weighted_least_squares(fit):
    w, coef, cov, r = weighted(variance_of(fit))
    se = np.sqrt(np.diag(cov) * (w * r**2).sum() / 7)
    found = fit.confint("knapp_hartung")
    assert_allclose(found.upper, coef + stats.t.ppf(0.975, 7) * se, rtol=1e-5)
    assert_allclose(found.p_value, 2 * stats.t.sf(abs(coef) / se, 7), rtol=1e-5)
    assert_allclose(fit.anova(method="knapp_hartung").p_value, found.p_value["x"], rtol=1e-5)


def test_the_usual_interval_for_a_new_study(fit):
    _, coef, cov, _ = weighted(variance_of(fit))
    x = np.array([1, 0.7])
    half = stats.t.ppf(0.975, 9 - 3) * np.sqrt(variance_of(fit) + x @ cov @ x)
    found = fit.predict(NEW.drop(columns="v"), method="higgins_thompson_spiegelhalter")
    assert_allclose(found[["lower", "upper"]].iloc[0], [x @ coef - half, x @ coef + half])


def test_prasad_and_raos_mse(fit):
    a, psi = variance_of(fit), DATA.v.to_numpy()
    w, _, cov, r = weighted(a)
    shrinkage = psi / (a + psi)
    g1, g2 = a * shrinkage, shrinkage**2 * (X @ cov * X).sum(1)
    g3 = psi**2 / (a + psi) ** 3 * 2 / (w**2).sum()
    found = fit.predict(method="prasad_rao")
    assert_allclose(found.estimate, DATA.y - shrinkage * r)
    assert_allclose(found.se**2, g1 + g2 + 2 * g3)


@pytest.mark.parametrize("scale", [1, 1e-5])
def test_recommended_is_the_posterior(scale):
    taus, x = np.geomspace(1e-4, 1e3, 1500), np.array([1, 0.7])
    weights, parts = [], []
    for tau in taus:
        w, coef, cov, r = weighted(tau**2)
        likelihood = np.sqrt(w.prod() * np.linalg.det(cov)) * np.exp(-(w * r**2).sum() / 2)
        weights.append(likelihood * tau**2 * (w @ w) ** (7 / 16))  # a step grows with tau
        b = DATA.v[2] * w[2]
        own = DATA.y[2] - b * r[2], tau**2 * b + b**2 * X[2] @ cov @ X[2]
        new = x @ coef, tau**2 + x @ cov @ x
        parts.append([own, new, (new[0], new[1] + 0.3), (coef[1], cov[1, 1])])
    weights, (means, variances) = np.array(weights) / sum(weights), np.transpose(parts)

    def quantile(place, share):
        below = stats.norm(means[place], np.sqrt(variances[place])).cdf
        return brentq(lambda at: weights @ below(at) - share, -50, 50)

    def scaled(frame):
        return frame.assign(v=frame.v * scale**2)

    data = scaled(DATA).assign(y=DATA.y * scale)
    found = simstudy.fit("y ~ x + (1|study)", data, variances="v")
    answers = [
        found.predict().iloc[2],
        found.predict(NEW).iloc[0],
        found.predict(scaled(NEW), target="response").iloc[0],
        found.confint("posterior").loc["x"],
    ]
    for place, answer in enumerate(answers):
        expected = [quantile(place, 0.025), quantile(place, 0.975)]
        assert_allclose(answer[["lower", "upper"]] / scale, expected, atol=2e-3)


def test_a_future_response_needs_its_variance(fit):
    with pytest.raises(SimstudyError, match=r"needs its variance.*target='mean'"):
        fit.predict(NEW.drop(columns="v"), target="response")


def test_simulated_studies_have_their_variances(fit):
    y = fit.simulate(4000).to_numpy()
    z = (y - (X @ fit.coef)[:, None]) / np.sqrt(variance_of(fit) + DATA.v.to_numpy())[:, None]
    assert np.abs(z @ z.T / 4000 - np.eye(9)).max() < 4 * np.sqrt(2 / 4000)


@pytest.mark.long
def test_without_a_random_term_it_is_the_common_effect_model():
    found, (_, coef, cov, _) = simstudy.fit("y ~ x", DATA, variances="v"), weighted(0.0)
    assert_allclose(found.coef, coef)
    assert_allclose(found.confint().upper, coef + stats.norm.ppf(0.975) * np.sqrt(np.diag(cov)))


@pytest.mark.long
def test_recommended_covers_a_new_study_where_the_usual_interval_does_not(tmp_path):
    methods = ["recommended", "higgins_thompson_spiegelhalter"]
    keys = {"studies": 10, "tau": 0.3, "replicates": 1500, "workers": 1, "out": tmp_path}
    table = simstudy.run("meta_analysis", methods=methods, targets=["mu_new"], **keys).records()
    covered = table.eval("lower <= truth <= upper").groupby(table.method, observed=True).mean()
    assert covered["recommended"] > 0.935
    assert covered["higgins_thompson_spiegelhalter"] < 0.91


def test_of_two_peaks_it_finds_the_higher():
    model = simstudy.fit(
        "y ~ x + (1|study)", DATA.assign(v=np.geomspace(1e-3, 30, 9)), variances="v"
    )._model
    y = np.random.default_rng(1).normal(size=(3000, 9)) * np.sqrt(0.25 + 1 / model.design.weights)
    w = 1 / (np.geomspace(1e-6, 100, 200)[:, None] + 1 / model.design.weights)
    information = np.einsum("gi,ia,ib->gab", w, X, X)
    scores = np.einsum("gi,ia,si->sga", w, X, y)
    rss = y**2 @ w.T - np.einsum("sga,gab,sgb->sg", scores, np.linalg.inv(information), scores)
    deviance = 7 * np.log(2 * np.pi) - np.log(w).sum(1) + np.linalg.slogdet(information)[1] + rss
    two = np.diff(np.diff(deviance) > 0).sum(1) > 1
    assert two.sum() > 5
    assert (
        model.with_responses(y[two]).fit("reml").loglik > -deviance[two].min(1) / 2 - 0.01
    ).all()
