import jax
import numpy as np
import pytest
from scipy import special

from simstudy.models.generalized.random_intercept.programs import RandomIntercept
from simstudy.numerics import threefry
from simstudy.study import Status
from tests.models.generalized.random_intercept.bayes_cases import simulate

pytestmark = pytest.mark.long

RUNS = 8


def run(case, shape, scale):
    """Independent runs on the case, beside one on other data that must not disturb them."""
    model, _, targets = case.arguments
    counts = model.pool(np.stack([case.y[::-1]] + [case.y] * (RUNS - 1)))
    design, keys = (
        RandomIntercept(model, np.ones(len(case.y))),
        threefry.fold_in([0, 1], range(RUNS)),
    )
    found = design.hpd(keys, counts, targets, 0.9, 10_000, shape, scale)
    return jax.tree.map(lambda part: np.asarray(part)[1:], found)


def assert_mean_is(runs, expected, allowance):
    """Within the runs' own Monte Carlo error, and an allowance for the grid's."""
    error = np.std(runs, 0, ddof=1) / len(runs) ** 0.5
    assert np.all(np.abs(np.mean(runs, 0) - expected) < 4 * error + allowance)


def shortest_length(exact, scale):
    edges, start = exact.w + np.diff(exact.w)[0] / 2, np.linspace(1e-4, 0.0999, 200)
    ends = [[np.interp(start + p, row, edges) for p in (0, 0.9)] for row in exact.masses.cumsum(1)]
    return np.diff(scale(np.array(ends)), axis=1).min((1, 2))


@pytest.mark.parametrize(
    ("case", "shape", "scale", "w", "slopes"),
    [
        (simulate("binomial", 0.5, 1, slope=1), 0.01, 0.01, (-40, 40), np.arange(-1, 15, 0.4)),
        (simulate("binomial", 0.5, 2, slope=1), 2.0, 3.0, (-15, 15), np.arange(-1, 5, 0.3)),
        (simulate("negbin", 1, 0.4), 0.01, 0.01, (-3, 5), [0]),
    ],
)
def test_it_is_the_shortest_interval_of_the_integrated_posterior(case, shape, scale, w, slopes):
    exact = case.posterior(
        lambda intercept, slope, sigma: -shape * np.log(sigma**2) - scale / sigma**2,
        np.linspace(*w, 400),
        slopes,
    )
    found = run(case, shape, scale)
    assert np.all(found.status == Status.OK)
    assert np.all((found.acceptance > 0.2) & (found.acceptance < 0.6))
    mean = special.expit if case.family == "binomial" else np.exp
    for (lower, upper), to_scale in (found.for_link, np.asarray), (found.for_mean, mean):
        masses = [exact.cdf(high) - exact.cdf(low) for low, high in zip(lower, upper, strict=True)]
        assert_mean_is(masses, 0.9, 0.004)
        lengths = to_scale(upper) - to_scale(lower)
        assert_mean_is(lengths / shortest_length(exact, to_scale), 1, 0.015)


def test_an_improper_posterior_is_an_error():
    found = run(simulate("negbin", -30, 0.4), 0.01, 0.01)
    assert np.all(found.status == Status.ERROR)
    assert "improper" in next(reason for reason, applies in found.reasons.items() if applies[0])


def test_chains_that_wander_off_are_not_converged():
    case = simulate("binomial", 0, 1, slope=1)
    separated = case._replace(y=(case.x[:, 1] > 0).astype(int))
    assert np.all(run(separated, 0.01, 0.01).status == Status.NOT_CONVERGED)
