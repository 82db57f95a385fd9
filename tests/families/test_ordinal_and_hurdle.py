"""Ordered categories and hurdles: densities, moments and samplers, against SciPy."""

import numpy as np
import pytest
from scipy import stats

from simstudy.families import family_named
from simstudy.families.family import Predictors
from simstudy.families.sampling import draw_responses
from simstudy.intervals.response import response_limits
from simstudy.numerics import threefry
from simstudy.numerics.compile.kernel import compiled
from simstudy.numerics.special import normal_tail
from tests.families.test_families import AROUND, DISPERSION, DRAWS, REFERENCES, assert_drawn_from

SCORES, THRESHOLDS, STEP = np.array([-1.0, 0, 2, 3]), (-1.2, 0.1, 0.9), 1e-3
LATENT = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}
COUNTS = np.arange(400.0)


def expansion(family, y, at):
    found = family.expansion(y, at, 1.0)
    return found._replace(value=found.value + family.log_constant(y, 1.0))


def assert_has_masses(family, values, masses, at):
    """`masses` has a row for each of eta - STEP, eta and eta + STEP."""
    here = masses[1]
    assert family.mean(at) == pytest.approx(here @ values)
    assert family.variance(at) == pytest.approx(here @ values**2 - (here @ values) ** 2)
    assert family.mean_slope(at) == pytest.approx((masses[2] - masses[0]) @ values / 2 / STEP, 1e-5)
    np.testing.assert_allclose(family.distribution(values, at, 1.0), here.cumsum(), atol=1e-9)

    below, middle, above = np.log(masses[:, :4])
    value, first, second = compiled(expansion, "family", once=True)(family, values[:4], at)
    np.testing.assert_allclose(value, middle, atol=1e-9)
    np.testing.assert_allclose(first, (above - below) / (2 * STEP), atol=1e-5)
    np.testing.assert_allclose(second, (above + below - 2 * middle) / STEP**2, atol=1e-4)

    draws = draw_responses(family, threefry.from_seed(2), at.with_eta(np.full((1, DRAWS), at.eta)))
    assert_drawn_from(draws, lambda y: here.cumsum()[np.searchsorted(values, y)])


@pytest.mark.parametrize("link", LATENT)
def test_an_ordinal_response_is_a_latent_variable_cut_at_the_thresholds(link):
    family = family_named("ordinal", link, categories=SCORES.tolist())
    masses = np.diff(LATENT[link](0.4 + STEP * AROUND).cdf([-np.inf, *THRESHOLDS, np.inf]))
    assert_has_masses(family, SCORES, masses, Predictors(np.array(0.4), thresholds=THRESHOLDS))


@pytest.mark.parametrize(
    ("name", "eta"),
    [("poisson", -1.5), ("negbin", 0.9), pytest.param("negbin1", 0.2, marks=pytest.mark.long)],
)
def test_a_hurdle_is_a_zero_or_else_a_count_given_that_it_is_none(name, eta):
    counts = REFERENCES[name](np.exp(eta + STEP * AROUND), 1, DISPERSION)
    masses = np.where(COUNTS == 0, 0.3, 0.7 * counts.pmf(COUNTS) / counts.sf(0))
    at = Predictors(np.array(eta), DISPERSION, np.log(0.3 / 0.7))
    assert_has_masses(family_named(name, hurdle=True), COUNTS, masses, at)


def test_the_normal_tail_keeps_its_digits():
    x = np.linspace(-9, 36, 901)
    np.testing.assert_allclose(compiled(normal_tail, once=True)(x), stats.norm.sf(x), rtol=1e-12)


def test_a_range_of_categories_allows_for_an_uncertain_predictor():
    """With the probit link, a normal error in eta only widens the latent variable."""
    thresholds, eta, se = np.linspace(-6, 6, 9), np.linspace(-3, 3, 13), 1.5
    family = family_named("ordinal", "probit", categories=range(10))
    found = response_limits(family, Predictors(eta, thresholds=tuple(thresholds)), se, 1.0, 0.9)
    latent = stats.norm(eta, np.hypot(1, se)).ppf([[0.05], [0.95]])
    np.testing.assert_array_equal(found, np.searchsorted(thresholds, latent))
