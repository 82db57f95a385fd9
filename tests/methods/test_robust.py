"""Cluster-robust tests and GEE, against literal formulas and closed forms."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import simstudy
from tests.methods import dense_sandwich as dense

SIZES = np.array([1, 3, 9, 12, 14, 20, 55, 60])
KINDS = "cr0", "cr2", "cr3"


def table():
    rng, g = np.random.default_rng(3), np.repeat(np.arange(len(SIZES)), SIZES)
    place = np.concatenate([np.arange(n) for n in SIZES])
    data = pd.DataFrame({"g": g, "arm": g % 2, "place": place, "period": place % 3})
    data = data.assign(x=rng.normal(size=len(g)) + 0.3 * g, person=100 * g + place // 3)
    effect = rng.normal(size=8)[g] + rng.normal(size=(8, 3))[g, data.period] / 2
    effect += rng.normal(size=(8, 20))[g, place // 3] / 2
    y = data.x + effect + rng.normal(size=len(g))
    return data.assign(y=y, count=rng.poisson(np.exp(0.5 + 0.4 * data.x + effect / 2)))


DATA = table()


def assert_literal(fit, x, residuals, covariance, tolerance):
    expected, wishart_df = dense.sandwiches(x, residuals, covariance, DATA.g.to_numpy())
    for kind, own in expected.items():
        found = fit.confint(kind, robust_df="satterthwaite")
        assert_allclose(found["se"] ** 2, np.diag(own), rtol=tolerance)
        each = [wishart_df(row[None], kind) for row in np.eye(len(fit.coef))]
        assert_allclose(found["df"], each, rtol=tolerance)
    term = np.eye(len(fit.coef))[fit.coef.index.str.contains("period")]
    estimate, df = term @ fit.coef, wishart_df(term)
    statistic = estimate @ np.linalg.solve(term @ expected["cr2"] @ term.T, estimate)
    found = fit.anova(method="cr2").loc["factor(period)"]
    assert_allclose(found[["statistic", "df"]], [statistic * (df - 1) / df / 2, df - 1], tolerance)


@pytest.mark.parametrize("working", ["independence", "exchangeable", "ar1"])
@pytest.mark.parametrize("covariate", ["", " + x"])
def test_a_gee_solves_its_equations_and_has_the_literal_sandwiches(working, covariate):
    formula = f"count ~ arm + factor(period){covariate}"
    fit = simstudy.fit(formula, DATA, "poisson", cluster="g", working=working)
    mean = fit.fitted().to_numpy()
    covariance = dense.working(SIZES, fit.correlation, working) * np.sqrt(np.outer(mean, mean))
    x, residuals = fit.design.X * mean[:, None], DATA["count"].to_numpy() - mean
    assert fit.status == "ok"
    assert (fit.correlation != 0) == (working != "independence")
    assert_allclose(x.T @ np.linalg.solve(covariance, residuals), 0, atol=1e-3)
    # Where the variances differ from row to row, CR2's basis is cut short.
    assert_literal(fit, x, residuals, covariance, 1e-3 if covariate else 1e-6)


@pytest.mark.long
@pytest.mark.parametrize("random", ["(x | g)", "(1 | g) + (1 | g:period) + (1 | person)"])
def test_a_linear_mixed_model_has_the_literal_sandwiches(random):
    fit = simstudy.fit(f"y ~ arm + factor(period) + x + {random}", DATA)
    x, parameters = fit.design.X, fit._parameters
    covariance = dense.of_effects(fit.design, parameters) + parameters.dispersion * np.eye(len(x))
    assert_literal(fit, x, DATA.y.to_numpy() - x @ fit.coef, covariance, 5e-4)


@pytest.mark.long
@pytest.mark.parametrize("random", ["(1 | g)", "(1 | g) + (1 | person)"])
def test_a_glmms_sandwich_holds_the_clusters_scores_of_laplaces_likelihood(random):
    fit = simstudy.fit(f"count ~ arm + x + {random}", DATA, "poisson", "laplace")
    x, effects = fit.design.X, dense.of_effects(fit.design, fit._parameters)

    def loglik(coef, rows):
        y, prior, b = DATA["count"].to_numpy()[rows], effects[np.ix_(rows, rows)], 0.0 * rows
        for _ in range(30):
            mean = np.exp(x[rows] @ coef + b)
            curvature = np.eye(len(rows)) + mean[:, None] * prior
            b = prior @ np.linalg.solve(curvature, y - mean + mean * b)
        joint = y @ np.log(mean) - mean.sum() - b @ (y - mean) / 2
        return joint - np.linalg.slogdet(curvature)[1] / 2

    coef, steps = fit.coef.to_numpy(), 1e-5 * np.eye(3)
    members = [np.flatnonzero(DATA.g == g) for g in range(8)]
    scores = np.array(
        [[loglik(coef + h, rows) - loglik(coef - h, rows) for h in steps] for rows in members]
    )
    information = x.T @ np.linalg.solve(effects + np.diag(1 / fit.fitted()), x)
    root = np.linalg.inv(np.linalg.cholesky(information))
    stretch = dense.power(np.linalg.inv(root).T @ fit.cov.to_numpy() @ np.linalg.inv(root), 0.5)
    influence = scores / 2e-5 @ root.T @ stretch @ root
    assert_allclose(fit.confint("cr0")["se"], np.linalg.norm(influence, axis=0), rtol=1e-3)


def test_with_equal_clusters_cr2_is_the_t_test_of_their_means():
    data = DATA[DATA.g >= 2].groupby("g").head(9)
    means = data.groupby(["arm", "g"]).y.mean()
    expected = stats.ttest_ind(means[1], means[0])
    for working in "independence", "exchangeable":
        fit = simstudy.fit("y ~ arm", data, cluster="g", working=working)
        found = fit.confint().loc["arm"]
        assert_allclose(found[["lower", "upper"]], expected.confidence_interval())
        assert_allclose(found[["df", "p_value"]], [4, expected.pvalue])
        assert list(fit.confint("between_within")["df"]) == [4, 4]


def test_cr3_is_the_jackknife_on_the_clusters_less_the_coefficients_between_them():
    fit = simstudy.fit("y ~ arm + x", DATA, cluster="g")
    left = np.array([simstudy.fit("y ~ arm + x", DATA[DATA.g != g]).coef for g in range(8)])
    found = fit.confint("cr3")
    assert_allclose(found["se"] ** 2, ((left - fit.coef.to_numpy()) ** 2).sum(0))
    assert list(found["df"]) == list(fit.confint("cr2", robust_df="clusters")["df"]) == [6, 6, 7]
    assert_allclose(fit.confint("cr0", robust_df="normal"), fit.confint("wald"), rtol=1e-6)


def test_a_fixed_effect_for_each_cluster_leaves_the_slope_alone_with_an_error(caplog):
    data = DATA[DATA.g > 0]
    fit = simstudy.fit("y ~ x + factor(g)", data, cluster="g")
    x, residuals = fit.design.X, fit.residuals().to_numpy()
    expected, wishart_df = dense.sandwiches(x, residuals, np.eye(len(x)), data.g.to_numpy())
    for kind in KINDS:
        found = fit.confint(kind)
        assert found["se"].notna().tolist() == list(found.index == "x")
        assert found.loc["x", "se"] ** 2 == pytest.approx(expected[kind][1, 1])
    assert fit.confint("cr2").loc["x", "df"] == pytest.approx(wishart_df(np.eye(8)[1:2]))
    assert "rests on one cluster alone" in caplog.text


@pytest.mark.parametrize("working", ["exchangeable", "ar1(place)"])
def test_units_origins_and_the_order_of_the_rows_change_nothing(working):
    def slope(data):
        fit = simstudy.fit("y ~ arm + x", data, cluster="g", working=working)
        return fit.confint().loc["x"]

    moved = DATA.assign(y=1e-6 * (DATA.y + 1e6), x=1e3 * (DATA.x + 1e6)).sample(
        frac=1, random_state=1
    )
    assert_allclose(slope(moved) * [1e9, 1e9, 1, 1e9, 1e9, 1], slope(DATA), rtol=1e-4)


def test_weights_that_count_rows_are_those_rows():
    data = DATA.assign(w=DATA.place % 3)
    keywords = {"family": "poisson", "cluster": "g", "working": "exchangeable"}
    weighted = simstudy.fit("count ~ arm + x", data, weights="w", **keywords)
    repeated = simstudy.fit("count ~ arm + x", data.loc[data.index.repeat(data.w)], **keywords)
    for method in weighted.tests:
        assert_allclose(weighted.confint(method), repeated.confint(method), rtol=1e-5)


def test_large_clusters_need_no_matrix_of_their_size_squared():
    rng, g = np.random.default_rng(1), np.repeat(np.arange(4), 10_000)
    data = pd.DataFrame({"g": g, "x": rng.normal(size=len(g))})
    data["y"] = rng.poisson(np.exp(data.x / 2 + g / 4))
    tracemalloc.start()
    found = simstudy.fit("y ~ x", data, "poisson", cluster="g", working="exchangeable").confint()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.loc["x", "lower"] < 0.5 < found.loc["x", "upper"]
    assert peak < 10_000**2 * 8 / 10


def test_what_a_gee_cannot_estimate_is_a_status():
    none = DATA.assign(count=DATA["count"] * DATA.arm)
    fit = simstudy.fit("count ~ arm", none, "poisson", cluster="g")
    assert (fit.status, "no events" in fit.message) == ("not_converged", True)
    # Pairs that cancel give a correlation that a cluster of 12 cannot have.
    g = np.r_[np.arange(40) // 2, np.full(12, 20)]
    pairs = pd.DataFrame({"g": g, "y": (-1.0) ** np.arange(52) * np.where(g < 20, 1 + g, 1)})
    fit = simstudy.fit("y ~ 1", pairs, cluster="g", working="exchangeable")
    assert (fit.status, fit.correlation) == ("boundary", 0)
    assert "independence was used" in str(fit)


@pytest.mark.parametrize(
    ("formula", "keywords", "words"),
    [
        ("y ~ x", {"working": "ar1"}, "name them with cluster"),
        ("y ~ x + (1|g)", {"cluster": "g", "working": "ar1"}, "fixed effects only"),
        ("y ~ x", {"cluster": "g", "working": "exchangable"}, "Did you mean 'exchangeable'"),
        ("y ~ x", {"cluster": "site"}, "'site'"),
        ("y ~ x", {"cluster": ["g", "arm"]}, "one column's name"),
        ("y ~ x", {"cluster": "g", "working": "ar1(period)"}, "two rows at one time"),
        ("y ~ x", {"cluster": "one"}, "one cluster only"),
        ("count ~ x", {"cluster": "g", "family": "poisson", "zero_inflation": "~ 1"}, "mean alone"),
    ],
)
def test_a_fit_and_a_study_refuse_in_the_same_words(formula, keywords, words):
    data = DATA.assign(one=1)
    with pytest.raises(simstudy.SimstudyError, match=words):
        simstudy.fit(formula, data, **keywords)
    with pytest.raises(simstudy.SimstudyError, match=words):
        simstudy.mixed_study(formula, design=data, **keywords)


def test_what_does_not_apply_says_why():
    with pytest.raises(simstudy.SimstudyError, match="Name their column with cluster="):
        simstudy.fit("y ~ x", DATA).confint("cr2")
    gee = simstudy.fit("y ~ x", DATA, cluster="g")
    with pytest.raises(simstudy.SimstudyError, match="constant within each level of 'g'"):
        gee.confint("permutation")
    for simulating in gee.simulate, lambda: simstudy.mixed_study(gee), lambda: simstudy.check(gee):
        with pytest.raises(simstudy.SimstudyError, match="nothing to simulate from"):
            simulating()
    truth = {"coef": [0, 0], "sd": {"g": 1, "period": 1}, "residual_sd": 1}
    crossed = simstudy.mixed_study("y ~ x + (1|g) + (1|period)", design=DATA, **truth)
    with pytest.raises(
        simstudy.SimstudyError, match="a level of 'g' occurs in several of 'period'"
    ):
        simstudy.run(crossed, methods="cr2")


def test_a_gee_predicts_without_the_clusters():
    fit = simstudy.fit("count ~ arm", DATA, "poisson", cluster="g", working="ar1(place)")
    found = fit.predict(pd.DataFrame({"arm": [0]}), target="mean").iloc[0]
    expected = fit.confint("wald").loc["(Intercept)", ["estimate", "lower", "upper"]]
    assert_allclose(found[expected.index], np.exp(expected))
