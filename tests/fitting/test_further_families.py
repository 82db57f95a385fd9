"""Ordinal responses, hurdles, random effects on the zeros, and formulas for the dispersion."""

import json
from io import StringIO

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import simstudy
from simstudy.checking.alternatives import suggest
from simstudy.cli.main import main
from simstudy.errors import SimstudyError
from simstudy.models.generalized.layout import Layout

long = pytest.mark.long
_RNG = np.random.default_rng(5)
DATA = pd.DataFrame({"g": np.repeat(range(12), 25), "x": _RNG.normal(size=300)})
DATA["arm"], DATA["t"] = DATA.g % 2, _RNG.uniform(0.5, 2, 300)
_EFFECT, _OF_ZEROS = _RNG.normal(0, [[0.6], [1.2]], (2, 12))[:, DATA.g]
_LATENT = DATA.x + 0.5 * DATA.arm + 1.5 * _EFFECT + _RNG.logistic(size=300)
DATA["rating"] = 1 + np.searchsorted([-1.5, 0, 1, 2.5], _LATENT)
_IS_ZERO = _RNG.random(300) < special.expit(_OF_ZEROS - 0.5)
DATA["count"] = _RNG.poisson(np.exp(0.8 + 0.3 * DATA.x + _EFFECT)) * ~_IS_ZERO
RATINGS = "rating ~ x + arm + (1|g)"
LIMITS = ["estimate", "lower", "upper"]
WORDS = ["awful", "poor", "fair", "good", "fine"]
NEW = pd.DataFrame({"x": [-1.0, 0.5, 0.5], "arm": [0, 1, 1], "g": [0, 1, 99], "t": 1.0})
Z, W = np.polynomial.hermite_e.hermegauss(60)
W = W / W.sum()


@pytest.fixture(scope="module")
def ratings():
    return simstudy.fit(RATINGS, DATA, "ordinal", "laplace")


@pytest.mark.parametrize("place", [0, 8, *(pytest.param(k, marks=long) for k in (1, 6, 7))])
def test_the_fits_of_ordinal_and_glmmtmb(shared, place):
    theirs = json.loads((shared / "reference/further_model_fits.json").read_text())[place]
    data = shared / f"data/{theirs['data']}.csv"
    fit = simstudy.fit(theirs["formula"], data, **theirs["keywords"])
    assert fit.loglik == pytest.approx(theirs["loglik"], abs=0.01)
    assert list(fit.coef.index) == list(theirs["coef"])
    assert np.abs((fit.coef - pd.Series(theirs["coef"])) / theirs["se"]).max() < 0.03
    np.testing.assert_allclose(fit.se, theirs["se"], rtol=0.03)
    if "thresholds" in theirs:
        np.testing.assert_allclose(fit.thresholds, theirs["thresholds"], atol=0.005)
        assert "4|5" in repr(fit)
    else:
        sd = fit.variance_components["sd"][0]
        assert sd == pytest.approx(theirs["sd"]["site"][0], abs=0.005)


def masses(thresholds, eta):
    return np.diff(special.expit(np.r_[-np.inf, thresholds, np.inf] - np.asarray(eta)[..., None]))


def test_an_ordinal_fit_predicts_its_categories(ratings):
    eta = ratings.predict(NEW, target="link", method="laplace")["estimate"]
    table = ratings.predict(NEW, target="probabilities")
    np.testing.assert_allclose(table["estimate"], masses(ratings.thresholds, eta))
    mean = ratings.predict(NEW, target="mean", method="laplace")
    np.testing.assert_allclose(mean["estimate"], table["estimate"] @ np.arange(1, 6))
    width = table["upper"] - table["lower"]
    assert (width.loc[2, ["1", "5"]] > width.loc[1, ["1", "5"]]).all(), "a new level is less known"

    sd = ratings.variance_components["sd"][0]
    population = W @ masses(ratings.thresholds, eta[2] + sd * Z) @ np.arange(1, 6)
    found = ratings.predict(NEW, target="population_mean", method="wald")
    assert found[["lower", "upper"]].loc[2].mean() == pytest.approx(population, abs=1e-4)


def test_the_origin_of_a_covariate_changes_only_the_thresholds(ratings):
    """Eta then has a large error, which the thresholds' errors cancel."""
    moved = ratings.refit(DATA.assign(x=DATA.x + 50))
    np.testing.assert_allclose(moved.thresholds - 50 * moved.coef["x"], ratings.thresholds, 1e-3)
    for target in ("mean", "response", "probabilities", "population_mean"):
        method = {"mean": "laplace", "response": "laplace"}.get(target)
        here = ratings.predict(NEW, 0.7, target=target, method=method)
        there = moved.predict(NEW.assign(x=NEW.x + 50), 0.7, target=target, method=method)
        np.testing.assert_allclose(here, there, atol=2e-3)
    assert ratings.confint("between_within")["df"]["arm"] == 10


def test_labels_need_an_order_and_come_back_as_labels(ratings):
    worded = DATA.assign(rating=np.take(WORDS, DATA.rating - 1))
    with pytest.raises(SimstudyError, match="text has no order"):
        ratings.refit(worded)
    fit = simstudy.fit(RATINGS, worded, "ordinal", "laplace", categories=WORDS)
    assert fit.loglik == pytest.approx(ratings.loglik)
    assert fit.thresholds.index[0] == "awful|poor"
    assert list(fit.simulate()[0]) == list(np.take(WORDS, ratings.simulate()[0].astype(int) - 1))
    limits = fit.predict(NEW, 0.5, target="response", method="laplace")
    assert list(limits["highest"]) == [WORDS[int(score) - 1] for score in limits["upper"]]
    assert set(simstudy.mixed_study(fit).sample()["rating"]) == set(WORDS)


def test_arms_that_share_only_one_category_are_separated(ratings):
    apart = np.where(DATA.arm, DATA.rating.clip(lower=3), DATA.rating.clip(upper=3))
    fit = ratings.refit(DATA.assign(rating=apart))
    assert fit.status == "not_converged"
    assert "separation" in fit.message


def test_an_empty_category_is_remarked_on_and_changes_nothing(ratings):
    categories = [0, 1, 2, 3, 4, 5, 6]
    data = DATA.assign(rating=DATA.rating + (DATA.rating > 2))
    fit = simstudy.fit(RATINGS, data, "ordinal", "laplace", categories=categories)
    assert "No response is '0', '3'." in fit.remarks[0]
    assert list(fit.thresholds.index) == ["1|2", "2|4", "4|5", "5|6"]
    assert fit.aic == pytest.approx(ratings.aic)


@long
def test_pooling_alike_ratings_changes_nothing():
    """Weights of any size, and categories that a clinic lacks. The jitter prevents the pooling."""
    data = DATA.assign(x=1e-12 * DATA.x)
    pooled, apart = (
        simstudy.fit(f"rating ~ {arm} + (1|g)", data, "ordinal", "laplace", weights="t")
        for arm in ("arm", "I(arm + x)")
    )
    assert Layout(pooled._model.arrays).source.size < 100 < Layout(apart._model.arrays).source.size
    assert pooled.loglik == pytest.approx(apart.loglik, abs=1e-6)
    np.testing.assert_allclose([pooled.coef, pooled.se], [apart.coef, apart.se], atol=1e-3)


@long
def test_two_categories_are_a_binomial_model():
    data = DATA.assign(rating=1 * (DATA.rating > 2))
    ordinal, binary = (simstudy.fit(RATINGS, data, x, "reml") for x in ("ordinal", "binomial"))
    assert ordinal.thresholds.item() == pytest.approx(-binary.coef.iloc[0], abs=1e-3)
    for method in ("satterthwaite", "recommended"):
        np.testing.assert_allclose(ordinal.confint(method), binary.confint(method)[1:], 5e-3, 1e-4)


@long
def test_a_studys_record_is_the_fit_of_its_data_though_categories_are_empty(tmp_path):
    study = simstudy.mixed_study(
        RATINGS,
        "ordinal",
        method="laplace",
        design=DATA[["g", "x", "arm"]],
        coef={"x": 0.3, "arm": 0.5},
        sd={"g": 0.5},
        thresholds=[-5.5, 0, 0.015, 6],
        analyses={"ordinal": {}, "gaussian": {"family": "gaussian"}},
    )
    methods = ["ordinal.wald", "gaussian.wald"]
    result = simstudy.run(
        study, replicates=4, methods=methods, targets=["arm"], workers=1, out=tmp_path
    )
    records = result.records().set_index(["method", "replicate"])
    lacked = set()
    for replicate in range(4):
        data = result.replay(replicate)[0]
        lacked |= {1, 3, 5} - set(data["rating"])
        for name, method in ("ordinal", "laplace"), ("gaussian", None):
            own = simstudy.fit(RATINGS, data, name, method).confint("wald").loc["arm", LIMITS]
            record = records.loc[(f"{name}.wald", replicate), LIMITS]
            np.testing.assert_allclose(record.astype(float), own, atol=1e-3)
    assert lacked == {1, 3, 5}


def literal_laplace(log_density, sds):
    """Of one cluster, with its curvature by differences. `log_density` takes [points, effects]."""
    q, h = len(sds), 1e-3
    steps = h * np.eye(q)

    def joint(u):
        return log_density(u.reshape(-1, q) * sds).reshape(u.shape[:-1]) - (u * u).sum(-1) / 2

    u = optimize.minimize(lambda u: -joint(u), np.zeros(q), jac="3-point", tol=1e-8).x
    plus, minus = steps[:, None] + steps, steps[:, None] - steps
    bend = (joint(u + minus) + joint(u - minus) - joint(u + plus) - joint(u - plus)) / (4 * h * h)
    return joint(u) - np.linalg.slogdet(bend)[1] / 2


def inflated_loglik(psi):
    def of_cluster(rows):
        y, x, t = (rows[name].to_numpy() for name in ("count", "x", "t"))

        def log_density(b):
            share = special.expit(psi[2] - np.log(t) + b[:, 1:])
            counts = stats.poisson.pmf(y, np.exp(psi[0] + psi[1] * x + b[:, :1]))
            return np.log(share * (y == 0) + (1 - share) * counts).sum(1)

        return literal_laplace(log_density, psi[3:])

    return sum(of_cluster(rows) for _, rows in DATA.groupby("g"))


def test_zero_inflation_with_random_effects_in_both_parts_maximises_laplaces_likelihood():
    zeros = "~ offset(-log(t)) + (1|g)"
    fit = simstudy.fit("count ~ x + (1|g)", DATA, "poisson", "laplace", zero_inflation=zeros)
    assert list(fit.variance_components["term"]) == ["(Intercept)", "zeros.(Intercept)"]
    psi = np.r_[fit.coef, fit.zero_coef, fit.variance_components["sd"]]
    assert fit.loglik == pytest.approx(inflated_loglik(psi), abs=1e-4)
    for step in 1e-3 * np.eye(5):
        assert abs(inflated_loglik(psi + step) - inflated_loglik(psi - step)) / 2e-3 < 0.01

    ordinary = W @ np.exp(psi[0] + psi[1] * 0.5 + psi[3] * Z)
    found = fit.predict(NEW, target="population_mean", method="wald")["estimate"][2]
    assert found == pytest.approx(ordinary * (W @ special.expit(-psi[2] - psi[4] * Z)), 1e-4)


@long
def test_a_hurdles_zeros_are_a_binomial_model_of_their_own():
    fit = simstudy.fit("count ~ x + (1|g)", DATA, "poisson", "laplace", hurdle="~ x + (1|g)")
    zeros = simstudy.fit("I(count == 0) ~ x + (1|g)", DATA, "binomial", "laplace")
    np.testing.assert_allclose([fit.zero_coef, fit.zero_se], [zeros.coef, zeros.se], atol=1e-3)
    effects = fit.random_effects.query("term == 'zeros.(Intercept)'")[["estimate", "se"]]
    np.testing.assert_allclose(effects, zeros.random_effects[["estimate", "se"]], atol=2e-3)

    # The parts are independent, so their errors in the log of the mean add up.
    count, zero = (x.predict(NEW, target="link", method="laplace") for x in (fit, zeros))
    mu, share = np.exp(count["estimate"]), special.expit(zero["estimate"])
    mean = fit.predict(NEW, target="mean", method="laplace")
    np.testing.assert_allclose(mean["estimate"], (1 - share) * mu / -np.expm1(-mu), 1e-3)
    se = np.hypot((1 - mu / np.expm1(mu)) * count["se"], share * zero["se"])
    np.testing.assert_allclose(np.log(mean["upper"] / mean["estimate"]), 1.96 * se, 5e-3)


@long
def test_a_hurdles_quadrature_is_the_product_of_each_parts_integral():
    fit = simstudy.fit("count ~ x + (1|g)", DATA, "poisson", hurdle="~ x + (1|g)")
    y, x = DATA["count"].to_numpy()[:, None], DATA[["x"]].to_numpy()
    z = np.linspace(-6, 6, 241)

    def loglik(psi):
        mu, share = np.exp(psi[0] + psi[1] * x + psi[4] * z), psi[2] + psi[3] * x + psi[5] * z
        counts = (y > 0) * (stats.poisson.logpmf(y, mu) - np.log(-np.expm1(-mu)))
        zeros = special.log_expit(np.where(y == 0, share, -share))
        by_group = [pd.DataFrame(part).groupby(DATA.g).sum() for part in (counts, zeros)]
        return np.log(np.trapezoid(np.exp(by_group) * stats.norm.pdf(z), z)).sum()

    psi = np.r_[fit.coef, fit.zero_coef, fit.variance_components.sd]
    assert fit.loglik == pytest.approx(loglik(psi), abs=1e-3)
    slopes = [(loglik(psi + step) - loglik(psi - step)) / 2e-4 for step in 1e-4 * np.eye(6)]
    np.testing.assert_allclose(slopes, 0, atol=0.02)


@long
def test_a_dispersion_by_arm_is_a_fit_of_each_arm():
    data, family = DATA.assign(y=DATA["count"] + 0.5), "gamma"
    fit = simstudy.fit("y ~ arm", data, family, dispersion="~ 0 + factor(arm)")
    arms = [simstudy.fit("y ~ 1", rows, family) for _, rows in data.groupby("arm")]
    name = fit.design.distribution.dispersion.name
    np.testing.assert_allclose(np.exp(fit.dispersion_coef), [getattr(x, name) for x in arms], 1e-3)
    assert fit.aic == pytest.approx(sum(each.aic for each in arms), abs=1e-4)


@long
@pytest.mark.parametrize(
    ("family", "departure", "keyword"),
    [
        ("poisson", ("zeros", "", "", -4.0), "hurdle"),
        ("gamma", ("spread", "arm", "", 4.0), "dispersion"),
        ("gaussian", ("skew", "", "", 4.0), "family"),
    ],
)
def test_check_offers_them_where_they_mend_a_departure(family, departure, keyword):
    rng, shape = np.random.default_rng(1), 1 + 9 * DATA.arm
    y = {
        "poisson": 1 + rng.poisson(np.exp(_EFFECT)) * (DATA.t > 0.55) - (DATA.t <= 0.55),
        "gamma": rng.gamma(shape, np.exp(_EFFECT) / shape),
        "gaussian": 1 + np.searchsorted([1.5, 2, 2.3, 2.5], _LATENT),
    }[family]
    fit = simstudy.fit("y ~ x + arm + (1|g)", DATA.assign(y=y), family)
    tests = pd.DataFrame([(*departure, 0.005)], columns=["test", "of", "group", "z", "p_value"])
    found = suggest(fit, tests)
    assert list(found.changes) == [keyword]
    assert found.changes.get("family", "ordinal") == "ordinal"


def test_the_command_line_writes_each_categorys_probability(ratings, tmp_path, capsys):
    DATA.assign(rating=np.take(WORDS, DATA.rating - 1)).to_csv(path := tmp_path / "ratings.csv")
    model = ["--formula", RATINGS, "--family", "ordinal", "--method", "laplace"]
    main(["predict", str(path), *model, "--categories", *WORDS, "--target", "probabilities"])
    written = pd.read_csv(StringIO(capsys.readouterr().out))
    expected = ratings.predict(target="probabilities")["upper", "5"]
    np.testing.assert_allclose(written["upper_fine"], expected, 1e-6)


@long
def test_an_own_simulators_ratings_need_no_categories(ratings, tmp_path):
    methods = simstudy.mixed_methods(RATINGS, "ordinal", "laplace", methods=["wald"])
    study = simstudy.Study(lambda rng: (DATA, {"arm": 0.5}), methods)
    records = simstudy.run(study, replicates=2, workers=1, out=tmp_path).records()
    np.testing.assert_allclose(records["estimate"], ratings.coef["arm"], 1e-4)


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("count ~ x", {"family": "poisson", "dispersion": "~ x"}, "has no dispersion"),
        ("count ~ x", {"family": "negbin", "dispersion": "~ (1|g)"}, "fixed effects and offsets"),
        ("count ~ x", {"family": "negbin", "dispersion": "x"}, "is a formula such as"),
        ("t ~ x", {"family": "gamma", "hurdle": "~ 1"}, "hurdle is for counts"),
        ("count ~ x", {"family": "poisson", "hurdle": "~ 1", "zero_inflation": "~ 1"}, "not both"),
        ("rating ~ x", {"categories": [1, 2]}, "for the family ordinal"),
        ("rating ~ x", {"family": "ordinal", "categories": [1, 2, 3]}, "none of the categories"),
        ("rating ~ x", {"family": "ordinal", "cluster": "g"}, "A GEE cannot"),
        ("x ~ arm", {"family": "ordinal"}, "may have 50 categories"),
        ("rating ~ arm + (1|x)", {"family": "ordinal"}, "has one rating"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_the_cause(formula, keywords, message):
    with pytest.raises(SimstudyError, match=message):
        simstudy.fit(formula, DATA, **keywords)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"family": "ordinal"}, "needs thresholds"),
        ({"family": "ordinal", "thresholds": [1, 0]}, "must rise"),
        ({"family": "poisson", "thresholds": [0]}, "for the family ordinal"),
        ({"family": "negbin", "dispersion": "~ x", "kappa": 2}, "give dispersion_coef"),
        ({"family": "negbin", "dispersion_coef": [0], "kappa": 2}, "needs a formula"),
    ],
)
def test_a_truth_that_does_not_suit_its_model_is_refused(keywords, message):
    with pytest.raises(SimstudyError, match=message):
        simstudy.mixed_study("y ~ 0 + x + (1|g)", design=DATA, coef=[1], sd=[1], **keywords)
