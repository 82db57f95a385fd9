"""The kernel for any random structure, against a literal implementation and against itself."""

from dataclasses import replace

import numpy as np
import pytest

from simstudy.data.design import Columns
from simstudy.errors import SimstudyError
from simstudy.families import family_named
from simstudy.families.sampling import draw_responses
from simstudy.models.arrays import Arrays, Parameters, predictors
from simstudy.models.generalized.fit import Cause, fit
from simstudy.models.generalized.layout import Layout
from simstudy.models.generalized.prediction import predict
from simstudy.models.simulate import draw_effects
from simstudy.models.structure import Term
from simstudy.numerics import threefry
from simstudy.study import Status
from tests.models.generalized.dense import Dense, slopes

SLOPE = np.array([[0.8, 0], [0.2, 0.6]])
INTERCEPT = np.array([[0.6]])


def keys(n, seed=1):
    return threefry.fold_in(threefry.from_seed(seed)[0], np.arange(n))


def responses(keys, model, truth):
    for_effects, for_y = threefry.split(keys, 2)
    at = predictors(model, truth, draw_effects(for_effects, model, truth.roots))
    return np.array(draw_responses(model.family, for_y, at, model.trials))


def term(codes, *columns):
    return Term(np.column_stack([np.ones(len(codes)), *columns]), codes, codes.max() + 1)


def longitudinal(family="poisson"):
    x, g = np.tile(np.linspace(-1, 1, 10), 20), np.repeat(np.arange(20), 10)
    model = Arrays(family_named(family), term(g, x).z, (term(g, x),))
    return model, Parameters(np.array([0.5, 0.4]), (SLOPE,))


def tangled():
    """Unequal classes within schools, crossed with two factors; with weights and zero inflation."""
    rng = np.random.default_rng(0)
    room = np.append(rng.integers(0, 24, 250), np.zeros(50, int))
    x, item, day = rng.normal(size=300), rng.integers(0, 8, 300), rng.integers(0, 6, 300)
    terms = (term(item, x), term(room // 3, x), term(day), term(room))
    weights = rng.choice([0, 1, 2.5], 300, p=[0.1, 0.7, 0.2])
    zeros = {"zeros": Columns(np.ones((300, 1)), ("(Intercept)",), np.zeros(300))}
    family = family_named("negbin", zero_inflated=True)
    model = Arrays(family, term(day, x).z, terms, x**2 / 9, 1.0, weights, zeros)
    return model, Parameters(
        np.array([2, 0.3]),
        (SLOPE / 2, SLOPE, INTERCEPT, INTERCEPT),
        0.1,
        {"zeros": np.array([-2.0])},
    )


def many_items():
    """The crossed block is large enough to go to LAPACK."""
    rng = np.random.default_rng(0)
    subject, item = rng.integers(0, 60, 500), rng.permutation(500) % 50
    model = Arrays(family_named("gamma"), np.ones((500, 1)), (term(subject), term(item)))
    return model, Parameters(np.array([3.0]), (INTERCEPT, INTERCEPT), 0.2)


def few_distinct_rows():
    """Alike rows pool, though they differ in their trials and weights, and some are left out."""
    rng = np.random.default_rng(0)
    clinic, visit = rng.integers(0, 16, 400), rng.choice([-1.0, 0.0, 2.0], 400)
    family, x = family_named("binomial", "probit"), term(clinic, visit).z
    trials, weights = rng.integers(0, 4, 400), rng.choice([0, 1, 2.5], 400)
    model = Arrays(family, x, (term(clinic),), -0.3 * (visit == 2), trials, weights)
    assert Layout(model).source.size < 100
    return model, Parameters(np.array([0.2, -0.4]), (INTERCEPT,))


@pytest.mark.parametrize(
    "case",
    [
        longitudinal,
        few_distinct_rows,
        *(pytest.param(c, marks=pytest.mark.long) for c in (tangled, many_items)),
    ],
)
def test_the_fit_and_its_predictions_are_those_of_dense_matrices(case):
    model, truth = case()
    y = responses(keys(1), model, truth)
    found, dense = fit(model, y), Dense(model, y[0])
    one = found.of_sets(0)
    assert one.status == Status.OK
    psi = dense.psi(one.parameters)
    assert one.loglik == pytest.approx(dense.laplace(psi), abs=1e-5)
    covariance, score = dense.covariance(psi), slopes(dense.laplace, psi)
    assert score @ covariance @ score < 1e-6

    def vector(psi):
        coef, roots, rest = dense.unpack(psi)
        return np.concatenate([coef, *((r @ r.T)[np.tril_indices(len(r))] for r in roots), rest])

    expected = slopes(vector, psi).T @ covariance @ slopes(vector, psi)
    scale = np.sqrt(np.outer(*2 * [np.diag(expected)]))
    np.testing.assert_allclose(one.covariance / scale, expected / scale, atol=5e-3)
    root, u, _, _ = dense.mode(psi)
    np.testing.assert_allclose(np.concatenate([b.ravel() for b in one.modes]), root @ u, atol=1e-6)

    # Every mixture of known and new levels. A class in a new school is new too.
    new = np.random.default_rng(1).random((len(model.terms), model.n_rows)) < 0.4
    if case is tangled:
        new[3] |= new[1]
    terms = [
        replace(t, codes=np.where(n, -1, t.codes)) for t, n in zip(model.terms, new, strict=True)
    ]
    rows = replace(model, terms=tuple(terms))
    predicted, (eta, mse) = predict(model, y, found, rows), dense.predict(psi, covariance, rows)
    np.testing.assert_allclose(predicted.at.eta[0], eta, atol=1e-5)
    np.testing.assert_allclose(predicted.mse[0], mse, rtol=3e-3)


def test_quadrature_maximises_the_exact_likelihood():
    model, truth = longitudinal("binomial")
    y = responses(keys(1), model, truth._replace(roots=(2 * SLOPE,)))
    found, dense = fit(model, y, nodes=15).of_sets(0), Dense(model, y[0])
    psi = dense.psi(found.parameters)
    assert found.loglik == pytest.approx(dense.exact(psi), abs=1e-4)
    assert np.abs(slopes(dense.exact, psi)).max() < 3e-3
    assert abs(dense.laplace(psi) - found.loglik) > 0.05


def test_a_data_set_is_fitted_alike_whatever_is_fitted_with_it():
    model, truth = longitudinal()
    y = responses(keys(300), model, truth)
    y[5], y[6, 0] = 0, np.nan
    whole, part = fit(model, y), fit(model, y[:2:-1])
    np.testing.assert_array_equal(whole.loglik[:2:-1], part.loglik)
    assert list(whole.cause[5:7]) == [Cause.SEPARATION, Cause.INVALID]
    assert list(whole.status[5:7]) == [Status.NOT_CONVERGED, Status.ERROR]
    assert np.delete(whole.scored, [5, 6]).all()
    assert fit(model, y[7:8]).loglik[0] == pytest.approx(whole.loglik[7], abs=1e-7)
    estimates = whole.parameters.coef[7:]
    error = np.abs(estimates.mean(0) - truth.coef)
    assert (error < 4 * estimates.std(0) / np.sqrt(len(estimates))).all()


def test_singular_covariances_are_boundary_fits_and_maxima():
    model, truth = longitudinal()
    y = responses(keys(40), model, truth._replace(roots=(0 * SLOPE,)))
    found = fit(model, y)
    assert found.scored.all()
    least, most = np.linalg.eigvalsh(found.parameters.covariances[0]).T
    np.testing.assert_array_equal(found.cause == Cause.SINGULAR, least < 1e-14)
    assert (most == 0).any()
    assert ((least < 1e-14) & (most > 1e-3)).any()
    for k in range(10):  # no variance that is added in any direction helps
        at, dense = found.of_sets(k).parameters, Dense(model, y[k])
        for angle in np.linspace(0, np.pi, 6, endpoint=False):
            extra = 0.05 * np.array([[np.cos(angle), 0.01], [np.sin(angle), -0.013]])
            psi = dense.psi(at._replace(roots=(np.hstack([at.roots[0], extra]),)))
            assert dense.laplace(psi) < found.loglik[k] + 1e-6


@pytest.mark.parametrize(("scale", "origin"), [(1e-9, 0), (1e7, 0), (1, 1e6)])
def test_a_covariates_units_change_nothing(scale, origin):
    model, truth = longitudinal()
    y, x = responses(keys(1), model, truth), model.x * [1, scale] + [0, origin]
    plain, scaled = (
        fit(model, y),
        fit(replace(model, x=x, terms=(replace(model.terms[0], z=x),)), y),
    )
    assert scaled.loglik == pytest.approx(plain.loglik, abs=1e-6)
    assert scaled.parameters.coef[0, 1] * scale == pytest.approx(plain.parameters.coef[0, 1], 1e-5)
    assert scaled.coef_cov[0, 1, 1] * scale**2 == pytest.approx(plain.coef_cov[0, 1, 1], 1e-3)


@pytest.mark.long
def test_the_design_may_differ_between_data_sets():
    model, truth = longitudinal("binomial")
    rng = np.random.default_rng(2)
    x = np.stack([np.ones((4, 200)), rng.normal(size=(4, 200))], -1)
    x[3, :, 1] = 2
    terms, weights = (replace(model.terms[0], z=x),), 1.0 * (rng.random((4, 200)) < 0.8)
    model = Arrays(
        model.family, x, terms, rng.random((4, 200)), rng.integers(0, 6, (4, 200)), weights
    )
    y = np.where(weights > 0, responses(keys(4), model, truth), np.nan)
    found = fit(model, y)
    assert found.cause[3] == Cause.ALIASED
    mse = predict(model, y, found, model).mse
    for k in range(3):
        one, kept = model.of_sets(k), weights[k] > 0
        z = Term(one.x[kept], one.terms[0].codes[kept], 20)
        one = Arrays(one.family, one.x[kept], (z,), one.offset[kept], one.trials[kept])
        alone = fit(one, y[k : k + 1, kept])
        assert found.loglik[k] == pytest.approx(alone.loglik[0], abs=1e-6)
        expected = predict(one, y[k : k + 1, kept], alone, one).mse[0]
        np.testing.assert_allclose(mse[k, kept], expected, rtol=2e-3)


def test_a_design_past_the_limits_is_refused_before_any_fitting():
    rows = np.arange(40_000)
    model = Arrays(
        family_named("poisson"), np.ones((40_000, 1)), (term(rows // 8), term(rows % 1601))
    )
    with pytest.raises(SimstudyError, match="crossed factors are too large"):
        fit(model, np.ones((1, 40_000)))
    with pytest.raises(SimstudyError, match="Use the method laplace"):
        fit(model, np.ones((1, 40_000)), nodes=5)
