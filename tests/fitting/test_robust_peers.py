"""Cluster-robust tests and GEE, against clubSandwich and geepack."""

import json
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import simstudy
from simstudy.cli.main import main

PEERS = json.loads(Path(__file__).with_name("robust_peers.json").read_text())
HERDS = "cbind(incidence, size - incidence) ~ factor(period)"
EXCHANGEABLE = {"working": "exchangeable"}
SANDWICHES = {
    "weighted": ("sleepstudy_gaps", "Reaction ~ Days", {"cluster": "Subject", "weights": "w"}),
    "trials": ("cbpp", HERDS, {"family": "binomial", "cluster": "herd"}),
    "counts": ("epil", "y ~ lbase + lage + trt", {"family": "poisson", "cluster": "fifth"}),
    "slopes": ("sleepstudy_gaps", "Reaction ~ Days + (Days | Subject)", {}),
    "nested": ("stepped_wedge", "y ~ arm + period + (1 | cluster) + (1 | cluster:period)", {}),
    "mmrm": ("fev_data", "FEV1 ~ FEV1_BL + ARMCD + AVISIT + ar1(AVISIT | USUBJID)", {}),
    "mmrm_by_race": (
        "fev_data",
        "FEV1 ~ FEV1_BL + ARMCD + cs(AVISIT | USUBJID)",
        {"cluster": "RACE"},
    ),
}
GEES = {
    "gee_gaussian": ("sleepstudy_gaps", "Reaction ~ Days", "gaussian", "Subject", EXCHANGEABLE),
    "gee_ar1": ("epil", "y ~ trt + lbase + V4", "poisson", "subject", {"working": "ar1"}),
    "gee_ar1_gaps": (
        *("bacteria", "y ~ trt + week", "binomial", "ID"),
        {"working": "ar1(week)", "link": "probit"},
    ),
    "gee_gamma": ("orthodont", "distance ~ age + Sex", "gamma", "Subject", EXCHANGEABLE),
}


def long_if_it_compiles(cases):
    def compiles(case):
        return "|" in case[1] or "gamma" in case

    return [pytest.param(x, marks=[pytest.mark.long] * compiles(cases[x])) for x in cases]


def read(shared, name):
    data = pd.read_csv(shared / "data" / f"{name}.csv")
    if name == "sleepstudy_gaps":
        return data.assign(w=1 + (data.Days * 7 + data.Subject) % 5)
    if name == "stepped_wedge":
        return data.drop(index=range(2, 300, 3))
    return data.assign(fifth=data.subject % 5) if name == "epil" else data


@pytest.mark.parametrize("mixed", [False, pytest.param(True, marks=pytest.mark.long)])
def test_the_shared_reference(shared, mixed):
    cases = json.loads((shared / "reference" / "few_cluster_tests.json").read_text())
    cases = [x for x in cases if x.get("test", "").startswith("cr")]
    cases = [x for x in cases if ("|" in x["formula"]) == mixed]
    assert len(cases) >= 6
    for case in cases:
        data = shared / "data" / f"{case['data']}.csv"
        fit = simstudy.fit(case["formula"], data, **case["keywords"])
        found = fit.confint(case["test"]).loc[list(case["coef"])]
        assert_allclose(found["estimate"], list(case["coef"].values()), rtol=1e-4, atol=1e-6)
        for column in {"se", "df"} & case.keys():
            assert_allclose(found[column], case[column], rtol=2e-4)
        if "correlation" in case:
            assert fit.correlation == pytest.approx(case["correlation"], rel=1e-4)


@pytest.mark.parametrize("name", long_if_it_compiles(SANDWICHES))
def test_sandwiches_and_the_joint_test_are_clubsandwichs(shared, name):
    data, formula, keywords = SANDWICHES[name]
    fit, expected = simstudy.fit(formula, read(shared, data), **keywords), PEERS[name]
    for kind in "cr0", "cr2", "cr3":
        assert_allclose(fit.confint(kind)["se"], expected[kind], rtol=2e-4, err_msg=kind)
    assert_allclose(fit.confint("cr2")["df"], expected["df"], rtol=2e-4)
    last = fit.anova(method="cr2").iloc[-1]
    assert_allclose(last[["statistic", "df"]], expected["joint"][:2], rtol=5e-4)
    assert np.log(last["p_value"]) == pytest.approx(np.log(expected["joint"][2]), rel=1e-3)


@pytest.mark.parametrize("name", long_if_it_compiles(GEES))
def test_a_gee_is_geepacks(shared, name):
    data, formula, family, cluster, keywords = GEES[name]
    fit = simstudy.fit(formula, read(shared, data), family, cluster=cluster, **keywords)
    expected = PEERS[name]
    assert_allclose(fit.coef, expected["coef"], rtol=1e-4)
    assert_allclose(fit.se, expected["cr0"], rtol=1e-4)
    assert_allclose(fit.confint("cr0")["se"], expected["cr0"], rtol=1e-4)
    assert_allclose(fit.confint("model_based")["se"], expected["model_based"], rtol=1e-4)
    assert fit.correlation == pytest.approx(expected["correlation"], rel=1e-4)
    assert fit.scale / getattr(fit, "shape", 1) == pytest.approx(expected["scale"], rel=1e-4)


def test_the_command_line_gives_a_gees_tests(shared, capsys):
    words = ["--formula", "y ~ trt + lbase + V4", "--family", "poisson", "--cluster", "subject"]
    words += ["--working", "ar1", "--test", "cr0", "--out", "-"]
    assert main(["fit", str(shared / "data" / "epil.csv"), *words]) == 0
    table = pd.read_csv(StringIO(capsys.readouterr().out), index_col="coefficient")
    assert_allclose(table["se"], PEERS["gee_ar1"]["cr0"], rtol=1e-4)
