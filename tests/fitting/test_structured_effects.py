"""Random effects with a structure, against glmmTMB and against equivalent plain terms."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz

import simstudy
from simstudy.checking.alternatives import suggest
from simstudy.checking.model_tests import model_tests

AR1 = "y ~ arm + period + ar1(0 + period|cluster)"


def wedge(correlation=0.5, sd=0.7, size=6, seed=1):
    """Of the same shape as the reference data, so that they share their programs."""
    rng = np.random.default_rng(seed)
    cluster, period = np.divmod(np.arange(60).repeat(size), 5)
    covariance = sd**2 * toeplitz(correlation ** np.arange(5.0))
    effects = rng.multivariate_normal(np.zeros(5), covariance, 12)[cluster, period]
    arm = 1 * (period > cluster % 4)
    y = 0.3 * arm + 0.5 * rng.normal(size=12)[cluster] * (correlation == 0) + effects
    data = {"cluster": cluster, "period": [f"p{x + 8}" for x in period], "arm": arm}
    return pd.DataFrame(data | {"y": y + rng.normal(size=len(y))})


@pytest.mark.parametrize("family", ["gaussian", pytest.param("binomial", marks=pytest.mark.long)])
def test_glmmtmbs_stepped_wedge(shared, family):
    fits = json.loads((shared / "reference/further_model_fits.json").read_text())
    (peer,) = (
        x
        for x in fits
        if x["data"] == "stepped_wedge" and x["keywords"].get("family", "gaussian") == family
    )
    fit = simstudy.fit(peer["formula"], shared / "data/stepped_wedge.csv", **peer["keywords"])
    assert fit.loglik == pytest.approx(peer["loglik"], abs=1e-4)
    assert np.abs((fit.coef - pd.Series(peer["coef"])) / peer["se"]).max() < 1e-3
    # glmmTMB's Gaussian errors count those of the variances, and lme4's and ours do not.
    assert_allclose(fit.se, peer["se"], rtol=0.05 if family == "gaussian" else 2e-3)
    assert fit.variance_components["sd"][0] == pytest.approx(peer["sd"]["cluster"][0], rel=1e-3)
    assert fit.n_parameters == 8 + (family == "gaussian")


def test_ar1_is_generalised_least_squares_with_lags_in_the_order_of_time():
    data = wedge().sample(frac=0.9, random_state=1)  # p10 sorts before p8 as text
    fit = simstudy.fit(AR1, data)
    (sd, sigma), (rho,) = fit.variance_components["sd"], fit.variance_components["corr"][0]
    assert "Corr is from each level of period to the next" in str(fit)
    time, cluster = data["period"].str[1:].astype(int).to_numpy(), data["cluster"].to_numpy()
    effects = sd**2 * rho ** np.abs(time[:, None] - time) * (cluster[:, None] == cluster)
    precision, x = np.linalg.inv(effects + sigma**2 * np.eye(len(data))), fit.design.X
    assert_allclose(fit.cov, np.linalg.inv(x.T @ precision @ x), atol=1e-9)
    assert_allclose(fit.coef, fit.cov @ (x.T @ precision @ data["y"]), atol=1e-8)
    fixed = x @ fit.coef
    assert_allclose(fit.fitted(), fixed + effects @ precision @ (data["y"] - fixed), atol=1e-7)
    # 60 cells, less 12 clusters, the arm and 4 periods.
    assert fit.confint("between_within").loc["arm", "df"] == 43


def test_a_correlation_of_1_is_the_random_intercept():
    fits = [simstudy.fit(AR1, wedge(1.0, seed=seed)) for seed in range(6)]
    ended = [fit for fit in fits if fit.status != "ok"]
    assert {fit.status for fit in ended} == {"boundary"}
    for fit in ended:
        plain = simstudy.fit("y ~ arm + period + (1|cluster)", fit.data)
        assert fit.loglik == pytest.approx(plain.loglik, abs=1e-6)


@pytest.mark.long
def test_an_sd_of_0_is_kept_only_where_no_correlation_does_better():
    fit = simstudy.fit(AR1, wedge())
    model = fit._model.with_responses(np.random.default_rng(1).normal(size=(100, 360)))
    found = model.fit("reml")
    parameters = model.parameters(found)
    vanished = np.abs(parameters.roots[0]).max((1, 2)) < 1e-3
    assert vanished.sum() > 5
    for rho in np.linspace(-0.9, 0.9, 7):
        root = 0.05 * np.linalg.cholesky(toeplitz(rho ** np.arange(5.0))) * np.ones((100, 1, 1))
        gain = model.loglik("reml", parameters._replace(roots=(root,))) - found.loglik
        assert gain[vanished].max() < 2e-3


@pytest.mark.long
def test_compound_symmetry_is_two_intercepts():
    data, fixed = wedge(0.0), "y ~ arm + period"
    fit = simstudy.fit(f"{fixed} + homcs(0 + period|cluster)", data)
    plain = simstudy.fit(f"{fixed} + (1|cluster/period)", data)
    assert (fit.loglik, fit.aic) == pytest.approx((plain.loglik, plain.aic), abs=1e-6)
    for method in "satterthwaite", "kenward_roger", "cr2":
        assert_allclose(fit.confint(method), plain.confint(method), rtol=1e-3, err_msg=method)
    rows = data.head(2).assign(cluster=[0, 99])
    assert_allclose(fit.predict(rows, method="normal"), plain.predict(rows, method="normal"), 1e-3)


@pytest.mark.long
def test_check_offers_a_decay_in_place_of_the_intercept():
    fit = simstudy.fit("y ~ arm + period + (1|cluster)", wedge(-0.7, 1.5))
    tests = model_tests(fit, 1)
    assert tests["p_value"].min() < 0.05
    found = suggest(fit, tests)
    assert found.changes == {"formula": "y ~ arm + period + ar1(0 + period | cluster)"}


@pytest.mark.parametrize(
    ("term", "size", "message"),
    [
        ("ar1(period|cluster)", 2, r"two rows for visit 'p8'.*write ar1\(0 \+ period \| cluster\)"),
        ("diag(period|cluster)", 2, r"Write diag\(0 \+ period \| group\)"),
        ("ar1(0 + period + arm|cluster)", 2, "with 0 \\+ and one factor"),
        ("ad(0 + period|cluster)", 2, "structure of random effects"),
        ("ar1(0 + noise|cluster)", 2, "from 2 to 40 of them, not 120"),
        ("homcs(0 + period|cluster)", 1, "cannot be told from the residual variance"),
        ("homcs(0 + period|cluster) + (1|cluster)", 2, r"told from that of \(1 \| cluster\)"),
        ("diag(0 + period|cluster) + (1|cluster:period)", 2, r"\(1 \| cluster:period\)"),
        ("ar1(0 + half|cluster)", 2, "too few levels of 'half' occur together"),
    ],
)
def test_what_cannot_be_identified_is_refused(term, size, message):
    data = wedge(size=size)
    data = data.assign(half=data["cluster"] % 2, noise=np.arange(len(data)))
    with pytest.raises(simstudy.SimstudyError, match=message):
        simstudy.fit(f"y ~ arm + {term}", data)
