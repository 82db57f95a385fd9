"""SDs and ICCs, against lme4, closed forms and literal likelihoods."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import simstudy
from simstudy import SimstudyError
from tests.models.gaussian.dense import Dense, same

GROUPS, SIZE = 12, 4
EACH = {"sd": {"sd": "g"}, "residual": {"sd": "residual"}, "icc": {"icc": "g"}}
LIMITS, CRITICAL = ["lower", "upper"], stats.chi2.ppf(0.95, 1)


def one_way(sd, seed):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(GROUPS), SIZE)
    data = pd.DataFrame({"g": g, "x": np.tile([-3.0, -1, 1, 3], GROUPS)})
    return data.assign(y=sd * rng.normal(size=GROUPS)[g] + rng.normal(size=len(g)))


def squares(data):
    """Between and within the groups, with their degrees of freedom, for y ~ x."""
    means = data.groupby("g").y.transform("mean")
    within = data.y - means
    within -= data.x * (within @ data.x) / (data.x @ data.x)
    return ((means - data.y.mean()) ** 2).sum(), GROUPS - 1, within @ within, len(data) - GROUPS - 1


def literal_profile(data, name, restricted):
    """The deviance at a value of the estimand, less its minimum."""
    between, df_between, within, df_within = squares(data)

    def deviance(variance, residual):
        total = residual + SIZE * variance
        logs = (df_between + 1 - restricted) * np.log(total)
        logs += (df_within + 1 - restricted) * np.log(residual)
        return logs + between / total + within / residual

    def held(value):
        given = {
            "sd": lambda free: deviance(value**2, free),
            "residual": lambda free: deviance(free, value**2),
            "icc": lambda free: deviance(free * value / (1 - value), free),
        }[name]
        return optimize.minimize_scalar(given, bounds=(1e-12, 1e3), options={"xatol": 1e-10}).fun

    bounds = {"sd": (0, 30), "residual": (0.1, 10), "icc": (0, 0.999)}[name]
    least = optimize.minimize_scalar(held, bounds=bounds, options={"xatol": 1e-10}).fun
    return lambda value: held(value) - least


@pytest.mark.parametrize(("sd", "seed"), [(0.0, 4), (0.4, 0), (5.0, 1)])
@pytest.mark.parametrize("method", ["profile", "recommended"])
def test_profiles_are_those_of_the_literal_likelihood(method, sd, seed):
    data = one_way(sd, seed)
    fit = simstudy.fit("y ~ x + (1|g)", data)
    assert (fit.status == "boundary") == (sd == 0)
    table = fit.estimate({name: each | {"null": 0.5} for name, each in EACH.items()}, method)
    assert table.estimate[["sd", "residual"]].tolist() == pytest.approx(
        list(fit.variance_components.sd)
    )
    for name, row in table.iterrows():
        deviance = literal_profile(data, name, method == "recommended")
        assert deviance(row.upper) == pytest.approx(CRITICAL, abs=2e-3)
        if row.lower == 0:
            assert deviance(0.0) < CRITICAL
        else:
            assert deviance(row.lower) == pytest.approx(CRITICAL, abs=2e-3)
        assert stats.chi2.isf(row.p_value, 1) == pytest.approx(deviance(0.5), rel=1e-3, abs=1e-3)
    assert (table.lower["sd"] == 0) == (sd < 1)


def test_the_one_sided_test_of_no_variance_halves_the_chi_squared():
    data = one_way(0.4, 0)
    found = simstudy.fit("y ~ x + (1|g)", data).estimate({"sd": "g", "alternative": "greater"})
    expected = stats.chi2.sf(literal_profile(data, "sd", True)(0.0), 1) / 2
    assert found.p_value.item() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("sd", "seed"), [(0.0, 4), (0.4, 0), (500.0, 1)])
def test_walds_interval_has_the_expected_information(sd, seed):
    data = one_way(sd, seed)
    fit = simstudy.fit("y ~ x + (1|g)", data)
    variance, residual = fit.variance_components.sd**2
    _, df_between, _, df_within = squares(data)
    of_residual = 2 * residual**2 / df_within
    of_variance = (2 * (residual + SIZE * variance) ** 2 / df_between + of_residual) / SIZE**2
    slopes = np.array([residual, -variance]) / (variance + residual) ** 2
    covariance = [[of_variance, -of_residual / SIZE], [-of_residual / SIZE, of_residual]]
    table, z = fit.estimate(EACH, "wald"), stats.norm.ppf(0.975)
    upper = np.array([variance, residual]) + z * np.sqrt([of_variance, of_residual])
    np.testing.assert_allclose(table.upper[:2] ** 2, upper, rtol=2e-3)
    assert table.se["icc"] == pytest.approx(np.sqrt(slopes @ covariance @ slopes), rel=3e-3)
    assert (table.lower >= 0).all()


def test_the_bootstrap_of_the_residual_sd_is_a_scaled_chi():
    fit = simstudy.fit("y ~ x + (1|g)", one_way(5.0, 1))
    row = fit.estimate({"sd": "residual"}, "parametric_bootstrap", bootstrap=3999).iloc[0]
    df = GROUPS * (SIZE - 1) - 1
    shares = stats.chi2.cdf(df * (row[LIMITS].to_numpy() / row.estimate) ** 2, df)
    np.testing.assert_allclose(shares, [0.025, 0.975], atol=3 * np.sqrt(0.025 * 0.975 / 3999))
    flat = simstudy.fit("y ~ x + (1|g)", one_way(0.0, 4)).estimate(EACH, "parametric_bootstrap")
    assert flat.lower["sd"] == flat.lower["icc"] == 0 < flat.upper["icc"] < 1


@pytest.mark.long
def test_profiles_are_lme4s(shared):
    """The limits are from confint(method="profile") in lme4 1.1."""
    sleep = simstudy.fit("Reaction ~ Days + (Days|Subject)", shared / "data/sleepstudy.csv")
    wanted = [{"sd": "Subject"}, {"sd": "Subject", "effect": "Days"}, {"sd": "residual"}]
    theirs = [[14.3815, 37.7160], [3.80116, 8.75338], [22.8983, 28.8580]]
    np.testing.assert_allclose(sleep.estimate(wanted, "profile")[LIMITS], theirs, rtol=2e-4)
    formula = "cbind(incidence, size - incidence) ~ factor(period) + (1|herd)"
    herds = simstudy.fit(formula, shared / "data/cbpp.csv", "binomial", "laplace")
    table = herds.estimate([{"sd": "herd"}, {"icc": "herd"}], "profile")[LIMITS].to_numpy()
    np.testing.assert_allclose(table[0], [0.34607, 1.09998], rtol=5e-4)
    np.testing.assert_allclose(table[1], table[0] ** 2 / (table[0] ** 2 + np.pi**2 / 3), rtol=5e-4)


@pytest.mark.long
@pytest.mark.parametrize("method", ["laplace", "reml"])
def test_a_glmms_likelihood_at_its_estimates_is_its_maximum(shared, method):
    data = pd.read_csv(shared / "data/salamanders.csv")
    fit = simstudy.fit("count ~ mined + (cover|site)", data, "negbin", method, zero_inflation="~ 1")
    model = fit._model
    found = model.loglik(method, model.parameters(fit._estimates))
    assert found.item() == pytest.approx(fit.loglik, abs=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("formula", "dispersion"), [("y ~ factor(x) + us(x|g)", None), ("y ~ factor(x)", "~ factor(x)")]
)
def test_a_residual_sd_that_differs_by_row_is_chosen_with_at(formula, dispersion):
    data = one_way(0.4, 0)
    fit = simstudy.fit(formula, data, method="reml", dispersion=dispersion)
    found, sd = fit.estimate({"sd": "residual", "at": {"x": 1}}), data.y[data.x == 1].std()
    assert found.estimate.item() == pytest.approx(sd, rel=1e-3)
    ratio = (sd / found[LIMITS].to_numpy()) ** 2  # the other visits say nothing about this one's
    np.testing.assert_allclose((GROUPS - 1) * (ratio - 1 - np.log(ratio)), CRITICAL, atol=5e-3)
    with pytest.raises(SimstudyError, match=r"The residual SD differs by '?x"):
        fit.estimate({"sd": "residual"})


def periods(seed):
    rng, (g, t, _) = np.random.default_rng(seed), np.indices((8, 3, 3)).reshape(3, -1)
    effects = rng.normal(size=(8, 3)).cumsum(1)[g, t] / np.sqrt(t + 1)
    y = effects + rng.normal(size=len(g))
    return pd.DataFrame({"g": g, "t": t, "y": y, "count": rng.poisson(np.exp(1 + effects / 2))})


def _decaying(theta, frame):
    """Its first parameter is the ratio of the SDs."""
    lags = np.abs(np.subtract.outer(*[frame.t.to_numpy()] * 2))
    effects = theta[0] ** 2 * same(frame.g) * np.sin(theta[2]) ** lags
    return np.exp(theta[1]) * effects, np.exp(theta[1]) * np.eye(len(frame))


def _by_period(theta, frame):
    sd, other = theta[[1, 0, 2]][frame.t] ** 2, 0.25 + 0.75 * np.sin(theta[3])
    effects = np.outer(sd, sd) * same(frame.g) * np.where(same(frame.t), 1, other)
    return effects, np.exp(theta[4]) * np.eye(len(frame))


@pytest.mark.long
@pytest.mark.parametrize(
    ("structure", "estimand", "covariance", "start", "first"),
    [
        ("ar1", {"icc": "g"}, _decaying, [1, 0, 0.5], lambda icc: np.sqrt(icc / (1 - icc))),
        ("cs", {"sd": "g", "effect": "t1"}, _by_period, [1, 1, 1, 0, 0], np.sqrt),
    ],
)
def test_a_structured_terms_profile_is_that_of_the_dense_likelihood(
    structure, estimand, covariance, start, first
):
    data = periods(3)
    found = simstudy.fit(f"y ~ {structure}(0 + t|g)", data).estimate(estimand).iloc[0]
    dense = Dense(data, lambda frame: np.ones((len(frame), 1)), covariance, start)
    for limit in found[LIMITS]:
        assert dense.deviance_holding(0, first(limit)) == pytest.approx(CRITICAL, abs=5e-3)


@pytest.mark.long
def test_in_a_glmm_a_structure_has_the_limits_of_the_terms_that_equal_it():
    data, estimand = periods(3), {"sd": "g", "effect": "t1"}
    columns = {f"t{each}": 1.0 * (data.t == each) for each in range(3)}
    plain = simstudy.fit("count ~ (0 + t0 + t1 + t2||g)", data.assign(**columns), "poisson")
    structured = simstudy.fit("count ~ diag(0 + t|g)", data, "poisson")
    for method in "profile", "wald":
        expected, found = (fit.estimate(estimand, method)[LIMITS] for fit in (plain, structured))
        np.testing.assert_allclose(found, expected, atol=2e-3)


@pytest.mark.long
def test_a_study_of_spreads_equals_its_fits_and_covers(tmp_path):
    study = simstudy.mixed_study(
        "y ~ x + (1|g)",
        design={"g": GROUPS, "x": [-3.0, -1, 1, 3]},
        coef=[0, 0],
        icc={"g": 0.4},
        residual_sd=1,
        estimands=EACH,
    )
    result = simstudy.run(study, replicates=1000, out=tmp_path, workers=1)
    summary = result.summary().query("method == 'recommended' and measure == 'coverage'")
    np.testing.assert_allclose(summary.estimate, 0.95, atol=0.022)
    data, truth = result.replay(7)
    assert dict(truth) == pytest.approx({"sd": np.sqrt(2 / 3), "residual": 1, "icc": 0.4})
    for method in "wald", "recommended":
        records = result.records(method=method).query("replicate == 7")
        table = simstudy.fit("y ~ x + (1|g)", data).estimate(EACH, method)
        np.testing.assert_allclose(records[LIMITS], table[LIMITS], rtol=1e-3)


@pytest.mark.parametrize(
    ("estimand", "method", "message"),
    [
        ({"sd": "g"}, "satterthwaite", "cannot serve the SD of g. These can: recommended, profile"),
        ({"sd": "h"}, None, "Unknown grouping factor 'h'"),
        ({"sd": "g", "effect": "x"}, None, "Unknown effect of g 'x'"),
        ({"sd": "g", "null": -1}, None, "The null -1 is no value that the SD of g can have"),
        ({"icc": "g", "null": 1}, None, "The null 1 is no value"),
    ],
)
def test_refusals(estimand, method, message):
    with pytest.raises(SimstudyError, match=message):
        simstudy.fit("y ~ x + (1|g)", one_way(0.4, 0)).estimate(estimand, method)
