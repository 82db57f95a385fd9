"""The restricted fit of a GLMM, and `recommended` for a coefficient."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import simstudy
from simstudy.methods.recommended import CORRELATED_EFFECTS
from validation import check_few_clusters as validation

M, N = 8, 5


def trial(sd=1.0):
    rng, g = np.random.default_rng(3), np.repeat(range(M), N)
    data = pd.DataFrame({"g": g, "arm": g % 2, "x": np.tile(stats.zscore(range(N)), M)})
    effect, slope = rng.normal(0, sd, (2, M))[:, g]
    return data.assign(
        y=effect + rng.normal(size=M * N),
        sloped=effect + slope * data.x + rng.normal(size=M * N),
        count=rng.poisson(np.exp(6 + effect / sd)),
    )


@pytest.mark.parametrize("name", ["cbpp", "epil"])
def test_the_restricted_fit_is_glmmtmbs(shared, name):
    cases = json.loads((shared / "reference" / "few_cluster_tests.json").read_text())
    (case,) = [x for x in cases if x["data"] == name and "glmmTMB" in x["software"]]
    fit = simstudy.fit(case["formula"], shared / "data" / f"{name}.csv", **case["keywords"])
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-4)
    assert_allclose(fit.variance_components["sd"], *case["sd"].values(), rtol=1e-3)


@pytest.mark.long
def test_restricted_standard_errors_count_the_error_of_thresholds(shared):
    """Held at their estimates, they would give temperature's a fifth less."""
    model = "rating ~ temp + contact + (1|judge)", shared / "data" / "wine.csv", "ordinal"
    assert_allclose(simstudy.fit(*model, "reml").se, simstudy.fit(*model, "laplace").se, rtol=0.06)


def test_with_large_counts_satterthwaites_test_is_students_on_the_clusters_logarithms():
    data = trial()
    fit = simstudy.fit("count ~ arm + (1|g)", data, "poisson", "reml")
    logs = np.log(data.groupby("g")["count"].mean())
    exact = stats.ttest_ind(logs[1::2], logs[::2])
    found = fit.confint().loc["arm"]
    assert fit.tests[0] == "satterthwaite"
    assert found.df == pytest.approx(M - 2, rel=0.01)
    assert_allclose([found.lower, found.upper], exact.confidence_interval(), rtol=0.01)
    assert fit.anova().loc["arm", "p_value"] == pytest.approx(found.p_value)
    assert "Satterthwaite" in str(fit)
    assert "too liberal" not in str(fit)


def test_a_variance_of_zero_leaves_the_observations_degrees_of_freedom():
    data = trial().assign(count=np.tile([3, 4, 5, 6, 7], M))
    fit = simstudy.fit("count ~ arm + (1|g)", data, "poisson", "reml")
    assert fit.status == "boundary"
    assert list(fit.df) == [M * N - 2] * 2
    assert fit.confint("recommended").loc["arm", "df"] == 2 * (M - 2)


@pytest.mark.long
def test_restricted_fits_are_compared_by_their_full_likelihoods():
    def fits(method):
        formulas = "count ~ arm + (1|g)", "count ~ 1 + (1|g)"
        return [simstudy.fit(each, trial(), "poisson", method) for each in formulas]

    (larger, smaller), expected = fits("reml"), [each.loglik for each in fits("laplace")]
    assert list(larger.anova(smaller)["loglik"]) == expected[::-1]


def test_z_tests_on_few_clusters_say_what_to_use():
    fit = simstudy.fit("count ~ arm + (1|g)", trial(), "poisson")
    assert "few clusters (8 levels of g), these z tests are too liberal" in str(fit)
    assert 'confint("recommended")' in str(fit)
    with pytest.raises(simstudy.SimstudyError, match="fit the model with method='reml'"):
        fit.confint("satterthwaite")
    assert "too liberal" not in str(fit.refit(trial().assign(g=range(M * N))))


@pytest.mark.parametrize("sd", [2, 1e4])
def test_recommended_is_students_interval_in_a_balanced_trial(sd):
    data = trial(sd).assign(y=lambda data: 1e6 + data.y)
    fit, means = simstudy.fit("y ~ arm + (1|g)", data), data.groupby("g")["y"].mean()
    found, exact = fit.confint("recommended").loc["arm"], stats.ttest_ind(means[1::2], means[::2])
    assert_allclose([found.lower, found.upper], exact.confidence_interval(), rtol=2e-3)
    assert found.p_value == pytest.approx(exact.pvalue, rel=2e-3)
    joint = fit.anova(method="recommended").loc["arm"]
    assert [joint.df, joint.p_value] == pytest.approx([found.df, found.p_value])


def test_recommended_counts_the_error_of_adjusting_for_the_clusters_slopes():
    """In a balanced trial, the estimate is that of a regression of the levels on the slopes."""
    data = trial(5)
    found = simstudy.fit("sloped ~ arm + x + (x|g)", data).confint("recommended").loc["arm"]
    y = data["sloped"].to_numpy().reshape(M, N)
    columns = np.column_stack([np.ones(M), np.arange(M) % 2, y @ data.x[:N] / N])
    coef, (squares,), *_ = np.linalg.lstsq(columns, y.mean(1))
    added = np.linalg.inv(columns.T @ columns)[1, 1] - 4 / M
    variance = squares / (M - 2) * (4 / M + CORRELATED_EFFECTS.added * added)
    assert added > 0.02 * 4 / M
    assert_allclose(found[["estimate", "se", "df"]], [coef[1], variance**0.5, M - 2], rtol=2e-3)


@pytest.mark.long
def test_recommended_takes_weights_and_an_offset():
    data = trial(2).assign(w=np.tile([0.5, 1, 2, 4, 8], M))
    fit = simstudy.fit("y ~ arm + offset(3 * x) + (1|g)", data, weights="w")
    assert_allclose(fit.confint("recommended"), fit.confint("satterthwaite"), rtol=2e-3)


def test_recommended_answers_where_an_arm_has_no_events():
    data = trial().assign(count=lambda data: 3 * data.arm)
    fit = simstudy.fit("count ~ arm + (1|g)", data, "poisson", "reml")
    assert fit.status == "not_converged"
    assert "separation" in fit.message
    found = fit.confint("recommended").loc["arm"]
    assert 0 < found.lower < found.upper < 10


@pytest.mark.long
@pytest.mark.parametrize(
    ("family", "structure", "sd"),
    [("poisson", "intercept", 1.0), ("binomial", "nested", 1.6), ("gaussian", "slope", 2.5)],
)
def test_recommended_holds_its_level_where_walds_interval_does_not(family, structure, sd, tmp_path):
    """Three cells of the validation. The Monte Carlo error is 0.005."""
    (design,) = [each for each in validation.DESIGNS if each[:2] == (family, structure)]
    found = validation.cells(design, [sd], 2000, tmp_path).droplevel([0, 1, 2, 3])
    coverage, width = found["coverage_failures_as_misses"], found["width"]
    assert coverage["recommended"].between(0.935, 0.975).all()
    assert coverage.loc["arm", "wald"] < 0.9
    assert (width["recommended"] < 1.25 * width["between_within"]).all()
