import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy.checking.alternatives import suggest
from simstudy.checking.model_tests import COLUMNS, model_tests
from simstudy.checking.observations import by_observation
from simstudy.checking.remedies import _with_slope

G, T = np.repeat(range(30), 8), np.tile(range(8), 30)


def fitted(errors, rng):
    y = 0.5 * T + rng.normal(size=30)[G] + errors
    return simstudy.fit("y ~ t + (1|g)", pd.DataFrame({"y": y, "t": T, "g": G}))


def test_a_true_model_is_rarely_rejected():
    rng = np.random.default_rng(1)
    fits = [fitted(rng.normal(size=240), rng) for _ in range(30)]
    p_values = [model_tests(fit, seed)["p_value"].min() for seed, fit in enumerate(fits)]
    assert sum(p <= 0.05 for p in p_values) <= 4
    assert 0.3 < np.mean(p_values) < 0.7


@pytest.mark.parametrize(
    ("errors", "cause"),
    [
        (lambda rng: rng.normal(size=240) * (1 + T), "a spread that changes with"),
        (lambda rng: rng.normal(size=240) + 0.2 * T**2, "a curve in t"),
        (lambda rng: rng.exponential(size=240), "residuals that are skewed to the right"),
    ],
)
def test_the_cause_is_named(errors, cause):
    rng = np.random.default_rng(2)
    tests = model_tests(fit := fitted(errors(rng), rng), 1)
    assert tests["p_value"].iloc[0] <= 0.05
    assert suggest(fit, tests).cause.startswith(cause)


@pytest.mark.parametrize(
    ("formula", "changed"),
    [
        ("y ~ t + (1 | g)", "y ~ t + (t | g)"),
        ("y ~ t + (1 | h) + (x | g)", "y ~ t + (1 | h) + (x + t | g)"),
        ("y ~ t + (1 | g/h)", "y ~ t + (1 | g/h) + (0 + t | g)"),
    ],
)
def test_a_slope_is_added(formula, changed):
    assert _with_slope(formula, "t", "g") == changed


@pytest.mark.long
def test_overdispersion_is_named_and_not_the_zeros_that_it_brings(shared):
    fit = simstudy.fit("y ~ trt + lbase + (1|subject)", shared / "data/epil.csv", "poisson")
    tests = model_tests(fit, 1)
    assert "zeros" in set(tests.loc[tests["p_value"] <= 0.05, "test"])
    for order in tests, tests.sort_values("test", ascending=False).query("z > 2"):
        found = suggest(fit, order)
        assert (found.cause, found.changes) == ("overdispersion", {"family": "negbin"})
        assert found.gain == pytest.approx(83, abs=0.6)


def test_the_cause_is_the_departure_that_explains_most_and_not_the_clearest():
    rng = np.random.default_rng(3)
    fit = fitted(rng.normal(size=240) + 0.1 * T**2, rng)
    listed = [("outliers", "", "", 9.0, 0.005), ("curve", "t", "", 3.0, 0.01)]
    found = suggest(fit, pd.DataFrame(listed, columns=COLUMNS))
    assert found[:2] == ("a curve in t", {"formula": "y ~ t + (1 | g) + I(t^2)"})


@pytest.mark.long
@pytest.mark.parametrize(
    ("kappa", "cause", "changes"),
    [(1e9, "too many zeros", ["zero_inflation"]), (4, "and also", ["family", "zero_inflation"])],
)
def test_a_second_remedy_is_added_only_where_it_is_needed(kappa, cause, changes):
    rng = np.random.default_rng(1)
    mean = np.exp(2.5 + 0.3 * rng.normal(size=30)[G]) * rng.gamma(kappa, 1 / kappa, 240)
    data = pd.DataFrame({"y": rng.poisson(mean) * (rng.random(240) > 0.3), "t": T, "g": G})
    fit = simstudy.fit("y ~ t + (1|g)", data, "poisson")
    found = suggest(fit, model_tests(fit, 1))
    assert cause in found.cause
    assert sorted(found.changes) == changes


@pytest.mark.long
def test_rows_that_a_weight_counts_are_checked_one_by_one(shared):
    table = pd.read_csv(shared / "cases/counted_rows.csv")
    fit = simstudy.fit("y ~ x + (1|g)", table, "poisson", weights="count")
    findings = simstudy.check(fit, methods=["laplace"], replicates=8, leave_out=3, workers=1)
    assert findings.adequate
    assert "serial" not in set(findings.model_tests["test"])
    assert findings.held_out_rows["observations"].item() == table["count"].sum()
    assert findings.held_out_rows["coverage"].item() > 0.93


@pytest.mark.long
def test_a_frequency_table_of_yes_and_no_is_not_overdispersed():
    rng = np.random.default_rng(1)
    chance = 1 / (1 + np.exp(-0.2 * (T - 3) - rng.normal(size=30)[G]))
    rows = pd.DataFrame({"g": G, "t": T // 4, "y": 1 * (rng.random(240) < chance)})
    table = rows.value_counts().reset_index()
    fit = simstudy.fit("y ~ t + (1|g)", table, "binomial", weights="count")
    np.testing.assert_allclose(by_observation(fit).coef, fit.coef, atol=1e-5)
    assert by_observation(fit).n_observations == 240
    assert model_tests(fit, 1)["p_value"].min() > 0.05
