"""The best predictor's MSE, exact and by Algorithm 2, against a listing of all possible data."""

import numpy as np
import pytest

from simstudy.families import family_named
from simstudy.models.generalized.random_intercept.arrays import Targets, Theta, build_model
from simstudy.models.generalized.random_intercept.programs import RandomIntercept
from simstudy.numerics import threefry
from tests.models.generalized.random_intercept import literal

# Two clusters' own targets, and a contrast of three.
LAM = np.array([[1, 0.0], [1, 1], [0, 0.5]])
DELTA = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0.5, -1, 0, 2]])
TARGETS = Targets(LAM, np.zeros(3), np.tile(np.arange(4), (3, 1)), DELTA, np.zeros(3))


def predict(model, y, theta, draws):
    design, keys = RandomIntercept(model, np.ones(y.shape[1])), threefry.fold_in([0, 1], [0, 1])
    expected = design.expectations(keys, theta, draws)
    return design.best_predictor(model.pool(y), theta, expected, TARGETS)


@pytest.mark.parametrize(
    ("family", "sizes", "within", "largest", "draws", "tolerance"),
    [
        ("poisson", [2, 1, 2, 2], True, 45, None, 2e-3),
        ("negbin", [2, 1, 2, 2], False, 70, None, 5e-3),
        ("binomial", [5, 2, 7, 3], False, 1, None, 2e-3),
        ("binomial", [8, 2, 7, 3], False, 1, None, 2e-3),  # nine possible totals
        # Over seeds, m2 has a relative standard deviation of about 1% at this K.
        ("binomial", [5, 2, 7, 3], True, 1, 20_000, 0.04),
        ("negbin", [2, 1, 2, 2], True, 70, 20_000, 0.06),
    ],
)
@pytest.mark.long
def test_equation_3_13(family, sizes, within, largest, draws, tolerance):
    cluster = np.repeat(np.arange(4), sizes)
    ones = np.ones(len(cluster))
    x = np.column_stack([ones, np.cos(np.arange(len(ones))) if within else cluster % 2])
    sample = literal.Sample(family, np.arange(len(ones)) % 3 % 2, x, cluster, 0.1 * cluster, ones)
    variance = 1.5 if family == "binomial" else 0.3
    thetas = np.array([[0.4, -0.3, variance, 0.4], [0.4, -0.3, 0, 0.4]])
    thetas[:, 3] *= family == "negbin"
    model = build_model(family_named(family), x, cluster, sample.offset)
    ours = predict(model, np.tile(sample.y, (2, 1)), Theta(thetas[:, :2], *thetas.T[2:]), draws)

    for k, theta in enumerate(thetas[:, : model.n_parameters]):
        estimate, m1, m2 = literal.best_predictor(sample, theta, LAM, DELTA, largest)
        np.testing.assert_allclose(ours.estimate[k], estimate, atol=1e-4)
        np.testing.assert_allclose(ours.m1[k], m1, rtol=tolerance / 4)
        np.testing.assert_allclose(ours.m2[k], m2, rtol=tolerance)
