"""The weak prior of `recommended` for any random terms. X and each Z have orthonormal columns.

    An effect's standard deviation sigma:  a density proportional to
        (1 + sigma^2 / (c s))^(-(1 + delta) / 2) exp(-sigma^2 / (2 L^2)),
        where s is the variance of one response on the link scale, and L the link's `large_sd`.
        It is flat near 0, and then falls as sigma^-(1 + delta). With delta = 0, a large variance
        gives Student's interval; a larger delta gives a shorter one.
    A term's correlation matrix:  uniform. A Wishart-like prior with that tail favours correlations
        near 1, and then a slope seems to explain the intercepts' spread.
    A structure's correlation, or each partial autocorrelation of toep:  uniform.
    A dispersion a that may be zero:  a / (1 + a) is uniform. Any other is flat in its logarithm.
    Coefficients:  flat for a continuous response, and otherwise normal about the pooled rate.

One random intercept in a family that pools has the prior of `random_intercept/prior.py` for sigma,
whichever kernel it meets.

docs/inference.md says how the constants were chosen.
"""

import numpy as np
from numpy.typing import NDArray

from simstudy.families.family import Family
from simstudy.models.generalized.coordinates import Prepared
from simstudy.models.generalized.layout import Layout
from simstudy.models.structure import by_pattern
from simstudy.numerics.patterns import Pattern

NOISE_SHARE = 0.3  # c
TAIL_DF = 0.25  # delta
_COEFFICIENT_SD = 2.5
_ZERO_COEFFICIENT_SD = 1.5


def of_coefficients(family: Family, prepared: Prepared) -> tuple[NDArray, float]:
    """Each data set's centre, and the precision, in the search's coordinates."""
    constant, origin = prepared.mean_row, prepared.data.origin
    pooled_rate = (constant * origin).sum(1, keepdims=True)
    return constant * pooled_rate - origin, family.discrete / _COEFFICIENT_SD**2


def of_structure(
    pattern: Pattern, x: NDArray, unit: NDArray, scale: NDArray, large_sd: float
) -> NDArray:
    """The log density of a structured term's arcsinh(theta), all above 0. `scale` is sqrt(c s)."""
    of_sds, angles = np.split(x, [pattern.n_sds], axis=1)
    sds = unit[:, None] * pattern.sds(np.sinh(x))
    slopes = np.sinh(2 * of_sds) if pattern.squares_sds else np.cosh(of_sds)
    each = np.log(slopes / scale) - (1 + TAIL_DF) / 2 * np.log1p((sds / scale) ** 2)
    each -= sds**2 / (2 * large_sd**2)
    return each.sum(1) + np.log(np.where(angles < np.pi, np.sin(angles), 0.0)).sum(1)


def of_root(root: NDArray) -> NDArray:
    """The log density of a free term's Cholesky factor, in units of sqrt(c s)."""
    variances, q = (root**2).sum(2), root.shape[-1]
    total = -(1 + TAIL_DF) / 2 * np.log1p(variances).sum(1)
    # The Jacobian from the standard deviations and correlations to Cholesky's factor.
    total += np.log(np.einsum("sii->si", root)) @ (q - np.arange(q))
    return total - q / 2 * np.log(variances).sum(1)


def log_density(
    family: Family, layout: Layout, prepared: Prepared, points: NDArray, one_intercept: bool
) -> NDArray:
    """Of everything in the points but the coefficients, up to a constant."""
    coordinates = prepared.coordinates
    _, theta, spread, zero = coordinates.parts(family, layout, points)
    dispersion = coordinates.parameters(family, layout, points).dispersion
    scale = np.sqrt(NOISE_SHARE * family.link_noise(dispersion))[:, None, None]
    total, roots = np.zeros(len(points)), []
    patterns, lambdas = layout.shape.patterns, coordinates.lambdas(family, layout, points)
    for place, pattern, own in zip(
        layout.order, patterns, by_pattern(patterns, theta), strict=True
    ):
        if pattern.structured:
            total += of_structure(pattern, own, coordinates.unit, scale[:, 0], family.link.large_sd)
        else:
            total += np.log(np.cosh(own) / scale[:, 0]).sum(1)
            roots.append(lambdas[place])
    if one_intercept:
        sigma = np.abs(roots.pop()[:, 0, 0])
        total += np.log(sigma) - 2 * np.log(sigma**2 + family.link_noise(dispersion))
    for root in roots:
        total -= (root**2).sum((1, 2)) / (2 * family.link.large_sd**2)
        total += of_root(root / scale)
    if (known := coordinates.one_dispersion(family)) and known.may_vanish:
        total += np.log(np.sinh(spread) / np.cosh(spread) ** 3)[:, 0]
    centre = coordinates.parts(family, layout, prepared.start)[3]
    return total - ((zero - centre) ** 2).sum(1) / (2 * _ZERO_COEFFICIENT_SD**2)
