"""SAS PROC MIXED and mmrm on mmrm's `fev_data`."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import simstudy

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def reference(shared):
    return json.loads((shared / "reference" / "mmrm_reference.json").read_text())


@pytest.fixture(scope="module")
def fitted(shared):
    data = pd.read_csv(shared / "data" / "fev_data.csv")
    data["SEX"] = pd.Categorical(data["SEX"], ["Male", "Female"])
    data.index += 1
    fit = cache(lambda formula, method: simstudy.fit(formula, data, method=method))
    return lambda entry: fit(entry["formula"], entry["method"])


def coefficients(entry, fit):
    return pd.DataFrame(entry["coefficients"]).T.loc[fit.coef.index]


@pytest.mark.parametrize("index", range(45))
def test_fit(reference, fitted, index):
    assert len(reference["fits"]) == 45
    theirs = reference["fits"][index]
    fit = fitted(theirs)
    assert fit.status == "ok"
    # SAS stops early, and mmrm's two values are printed to four decimals.
    assert -5e-5 <= theirs["minus2loglik"] + 2 * fit.loglik < 1e-3
    table = coefficients(theirs, fit)
    assert_allclose((fit.coef - table["estimate"]) / table["se"], 0, atol=5e-3)
    if theirs["se_type"].startswith("model-based"):
        assert_allclose(fit.se, table["se"], rtol=1e-3)
    if "cov_matrix" in theirs:
        matrix = theirs["cov_matrix"]
        matrix = np.vstack(list(matrix.values()) if isinstance(matrix, dict) else matrix)
        assert_allclose(fit.covariance, matrix, atol=5e-4 * matrix.max())
    else:
        ours = fit.covariance[["range", "variance"]].iloc[0]
        assert_allclose(ours, [x["estimate"] for x in theirs["cov_parameters"]], rtol=1e-3)


@pytest.mark.parametrize("name", ["us_full_reml", "us_full_ml", "group_cs_reml"])
def test_satterthwaites_degrees_of_freedom(reference, fitted, name):
    theirs = next(entry for entry in reference["fits"] if entry["id"] == name)
    fit = fitted(theirs)
    assert_allclose(fit.df, coefficients(theirs, fit)["df"], atol=0.55)


@pytest.mark.parametrize("index", range(10))
def test_sas_predictions(reference, fitted, index):
    theirs = reference["sas_predictions"][index]
    fit = fitted(theirs)
    # The two methods share their standard error, and the second compiles faster.
    method = "satterthwaite" if index < 2 else "fixed_theta"
    ours = fit.predict(method=method)
    assert ours.index.tolist() == theirs["row"]
    # SAS's covariance stops short of the maximum by up to 5e-4 of itself.
    assert_allclose((ours["estimate"] - theirs["conditional_mean"]) / ours["se"], 0, atol=1e-3)
    if theirs["ddfm"] == "satterthwaite":
        assert_allclose(ours["se"], theirs["prediction_se"], rtol=5e-4)
        means = fit.predict(fit.data.drop(columns="FEV1"), target="mean", method=method)
        for arm, mean in theirs["marginal_by_arm"].items():
            rows = means.loc[fit.data["ARMCD"] == arm, ["estimate", "se"]]
            assert_allclose(rows - [mean["mean"], mean["se"]], 0, atol=1e-3)


def test_mmrms_means_for_new_subjects(reference, fitted):
    theirs = reference["mmrm_predictions"][0]
    fit = fitted(theirs)
    ours = fit.predict(fit.data.drop(columns="FEV1"), method="fixed_theta")
    assert_allclose(ours["estimate"], theirs["fit"], atol=1e-3)


def test_mmrm_conditions_only_on_the_rows_given(reference, fitted):
    theirs = reference["mmrm_predictions"][1]
    fit = fitted(theirs)
    for case in theirs["cases"]:
        ours = fit.predict(fit.data.loc[list(map(int, case))], method="fixed_theta")
        assert_allclose(ours["estimate"], list(case.values()), atol=1e-3)


def test_mmrms_prediction_intervals_within_the_error_of_its_ten_draws(reference, fitted):
    theirs = reference["mmrm_predictions"][2]
    fit = fitted(theirs)
    runs = [fit.predict(draws=10, seed=seed) for seed in range(40)]
    assert runs[0].index.tolist() == theirs["row"]
    assert_allclose(runs[0]["estimate"], theirs["fit"], atol=1e-3)
    assert np.mean(theirs["se"] / runs[0]["se"]) == pytest.approx(1, abs=0.05)
    for ours, name in [("se", "se"), ("lower", "lwr"), ("upper", "upr")]:
        values = np.array([run[ours] for run in runs])
        assert (np.abs(theirs[name] - values.mean(0)) < 4 * values.std(0)).all()


@pytest.mark.parametrize("index", range(3))
def test_kenward_roger_is_mmrms_linear_variant(shared, fitted, index):
    entries = json.loads((shared / "reference" / "few_cluster_tests.json").read_text())
    theirs = [entry for entry in entries if entry.get("test") == "kenward_roger"][index]
    table = fitted(theirs | {"method": "reml"}).confint("kenward_roger").loc[list(theirs["coef"])]
    assert_allclose(table["se"], theirs["se"], rtol=2e-4)
    assert_allclose(table["df"], theirs["df"], rtol=1e-3)
