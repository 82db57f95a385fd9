"""From the posterior of one data set, as a mixture of normals, to its intervals."""

import numpy as np
from numpy.typing import NDArray

from simstudy.families.family import Family, Predictors
from simstudy.families.links import Logit
from simstudy.intervals.mixture import mixture_interval, two_sided_p
from simstudy.models.abilities import Limits
from simstudy.models.generalized.fit import Cause
from simstudy.models.generalized.posterior import FEWEST_DRAWS, Mixture
from simstudy.models.interface import UNDETERMINED
from simstudy.numerics.arrays import special
from simstudy.numerics.compile.data_sets import selected
from simstudy.study import Interval, Status

TOO_FEW = "The variance parameters are too many, or too poorly determined, to average over."


def limits_of(
    family: Family,
    mixture: Mixture,
    cause: int,
    level: float,
    null: NDArray | None,
    below: NDArray | None,
) -> Limits:
    """As a block of one data set. `cause` is its fit's. The p-values test that eta is `null`."""
    weights, at, variance, variance_for_mean = mixture
    unfit = np.array([cause >= Cause.ALIASED])
    too_few = np.array([mixture.effective_size < FEWEST_DRAWS]) & ~unfit
    status = np.select([unfit, too_few], [Status.ERROR, Status.NOT_CONVERGED], Status.OK)

    def interval(means: NDArray, variances: NDArray) -> Interval:
        found = mixture_interval(weights, means, variances, level, below)
        return Interval(*selected(found[:4], None))._replace(status=status)

    link = interval(at.eta, variance)._replace(
        reasons={UNDETERMINED: unfit, TOO_FEW: too_few},
        p_value=None if null is None else two_sided_p(weights, at.eta - null, variance)[None],
    )
    if family.linear:
        response = interval(at.eta, variance + at.dispersion)
        return Limits(link, link, Predictors(link.estimate, np.zeros((1, 1))), response)
    dispersion, response_level = _for_responses(family, weights, at.dispersion, level)
    typical = Predictors(link.estimate, dispersion)
    if at.zeros is not None:
        typical = typical._replace(zeros=Logit()(weights @ family.zero_share(at))[None])
    if at.thresholds is not None:
        typical = typical._replace(thresholds=tuple((weights @ x)[None] for x in at.thresholds))
    equivalent = family.equivalent_eta(typical, at)
    for_mean = link if equivalent is at.eta else interval(equivalent, variance_for_mean)
    return Limits(link, Interval(*for_mean[:4], status), typical, None, response_level)


def _for_responses(
    family: Family, weights: NDArray, dispersion: NDArray, level: float
) -> tuple[NDArray, NDArray | None]:
    """Each row's dispersion, and a level that allows for its uncertainty as Student's t does."""
    if family.discrete:
        return (weights @ dispersion)[None], None
    precision = 1 / dispersion
    mean = weights @ precision
    df = 2 * mean**2 / (weights @ (precision - mean) ** 2)
    multiplier = special().stdtrit(df, (1 + level) / 2)
    return (1 / mean)[None], (2 * special().ndtr(multiplier) - 1)[None]
