from functools import wraps

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from simstudy.models.generalized.random_intercept.arrays import Targets
from simstudy.models.generalized.random_intercept.programs import RandomIntercept
from simstudy.models.generalized.random_intercept.recommended import recommended as kernel
from simstudy.numerics.compile.kernel import compiled
from tests.models.generalized.random_intercept.bayes_cases import M, simulate

in_one_piece = compiled(kernel, once=True)


def recommended(model, counts, targets, level, program=in_one_piece):
    return jax.tree.map(lambda part: part[0], program(model, counts, 1, targets, level))


def weak_prior(case):
    """The prior as documented, from the single observations."""
    x, events = case.x, case.y.sum() + 1
    if case.family == "binomial":
        level = special.logit(events / (len(x) + 2)) - case.offset.mean()
    else:
        level = np.log(events / np.exp(case.offset).sum())
    leverage = np.diag(x @ np.linalg.pinv(x)) / x.shape[1]

    def log_prior(intercept, slope, sigma):
        eta = intercept[:, None] + slope[..., None] * x[:, -1]
        correlation = sigma**2 / (sigma**2 + np.pi**2 / 3)
        return np.log(correlation * (1 - correlation)) - (eta - level) ** 2 @ leverage / 12.5

    return log_prior


@pytest.mark.parametrize(
    ("case", "w", "slopes", "tolerance"),
    [
        pytest.param(simulate("poisson", 1, 0.2), (-3, 5), [0], 0.001, id="poisson"),
        pytest.param(simulate("poisson", -30, 1), (-35, 10), [0], 0.005, id="all zero"),
        pytest.param(simulate("binomial", -2.5, 0.2), (-30, 15), [0], 0.005, id="rare"),
        pytest.param(simulate("binomial", 0.5, 2), (-40, 40), [0], 0.005, id="bernoulli"),
        pytest.param(simulate("negbin", 1, 0.4, kappa=1), (-4, 6), [0], 0.004, id="negbin"),
        pytest.param(
            simulate("binomial", 0, 1, slope=1), (-20, 20), np.arange(-1, 4, 0.3), 0.005, id="slope"
        ),
        pytest.param(
            simulate("negbin", 1, 0.5, slope=0.5),
            (-5, 7),
            np.arange(-0.1, 1.2, 0.15),
            0.005,
            id="negbin slope",
        ),
    ],
)
def test_limits_are_quantiles_of_the_brute_force_posterior(case, w, slopes, tolerance):
    exact = case.posterior(weak_prior(case), np.linspace(*w, 240), slopes)
    found = recommended(*case.arguments, 0.95)
    assert found.converged
    np.testing.assert_allclose(exact.cdf(found.lower), 0.025, atol=tolerance)
    np.testing.assert_allclose(exact.cdf(found.upper), 0.975, atol=tolerance)
    np.testing.assert_allclose(exact.cdf(found.estimate), 0.5, atol=0.02)


def test_clusters_that_are_all_zeros_or_all_ones_get_an_interval():
    case = simulate("binomial", 0, 1)
    found = recommended(*case._replace(y=case.cluster % 2).arguments, 0.95)
    assert found.converged
    np.testing.assert_allclose(found.lower[1], -found.upper[0], atol=0.01)
    assert -1 < found.lower[1] < 1 < 20 < found.upper[1]


def test_with_huge_counts_a_contrast_of_clusters_is_the_log_ratio_of_their_totals():
    case = simulate("poisson", 14, 1)
    model, counts, _ = case.arguments
    contrast = Targets(
        np.zeros((1, 1)), np.zeros(1), np.array([[0, 3]]), np.array([[1.0, -1]]), np.zeros(1)
    )
    found = recommended(model, counts, contrast, 0.8)
    first, second = counts.total[0, [0, 3]]
    sd = np.sqrt(1 / first + 1 / second)
    expected = stats.norm(np.log(first / second), sd).interval(0.8)
    np.testing.assert_allclose(np.r_[found.lower, found.upper], expected, atol=0.02 * sd)


def test_units_of_a_covariate_and_of_exposure_do_not_matter():
    case = simulate("negbin", 1, 0.5, slope=0.5)
    expected = recommended(*case.arguments, 0.95)
    recode = np.array([[1, 2000], [0, 1e-2]])
    model, counts, targets = case._replace(x=case.x @ recode, offset=case.offset + 12).arguments
    targets = targets._replace(lam=targets.lam @ recode, offset=targets.offset + 12)
    np.testing.assert_allclose(
        recommended(model, counts, targets, 0.95)[:4], expected[:4], atol=1e-5
    )


def test_a_large_design_takes_the_axes_one_by_one_to_the_same_answer(monkeypatch):
    arguments = *simulate("binomial", 0, 1, slope=1).arguments, 0.95
    expected = recommended(*arguments)
    monkeypatch.setattr("simstudy.models.generalized.random_intercept.recommended._MOST_AT_ONCE", 0)
    traced_anew = compiled(
        wraps(kernel)(lambda *given, **named: kernel(*given, **named)), once=True
    )
    np.testing.assert_allclose(recommended(*arguments, traced_anew)[:4], expected[:4], atol=1e-9)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(simulate("binomial", -2.5, 1), id="one row each"),
        pytest.param(simulate("negbin", 1, 0.5, slope=0.5), id="unequal"),
        pytest.param(
            simulate("poisson", 1, 0.5)._replace(x=np.c_[np.ones(5 * M), np.arange(5 * M) % 5]),
            id="five rows each",
        ),
    ],
)
def test_padding_changes_nothing(case):
    model, counts, targets = case.arguments
    found = RandomIntercept(model, np.ones(len(case.y))).recommended(counts, targets, 0.95)
    expected = recommended(model, counts, targets, 0.95)
    np.testing.assert_allclose(np.hstack([x[0] for x in found]), np.hstack(expected), atol=1e-8)


@settings(max_examples=30)
@given(
    family=st.sampled_from(["poisson", "binomial", "negbin"]),
    beta=st.floats(-10, 10),
    sigma=st.floats(0, 4),
    order=st.permutations(range(M)),
)
def test_any_data_give_finite_limits_that_follow_their_clusters(family, beta, sigma, order):
    case = simulate(family, beta, sigma)
    found = recommended(*case.arguments, 0.95)
    assert found.converged
    assert np.all((found.lower < found.estimate) & (found.estimate < found.upper))
    relabelled = recommended(*case._replace(cluster=np.array(order)[case.cluster]).arguments, 0.95)
    np.testing.assert_allclose(relabelled.upper[[*order, M]], found.upper, atol=1e-3)
