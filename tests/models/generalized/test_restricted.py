"""The restricted fit, against dense matrices and derivatives by differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from simstudy.intervals.hypotheses import satterthwaite_df
from simstudy.models.generalized.fit import Cause, fit_restricted
from simstudy.study import Status
from tests.models.generalized.dense import Dense, slopes
from tests.models.generalized.test_kernel import (
    few_distinct_rows,
    keys,
    longitudinal,
    responses,
    tangled,
)


def joint_mode(dense, coef, variances):
    """The restricted log-likelihood, and the coefficients' covariance at the joint mode."""
    model, p, h = dense.model, len(coef), 0.02
    _, roots, rest = dense.unpack(np.append(coef, variances))
    blocks = [np.kron(np.eye(t.n_levels), r) for t, r in zip(model.terms, roots, strict=True)]
    columns = np.hstack([model.x, dense.z @ linalg.block_diag(*blocks)])
    prior = np.arange(columns.shape[1]) >= p
    both = np.append(coef, np.zeros(prior.sum()))
    for _ in range(100):
        values = dense.rows(model.offset + columns @ both + h * np.arange(-2, 3)[:, None], rest)
        first = np.array([1, -8, 0, 8, -1]) @ values / (12 * h)
        weight = np.array([1, -16, 30, -16, 1]) @ values / (12 * h * h)
        hessian = np.diag(prior) + columns.T * weight @ columns
        step = np.linalg.solve(hessian, columns.T @ first - prior * both)
        if np.abs(step).max() < 1e-11:
            volume = p * np.log(2 * np.pi) - np.linalg.slogdet(hessian)[1]
            loglik = values[2].sum() - both[p:] @ both[p:] / 2 + volume / 2
            return loglik, np.linalg.inv(hessian)[:p, :p]
        both += step / max(1, np.abs(step).max())
    raise AssertionError("no mode")


@pytest.mark.parametrize(
    "case",
    [
        longitudinal,
        *(pytest.param(x, marks=pytest.mark.long) for x in (few_distinct_rows, tangled)),
    ],
)
def test_the_fit_is_that_of_dense_matrices(case):
    model, truth = case()
    y = responses(keys(1), model, truth)
    found, dense = fit_restricted(model, y).of_sets(0), Dense(model, y[0])
    assert found.status == Status.OK
    coef, variances = np.split(dense.psi(found.parameters), [len(found.coef)])

    def loglik(at):
        return joint_mode(dense, coef, at)[0]

    assert found.loglik == pytest.approx(loglik(variances), abs=1e-5)
    score = slopes(loglik, variances)
    spread = np.linalg.inv(-slopes(lambda at: slopes(loglik, at, 2e-3), variances, 2e-3))
    assert score @ spread @ score < 1e-6

    # The coefficients maximise Laplace's likelihood at those variances.
    score = slopes(lambda at: dense.laplace(np.append(at, variances)), coef)
    assert score @ found.given_variances.value @ score < 1e-5
    root, u, _, _ = dense.mode(np.append(coef, variances))
    assert_allclose(np.concatenate([b.ravel() for b in found.modes]), root @ u, atol=1e-6)

    def variance(at):
        return np.diag(joint_mode(dense, coef, at)[1])

    assert_allclose(np.diag(found.given_variances.value), variance(variances), rtol=0.02)
    change = slopes(variance, variances)
    expected = 2 * variance(variances) ** 2 / np.diag(change.T @ spread @ change)
    assert_allclose(
        satterthwaite_df(np.eye(len(coef)), *found.given_variances), expected, rtol=0.02
    )


@pytest.mark.long
def test_a_failure_is_a_status_and_a_prior_mends_separation():
    model, truth = longitudinal()
    y = responses(keys(40), model, truth)
    y[5], y[6, 0] = 0, np.nan
    whole, part = fit_restricted(model, y), fit_restricted(model, y[:6:-1])
    np.testing.assert_array_equal(whole.coef[:6:-1], part.coef)
    assert list(whole.cause[5:7]) == [Cause.SEPARATION, Cause.INVALID]
    assert np.delete(whole.scored, [5, 6]).all()
    with_prior = fit_restricted(model, y, with_prior=True)
    assert list(with_prior.scored[5:7]) == [True, False]
    assert_allclose(with_prior.coef[7:], whole.coef[7:], atol=0.01)
