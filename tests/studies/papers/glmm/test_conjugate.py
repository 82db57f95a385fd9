import numpy as np
import pytest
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
