"""Curves whose errors are serially correlated, or whose variance is a power of the mean."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import simstudy
from simstudy.checking.alternatives import suggest
from simstudy.checking.model_tests import model_tests
from simstudy.numerics.threefry import from_seed, split

LOGISTIC = {
    "formula": "weight ~ Asym / (1 + exp((xmid - Time) / scal))",
    "start": {"Asym": 19, "xmid": 55, "scal": 8},
    "variance_power": "estimate",
}
EXAMPLES = {
    "both": LOGISTIC | {"group": "Plot", "random": "Asym", "correlation": "estimate"},
    "pooled": LOGISTIC | {"method": "nls"},
}
CURVE = "y ~ a * (1 - exp(-b * t))"
TIMES = np.array([4, 1, 1.5, 8])


@pytest.fixture(scope="module")
def nlme(needs):
    needs(shutil.which("Rscript"), "R with nlme and jsonlite")
    script = Path(__file__).with_name("nlme_errors.R")
    return json.loads(subprocess.run(["Rscript", script], capture_output=True, check=True).stdout)


@pytest.mark.long
@pytest.mark.parametrize("name", EXAMPLES)
def test_nlmes_own_examples(nlme, name):
    peer = nlme[name]
    data = pd.DataFrame(peer["data"]).sample(frac=1, random_state=1)
    fit = simstudy.fit_nonlinear(data=data, **EXAMPLES[name])
    assert (fit.status, fit.n_parameters) == ("ok", peer["df"])
    assert fit.loglik == pytest.approx(peer["loglik"], abs=0.01)
    assert np.abs((fit.coef - peer["coef"]) / peer["se"]).max() < 0.01
    assert_allclose(fit.se, peer["se"], rtol=2e-3)
    assert fit.residual_variance == pytest.approx(peer["sigma"] ** 2, rel=2e-3)
    assert fit.variance_power == pytest.approx(peer["power"], abs=1e-3)
    assert fit.correlation == pytest.approx(peer["correlation"], abs=1e-3)
    assert_allclose(fit.fitted().sort_index(), peer["fitted"], rtol=2e-3)


@pytest.mark.long
def test_check_offers_the_errors_that_the_data_have(nlme):
    data = pd.DataFrame(nlme["both"]["data"])
    fit = simstudy.fit_nonlinear(
        LOGISTIC["formula"], data, group="Plot", start=LOGISTIC["start"], random="Asym"
    )
    tests = model_tests(fit, 1)
    assert tests["p_value"].min() < 0.05
    found = suggest(fit, tests[tests["test"] == "spread"])
    assert found.changes == {"variance_power": "estimate"}
    assert fit.anova(found.fit)["p_value"].iloc[-1] < 1e-10


def published(variance=4.0, **errors):
    given = {"coef": {"a": 20, "b": 0.3}, "cov": [[variance]], "random": "a", "method": "foce"}
    return simstudy.nonlinear_model(CURVE, group="g", residual_variance=0.04, **given, **errors)


def test_simulated_errors_have_the_models_moments():
    model = published(correlation=0.5, variance_power=0.7)
    design, sweep = {"g": 2, "t": TIMES.tolist()}, {"rho": [0.5, 0.8]}
    study = simstudy.mixed_study(model, design=design, sd=0, correlation="rho", parameters=sweep)
    assert "y" not in study.targets  # at a measured time it would be the measurement
    y = study.simulate(split(from_seed(1), 20_000)[:, 0], rho=0.8)[0].y
    mean = np.tile(20 * (1 - np.exp(-0.3 * TIMES)), 2)
    errors = (y - mean) / (0.2 * mean**0.7)
    expected = np.kron(np.eye(2), 0.8 ** np.abs(TIMES[:, None] - TIMES))
    assert_allclose(errors.T @ errors / len(y), expected, atol=0.035)


@pytest.mark.long
def test_a_forecast_weights_the_rows_by_the_groups_own_curve():
    measured = pd.DataFrame({"g": 1, "t": TIMES[:3], "y": [17.5, 6.1, 9.3]})
    new = pd.DataFrame({"g": [1], "t": TIMES[3]})
    found = published(correlation=0.8, variance_power=0.7).predict(new, observed=measured)
    z = 1 - np.exp(-0.3 * TIMES)  # the curve is linear in its effect
    sd = 0.2 * ((20 + found["u_a"][0]) * z) ** 0.7
    v = 4 * np.outer(z, z) + np.outer(sd, sd) * 0.8 ** np.abs(TIMES[:, None] - TIMES)
    weights = np.linalg.solve(v[:3, :3], v[:3, 3])
    assert found["estimate"][0] == pytest.approx(
        20 * z[3] + weights @ (measured.y - 20 * z[:3]), 1e-4
    )
    assert found["se"][0] ** 2 == pytest.approx(v[3, 3] - weights @ v[:3, 3], 1e-3)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"correlation": "ar1"}, "correlation is 'estimate', or at least 0 and under 1"),
        ({"variance_power": True}, "variance_power is 'estimate' or a number"),
        ({"time": "t"}, "time is for correlated errors"),
        ({"correlation": "estimate", "time": "same"}, "same = 1 comes twice in one series"),
        ({"correlation": 0.5, "method": "mcem"}, "mcem takes no correlation or variance_power"),
        ({"correlation": 0.5, "method": "nls"}, "nls ignores groups"),
        ({"variance_power": "estimate"}, "t = 0 gives a mean of 0"),
    ],
)
def test_refusals(keywords, message):
    data = pd.DataFrame({"g": np.repeat(range(4), 4), "t": np.tile(range(4), 4), "same": 1})
    with pytest.raises(simstudy.SimstudyError, match=message):
        simstudy.fit_nonlinear(
            CURVE, data.assign(y=range(16)), group="g", start={"a": 20, "b": 0.3}, **keywords
        )
