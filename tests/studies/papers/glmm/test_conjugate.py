import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import simstudy

M, N, BETA = 10, 5, 0.5
RATE = np.exp(BETA)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    settings = {"m": M, "n": N, "beta": [BETA, 12], "replicates": 4000, "workers": 1}
    methods = ["bp", "oracle", "recommended"]
    return simstudy.run(
        "glmm_conjugate", methods=methods, out=tmp_path_factory.mktemp("c"), **settings
    )


def first_replicate(result, method):
    totals, _ = result.replay(0, beta=BETA)
    return np.asarray(totals), result.records(method=method, target="w", replicates=1, beta=BETA)


def measure(result, method, name):
    chosen = "method == @method and measure == @name and target == 'w' and beta == @BETA"
    return result.summary().query(chosen).iloc[0]


def printed_mse(rate):
    return (1 / rate + (3 * N * rate + 2 * N**2 + rate**2) / (M * N * (N + rate) ** 2)) / (N + rate)


def test_bp_is_the_appendix_formula(result):
    totals, found = first_replicate(result, "bp")
    rate = M * N / totals.sum()
    np.testing.assert_allclose(found.estimate, (totals + 1) / (N + rate))
    np.testing.assert_allclose(found.upper - found.estimate, 1.959964 * printed_mse(rate) ** 0.5)


def test_its_approximate_mse_is_near_the_true_one_and_its_two_terms_are_uncorrelated(result):
    mse, correlation = (measure(result, "bp", name) for name in ("mse", "error_correlation"))
    assert mse.estimate == pytest.approx(printed_mse(RATE), rel=0.04)
    assert abs(correlation.estimate) < 4 * correlation.mcse


def test_oracle_limits_are_gamma_quantiles_and_cover(result):
    totals, found = first_replicate(result, "oracle")
    expected = stats.gamma(totals + 1, scale=1 / (N + RATE)).interval(0.95)
    np.testing.assert_allclose([found.lower, found.upper], expected, rtol=1e-6)
    coverage = measure(result, "oracle", "coverage")
    assert coverage.estimate == pytest.approx(0.95, abs=4 * coverage.mcse)


def test_recommended_limits_are_quantiles_of_the_posterior_by_numerical_integration(result):
    totals, found = first_replicate(result, "recommended")
    rate = np.exp(np.linspace(-4, 5, 1000))[:, None]
    weight = stats.nbinom.pmf(totals, 1, rate / (N + rate)).prod(1) / np.sqrt(N + rate[:, 0])
    for limit, probability in (found.lower, 0.025), (found.upper, 0.975):
        below = stats.gamma.cdf(limit.to_numpy() * (N + rate), totals + 1)
        np.testing.assert_allclose(weight @ below / weight.sum(), probability, atol=0.003)


def test_all_zero_counts_are_a_boundary_for_bp_and_no_trouble_for_recommended(result):
    records = result.records(target="w", replicates=1, beta=12).groupby("method", observed=True)
    assert set(records.get_group("bp").status) == {"boundary"}
    assert set(records.get_group("recommended").status) == {"ok"}


X = np.c_[np.ones(M), np.linspace(-1, 1, M), np.arange(M) % 2]


@pytest.fixture(scope="module")
def with_covariates(tmp_path_factory):
    settings = {"beta": [BETA, 2.5], "slope": 0.6, "treatment": -0.5, "replicates": 512}
    methods, out = ["bp", "oracle", "recommended"], tmp_path_factory.mktemp("x")
    return simstudy.run("glmm_conjugate", methods=methods, out=out, workers=1, **settings)


def test_with_covariates_bp_rests_on_a_geometric_regression(with_covariates):
    totals, found = first_replicate(with_covariates, "bp")
    geometric = sm.families.NegativeBinomial(alpha=1)
    peer = sm.GLM(totals, -X, geometric, offset=np.full(M, np.log(N))).fit(tol=1e-12)
    records = with_covariates.records(method="bp", replicates=1, beta=BETA).query("target != 'w'")
    np.testing.assert_allclose(records.estimate, peer.params, atol=1e-5)
    np.testing.assert_allclose(records.se, peer.bse, rtol=1e-5)

    rate, t = np.exp(X @ peer.params), np.arange(3000)[:, None]
    probability = stats.nbinom.pmf(t, 1, rate / (N + rate))
    m1 = (probability * (t + 1)).sum(0) / (N + rate) ** 2
    a = (probability * ((t + 1) * rate / (N + rate) ** 2) ** 2).sum(0)
    np.testing.assert_allclose(found.estimate, (totals + 1) / (N + rate), rtol=1e-5)
    np.testing.assert_allclose(found.se**2, m1 + a * (X @ peer.cov_params() * X).sum(1), rtol=1e-4)
    coverage = measure(with_covariates, "oracle", "coverage")
    assert coverage.estimate == pytest.approx(0.95, abs=4 * coverage.mcse)


def test_with_covariates_recommended_is_the_posterior_by_importance_sampling(with_covariates):
    totals, found = first_replicate(with_covariates, "recommended")
    proposal = stats.multivariate_t([BETA, 0.6, -0.5], np.eye(3), df=8, seed=1)
    draws = proposal.rvs(50_000)
    rate = np.exp(draws @ X.T)
    prior = np.linalg.det(np.einsum("mi,mj,km->kij", X, X, N / (N + rate))).clip(0) ** 0.5
    weight = stats.nbinom.pmf(totals, 1, rate / (N + rate)).prod(1) * prior / proposal.pdf(draws)
    for limit, probability in (found.lower, 0.025), (found.upper, 0.975):
        below = stats.gamma.cdf(limit.to_numpy() * (N + rate), totals + 1)
        np.testing.assert_allclose(weight @ below / weight.sum(), probability, atol=0.005)


def test_an_arm_without_counts_is_a_boundary_with_that_cause(with_covariates):
    for replicate in range(12):
        totals = np.asarray(with_covariates.replay(replicate, beta=2.5)[0])
        records = with_covariates.records(method="bp", beta=2.5, replicates=12)
        own = records[records.replicate == replicate].groupby("target").first()
        if totals.any() and not totals[1::2].any():
            assert own.status.w == "boundary"
            assert own.status.treatment == "not_converged"
            assert "picks out" in own.message.w
            break
    else:
        pytest.fail("no replicate has such an arm")
    assert "error" not in set(with_covariates.records(beta=2.5).status)
