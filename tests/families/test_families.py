"""Each family's density, distribution function and sampler, against SciPy and each other."""

import numpy as np
import pytest
from scipy import stats

from simstudy.errors import SimstudyError
from simstudy.families import FAMILIES, family_named
from simstudy.families.effects import DISTRIBUTIONS
from simstudy.families.family import Predictors
from simstudy.families.sampling import draw_responses
from simstudy.numerics import threefry
from simstudy.numerics.compile.kernel import compiled

DRAWS, DISPERSION = 20_000, 0.4
AROUND = np.array([[-1], [0], [1]])
REFERENCES = {
    "gaussian": lambda mu, n, a: stats.norm(mu, a**0.5),
    "poisson": lambda mu, n, a: stats.poisson(mu),
    "negbin": lambda mu, n, a: stats.nbinom(1 / a, 1 / (1 + a * mu)),
    "binomial": lambda mu, n, a: stats.binom(n, mu),
    "negbin1": lambda mu, n, a: stats.nbinom(mu / a, 1 / (1 + a)),
    "betabinomial": lambda mu, n, a: stats.betabinom(n, mu / a, (1 - mu) / a),
    "gamma": lambda mu, n, a: stats.gamma(1 / a, scale=mu * a),
    "beta": lambda mu, n, a: stats.beta(mu / a, (1 - mu) / a),
}
EVERY = [(name, link.name) for name, kind in FAMILIES.items() for link in kind.links]
# Each compiles a sampler, so a family's further links are tried on one family alone.
DISTINCT = [(name, FAMILIES[name].links[0].name) for name in REFERENCES] + [
    ("binomial", link.name) for link in FAMILIES["binomial"].links[1:]
]


def assert_drawn_from(draws, cdf):
    """Dvoretzky, Kiefer and Wolfowitz's bound, which holds for counts too, at 0.0001."""
    values, counts = np.unique(draws, return_counts=True)
    gap = np.abs(counts.cumsum() / draws.size - cdf(values)).max()
    assert gap < np.sqrt(np.log(2 / 1e-4) / (2 * draws.size))


@pytest.mark.parametrize(("name", "link"), DISTINCT)
@pytest.mark.parametrize("eta", [-1.3, 0.9])
def test_a_family_agrees_with_scipy(name, link, eta):
    family = family_named(name, link)
    at = Predictors(np.array(eta), DISPERSION)
    trials, mu = 12.0 if family.bounded else 1.0, family.mean(at)
    reference = REFERENCES[name](mu, int(trials), DISPERSION)
    y = reference.ppf(np.linspace(0.001, 0.999, 9))
    if name == "beta":  # its upper quantiles round to 1
        y = np.minimum(y, 1 - 1e-6)
    density = compiled(type(family).log_density, "self", once=True)
    expected = reference.logpmf(y) if family.discrete else reference.logpdf(y)
    np.testing.assert_allclose(density(family, y, at, trials), expected, atol=1e-7)
    y = np.append(y, [-1, 13])
    np.testing.assert_allclose(family.distribution(y, at, trials), reference.cdf(y), atol=1e-10)
    assert family.variance(at, trials) == pytest.approx(reference.var())
    keys = threefry.split(threefry.from_seed(1), 4)[:, 0]
    draws = draw_responses(family, keys, at.with_eta(np.full((4, DRAWS // 4), eta)), trials)
    assert_drawn_from(draws, reference.cdf)


@pytest.mark.parametrize(("name", "link"), EVERY)
def test_a_link_inverts_and_has_the_slope_of_its_inverse(name, link):
    link, eta = family_named(name, link).link, np.linspace(-3, 2, 6)
    np.testing.assert_allclose(link(link.inverse(eta)), eta, atol=1e-9)
    difference = (link.inverse(eta + 1e-6) - link.inverse(eta - 1e-6)) / 2e-6
    np.testing.assert_allclose(link.slope(eta), difference, rtol=1e-6)


def expansion(family, y, eta, trials, dispersion):
    return family.expansion(y, Predictors(eta, dispersion), trials)


@pytest.mark.parametrize(("name", "link"), DISTINCT)
def test_a_familys_derivatives_are_those_of_scipys_density(name, link):
    family, eta, step = family_named(name, link), np.linspace(-4, 1.5, 7), 1e-3
    y, trials = (3.0 if family.discrete else 0.3), 12.0 if family.bounded else 1.0
    around = REFERENCES[name](family.link.inverse(eta + step * AROUND), int(trials), DISPERSION)
    below, at, above = around.logpmf(y) if family.discrete else around.logpdf(y)
    _, first, second = compiled(expansion, "family", once=True)(family, y, eta, trials, DISPERSION)
    np.testing.assert_allclose(first, (above - below) / (2 * step), rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(second, (above + below - 2 * at) / step**2, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(("name", "limit"), [("negbin1", "poisson"), ("betabinomial", "binomial")])
def test_no_dispersion_is_the_simpler_family(name, limit):
    family, simpler = family_named(name), family_named(limit)
    y, eta, trials = np.arange(7.0), np.linspace(-2, 1.5, 7), 12.0 if family.bounded else 1.0
    run = compiled(expansion, "family", once=True)
    np.testing.assert_allclose(run(family, y, eta, trials, 0.0), run(simpler, y, eta, trials, 0.0))
    np.testing.assert_allclose(
        *(each.distribution(y, Predictors(eta), trials) for each in (family, simpler)), 1e-6
    )
    draws = draw_responses(family, threefry.from_seed(4), Predictors(np.zeros((1, DRAWS))), trials)
    assert_drawn_from(draws, lambda y: simpler.distribution(y, Predictors(np.array(0.0)), trials))


def inflated(family, y, eta, zero_eta):
    return family.expansion(y, Predictors(eta, DISPERSION, zero_eta), 1.0)


def test_zero_inflation_is_a_mixture_with_a_point_at_zero():
    family = family_named("negbin", zero_inflated=True)
    y, share, step = np.arange(300.0), 0.3, 1e-3
    eta, zero_eta = np.full(300, 0.9), np.log(share / (1 - share))
    counts = REFERENCES["negbin"](np.exp(eta + step * AROUND), 1, DISPERSION)
    below, at, above = np.log(share * (y == 0) + (1 - share) * counts.pmf(y))
    value, first, second = compiled(inflated, "family", once=True)(family, y, eta, zero_eta)
    np.testing.assert_allclose(value + family.log_constant(y, 1.0), at, atol=1e-7)
    np.testing.assert_allclose(first, (above - below) / (2 * step), atol=1e-4)
    np.testing.assert_allclose(second, (above + below - 2 * at) / step**2, atol=1e-4)
    where = Predictors(np.array(0.9), DISPERSION, zero_eta)
    cdf = family.distribution(y, where, 1.0)
    np.testing.assert_allclose(cdf, np.exp(at).cumsum())
    mean = np.exp(at) @ y
    assert family.mean(where) == pytest.approx(mean)
    assert family.variance(where) == pytest.approx(np.exp(at) @ (y - mean) ** 2)
    etas = np.full((1, DRAWS), 0.9)
    draws = draw_responses(family, threefry.from_seed(5), where.with_eta(etas))
    assert_drawn_from(draws, lambda values: cdf[values.astype(int)])


def test_a_data_set_is_drawn_alike_whatever_is_drawn_with_it():
    family, keys = family_named("negbin"), threefry.split(threefry.from_seed(2), 3)[:, 0]
    eta = np.tile(np.linspace(-2, 9, 7000), (3, 1))
    whole = draw_responses(family, keys, Predictors(eta, np.array([[0.0], [0.5], [2.0]])))
    np.testing.assert_array_equal(
        draw_responses(family, keys[2:], Predictors(eta[2:], 2.0)), whole[2:]
    )


@pytest.mark.parametrize(
    ("name", "link", "message"),
    [("nbinom2", None, "is 'negbin'"), ("poison", None, "poisson"), ("poisson", "logit", "link")],
)
def test_an_unknown_name_is_explained(name, link, message):
    with pytest.raises(SimstudyError, match=message):
        family_named(name, link)


def two_normals(at, scale):
    return lambda x: (stats.norm.cdf(x * scale - at) + stats.norm.cdf(x * scale + at)) / 2


SHAPES = {
    "normal": stats.norm.cdf,
    "t": stats.t(5, scale=0.6**0.5).cdf,
    "t3": stats.t(3).cdf,
    "logistic": stats.logistic.cdf,
    "double_exponential": stats.laplace.cdf,
    "skewed": stats.expon(-1).cdf,
    "exponential": stats.expon(-1).cdf,
    "lognormal": stats.lognorm(1, -np.exp(0.5)).cdf,
    "bimodal": two_normals(3, 10**0.5),
    "mixture": two_normals(4, 1),
    "uniform": stats.uniform(-(3**0.5), 12**0.5).cdf,
}


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_an_effects_distribution_is_the_same_by_both_ways_of_drawing(name):
    distribution, cdf = DISTRIBUTIONS[name], SHAPES[name]
    assert_drawn_from(distribution.from_uniforms(*np.random.default_rng(3).random((2, DRAWS))), cdf)
    assert_drawn_from(distribution.standard(threefry.from_seed(3), DRAWS) * distribution.sd, cdf)
    x = np.sinh(np.linspace(-12, 12, 200_001))
    variance = np.diff(cdf(x)) @ ((x[1:] + x[:-1]) / 2) ** 2
    assert variance == pytest.approx(distribution.sd**2, rel=1e-3)
