"""The weak prior of `recommended` for any random terms. X and each Z have orthonormal columns.

    Sigma, of a term with q effects:  the matrix F, with density proportional to
        |Sigma|^((nu - q - 1) / 2) |I + Sigma / s|^(-(nu + q + 1) / 2),
        where s is the variance of one response on the link scale.
    A dispersion a that may be zero:  a / (1 + a) is uniform. Any other is flat in its logarithm.
    Coefficients:  flat for a continuous response, and otherwise normal about the pooled rate.

docs/inference.md says how nu was chosen.
"""

import numpy as np
from numpy.typing import NDArray

from simstudy.families.family import Family
from simstudy.models.glmm.coordinates import Prepared
from simstudy.models.glmm.layout import Layout

EXTRA_DF = 0.0  # nu - q
_COEFFICIENT_SD = 2.5
_ZERO_COEFFICIENT_SD = 1.5


def of_coefficients(family: Family, prepared: Prepared) -> tuple[NDArray, float]:
    """The centre and the precision, in the search's coordinates."""
    constant, origin = prepared.mean_row[0], prepared.data.origin[0]
    return constant * (constant @ origin) - origin, family.discrete / _COEFFICIENT_SD**2


def log_density(family: Family, layout: Layout, prepared: Prepared, points: NDArray) -> NDArray:
    """Of everything in the points but the coefficients, up to a constant."""
    coordinates = prepared.coordinates
    _, theta, spread, zero = coordinates.parts(family, layout, points)
    dispersion = coordinates.parameters(family, layout, points).dispersion
    scale = np.sqrt(family.link_noise(dispersion))[:, None, None]
    total = np.log(np.cosh(theta) / scale[:, 0]).sum(1)
    for root in coordinates.lambdas(family, layout, points):
        root, q = root / scale, root.shape[-1]
        df, diagonal = q + EXTRA_DF, np.einsum("sii->si", root)
        total += np.log(diagonal) @ (df - 1 - np.arange(q))
        total -= (df + q + 1) / 2 * np.linalg.slogdet(np.eye(q) + root @ root.mT)[1]
    if family.dispersion is not None and family.dispersion.may_vanish:
        total += np.log(np.sinh(spread) / np.cosh(spread) ** 3)[:, 0]
    centre = coordinates.parts(family, layout, prepared.start)[3]
    return total - ((zero - centre) ** 2).sum(1) / (2 * _ZERO_COEFFICIENT_SD**2)
