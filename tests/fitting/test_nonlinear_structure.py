"""Nonlinear fits with covariates on a parameter or a diagonal covariance, and their draws."""

import json
import shutil
import subprocess
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import simstudy
from simstudy import SimstudyError, plots
from simstudy.cli.main import main

EXAMPLES = {
    "theoph": {
        "formula": "conc ~ Dose * exp(lKe + lKa - lCl) * (exp(-exp(lKe) * Time)"
        " - exp(-exp(lKa) * Time)) / (exp(lKa) - exp(lKe))",
        "group": "Subject",
        "start": {"lKe": -2.5, "lKa": 0.5, "lCl": -3},
        "random": ["lKa", "lCl"],
        "covariance": "diagonal",
    },
    "co2": {
        "formula": "uptake ~ Asym * (1 - exp(-exp(lrc) * (conc - c0)))",
        "group": "Plant",
        "start": {"Asym": 30, "lrc": -4.5, "c0": 50},
        "random": "Asym",
        "fixed": ["Asym ~ Type * Treatment", "lrc ~ Type", "c0 ~ 1"],
    },
    "soybean": {
        "formula": "weight ~ Asym / (1 + exp((xmid - Time) / scal))",
        "group": "Plot",
        "start": {"Asym": 19, "xmid": 55, "scal": 8},
        "random": ["Asym", "xmid"],
        "fixed": {"Asym": "~ Variety + Year"},
        "covariance": "diagonal",
    },
}


@pytest.fixture(scope="module")
def nlme(needs):
    needs(shutil.which("Rscript"), "R with nlme and jsonlite")
    script = Path(__file__).with_name("nlme_examples.R")
    return json.loads(subprocess.run(["Rscript", script], capture_output=True, check=True).stdout)


@pytest.mark.long
@pytest.mark.parametrize("name", EXAMPLES)
def test_nlmes_own_examples(nlme, name):
    peer = nlme[name]
    data = pd.DataFrame(peer["data"])
    fit = simstudy.fit_nonlinear(data=data, **EXAMPLES[name])
    assert fit.status == "ok"
    assert list(fit.coef.index) == list(peer["coef"])
    assert fit.n_parameters == peer["df"]
    assert fit.loglik == pytest.approx(peer["loglik"], abs=0.01)
    assert_allclose((fit.coef - list(peer["coef"].values())) / fit.se, 0, atol=0.01)
    assert_allclose(fit.se, peer["se"], rtol=0.005)
    assert_allclose(fit.random_cov, np.atleast_2d(peer["cov"]), rtol=0.01)
    near = 0.01 * fit.residual_variance**0.5
    assert_allclose(fit.fitted(), peer["fitted"], atol=near)
    assert_allclose(fit.predict(data, curve="fixed")["estimate"], peer["population"], atol=near)


@cache
def trial():
    rng, g = np.random.default_rng(3), np.repeat(np.arange(24), 5)
    x, arm = np.tile(np.arange(5.0), 24), np.array(["A", "B", "C"])[g % 3]
    a, b = rng.normal([10, 1], [2, 0.5], (24, 2))[g].T
    y = a + 3 * (arm == "B") + b * x + rng.normal(0, 0.7, len(g))
    data = pd.DataFrame({"g": g, "arm": arm, "x": x, "y": y}, index=np.arange(len(g))[::-1] + 100)
    data.loc[[103, 150], "y"], data.loc[200, "arm"] = np.nan, None
    return data.sample(frac=1, random_state=0)


def fit_line(**changes):
    options = {"group": "g", "start": {"a": 1, "b": 0}, "fixed": "a ~ arm"}
    options |= {"covariance": "diagonal", "formula": "y ~ a + b * x", "data": trial()}
    return simstudy.fit_nonlinear(**options | changes)


@pytest.fixture(scope="module")
def line():
    return fit_line()


@pytest.mark.parametrize(
    "method",
    ["lindstrom_bates", *(pytest.param(m, marks=pytest.mark.long) for m in ("fo", "foce"))],
)
def test_on_a_linear_mean_it_is_the_linear_model(method):
    fit, exact = (
        fit_line(method=method),
        simstudy.fit("y ~ arm + x + (x || g)", trial(), method="ml"),
    )
    assert list(fit.coef.index) == ["a.(Intercept)", "a.armB", "a.armC", "b"]
    assert_allclose(fit.coef, exact.coef, atol=1e-4)
    assert_allclose(fit.se, exact.se, rtol=1e-3)
    assert fit.aic == pytest.approx(exact.aic, abs=1e-5)
    assert fit.random_cov.loc["a", "b"] == 0
    assert fit.n_dropped == 3
    assert "Fixed: a ~ arm" in str(fit)
    assert "Corr" not in str(fit).split()


def test_a_new_group_is_predicted_from_its_covariates(line):
    new = pd.DataFrame({"g": 99, "arm": ["C", "B", None], "x": 2.0})
    predicted, rows = line.predict(new), np.array([[1, 0, 1, 2], [1, 1, 0, 2]])
    assert_allclose(predicted["estimate"], [*rows @ line.coef, np.nan])
    spread = np.diag(line.random_cov) @ [1, 4] + line.residual_variance
    assert_allclose(predicted["se"][:2] ** 2, spread + np.diag(rows @ line.cov.values @ rows.T))
    with pytest.raises(SimstudyError, match="'D'"):
        line.predict(new.assign(arm="D"))


def test_fitted_values_are_each_groups_own_curve(line):
    used, coef = trial().dropna(), line.coef
    effects = line.random_effects.pivot(index="level", columns="term", values="estimate")
    a, b = effects.loc[used["g"].astype(str)].to_numpy().T
    a = a + coef["a.(Intercept)"] + [coef.get(f"a.arm{arm}", 0) for arm in used["arm"]]
    expected = (a + (b + coef["b"]) * used["x"]).rename("fitted")
    pd.testing.assert_series_equal(line.fitted(), expected)
    assert_allclose(line.residuals()["residual"].dropna(), used["y"] - expected)


def test_draws_have_the_models_mean_and_covariance(line):
    used, draws = trial().dropna(), line.simulate(2000, seed=4)
    assert draws.index.equals(used.index)
    pd.testing.assert_frame_equal(line.simulate(3, seed=4), draws.iloc[:, :3])
    assert not line.simulate(seed=5).equals(draws.iloc[:, :1])
    z, g = np.c_[np.ones(len(used)), used["x"]], used["g"].to_numpy()
    cov = (z @ line.random_cov.values @ z.T) * (g[:, None] == g)
    cov += line.residual_variance * np.eye(len(g))
    centred = draws.sub(line.predict(used, curve="fixed")["estimate"], axis=0)
    white = np.linalg.solve(np.linalg.cholesky(cov), centred)
    assert stats.kstest(white.ravel(), "norm").pvalue > 0.001
    assert np.abs(white @ white.T / 2000 - np.eye(len(g))).max() < 5 * np.sqrt(2 / 2000)
    with pytest.raises(SimstudyError, match="n must be a whole number"):
        line.simulate(0)


def test_a_refit_may_start_from_the_coefficients(line):
    assert_allclose(fit_line(start=line.coef).coef, line.coef, atol=1e-4)
    assert_allclose(line.refit(trial()[::-1]).coef, line.coef, atol=1e-6)


def test_curves_are_drawn_at_each_groups_covariates(line):
    rows = trial().query("g == 1")
    x, y = plots.trajectories(line, rows, ax=Figure().subplots()).lines[0].get_data()
    assert_allclose(y, line.predict(pd.DataFrame({"g": 1, "arm": "B", "x": x}))["estimate"])
    with pytest.raises(SimstudyError, match="'arm' has several values"):
        plots.trajectories(line, curve="fixed")


def test_the_command_line(line, tmp_path, capsys):
    trial().to_csv(tmp_path / "trial.csv", index=False)
    model = [str(tmp_path / "trial.csv"), "--formula", "y ~ a + b * x", "--group", "g"]
    model += ["--start", "a=1", "b=0", "--fixed", "a ~ arm", "--covariance", "diagonal"]
    assert main(["fit", *model]) == 0
    assert str(line) in capsys.readouterr().out
    assert main(["predict", *model, "--out", str(tmp_path / "out.csv")]) == 0
    assert_allclose(pd.read_csv(tmp_path / "out.csv")["upper"], line.predict()["upper"], rtol=1e-5)


@pytest.mark.long
def test_check_refits_the_same_structure(line):
    found = simstudy.check(line, replicates=96, methods=["normal"], leave_out=3, workers=1)
    coverage = found.summary().query("measure == 'coverage' and target == 'response'")
    assert (abs(coverage["estimate"] - 0.95) < 4 * coverage["mcse"]).all()
    assert len(found.held_out) == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fixed": "arm"}, "fixed takes formulas"),
        ({"fixed": "c ~ arm"}, "parameter in fixed 'c'"),
        ({"fixed": ["a ~ arm", "a + b ~ x"]}, "two formulas for 'a'"),
        ({"fixed": "a ~ group"}, "In fixed, 'a ~ group'"),
        ({"fixed": "a ~ 0 + arm"}, "needs an intercept"),
        ({"fixed": "a ~ arm + (1|g)"}, "covariates only"),
        ({"start": {"a": 1, "a.armZ": 0, "b": 0}}, "name in start 'a.armZ'"),
        ({"covariance": "diag"}, "diagonal"),
        ({"method": "mcem"}, "does not take fixed"),
        ({"method": "swamy", "fixed": None}, "does not take a diagonal"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(SimstudyError, match=message):
        fit_line(**changes)
