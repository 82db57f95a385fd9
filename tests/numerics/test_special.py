import numpy as np
from scipy.special import gammaln

from simstudy.numerics import special
from simstudy.numerics.compile.kernel import compiled
from simstudy.numerics.quadrature import integer_rule


def test_logarithms_are_accurate_over_the_whole_range():
    x = np.r_[np.geomspace(1e-300, 1e300, 1000), np.linspace(0.5, 2, 1000)]
    log, log1p = compiled(lambda x: (special.log(x), special.log1p(x)), once=True)(np.r_[x, 0, -2])
    np.testing.assert_allclose(log[:-2], np.log(x), rtol=1e-15)
    np.testing.assert_allclose(log1p[:-2], np.log1p(x), rtol=1e-15)
    assert np.isnan(log[-2:]).all()


def test_the_rising_product_and_its_derivatives_hold_down_to_no_dispersion():
    k, a = np.arange(300.0)[:, None], np.array([0, 1e-9, 1e-4, 0.003, 0.2, 1, 50])
    ours, later = compiled(
        lambda y, a: (special.log_rising_derivatives(y, a), special.log_rising_from(96, y[95:], a)),
        once=True,
    )(k + 1, a)
    terms = np.cumsum([np.log1p(k * a), k / (1 + k * a), -((k / (1 + k * a)) ** 2)], axis=1)
    np.testing.assert_allclose(ours, terms, rtol=1e-7, atol=1e-6)
    np.testing.assert_allclose(later, terms[:, 95:] - terms[:, 95:96], rtol=1e-9, atol=1e-9)


def test_the_integer_rule_sums_a_long_series_with_few_terms():
    t, weights = compiled(integer_rule, "n", once=True)(np.zeros(()), np.array(2500.0), 32)
    # The negative binomial with kappa = 1.5 and a mean of 148.5.
    mass = weights * np.exp(gammaln(t + 1.5) - gammaln(t + 1) - gammaln(1.5)) * 0.01**1.5 * 0.99**t
    np.testing.assert_allclose([mass.sum(), mass @ t], [1, 148.5], rtol=1e-4)
