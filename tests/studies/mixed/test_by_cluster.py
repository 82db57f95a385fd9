"""Cluster-robust tests, GEE and cluster summaries in a study."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import simstudy

COLUMNS = ["estimate", "lower", "upper", "p_value"]
ARM = {"assign": [0, 1], "to": "g"}
SHUFFLED = {
    "g": 10,
    "arm": ARM | {"random": True},
    "row": {"count": 8, "within": "g", "cv": 0.6},
    "x": {"normal": [0, 1]},
}
VISITS = {"site": 8, "arm": ARM | {"to": "site"}, "g": {"count": 3, "within": "site", "cv": 0.4}}
VISITS |= {"t": [0, 1, 2, 3]}
BY_CLUSTER = ["cr0", "cr2", "cr3", "fay_graubard", "cluster_means", "permutation"]


def run(study, out, methods, replicates, **keys):
    return simstudy.run(study, methods=methods, replicates=replicates, workers=1, out=out, **keys)


def gee(formula, working="exchangeable", cluster="g", **others):
    return {"formula": formula, "cluster": cluster, "working": working, **others}


def long(*case):
    return pytest.param(*case, marks=pytest.mark.long)


@pytest.mark.parametrize(
    ("design", "missing", "analysis"),
    [
        (SHUFFLED, None, gee("y ~ arm")),
        (SHUFFLED, 0.3, gee("y ~ arm + x")),
        (SHUFFLED, 0.3, gee("y ~ arm", "ar1")),
        (VISITS, 0.3, gee("y ~ arm + t", "ar1(t)")),
        (VISITS, {"dropout": 0.2, "by": "g"}, gee("y ~ arm + t", "independence", "site")),
        long(SHUFFLED, 0.3, {"formula": "y ~ arm + x + (1|g)"}),
        long(VISITS, 0.3, {"formula": "y ~ arm + t + (1|site) + (1|g)"}),
        long(VISITS, 0.3, {"formula": "y ~ arm + t + ar1(t|g)"}),
        long(VISITS, 0.3, {"formula": "y ~ arm + t + ar1(t|g)", "cluster": "site"}),
    ],
)
def test_a_record_is_what_fit_gives_on_unequal_clusters_with_dropout(
    design, missing, analysis, tmp_path
):
    truth = {"coef": [0, 0.5], "sd": {"g": 0.7}, "residual_sd": 1, "missing": missing}
    study = simstudy.mixed_study(
        "y ~ arm + (1|g)", design=design, analyses={"a": analysis}, **truth
    )
    # Where the arrangements are too many to take them all, a study draws fewer than a fit.
    drawn = design is VISITS and "site" not in str(analysis)
    methods = [name for name in BY_CLUSTER if not (drawn and name == "permutation")]
    result = run(study, tmp_path, [f"a.{name}" for name in methods], 6, targets=["arm"])
    records = result.records().set_index(["replicate", "method"])
    for replicate in 1, 4:
        fit = simstudy.fit(data=result.replay(replicate)[0], **analysis)
        for name in methods:
            found = records.loc[(replicate, f"a.{name}"), COLUMNS].to_numpy(float)
            expected = fit.confint(name).loc["arm", COLUMNS]
            assert np.isfinite(found).all()
            assert_allclose(found, expected, rtol=1e-3, atol=1e-4, err_msg=name)


def truths(result):
    found = result.records().groupby(["method", "target"], observed=True)["truth"]
    assert (found.nunique() == 1).all()
    return found.first()


def test_a_gee_is_scored_against_the_populations_coefficients(tmp_path):
    def risk(eta):
        return integrate.quad(lambda b: special.expit(eta + 1.5 * b) * stats.norm.pdf(b), -9, 9)[0]

    keywords = {"coef": [-1, 1.2], "sd": {"g": 1.5}, "design": {"g": 100, "arm": ARM, "row": 6}}
    analyses = {
        "odds": gee("y ~ arm"),
        "ratio": gee("y ~ arm", family="poisson"),
        "risk": gee("y ~ arm", family="gaussian"),
    }
    study = simstudy.mixed_study("y ~ arm + (1|g)", "binomial", analyses=analyses, **keywords)
    methods = ["odds.cr2", "ratio.cr2", "risk.cr2", "risk.cluster_means", "odds.cluster_means"]
    result = run(study, tmp_path / "coefficients", methods, 1000, targets=["arm"])
    risks = np.array([risk(-1), risk(0.2)])
    expected = [np.diff(link(risks))[0] for link in (special.logit, np.log, np.array, np.array)]
    assert_allclose(truths(result)[:, "arm"][methods], [*expected, 1.2], rtol=1e-5)
    summary = result.summary().set_index(["measure", "method"]).sort_index()
    assert_allclose(summary.loc["coverage", "estimate"][methods[:4]], 0.95, atol=0.022)
    assert "population-averaged truth" in study.note

    estimands = {"odds": {"ratio": "arm"}, "gap": {"difference": "arm", "scale": "response"}}
    keywords |= {"analyses": {"gee": analyses["odds"]}, "estimands": estimands}
    study = simstudy.mixed_study("y ~ arm + (1|g)", "binomial", **keywords)
    found = truths(run(study, tmp_path / "estimands", "gee.cr2", 4))["gee.cr2"]
    assert_allclose(found[["odds", "gap"]], [np.exp(expected[0]), expected[2]], rtol=1e-5)


def test_a_null_stays_a_null_unless_averaging_breaks_it(tmp_path):
    names = ["(Intercept)", "arm", "x"]

    def truth_of(formula, family, coef, sd):
        keywords = {"coef": coef, "sd": {"g": sd}, "analyses": {"gee": gee("y ~ arm + x")}}
        study = simstudy.mixed_study(formula, family, design=SHUFFLED, **keywords)
        return truths(run(study, tmp_path / family, "gee.wald", 2, targets=names))["gee.wald"]

    assert truth_of("y ~ arm + x + (1|g)", "binomial", [-1, 0, 1], 1.5)["arm"] == 0
    found = truth_of("y ~ arm + x + (arm|g)", "poisson", [0, 0, 0.3], [0.4, 0.6])
    assert_allclose(found[names], [0.4**2 / 2, 0.6**2 / 2, 0.3], rtol=1e-5)


def test_the_tests_keep_their_level_where_the_plain_sandwich_does_not(tmp_path):
    design = {name: SHUFFLED[name] for name in ("g", "arm", "row")}
    truth = {"coef": [0, 0], "sd": {"g": 0.7}, "residual_sd": 1}
    analyses = {"gee": gee("y ~ arm")}
    study = simstudy.mixed_study("y ~ arm + (1|g)", design=design, analyses=analyses, **truth)
    methods = ["gee.cr2", "gee.cluster_means", "gee.permutation", "gee.wald"]
    summary = run(study, tmp_path, methods, 2000, targets=["arm"]).summary()
    rates = summary.query("measure == 'type_i_error'").set_index("method")["estimate"]
    assert_allclose(rates[methods[:3]], 0.05, atol=0.015)
    assert rates["gee.wald"] > 0.1


@pytest.mark.long
def test_a_glmms_sandwich_has_the_right_size_in_small_binary_clusters(tmp_path):
    design = {"g": 60, "arm": ARM, "row": 4}
    study = simstudy.mixed_study(
        "y ~ arm + (1|g)", "binomial", design=design, coef=[-0.5, 1], sd={"g": 2}
    )
    records = run(study, tmp_path, "cr2", 1000, targets=["arm"]).records()
    assert np.sqrt((records["se"] ** 2).mean()) / records["estimate"].std() == pytest.approx(
        1, 0.07
    )
