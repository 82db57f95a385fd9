"""GLMMs with any random terms, on users' data."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import simstudy

_RNG = np.random.default_rng(3)
CROSSED = pd.DataFrame({"s": np.repeat(range(20), 10), "i": np.tile(range(10), 20)})
CROSSED["x"] = _RNG.normal(size=200)
_ETA = 1 + 0.3 * CROSSED.x + _RNG.normal(0, 0.6, 20)[CROSSED.s] + _RNG.normal(0, 0.4, 10)[CROSSED.i]
CROSSED["y"] = _RNG.poisson(np.exp(_ETA))
NEW = pd.DataFrame({"x": 0.5, "s": [0, 99, 99], "i": [0, 0, 99]})


@pytest.fixture(scope="module")
def crossed():
    return simstudy.fit("y ~ x + (1|s) + (1|i)", CROSSED, "poisson")


@pytest.mark.parametrize(
    "place", [k if k in (3, 9) else pytest.param(k, marks=pytest.mark.long) for k in range(13)]
)
def test_glmmtmbs_fits(shared, place):
    theirs = json.loads((shared / "reference/general_glmm_fits.json").read_text())[place]
    model = {key: theirs.get(key) for key in ("family", "method", "link", "zero_inflation")}
    fit = simstudy.fit(theirs["formula"], shared / f"data/{theirs['data']}.csv", **model)
    assert fit.loglik == pytest.approx(theirs["loglik"], abs=0.01)
    assert list(fit.coef.index) == list(theirs["coef"])
    assert np.abs((fit.coef - pd.Series(theirs["coef"])) / theirs["se"]).max() < 0.03
    np.testing.assert_allclose(fit.se, theirs["se"], rtol=0.03)
    sds = sorted(np.hstack([term["sd"] for term in theirs["random"].values()]))
    np.testing.assert_allclose(sorted(fit.variance_components["sd"]), sds, rtol=0.02, atol=0.01)
    if "zero_coef" in theirs:
        assert fit.zero_coef.to_dict() == pytest.approx(theirs["zero_coef"], abs=0.02)
        assert "Zero inflation" in repr(fit)
        mean = fit.predict(fit.data, target="mean", method="laplace")["estimate"]
        np.testing.assert_allclose(mean, fit.fitted())
    assert len(fit.random_effects) >= sum(fit.groups.values())


def test_each_new_level_adds_its_variance_to_a_prediction(crossed):
    found = crossed.predict(NEW, target="link", method="laplace")
    effects = crossed.random_effects.set_index(["group", "level"])["estimate"]
    fixed, (s, i) = crossed.coef @ [1, 0.5], (effects["s", "0"], effects["i", "0"])
    np.testing.assert_allclose(found["estimate"], [fixed + s + i, fixed + i, fixed])
    of_fixed = np.array([1, 0.5]) @ crossed.cov @ [1, 0.5]
    variances = crossed.variance_components["sd"] ** 2
    assert found["se"][2] ** 2 == pytest.approx(of_fixed + variances.sum())
    assert found["se"].is_monotonic_increasing


def test_the_posterior_interval_is_near_the_plug_in_one(crossed):
    plain, other = (crossed.predict(NEW, target="link", method=x) for x in ("laplace", None))
    ratio = (other.upper - other.lower) / (plain.upper - plain.lower)
    assert ratio.between(0.75, 1.5).all()
    assert ((other.estimate - plain.estimate).abs() < 0.3 * plain.se).all()


@pytest.mark.parametrize("method", ["parametric_bootstrap", "laplace_boot", "laplace_uboot"])
def test_a_bootstrap_has_the_quantiles_of_a_loop_of_refits(method):
    """With five clusters, where Wald's interval is far too short."""
    rng, g = np.random.default_rng(5), np.repeat(range(5), 8)
    data = pd.DataFrame({"g": g, "two": 2.0, "y": rng.poisson(np.exp(0.5 + 0.3 * (g - 2)))})
    fit = simstudy.fit("y ~ 1 + (0 + two|g)", data, "poisson", "laplace")
    source = fit if method == "parametric_bootstrap" else simstudy.fit(fit.formula, data, "poisson")
    beta, sd = source.coef.iloc[0], 2 * source.variance_components["sd"][0]
    new = pd.DataFrame({"g": [9], "two": 2.0})

    def interval(fit, method):
        if method in ("wald", "parametric_bootstrap"):
            return fit.confint(method, 0.9, bootstrap=4999).iloc[0]
        return fit.predict(new, 0.9, target="link", method=method, bootstrap=4999).iloc[0]

    plain, pivots = "wald" if method == "parametric_bootstrap" else "laplace", []
    for _ in range(600):
        held = 2 * source.random_effects["estimate"].to_numpy()
        effects = held if method == "laplace_boot" else rng.normal(0, sd, 5)
        again = interval(fit.refit(data.assign(y=rng.poisson(np.exp(beta + effects[g])))), plain)
        true = beta + (0 if plain == "wald" else rng.normal(0, sd))
        pivots.append((again.estimate - true) / again.se)

    def outside(found):
        above, below = ((found.estimate - x) / found.se for x in (found.lower, found.upper))
        return np.mean((pivots > above) | (pivots < below))

    error = np.sqrt(0.1 * 0.9 * (1 / 600 + 1 / 4999))
    assert outside(interval(fit, method)) == pytest.approx(0.1, abs=3 * error)
    assert outside(interval(fit, plain)) != pytest.approx(0.1, abs=3 * error)


def test_a_future_count_has_the_quantiles_of_a_simulation(crossed):
    link, found = (crossed.predict(NEW, target=x, method="laplace") for x in ("link", "response"))
    counts = _RNG.poisson(np.exp(_RNG.normal(link.estimate, link.se, (200_000, 3))))
    for name, share in ("lower", 0.025), ("upper", 0.975):
        assert ((counts <= found[name].to_numpy()).mean(0) > share - 0.001).all()
        assert ((counts < found[name].to_numpy()).mean(0) < share + 0.001).all()


def test_simulated_responses_have_the_models_mean(crossed):
    drawn = crossed.simulate(2000, seed=2)
    variance = (crossed.variance_components["sd"] ** 2).sum()
    expected = np.exp(crossed.coef @ [np.ones(200), CROSSED.x] + variance / 2).mean()
    assert abs(drawn.mean().mean() - expected) < 4 * stats.sem(drawn.mean())
    np.testing.assert_allclose(crossed.fitted() + crossed.residuals(), CROSSED.y)


def test_the_scale_of_a_covariate_and_the_order_of_rows_change_nothing(crossed):
    other = crossed.refit(CROSSED.assign(x=2e7 + 1e5 * CROSSED.x).sample(frac=1, random_state=1))
    assert other.loglik == pytest.approx(crossed.loglik, abs=1e-5)
    assert 1e5 * other.se["x"] == pytest.approx(crossed.se["x"], rel=1e-3)


def test_a_weight_of_two_is_the_row_twice():
    data = CROSSED.assign(w=1 + CROSSED.i % 2)
    weighted = simstudy.fit("y ~ x + (1|s)", data, "poisson", weights="w")
    repeated = simstudy.fit("y ~ x + (1|s)", data.loc[data.index.repeat(data.w)], "poisson")
    assert weighted.loglik == pytest.approx(repeated.loglik, abs=1e-4)
    np.testing.assert_allclose(weighted.coef, repeated.coef, atol=1e-3)


@pytest.mark.parametrize("formula", ["y ~ x + (1|s) + (1|i)", "y ~ x + (1|s)"])
@pytest.mark.long
def test_a_profile_limit_costs_the_chi_squared_quantile(formula):
    fit = simstudy.fit(formula, CROSSED, "poisson", "laplace")
    limit = fit.confint("profile").loc["x", "upper"]
    held = formula.replace("~ x", f"~ offset({limit} * x)")
    loss = 2 * (fit.loglik - simstudy.fit(held, CROSSED, "poisson", "laplace").loglik)
    assert loss == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.02)
    assert abs(fit.confint("posterior").loc["x", "upper"] - limit) < 0.3 * fit.se["x"]


def test_separation_is_a_status_with_its_cause():
    fit = simstudy.fit("y ~ x + (1|s) + (1|i)", CROSSED.assign(x=1 * (CROSSED.y == 0)), "poisson")
    assert fit.status == "not_converged"
    assert "separation" in fit.message
    assert np.isfinite(fit.predict(NEW.assign(x=1), method="recommended")).all(axis=None)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: simstudy.fit(fit.formula, CROSSED, "poisson", "quadrature"), "Use laplace"),
        (lambda fit: fit.predict(NEW, method="bp"), "Choose from: recommended, laplace"),
        (lambda fit: fit.predict(NEW, method="laplace_boot", bootstrap=10**9), "most 100,000"),
        (lambda _: simstudy.fit("I(y > 2) ~ (1|s) + (1|s:i)", CROSSED, "binomial"), "one 0/1"),
        (lambda _: simstudy.fit("I(y > 2) ~ (1|s)", CROSSED, "betabinomial"), "is the binomial"),
        (lambda _: simstudy.fit("y ~ (1|s)", CROSSED, zero_inflation="~ 1"), "is for counts"),
        (lambda _: simstudy.fit("y ~ (1|s)", CROSSED, "poisson", link="probit"), "Unknown link"),
    ],
)
def test_what_cannot_be_done_says_what_can(crossed, call, message):
    with pytest.raises(simstudy.SimstudyError, match=message):
        call(crossed)


@pytest.mark.parametrize(
    "family",
    ["poisson", *(pytest.param(x, marks=pytest.mark.long) for x in ("binomial", "negbin"))],
)
@pytest.mark.parametrize("sizes", [[60, 3, 4, 2, 5, 9, 1, 7, 6], [7, 6, 8, 5, 7, 8, 6]])
def test_the_two_kernels_agree_however_uneven_the_clusters(family, sizes):
    rng, g = np.random.default_rng(1), np.repeat(range(len(sizes)), sizes)
    x = rng.normal(size=len(g))
    counts = rng.poisson(
        np.exp(0.5 * x + rng.normal(size=len(sizes))[g]) * rng.gamma(3, 0.4, len(g))
    )
    data = pd.DataFrame({"y": counts > 0 if family == "binomial" else counts, "x": x, "g": g})
    fast = simstudy.fit("y ~ x + (1|g)", data, family)
    general = simstudy.fit("y ~ x + (0 + one|g)", data.assign(one=2.0), family)
    assert type(fast._model) is not type(general._model)
    assert fast.loglik == pytest.approx(general.loglik, abs=1e-4)
    np.testing.assert_allclose([fast.coef, fast.se], [general.coef, general.se], atol=2e-3)
