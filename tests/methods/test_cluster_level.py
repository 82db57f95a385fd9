"""The t test of cluster summaries and the permutation test, against SciPy and enumeration."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import simstudy


def trial(arms, seed=2):
    rng, count = np.random.default_rng(seed), len(arms)
    g = np.repeat(np.arange(count), rng.integers(4, 20, count))
    data = pd.DataFrame({"g": g, "arm": np.array(arms)[g], "x": rng.normal(size=len(g))})
    data["z"] = rng.normal(size=count)[g]
    eta = data.arm / 2 + rng.normal(size=count)[g] / 2
    y, yes = eta + data.x + rng.normal(size=len(g)), rng.binomial(1, special.expit(eta - 2))
    return data.assign(
        y=y, yes=yes, years=np.exp(data.x), count=rng.poisson(np.exp(1 + eta + data.x))
    )


DATA = trial([0] * 4 + [1] * 7)
BY_CLUSTER = DATA.groupby(["arm", "g"])


def assert_t_test(fit, summaries):
    expected = stats.ttest_ind(summaries[1], summaries[0])
    found = fit.confint("cluster_means").loc["arm"]
    assert_allclose(found[["lower", "upper"]], expected.confidence_interval())
    assert_allclose(found[["df", "p_value"]], [expected.df, expected.pvalue])


def test_cluster_means_is_students_test_of_means_log_rates_and_log_odds():
    totals, sizes = BY_CLUSTER.sum(), BY_CLUSTER.size()
    assert_t_test(simstudy.fit("y ~ arm", DATA, cluster="g"), totals.y / sizes)
    rates = simstudy.fit("count ~ arm + offset(log(years))", DATA, "poisson", cluster="g")
    assert_t_test(rates, np.log(totals["count"] / totals.years))
    assert (totals.yes == 0).any()
    odds = (totals.yes + 0.5) / (sizes - totals.yes + 0.5)
    assert_t_test(simstudy.fit("yes ~ arm", DATA, "binomial", cluster="g"), np.log(odds))


def test_weights_by_size_and_by_variance_are_those_of_the_analysis_of_variance():
    means, n = BY_CLUSTER.y.mean().reset_index(), BY_CLUSTER.size().to_numpy()
    within = ((DATA.y - DATA.groupby("g").y.transform("mean")) ** 2).sum() / (len(DATA) - 11)
    among = n @ (means.y - DATA.groupby("arm").y.mean()[means.arm].to_numpy()) ** 2 / 9
    typical = (len(DATA) - sum((own**2).sum() / own.sum() for own in (n[:4], n[4:]))) / 9
    icc = (among - within) / (among + (typical - 1) * within)
    assert icc > 0
    fit = simstudy.fit("y ~ arm", DATA, cluster="g")
    for name, weights in {"size": n, "variance": n / (1 + (n - 1) * icc)}.items():
        expected = simstudy.fit("y ~ arm", means.assign(w=weights), weights="w").confint()
        assert_allclose(fit.confint("cluster_means", cluster_weights=name), expected)


def test_a_covariate_within_clusters_is_taken_off_first():
    fit = simstudy.fit("count ~ arm + x", DATA, "poisson", cluster="g", working="exchangeable")
    totals = DATA.assign(expected=np.exp(fit.coef["x"] * DATA.x)).groupby(["arm", "g"]).sum()
    ratios = np.log(totals["count"] / totals.expected)
    found, test = fit.confint("cluster_means"), stats.ttest_ind(ratios[1], ratios[0])
    difference, means = ratios[1].mean() - ratios[0].mean(), BY_CLUSTER.x.mean()
    carried = (means[1].mean() - means[0].mean()) * fit.se["x"]
    se = np.hypot(difference / test.statistic, carried)
    assert_allclose(found.loc["arm", ["estimate", "se", "df"]], [difference, se, 9])
    assert found.loc["x"].isna().all()


def test_the_joint_test_is_the_analysis_of_variance_of_the_means():
    data = trial([0, 1, 2] * 4)
    means = data.groupby(["arm", "g"]).y.mean()
    found = simstudy.fit("y ~ factor(arm)", data, cluster="g").anova(method="cluster_means")
    assert_allclose(
        found.iloc[0][["statistic", "p_value"]], stats.f_oneway(*(means[k] for k in range(3)))
    )


def enumerated(y, arm, others, null, orders):
    """The share of the orders whose t statistic is as large as that of the first."""

    def size(column):
        x = np.column_stack([column, others, np.ones(len(y))])
        coef, squares = np.linalg.lstsq(x, y - null * arm)[:2]
        return abs(coef[0]) / np.sqrt(squares[0] * np.linalg.inv(x.T @ x)[0, 0])

    return np.mean([size(np.array(order)) >= size(arm) - 1e-10 for order in orders])


@pytest.mark.parametrize(
    ("arms", "others"), [([0] * 3 + [1] * 5, []), ([0, 1] * 4, ["z"]), ([0, 0, 1, 1, 3, 3], [])]
)
def test_the_interval_is_the_nulls_that_enumeration_does_not_reject(arms, others):
    data = trial(arms)
    fit = simstudy.fit(" + ".join(["y ~ arm", *others]), data, cluster="g")
    found, means = fit.confint("permutation", 0.9).loc["arm"], data.groupby("g").mean()
    orders = set(permutations(arms))

    def p_value(null):
        return enumerated(means.y.to_numpy(), np.array(arms), means[others], null, orders)

    assert found["p_value"] == pytest.approx(p_value(0))
    assert p_value(found["lower"] - 1e-6) <= 0.1 < p_value(found["lower"] + 1e-6)
    assert p_value(found["upper"] + 1e-6) <= 0.1 < p_value(found["upper"] - 1e-6)


def test_two_of_three_arms_are_permuted_without_the_third():
    data = trial([0, 1, 2] * 4)
    fit = simstudy.fit("y ~ factor(arm)", data, cluster="g")
    found = fit.contrast({"factor(arm)2": 1, "factor(arm)1": -1}, "permutation").iloc[0]
    alone = simstudy.fit("y ~ arm", data[data.arm > 0], cluster="g").confint("permutation")
    assert_allclose(found, alone.loc["arm"])


def test_drawn_arrangements_come_near_all_of_them():
    fit = simstudy.fit("y ~ arm", trial([0, 1] * 9), cluster="g")
    drawn = fit.confint("permutation").loc["arm"]
    every = fit.confint("permutation", permutations=50_000).loc["arm"]
    error = np.sqrt(every["p_value"] * (1 - every["p_value"]) / 20_000)
    assert 0 < abs(drawn["p_value"] - every["p_value"]) < 3.5 * error
    assert_allclose(drawn[["lower", "upper"]], every[["lower", "upper"]], atol=0.02)


def test_six_clusters_cannot_reject_at_five_per_cent():
    data = trial([0, 1] * 3)
    fit = simstudy.fit("y ~ arm", data.assign(y=data.y + 9 * data.arm), cluster="g")
    found = fit.confint("permutation").loc["arm"]
    assert list(found[["lower", "upper", "p_value"]]) == [-np.inf, np.inf, 0.1]


def test_a_treatment_that_interacts_within_clusters_is_refused():
    with pytest.raises(simstudy.SimstudyError, match="interacts with nothing that varies"):
        simstudy.fit("y ~ arm * x", DATA, cluster="g").confint("cluster_means")
