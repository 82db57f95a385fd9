import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import simstudy
from tests.fitting import dense_gaussian as dense

FORMULA = "y ~ x + us(visit | id)"
SUBJECTS, BELOW = 24, np.tril_indices(3, -1)


def complete():
    rng = np.random.default_rng(1)
    subject, visit = np.indices((SUBJECTS, 3)).reshape(2, -1)
    errors = rng.multivariate_normal(np.zeros(3), [[1, 1, 1], [1, 2, 2], [1, 2, 4]], SUBJECTS)
    x = rng.normal(size=len(visit))
    columns = {"id": subject, "visit": visit + 1, "arm": np.where(subject % 2, "drug", "placebo")}
    return pd.DataFrame({"y": 5 + x + errors.ravel(), "x": x, **columns})


def with_gaps():
    """Subjects 0 to 7 have the eight patterns of three visits; 0 has no response at all."""
    data = complete()
    attends = (data["id"] >= 8) | (data["id"] // 2 ** (data["visit"] - 1) % 2 == 1)
    return data.assign(y=data["y"].where(attends))


DATA = with_gaps()
SEEN = DATA["y"].notna().to_numpy()
X = np.column_stack([np.ones(len(DATA)), DATA["x"]])


@pytest.fixture(scope="module")
def fit():
    return simstudy.fit(FORMULA, DATA)


def joint(theta):
    """The covariance of all rows, in mmrm's parameters."""
    factor = np.eye(3)
    factor[BELOW] = theta[3:]
    factor *= np.exp(theta[:3, None])
    return np.kron(np.eye(SUBJECTS), factor @ factor.T)


def observed(theta):
    return X[SEEN], DATA["y"].to_numpy()[SEEN], joint(theta)[SEEN][:, SEEN]


def predicted(theta):
    """mu, the diagonal of A, and beta-hat's part of the variance, for the missing rows."""
    v = joint(theta)
    return np.array(dense.blup(*observed(theta), X[~SEEN], v[~SEEN][:, SEEN], np.diag(v)[~SEEN]))


@pytest.fixture(scope="module")
def theta(fit):
    """The estimate and its covariance."""
    factor = np.linalg.cholesky(fit.covariance.to_numpy())
    at = np.r_[np.log(np.diag(factor)), (factor / np.diag(factor)[:, None])[BELOW]]
    return at, dense.inverse_information(lambda t: dense.loglik(*observed(t)), at)


def test_the_fit_maximises_the_dense_likelihood(fit, theta):
    at, cov = theta
    assert fit.loglik == pytest.approx(dense.loglik(*observed(at)), abs=1e-7)
    assert_allclose(dense.jacobian(lambda t: dense.loglik(*observed(t)), at), 0, atol=1e-5)
    assert [fit.aic, fit.bic] == pytest.approx(6 * np.array([2, np.log(23)]) - 2 * fit.loglik)
    assert np.linalg.eigvalsh(cov).min() > 0
    assert_allclose(fit.coef, dense.gls(*observed(at))[0])
    assert_allclose(fit.cov, dense.gls(*observed(at))[1])


@pytest.mark.parametrize(
    ("method", "target"),
    [("plugin", "response")]
    + [
        (method, target)
        for method in ("fixed_theta", "delta", "satterthwaite", "corrected")
        for target in ("response", "mean")
    ],
)
def test_each_interval_against_its_formula(fit, theta, method, target):
    at, cov = theta
    response = target == "response"

    def at_fixed_theta(t):
        _, noise, from_coef = predicted(t)
        return response * noise + from_coef

    def through_coef(t):
        v = joint(at)
        left = X[~SEEN] - v[~SEEN][:, SEEN] @ np.linalg.solve(v[SEEN][:, SEEN], X[SEEN])
        return left @ dense.gls(*observed(t))[0]

    mean, noise, _ = predicted(at)
    known, df = at_fixed_theta(at), dense.satterthwaite(at_fixed_theta, at, cov)
    from_theta = dense.delta_variance(lambda t: predicted(t)[0], at, cov)
    shortfall = from_theta if response else dense.delta_variance(through_coef, at, cov)
    variance, df = {
        "plugin": (noise, np.inf),
        "fixed_theta": (known, np.inf),
        "delta": (known + from_theta, np.inf),
        "satterthwaite": (known, df),
        "corrected": (known + from_theta + shortfall, df),
    }[method]
    ours = fit.predict(level=0.9, method=method, target=target)
    assert_allclose(ours["estimate"], mean)
    assert_allclose(ours["se"] ** 2, variance, rtol=1e-4)
    assert_allclose(ours["upper"] - mean, stats.t.ppf(0.95, df) * variance**0.5, rtol=1e-4)


def test_sampling_against_a_loop_over_draws(fit, theta):
    draws = np.random.default_rng(1).multivariate_normal(*theta, 1000)
    mean, noise, from_coef = np.stack([predicted(drawn) for drawn in draws], axis=1)
    for target, given_theta in [("response", noise + from_coef), ("mean", from_coef)]:
        terms = given_theta + (mean - mean.mean(0)) ** 2
        ours = fit.predict(target=target, method="sampling", draws=4000)
        error = terms.std(0) * np.sqrt(1 / 1000 + 1 / 4000)
        assert (np.abs(ours["se"] ** 2 - terms.mean(0)) < 4 * error).all()


def test_the_seed_decides_the_draws(fit):
    first, again, other = (fit.predict(draws=4000, seed=seed) for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


def test_an_observed_row_is_its_own_prediction(fit):
    ours = fit.predict(DATA, draws=4000)[SEEN]
    assert ours[["estimate", "lower", "upper"]].eq(DATA["y"][SEEN], axis=0).all(axis=None)
    assert (ours["se"] == 0).all()


def test_conditional_simulation_has_the_full_covariance(fit, theta):
    drawn, v = fit.simulate(draws=20_000), joint(theta[0])
    assert drawn[SEEN].eq(DATA["y"][SEEN], axis=0).all(axis=None)
    across = v[~SEEN][:, SEEN]
    a = v[~SEEN][:, ~SEEN] - across @ np.linalg.solve(v[SEEN][:, SEEN], across.T)
    errors = drawn[~SEEN].to_numpy() - predicted(theta[0])[0][:, None]
    white = np.linalg.solve(np.linalg.cholesky(a), errors)
    assert_allclose(white.mean(1), 0, atol=4 / np.sqrt(20_000))
    assert_allclose(np.cov(white), np.eye(len(a)), atol=4 * np.sqrt(2 / 20_000))


def test_marginal_simulation_agrees_with_predict(fit):
    drawn = fit.simulate(draws=20_000, method="marginal")[~SEEN].to_numpy()
    ours = fit.predict(draws=4000)
    squares = (drawn - drawn.mean(1, keepdims=True)) ** 2
    # Both sides are Monte Carlo; predict's error is the smaller.
    error = np.sqrt(2 / 20_000) * squares.std(1)
    assert (np.abs(squares.mean(1) - ours["se"] ** 2) < 4 * error).all()
    # predict's centre is at theta-hat; the mean over theta differs from it at second order.
    assert (np.abs(drawn.mean(1) - ours["estimate"]) < 0.1 * ours["se"]).all()
    # The check above can tell: it would fail at fixed theta.
    assert (squares.mean(1) > fit.predict(method="fixed_theta")["se"] ** 2 + 4 * error).any()


@settings(max_examples=10)
@given(seed=st.integers(0, 99), unit=st.sampled_from([1e-6, 1, 1e6]), origin=st.integers(0, 9999))
def test_order_labels_and_units_do_not_matter(fit, seed, unit, origin):
    rng = np.random.default_rng(seed)
    data = DATA.assign(
        y=unit * (DATA["y"] + origin),
        id=[f"S{label}" for label in rng.permutation(SUBJECTS)[DATA["id"]]],
        visit=rng.permutation(["a", "b", "c"])[DATA["visit"] - 1],
    )
    moved = simstudy.fit(FORMULA, data.sample(frac=1, random_state=seed))
    limits = moved.predict(method="corrected").sort_index()[["lower", "upper"]] / unit - origin
    assert_allclose(limits, fit.predict(method="corrected")[["lower", "upper"]], atol=1e-4)


def test_complete_data_by_arm_give_sample_covariances_and_students_interval():
    data = complete()
    fit = simstudy.fit("y ~ arm * factor(visit) + us(visit | arm / id)", data)
    for arm, rows in data.groupby("arm"):
        wide = rows.pivot(index="id", columns="visit", values="y")
        assert_allclose(fit.covariance.loc[arm], wide.cov(), rtol=1e-6)
        new = pd.DataFrame({"id": "new", "arm": arm, "visit": [1, 2, 3]})
        half_width = stats.t.ppf(0.975, len(wide) - 1) * wide.std() * np.sqrt(1 + 1 / len(wide))
        ours = fit.predict(new, method="satterthwaite")
        assert_allclose(ours["upper"], wide.mean() + half_width, rtol=1e-5)


def test_sp_exp_with_each_subjects_own_times():
    time = DATA["visit"] + np.random.default_rng(1).uniform(0, 2, len(DATA))
    fit = simstudy.fit("y ~ x + sp_exp(time | id)", DATA.assign(time=time))
    same = np.kron(np.eye(SUBJECTS), np.ones((3, 3)))
    distance = np.abs(np.subtract.outer(*[time.to_numpy()] * 2))

    def covariance(parameters):
        return same * parameters[0] * np.exp(-distance / parameters[1])

    def data(parameters):
        return X[SEEN], DATA["y"][SEEN].to_numpy(), covariance(parameters)[SEEN][:, SEEN]

    at = fit.covariance.iloc[0].to_numpy()
    assert fit.loglik == pytest.approx(dense.loglik(*data(at)), abs=1e-7)
    assert_allclose(dense.jacobian(lambda p: dense.loglik(*data(p)), at), 0, atol=1e-5)
    mean, *parts = dense.blup(*data(at), X[~SEEN], covariance(at)[~SEEN][:, SEEN], at[0])
    ours = fit.predict(method="fixed_theta")
    assert_allclose(ours[["estimate", "se"]].T, [mean, np.sqrt(sum(parts))])


def test_a_covariance_that_turns_singular_is_not_called_ok():
    data = DATA.copy()
    data.loc[data["visit"] == 2, ["y", "x"]] = data.loc[data["visit"] == 1, ["y", "x"]].to_numpy()
    fit = simstudy.fit(FORMULA, data)
    assert fit.status == "not_converged"
    assert "no maximum" in fit.message


def never_together(data):
    return data[data["visit"] != np.where(data["id"] % 4 < 2, 1, 3)]


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        (FORMULA, lambda d: pd.concat([d, d[31:32]]), "subject '10' has two rows for visit '2'"),
        (FORMULA, never_together, "both visit '1' and visit '3'"),
        ("y ~ toep(visit | id)", never_together, "two visits 2 apart"),
        (FORMULA, lambda d: d[d["id"] == 9], "'id' has one group only"),
        ("y ~ cs(visit | id)", lambda d: d.assign(id=range(len(d))), "two observed visits"),
        (
            "y ~ csh(visit | arm / id)",
            lambda d: d[(d["arm"] == "drug") | (d["visit"] < 3)],
            "arm 'placebo' has visit '3'",
        ),
        (
            "y ~ ad(visit | id)",
            lambda d: d.assign(visit=d["visit"] + 3 * (d["id"] % 2)),
            "links visit '4' to visit '1'",
        ),
        (
            "y ~ ar1(visit | id)",
            lambda d: pd.concat([d, d]).assign(visit=range(2 * len(d))),
            "'visit' has 144 levels",
        ),
        (
            "y ~ sp_exp(visit | id)",
            lambda d: pd.DataFrame({"y": np.sin(range(4000)), "id": [1, 2] * 2000}).assign(
                visit=range(4000)
            ),
            "series of 'id' are too long",
        ),
    ],
)
def test_bad_data(formula, change, message):
    with pytest.raises(simstudy.SimstudyError, match=message):
        simstudy.fit(formula, change(DATA))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.predict(DATA.assign(visit=DATA["visit"] + 1)), "'4'"),
        (lambda fit: fit.predict(DATA.assign(visit=1)), "two rows for visit '1'"),
        (lambda fit: fit.predict(draws=1), "draws must be"),
        (lambda fit: fit.predict(target="mean", method="plugin"), "interval for the mean"),
        (lambda fit: fit.simulate(method="marginl"), "Did you mean 'marginal'"),
        (lambda fit: fit.simulate(draws=0.5), "draws must be"),
    ],
)
def test_bad_requests(fit, call, message):
    with pytest.raises(simstudy.SimstudyError, match=message):
        call(fit)
