"""Each family's density, distribution function and sampler, against SciPy and each other."""

import numpy as np
import pytest
from scipy import stats

from simstudy.errors import SimstudyError
from simstudy.families import FAMILIES, family_named
from simstudy.families.effects import DISTRIBUTIONS
from simstudy.families.sampling import draw_responses
from simstudy.numerics import threefry
from simstudy.numerics.compile.kernel import compiled

DRAWS, DISPERSION = 20_000, 0.4
REFERENCES = {
    "gaussian": lambda mu, n, a: stats.norm(mu, a**0.5),
    "poisson": lambda mu, n, a: stats.poisson(mu),
    "negbin": lambda mu, n, a: stats.nbinom(1 / a, 1 / (1 + a * mu)),
    "binomial": lambda mu, n, a: stats.binom(n, mu),
}
EVERY = [(name, link.name) for name, kind in FAMILIES.items() for link in kind.links]


def assert_drawn_from(draws, cdf):
    """Dvoretzky, Kiefer and Wolfowitz's bound, which holds for counts too, at 0.0001."""
    values, counts = np.unique(draws, return_counts=True)
    gap = np.abs(counts.cumsum() / draws.size - cdf(values)).max()
    assert gap < np.sqrt(np.log(2 / 1e-4) / (2 * draws.size))


@pytest.mark.parametrize(("name", "link"), EVERY)
@pytest.mark.parametrize("eta", [-1.3, 0.9])
def test_a_family_agrees_with_scipy(name, link, eta):
    family = family_named(name, link)
    trials, mu = 12.0 if family.bounded else 1.0, family.mean(eta)
    reference = REFERENCES[name](mu, int(trials), DISPERSION)
    y = reference.ppf(np.linspace(0.001, 0.999, 9))
    density = compiled(type(family).log_density, "self", once=True)
    expected = reference.logpmf(y) if family.discrete else reference.logpdf(y)
    np.testing.assert_allclose(density(family, y, eta, trials, DISPERSION), expected, atol=1e-7)
    y = np.append(y, [-1, 13])
    np.testing.assert_allclose(
        family.distribution(y, np.array(eta), trials, DISPERSION), reference.cdf(y), atol=1e-10
    )
    assert family.variance(mu, DISPERSION, trials) == pytest.approx(reference.var())
    keys = threefry.split(threefry.from_seed(1), 4)[:, 0]
    draws = draw_responses(family, keys, np.full((4, DRAWS // 4), eta), trials, DISPERSION)
    assert_drawn_from(draws, reference.cdf)


@pytest.mark.parametrize(("name", "link"), EVERY)
def test_a_link_inverts_and_has_the_slope_of_its_inverse(name, link):
    link, eta = family_named(name, link).link, np.linspace(-3, 2, 6)
    np.testing.assert_allclose(link(link.inverse(eta)), eta, atol=1e-9)
    difference = (link.inverse(eta + 1e-6) - link.inverse(eta - 1e-6)) / 2e-6
    np.testing.assert_allclose(link.slope(eta), difference, rtol=1e-6)


def test_a_data_set_is_drawn_alike_whatever_is_drawn_with_it():
    family, keys = family_named("negbin"), threefry.split(threefry.from_seed(2), 3)[:, 0]
    eta = np.tile(np.linspace(-2, 9, 7000), (3, 1))
    whole = draw_responses(family, keys, eta, 1, [0.0, 0.5, 2.0])
    np.testing.assert_array_equal(draw_responses(family, keys[2:], eta[2:], 1, 2.0), whole[2:])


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
