"""`recommended` for any random terms, against a posterior on a grid and against Student's t."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import simstudy
from simstudy.models.glmm import prior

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
    ours = simstudy.fit("y ~ arm + (1|g)", data).confint("recommended").loc["arm"]
    lower, upper = limits_on_a_grid(data)
    assert [ours.lower, ours.upper] == pytest.approx([lower, upper], abs=0.025 * (upper - lower))


def test_a_large_variance_gives_nearly_students_interval():
    fit = simstudy.fit("y ~ arm + (1|g)", trial(30))
    ours, exact = (fit.confint(x).loc["arm"] for x in ("recommended", "between_within"))
    multiplier = (ours.upper - ours.lower) / (2 * exact.se)
    assert 0.93 < 2 * stats.t.cdf(multiplier, M - 2) - 1 < 0.96


def test_pooling_alike_rows_changes_nothing():
    rng, g = np.random.default_rng(5), np.sort(np.arange(300) ** 2 % 23)
    data = pd.DataFrame({"g": g, "arm": 1.0 * (g > 5), "y": 1 * (rng.random(300) < 0.1 + g / 40)})
    unlike = data.assign(arm=data.arm + 1e-9 * rng.random(300))
    pooled, single = (
        simstudy.fit("y ~ arm + (1|g)", each, "binomial", link="probit").confint("recommended")
        for each in (data, unlike)
    )
    pd.testing.assert_frame_equal(pooled, single, atol=1e-3)
