import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy.checking.alternatives import _with_slope, suggest
from simstudy.checking.model_tests import model_tests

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
