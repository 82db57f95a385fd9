"""The BLP against its definitions: dense matrices, and brute-force simulation."""

import numpy as np
import pytest
from scipy import special

from simstudy.families import family_named
from simstudy.models.generalized.random_intercept.arrays import (
    Targets,
    Theta,
    build_model,
    row_targets,
)
from simstudy.models.generalized.random_intercept.programs import RandomIntercept
from simstudy.numerics import threefry

M, SETS = 3, 100_000
CLUSTER = np.repeat(np.arange(M), [2, 3, 5])
Z, WEIGHT = special.roots_hermitenorm(30)
WEIGHT /= WEIGHT.sum()


class Literal:
    """Section 3.1 on single observations, with theta = (beta, sigma², 1 / kappa)."""

    def __init__(self, family, x):
        self.family, self.x = family, x
        self.mean = special.expit if family == "binomial" else np.exp
        self.link = special.logit if family == "binomial" else np.log

    def rule(self, theta, lam, delta):
        """By quadrature over all three effects; a new cluster's is delta[3]."""
        s = np.sqrt(theta[-2]) * np.stack(np.meshgrid(Z, Z, Z), -1).reshape(-1, M)
        weight = np.einsum("i,j,k", WEIGHT, WEIGHT, WEIGHT).ravel()
        mu = self.mean(self.x @ theta[:-2] + s[:, CLUSTER])
        new = delta[M] * np.sqrt(theta[-2]) * Z if delta[M] else np.zeros(len(Z))
        h = self.mean((lam @ theta[:-2] + s @ delta[:M])[:, None] + new) @ WEIGHT
        joint = np.cov(np.c_[h, mu].T, aweights=weight, bias=True)
        noise = mu * (1 - mu) if self.family == "binomial" else mu + theta[-1] * mu**2
        coefficients = np.linalg.solve(joint[1:, 1:] + np.diag(weight @ noise), joint[0, 1:])
        return lambda y: weight @ h + (y - weight @ mu) @ coefficients

    def simulate(self, theta):
        rng = np.random.default_rng(1)
        s = np.sqrt(theta[-2]) * rng.normal(size=(SETS, M + 1))
        mu = self.mean(self.x @ theta[:-2] + s[:, CLUSTER])
        if self.family == "binomial":
            return s, rng.binomial(1, mu)
        frailty = rng.gamma(1 / theta[-1], theta[-1], mu.shape) if theta[-1] else 1
        return s, rng.poisson(mu * frailty)


def ours(model, y, theta, covariance, targets):
    given = model.pool(y[None]), Theta(theta[None, :-2], *theta[-2:, None]), covariance, targets
    design = RandomIntercept(model, np.ones(len(y)))
    return design.best_linear_predictor(threefry.from_seed(1), *given)


@pytest.mark.parametrize(
    ("family", "theta"),
    [
        ("poisson", [1, 0.16, 0]),
        ("binomial", [-0.5, 0.6, 0]),
        ("negbin", [1, 0.3, 0.5]),
        ("binomial", [0.3, 0.3, 0.4, 0]),
        ("negbin", [1, 0.3, 0.1, 0.5]),
    ],
)
def test_predictor_and_mse_terms_meet_their_definitions(family, theta):
    theta = np.array(theta, float)
    p = len(theta) - 2
    x = np.c_[np.ones(len(CLUSTER)), np.cos(np.arange(len(CLUSTER)))][:, :p]
    model, literal = build_model(family_named(family), x, CLUSTER), Literal(family, x)
    if p == 1:
        deltas, targets = np.eye(M + 1)[[2, 3]], row_targets(x[:2], np.array([2, -1]))
    else:
        deltas = np.array([[0, 0, 1, 0], [0.5, -0.4, 0.3, 0.5]])
        targets = Targets(
            x[:2], np.zeros(2), np.tile(range(M), (2, 1)), deltas[:, :M], deltas[:, M]
        )
    covariance = 0.1 * np.eye(model.n_parameters) + 0.05
    s, y = literal.simulate(theta)
    found = ours(model, y[0], theta, covariance[None], targets)

    for t, (lam, delta) in enumerate(zip(x, deltas, strict=False)):
        predicted = literal.rule(theta, lam, delta)(y)
        assert found.estimate[0, t] == pytest.approx(literal.link(predicted[0]), abs=1e-6)
        h = literal.mean(lam @ theta[:p] + s @ delta)
        m1 = ((predicted - h) / (h * (1 - h) if family == "binomial" else h)) ** 2
        assert found.m1[0, t] == pytest.approx(m1.mean(), abs=4 * m1.std() / SETS**0.5)
        shifted = theta + 1e-6 * np.eye(len(theta))[: model.n_parameters]
        moved = [literal.link(literal.rule(other, lam, delta)(y)) for other in shifted]
        d = (np.array(moved) - literal.link(predicted)) / 1e-6
        m2 = np.einsum("is,ij,js->s", d, covariance, d)
        draws = SETS if p == 1 else 1000
        assert found.m2[0, t] == pytest.approx(m2.mean(), abs=4 * m2.std() / draws**0.5 + 1e-5)


@pytest.mark.parametrize("variance", [0.0, 0.16])
def test_the_poisson_closed_forms_of_section_4_2(variance):
    n, y = 5, np.arange(15.0) % 4
    model = build_model(family_named("poisson"), np.ones((15, 1)), np.repeat(np.arange(M), n))
    targets = row_targets(np.ones((M, 1)), np.arange(M))
    found = ours(model, y, np.array([1, variance, 0]), np.diag([1.0, 0])[None], targets)
    a = np.exp(1 + variance / 2)
    b = a**2 * np.expm1(variance)
    rho = n * b / (a + n * b)
    series = 1 + n * b / a + 3 * b / a**2 + n * b**2 / a**3 + b**2 / a**4
    np.testing.assert_allclose(
        np.exp(found.estimate[0]), (1 - rho) * a + rho * y.reshape(M, n).mean(1)
    )
    np.testing.assert_allclose(found.m1, b / (a + n * b) ** 2 * series)
    np.testing.assert_allclose(found.m2, (1 - rho) ** 2)
