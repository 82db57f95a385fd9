"""The posterior for any random terms, against a grid, an exact sampler and Student's t."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import simstudy
from simstudy.models.generalized import prior
from validation import check_exact_posterior

M, N = 6, 5


def trial(sd):
    rng, g = np.random.default_rng(4), np.repeat(range(M), N)
    return pd.DataFrame(
        {"g": g, "arm": g % 2, "y": rng.normal(0, sd, M)[g] + rng.normal(size=M * N)}
    )


def limits_on_a_grid(data):
    """Of `arm`. Given the ratio of the variances, the posterior of a balanced trial is a t."""
    means = data.groupby("g").mean()
    within = ((data.y - means.y.to_numpy()[data.g]) ** 2).sum()
    between = N * ((means.y - means.groupby("arm").y.transform("mean")) ** 2).sum()
    estimate, df = np.diff(means.groupby("arm").y.mean())[0], M * N - 2
    ratio = np.geomspace(1e-4, 1e5, 4000)
    inflation = 1 + N * ratio**2
    squares = within + between / inflation
    density = (1 + ratio**2 / prior.NOISE_SHARE) ** (-(1 + prior.TAIL_DF) / 2)
    mass = ratio * density * inflation ** (-(M - 2) / 2) * (squares / squares[0]) ** (-df / 2)
    scale = np.sqrt(squares / df * inflation * 4 / (M * N))
    reach = optimize.brentq(
        lambda x: stats.t.cdf(x / scale, df) @ mass / mass.sum() - 0.975, 0, 1e4
    )
    return estimate - reach, estimate + reach


@pytest.mark.parametrize("sd", [0, 0.7, 30])
def test_a_linear_models_limits_are_the_posteriors(sd):
    data = trial(sd)
    ours = simstudy.fit("y ~ arm + (1|g)", data).confint("posterior").loc["arm"]
    lower, upper = limits_on_a_grid(data)
    assert [ours.lower, ours.upper] == pytest.approx([lower, upper], abs=0.025 * (upper - lower))


def test_a_large_variance_gives_nearly_students_interval():
    fit = simstudy.fit("y ~ arm + (1|g)", trial(30))
    ours, exact = (fit.confint(x).loc["arm"] for x in ("posterior", "between_within"))
    multiplier = (ours.upper - ours.lower) / (2 * exact.se)
    assert 0.93 < 2 * stats.t.cdf(multiplier, M - 2) - 1 < 0.96


@pytest.mark.long
def test_pooling_alike_rows_changes_nothing():
    rng, g = np.random.default_rng(5), np.sort(np.arange(300) ** 2 % 23)
    data = pd.DataFrame({"g": g, "arm": 1.0 * (g > 5), "y": 1 * (rng.random(300) < 0.1 + g / 40)})
    unlike = data.assign(arm=data.arm + 1e-9 * rng.random(300))
    pooled, single = (
        simstudy.fit("y ~ arm + (1|g)", each, "binomial", link="probit").confint("posterior")
        for each in (data, unlike)
    )
    pd.testing.assert_frame_equal(pooled, single, atol=1e-3)


def test_with_a_slope_the_limits_are_those_of_a_uniform_correlation():
    """In a balanced trial, each cluster's own intercept and slope say all about the variances."""
    rng, x = np.random.default_rng(6), stats.zscore(np.arange(N))
    y = rng.normal(0, 3, (M, 1)) + rng.normal(0, 2, (M, 1)) * x + rng.normal(size=(M, N))
    arm, level, slope = np.arange(M) % 2, y.mean(1), y @ x / N
    data = pd.DataFrame({"g": np.repeat(range(M), N), "x": np.tile(x, M), "y": y.ravel()})
    fit = simstudy.fit("y ~ x + arm + (x|g)", data.assign(arm=data.g % 2))
    ours = fit.confint("posterior").loc["arm"]

    ratios, axis = np.geomspace(0.1, 100, 50), np.linspace(-0.99, 0.99, 100)
    first, second, corr = (each.ravel() for each in np.meshgrid(ratios, ratios, axis))
    of_slope = second**2 + 1 / N
    regression = corr * first * second / of_slope
    of_level = first**2 + 1 / N - regression**2 * of_slope
    adjusted = level - regression[:, None] * slope
    means = np.column_stack([adjusted[:, arm == each].mean(1) for each in (0, 1)])
    squares = ((y - level[:, None] - slope[:, None] * x) ** 2).sum() + M * slope.var() / of_slope
    squares += ((adjusted - means[:, arm]) ** 2).sum(1) / of_level
    df, mass = M * N - 3, of_slope ** (-(M - 1) / 2) * of_level ** (-(M - 2) / 2)
    mass *= (squares / squares.min()) ** (-df / 2)
    for ratio in (first, second):
        mass *= ratio * (1 + ratio**2 / prior.NOISE_SHARE) ** (-(1 + prior.TAIL_DF) / 2)
    estimate, scale = means[:, 1] - means[:, 0], np.sqrt(squares / df * of_level * 4 / M)

    def below(value, share):
        return special.stdtr(df, (value - estimate) / scale) @ mass / mass.sum() - share

    lower, upper = (optimize.brentq(below, -99, 99, (p,), xtol=1e-3) for p in (0.025, 0.975))
    assert [ours.lower, ours.upper] == pytest.approx([lower, upper], abs=0.04 * (upper - lower))


@pytest.mark.long
def test_a_new_clusters_limits_leave_their_tails_of_the_exact_posterior():
    """With 5 clusters, a mean count has a sixth of an equal tail below it."""
    found = check_exact_posterior.tails(check_exact_posterior.data_set(2, 1.2))
    assert list(found.values()) == pytest.approx([0.025, 0.025, 0.025 / 6, 0.275 / 6], rel=0.25)


@pytest.mark.long
def test_only_a_new_clusters_mean_has_unequal_tails():
    data = trial(0.7).assign(y=lambda data: np.round(np.exp(1 + data.y / 2)))
    fit, rows = simstudy.fit("y ~ 1 + (1|g)", data, "poisson"), pd.DataFrame({"g": [0, 99]})

    def link(level):
        return np.exp(fit.predict(rows, level, target="link")[["lower", "upper"]].to_numpy())

    known, new = fit.predict(rows, target="mean")[["lower", "upper"]].to_numpy()
    assert known == pytest.approx(link(0.95)[0])
    assert new == pytest.approx([link(0.99)[1, 0], link(0.91)[1, 1]], rel=1e-3)
