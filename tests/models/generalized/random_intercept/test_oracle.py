import numpy as np
import pytest
from scipy import special

from simstudy.families import family_named
from simstudy.models.generalized.random_intercept.arrays import Theta, build_model
from simstudy.models.generalized.random_intercept.programs import RandomIntercept
from tests.models.generalized.random_intercept import literal


def summarise(model, y, theta):
    return RandomIntercept(model, np.ones(y.shape[1])).posterior_at(model.pool(y), theta, 0.9)


@pytest.mark.parametrize(
    ("family", "y"), [("binomial", [0, 0, 0, 1, 0]), ("negbin", [0, 0, 0, 900, 4])]
)
def test_the_limits_are_quantiles_of_each_effects_posterior(family, y):
    cluster, ones = np.array([0, 0, 0, 1, 1]), np.ones(5)
    sample = literal.Sample(
        family, np.array(y, float), np.c_[ones, range(5)], cluster, 0 * ones, ones
    )
    theta = np.array([0.5, -0.2, 4, 0.5 * (family == "negbin")])
    model = build_model(family_named(family), sample.x, cluster)
    ours = summarise(model, sample.y[None], Theta(theta[None, :2], theta[2:3], theta[3:]))[0]

    grid, joint = literal.posterior(sample, theta, points=4001)
    for found, s, mass in zip(ours.T, grid.T, special.softmax(joint, axis=0).T, strict=True):
        limits = np.interp([0.05, 0.95], mass.cumsum() - mass / 2, s)
        expected = [mass @ s, *limits, np.sqrt(mass @ (s - mass @ s) ** 2)]
        np.testing.assert_allclose(found, expected, atol=2e-3)
