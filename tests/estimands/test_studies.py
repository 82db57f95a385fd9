"""Estimands as a study's targets: their truths, their power in closed form, and users' methods."""

import logging
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import simstudy
from simstudy import Interval, SimstudyError

# Three arms of 4 clinics of 5. A clinic's mean has the variance 1.2, on 9 degrees of freedom.
SE, DF, LEVEL = np.sqrt(2 * 1.2 / 4), 9, 0.95
AB = {"difference": "arm", "at": {"arm": ["a", "b"]}}


def trial(estimands, **keywords):
    return simstudy.mixed_study(
        "y ~ arm + (1|clinic)",
        design={
            "clinic": 12,
            "arm": {"assign": ["a", "b", "c"], "to": "clinic"},
            "patient": {"count": 5, "within": "clinic"},
        },
        coef={"(Intercept)": 3, "armb": "b", "armc": "c"},
        sd={"clinic": 1},
        residual_sd=1,
        estimands=estimands,
        **{"parameters": {"b": 0.3, "c": 2.0}} | keywords,
    )


def measures(result, method="satterthwaite"):
    summary = result.summary()
    own = summary[summary.method == method]
    return own.set_index(["target", "measure"]).sort_index()


def near(row, expected):
    return abs(row.estimate - expected) < 3.3 * np.sqrt(
        expected * (1 - expected) / row.n_replicates
    )


def two_one_sided_power(truth, low, high):
    def given_sd(ratio):
        reach = stats.t.ppf(LEVEL, DF) * ratio
        above, below = (high - truth) / SE - reach, (low - truth) / SE + reach
        return max(special.ndtr(above) - special.ndtr(below), 0) * stats.chi.pdf(
            ratio, DF, 0, DF**-0.5
        )

    return integrate.quad(given_sd, 0, 5, points=[1, 2])[0]


def test_power_is_that_of_the_noncentral_t_and_f(tmp_path):
    study = trial(
        {
            "not_worse": AB | {"null": -1, "alternative": "greater"},
            "below": AB | {"null": 1.5, "alternative": "less"},
            "not_two": AB | {"null": 2},
            "same": AB | {"null": [-2, 2.2], "alternative": "equivalent"},
            "on_margin": AB | {"null": "b", "alternative": "greater"},
            "on_high_margin": AB | {"null": [-4, "b"], "alternative": "equivalent"},
            "arms": {"term": "arm"},
        }
    )
    methods = ["satterthwaite", "kenward_roger", "between_within"]
    result = simstudy.run(study, methods=methods, replicates=6000, out=tmp_path, workers=1)
    one, two = stats.t.ppf([LEVEL, (1 + LEVEL) / 2], DF)
    spread = 4 * 3 * np.var([0, 0.3, 2]) / 1.2
    power = {
        "not_worse": stats.nct.sf(one, DF, 1.3 / SE),
        "below": stats.nct.sf(one, DF, 1.2 / SE),
        "not_two": stats.ncf.sf(two**2, 1, DF, (1.7 / SE) ** 2),
        "same": two_one_sided_power(0.3, -2, 2.2),
        "arms": stats.ncf.sf(stats.f.ppf(LEVEL, 2, DF), 2, DF, spread),
    }
    for method in methods:
        found = measures(result, method)
        assert set(found.index.get_level_values(0)) == {*power, "on_margin", "on_high_margin"}
        for target, expected in power.items():
            assert near(found.loc[target, "power"], expected), (method, target)
            assert (target, "type_i_error") not in found.index
        assert near(found.loc["on_margin", "type_i_error"], 0.05)
        assert near(found.loc["on_high_margin", "type_i_error"], 0.05)
        assert near(found.loc["not_worse", "coverage"], 0.95)
        assert ("arms", "bias") not in found.index


def test_claims_about_several_estimands(tmp_path):
    claims = {
        f"{kind}_{adjust}": {kind: ["dose"], "adjust": adjust}
        for kind in ("all", "any")
        for adjust in ("none", "holm", "bonferroni")
    }
    study = trial({"dose": {"difference": "arm"}} | claims, parameters={"b": 0.0, "c": [0.0, 9.0]})
    result = simstudy.run(study, methods="satterthwaite", replicates=4000, out=tmp_path, workers=1)
    summary = result.summary().set_index(["c", "target", "measure"]).sort_index()
    # The two differences share their control, so they are a bivariate t with correlation 1/2.
    for adjust, alpha in ("none", 0.05), ("holm", 0.025), ("bonferroni", 0.025):
        limit = np.full(2, stats.t.isf(alpha / 2, DF))
        t = stats.multivariate_t([0, 0], [[1, 0.5], [0.5, 1]], DF, seed=1)
        for measure in "type_i_error", "familywise_error":
            row = summary.loc[0.0, f"any_{adjust}", measure]
            assert near(row, 1 - t.cdf(limit, lower_limit=-limit))
    # With c sure to be rejected, Holm tests b at the full level, and Bonferroni at half of it.
    for adjust, alpha in ("none", 0.05), ("holm", 0.05), ("bonferroni", 0.025):
        assert near(summary.loc[9.0, f"any_{adjust}", "familywise_error"], alpha)
        assert near(summary.loc[9.0, f"all_{adjust}", "type_i_error"], alpha)
        assert summary.loc[9.0, f"any_{adjust}", "power"].estimate == 1
        assert (9.0, f"any_{adjust}", "type_i_error") not in summary.index

    alone = simstudy.run(
        study, methods="satterthwaite", targets="any_holm", replicates=100, out=tmp_path / "one"
    )
    whole = result.records(target="any_holm", replicates=100)
    np.testing.assert_array_equal(alone.records().p_value, whole.p_value)


def by_clinic_means(data, level):
    means = data.groupby("clinic").agg(y=("y", "mean"), arm=("arm", "first"))
    arms = means.groupby("arm").y
    estimate, se = arms.mean()["b"] - arms.mean()["a"], np.sqrt(arms.var().mean() / 2)
    f = stats.f_oneway(*(own for _, own in arms))
    return {
        "not_worse": Interval(estimate, estimate - stats.t.ppf(level, DF) * se, np.inf),
        "arms": Interval(f.statistic, p_value=f.pvalue),
    }


IN_R = """
in_r <- function(data, level) {
  fit <- lm(y ~ arm, aggregate(y ~ arm + clinic, data, mean))
  b <- coef(summary(fit))["armb", ]
  f <- anova(fit)
  list(not_worse = c(b[[1]], b[[1]] - qt(level, 9) * b[[2]], Inf),
       arms = c(estimate = f[1, "F value"], p_value = f[1, "Pr(>F)"]))
}
"""


@pytest.mark.parametrize("language", ["python", pytest.param("r", marks=pytest.mark.long)])
def test_a_users_method_is_judged_as_a_built_in_one(tmp_path, needs, language):
    own = by_clinic_means
    if language == "r":
        needs(shutil.which("Rscript"), "R")
        (tmp_path / "own.R").write_text(IN_R)
        own = f"{tmp_path / 'own.R'}:in_r"
    study = trial(
        {
            "not_worse": AB | {"null": -1, "alternative": "greater"},
            "arms": {"term": "arm"},
            "both": {"all": ["not_worse", "arms"]},
            "adjusted": {"any": ["not_worse", "arms"], "adjust": "holm"},
        }
    )
    methods = {"own": own, "ours": "between_within"}
    result = simstudy.run(study, methods=methods, replicates=40, out=tmp_path / "out", workers=1)
    theirs, ours = (result.records(method=name).reset_index(drop=True) for name in methods)
    compared = (ours.status == "ok") & (ours.target != "adjusted")
    assert 0.2 < ours.null_rejected[compared].mean() < 0.8
    for column in "target", "null_rejected", "null_true":
        assert (theirs[column][compared] == ours[column][compared]).all()
    np.testing.assert_allclose(theirs.estimate[compared], ours.estimate[compared], rtol=1e-4)
    assert theirs.message[theirs.target == "adjusted"].str.contains("need a p_value").all()


@pytest.mark.long
def test_a_claim_fails_in_a_replicate_where_a_member_is_not_answered(tmp_path):
    def patchy(data):
        first = {"first": Interval(1.0, p_value=0.01)}
        return first | ({"second": Interval(1.0, p_value=0.01)} if data.y[0] > 3 else {})

    study = trial({"first": AB, "second": {"term": "arm"}, "both": {"all": ["first", "second"]}})
    records = simstudy.run(
        study, methods=[patchy], replicates=20, out=tmp_path, workers=1
    ).records()
    second, both = (records[records.target == x].status.tolist() for x in ("second", "both"))
    assert second == both
    assert set(both) == {"ok", "error"}


@pytest.mark.long
def test_own_simulator(tmp_path):
    def simulate(rng, b):
        clinic = np.repeat(np.arange(12), 5)
        arm = np.array(["a", "b", "c"])[clinic % 3]
        y = b * (arm == "b") + rng.normal(size=12)[clinic] + rng.normal(size=60)
        return {"y": y, "arm": arm, "clinic": clinic}, {"not_worse": b, "arms": b != 0}

    estimands = {"not_worse": AB | {"null": -1, "alternative": "greater"}, "arms": {"term": "arm"}}
    methods = simstudy.mixed_methods("y ~ arm + (1|clinic)", estimands=estimands)
    study = simstudy.Study(simulate, methods | {"own": by_clinic_means}, parameters={"b": 0.0})
    result = simstudy.run(study, methods="satterthwaite", replicates=1500, out=tmp_path, workers=1)
    found = measures(result)
    assert near(found.loc["not_worse", "power"], stats.nct.sf(stats.t.ppf(LEVEL, DF), DF, 1 / SE))
    assert near(found.loc["arms", "type_i_error"], 0.05)
    own = simstudy.run(
        study, methods="own", replicates=5, out=tmp_path / "own", workers=1
    ).records()
    assert own.groupby("target", observed=True).null_true.mean().to_dict() == {
        "not_worse": 0,
        "arms": 1,
    }

    lacking = simstudy.Study(lambda rng: (simulate(rng, 0)[0], {"armb": 0.0}), methods)
    with pytest.raises(SimstudyError, match="truth lacks 'not_worse', 'arms'"):
        simstudy.run(lacking, replicates=2, out=tmp_path / "lacking", workers=1)


def visits(estimands, **keywords):
    return simstudy.mixed_study(
        "y ~ base + arm * visit + us(visit|id)",
        design={
            "id": 24,
            "arm": {"assign": ["a", "b"], "to": "id"},
            "base": {"normal": [0, 1], "per": "id"},
            "visit": ["w4", "w8"],
        },
        coef=[1, 0.5, 0.25, 2, 0.5],
        sd=[1, 1.5],
        corr=0.6,
        missing={"dropout": 0.2, "by": "id"},
        estimands=estimands,
        **keywords,
    )


@pytest.mark.long
def test_analyses_of_different_forms_share_an_estimand_and_equal_their_fits(tmp_path):
    estimands = {
        "week8": {"difference": "arm", "at": {"visit": "w8"}, "null": -1, "alternative": "greater"},
        "treated": {"mean": {"arm": "b", "visit": "w8"}, "at": {"base": 1}},
        "typical": {"mean": {"arm": "b", "visit": "w8"}},
    }
    formulas = {"mmrm": "y ~ base + arm * visit + us(visit|id)", "ancova": "y ~ base + arm"}
    last = {"formula": formulas["ancova"], "subset": {"visit": "w8"}}
    study = visits(estimands, analyses=formulas | {"ancova": last})
    methods = ["mmrm.satterthwaite", "ancova.satterthwaite"]
    result = simstudy.run(study, methods=methods, replicates=600, out=tmp_path, workers=1)
    for method in methods:
        for target in estimands:
            assert near(measures(result, method).loc[target, "coverage"], 0.95)

    data, truth = result.replay(3)
    expected = {"week8": 0.75, "treated": 4.25, "typical": 3.75 + 0.5 * data.base.mean()}
    assert dict(truth) == pytest.approx(expected)
    fits = {
        "mmrm": simstudy.fit(formulas["mmrm"], data).estimate(estimands),
        "ancova": simstudy.fit(formulas["ancova"], data[data.visit == "w8"]).estimate(
            {"week8": estimands["week8"] | {"at": None}}
        ),
    }
    for name, table in fits.items():
        records = result.records(method=f"{name}.satterthwaite").query("replicate == 3")
        records = records.set_index("target").loc[table.index]
        np.testing.assert_allclose(records[table.columns].astype(float), table, rtol=1e-3)


def binary(estimands, **keywords):
    return simstudy.mixed_study(
        "y ~ arm + x + (1|clinic)",
        "binomial",
        design={"clinic": 40, "arm": {"assign": [0, 1], "to": "clinic"}, "x": [-1, 0, 0, 2] * 3},
        coef=[-1, 0.8, 0.5],
        estimands=estimands,
        **{"sd": {"clinic": 1.5}} | keywords,
    )


RISKS = {
    "difference": {"difference": "arm", "scale": "response"},
    "ratio": {"ratio": "arm", "scale": "response"},
    "risk": {"mean": {"arm": 1}, "scale": "response"},
    "odds_ratio": {"ratio": "arm"},
}


def truths_of(study):
    from simstudy.numerics import threefry

    return {name: x[0] for name, x in study.simulate(threefry.from_seed(1))[1].items()}


@pytest.mark.parametrize(
    ("effects", "sd", "density", "tolerance"),
    [
        ("normal", 0.0, stats.norm(), 1e-7),
        ("normal", 1.5, stats.norm(), 1e-7),
        ("normal", 6.0, stats.norm(), 1e-7),
        ("skewed", 1.5, stats.expon(-1), 1e-4),
        ("t", 1.5, stats.t(5, 0, np.sqrt(3 / 5)), 1e-4),
    ],
)
def test_a_risk_differences_truth_is_that_of_quadrature(effects, sd, density, tolerance):
    def risk(arm):
        eta = -1 + 0.8 * arm + 0.5 * np.array([-1, 0, 0, 2])
        return density.expect(lambda u: special.expit(eta + sd * u).mean())

    found = truths_of(binary(RISKS, sd={"clinic": sd}, effects=effects))
    expected = [risk(1) - risk(0), risk(1) / risk(0), risk(1), np.exp(0.8)]
    assert list(found.values()) == pytest.approx(expected, abs=3 * tolerance)


@pytest.mark.long
def test_population_intervals_cover_and_their_errors_are_right(tmp_path):
    result = simstudy.run(
        binary(RISKS), methods="between_within", replicates=2000, out=tmp_path, workers=1
    )
    found = measures(result, "between_within")
    for target in RISKS:
        assert near(found.loc[target, "coverage"], 0.95), target
    for target in "difference", "risk":
        assert abs(found.loc[target, "relative_se_error"].estimate) < 6


@pytest.mark.parametrize(
    ("estimands", "keywords", "message"),
    [
        ({"e": {"mean": {"arm": "d"}}}, {}, "Estimand 'e': Unknown level of arm 'd'"),
        ({"e": {"difference": "amr"}}, {}, "Did you mean 'arm'"),
        ({"e": AB | {"null": "margin"}}, {}, "may be a parameter's name"),
        ({"e": AB | {"null": [1, -1], "alternative": "equivalent"}}, {}, "on the wrong sides"),
        ({"e": AB}, {"analyses": {"flat": "y ~ 1"}}, "Analysis 'flat'.*does not have 'arm'"),
        ({"e": AB}, {"analyses": {"a": {"subset": {"arm": "z"}}}}, "Unknown level of arm 'z'"),
    ],
)
def test_a_bad_estimand_is_refused_as_the_study_is_made(estimands, keywords, message):
    with pytest.raises(SimstudyError, match=message):
        trial(estimands, **keywords)


def test_warnings_of_a_margin_on_the_wrong_side_and_of_an_estimand_left_out(tmp_path, caplog):
    with caplog.at_level(logging.WARNING, "simstudy"):
        study = trial({"e": AB | {"null": 2.5, "alternative": "greater"}, "sd": {"sd": "clinic"}})
        simstudy.run(study, methods="satterthwaite", replicates=2, out=tmp_path, workers=1)
    assert "greater than 2.5, but its truth is 0.3, on the wrong side" in caplog.text
    assert "No chosen method serves 'sd'. These can: recommended, profile, " in caplog.text
    with pytest.raises(SimstudyError, match=r"'cr2' cannot serve 'sd'\. These can: recommended"):
        simstudy.run(trial({"sd": {"sd": "clinic"}}), methods="cr2", out=tmp_path / "none")
    with pytest.raises(SimstudyError, match=r"level must be above 0\.5"):
        simstudy.run(study, level=0.4, replicates=2, out=tmp_path / "low")


def test_yaml_gives_what_python_gives(tmp_path):
    (tmp_path / "trial.yaml").write_text(
        """
formula: y ~ arm + (1|clinic)
design: {clinic: 12, arm: {assign: [a, b, c], to: clinic}, patient: {count: 5, within: clinic}}
coef: {(Intercept): 3, armb: b, armc: c}
sd: {clinic: 1}
residual_sd: 1
parameters: {b: 0.3, c: 2.0}
estimands:
  dose: {difference: arm, null: -1, alternative: greater}
"""
    )
    study = trial({"dose": {"difference": "arm", "null": -1, "alternative": "greater"}})
    first = simstudy.run(tmp_path / "trial.yaml", replicates=8, out=tmp_path / "a").records()
    second = simstudy.run(study, replicates=8, out=tmp_path / "b").records()
    assert list(first.target.unique()) == ["dose.b", "dose.c"]
    pd.testing.assert_frame_equal(first, second)
