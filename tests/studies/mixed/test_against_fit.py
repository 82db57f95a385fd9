"""A replicate's record is what `simstudy.fit` gives on that replicate's data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import simstudy

LIMITS = ["estimate", "lower", "upper"]
FIXED = {"g": 10, "x": [-1, -0.5, 0, 0.5, 1]}
DRAWN = {"g": 10, "row": {"count": 6, "within": "g"}, "x": {"normal": [0, 1]}}
UNEVEN = {"g": 10, "row": {"count": 6, "within": "g", "cv": 0.6}, "x": {"normal": [0, 1]}}
NESTED = {"h": 5, "g": {"count": [2, 3], "within": "h"}, "x": [-1, 0, 1]}
CROSSED = {"g": 10, "h": 6, "x": {"assign": [-0.5, 0.5], "to": ["g", "h"], "random": True}}
DROPOUT = {"dropout": 0.15, "by": "g", "odds_ratio": 1.5}
LINEAR = {"residual_sd": 1, "sd": {"g": 1}}


def case(formula, design, test, interval, long=True, **keywords):
    name = " ".join([formula, keywords.get("family", ""), test, interval])
    marks = [pytest.mark.long] * long
    return pytest.param(formula, design, test, interval, keywords, id=name, marks=marks)


CASES = [
    case("y ~ x + (1|g)", FIXED, "kenward_roger", "normal", False, **LINEAR),
    case("y ~ x + (1|g)", UNEVEN, "satterthwaite", "normal", False, **LINEAR),
    case("y ~ x + (1|g)", FIXED, "profile", "recommended", **LINEAR, missing=DROPOUT),
    case("y ~ x", DRAWN, "between_within", "normal", False, residual_sd=2, missing=0.2),
    case("y ~ x + (1|h/g)", NESTED, "wald", "normal", residual_sd=1, icc={"h": 0.2, "h:g": 0.2}),
    case(
        "y ~ x + (1|g) + (1|h)",
        CROSSED,
        "satterthwaite",
        "normal",
        residual_sd=1,
        sd={"g": 1, "h": 1},
    ),
    case("y ~ x + ar1(x|g)", FIXED, "kenward_roger", "", sd=1, corr=0.5, missing=DROPOUT),
    case("y ~ x + (1|g)", FIXED, "wald", "recommended", False, family="poisson", sd=0.5),
    case("y ~ x + (1|g)", UNEVEN, "between_within", "quadrature", family="poisson", sd=0.5),
    case(
        "y ~ x + (x|g)",
        DRAWN,
        "wald",
        "laplace",
        family="gamma",
        sd=[0.5, 0.5],
        shape=5,
        method="laplace",
    ),
    case(
        "cbind(y, n - y) ~ x + (1|g)",
        FIXED | {"n": {"value": 9}},
        "wald",
        "laplace",
        family="binomial",
        link="probit",
        sd=0.5,
        missing=0.1,
    ),
]


@pytest.mark.parametrize(("formula", "design", "test", "interval", "keywords"), CASES)
def test_records_equal_single_fits(run, formula, design, test, interval, keywords):
    at = pd.DataFrame({"g": [1, 2], "h": 1, "x": [0.5, -0.5], "n": 9}) if interval else None
    study = simstudy.mixed_study(formula, design=design, coef=[1, 0.4], at=at, **keywords)
    result = run(study, methods=[test, *filter(None, [interval])], replicates=5)
    model = {name: keywords[name] for name in ("family", "link", "method") if name in keywords}
    for replicate in (0, 4):
        data, truth = result.replay(replicate)
        fit = simstudy.fit(formula, data, **model)
        records = result.records().query("replicate == @replicate").set_index(["method", "target"])
        columns = [*LIMITS, "p_value"]
        own = records.loc[test].loc[fit.coef.index, columns]
        assert_allclose(own, fit.confint(test)[columns], rtol=2e-3, atol=2e-3)
        assert truth["x"] == 0.4
        for target, rows in (
            {"mu": at, "mu_new": at.assign(g=[91, 92], h=90)}.items() if interval else ()
        ):
            expected = fit.predict(rows, target="mean", method=interval)[LIMITS]
            own = records.loc[interval].loc[target, LIMITS]
            assert_allclose(
                own, expected, rtol=0.03 if interval == "recommended" else 3e-3, atol=3e-3
            )


@pytest.mark.parametrize("design", [FIXED, UNEVEN], ids=["fixed", "uneven"])
def test_records_do_not_depend_on_the_chunks(run, design):
    study = simstudy.mixed_study("y ~ x + (1|g)", design=design, coef=[1, 0], **LINEAR, missing=0.1)
    whole = run(study, "a", replicates=12).records()
    run(study, "b", replicates=5, chunk=2)
    pd.testing.assert_frame_equal(whole, run(study, "b", replicates=12).records(), atol=1e-5)


def simulate(rng, size):
    g, x = np.repeat(np.arange(8), size), rng.normal(size=8 * size)
    y = 0.5 * x + rng.normal(size=8)[g] + rng.normal(size=len(g))
    return {"y": np.where(np.arange(len(y)) == 0, np.nan, y), "x": x, "g": g}, {
        "x": 0.5,
        "y": y[:1],
    }


@simstudy.batched
def simulate_in_jax(key, size):
    import jax

    g, (x, effects, errors) = np.repeat(np.arange(8), size), jax.random.normal(key, (3, 8 * size))
    return {"y": 0.5 * x + effects[g] + errors, "x": x, "g": g}, {"x": 0.5}


@pytest.mark.parametrize("simulator", [simulate, simulate_in_jax])
def test_a_simulator_of_ones_own_uses_the_built_in_methods(run, simulator):
    names = ["satterthwaite", *["normal"] * (simulator is simulate)]
    methods = simstudy.mixed_methods("y ~ x + (1|g)", methods=names)
    result = run(simstudy.Study(simulator, methods, parameters={"size": 5}), replicates=4, chunk=3)
    data = pd.DataFrame(result.replay(3)[0])
    fit, records = simstudy.fit("y ~ x + (1|g)", data), result.records().query("replicate == 3")
    expected = [fit.confint().loc["x", LIMITS], fit.predict(data[:1]).loc[0, LIMITS]]
    assert_allclose(records[LIMITS], expected[: len(names)], rtol=1e-4)


def test_a_users_method_gets_a_table_and_analyses_are_paired(run):
    def slope(data, at):
        assert list(data) == ["g", "x", "y"]
        assert at["x"].tolist() == [1] * 10
        return {"x": simstudy.Interval(np.polyfit(data["x"], data["y"], 1)[0])}

    analyses = {"mixed": "y ~ x + (1|g)", "plain": "y ~ x"}
    study = simstudy.mixed_study(
        "y ~ x + (1|g)", design=FIXED, coef=[1, 0], **LINEAR, analyses=analyses
    )
    records = run(study, methods=["mixed.wald", "plain.wald", slope], replicates=6).records(
        target="x"
    )
    estimates = records.pivot(index="replicate", columns="method", values="estimate")
    assert_allclose(
        estimates[["mixed.wald", "plain.wald"]], estimates[["slope", "slope"]], atol=1e-8
    )
