"""The scenarios' option to leave out what estimates sigma as 0, which is a reading of Yang (2013).

It is no option of a fit: a user whose data give sigma = 0 still needs an interval.
"""

import numpy as np

from simstudy.methods.papers.yang2013.answers import Answers
from simstudy.methods.papers.yang2013.data import Data
from simstudy.models.generalized.random_intercept.fit import Estimates, Outcome
from simstudy.study import Parameter, Status

DISCARD = "discard"
DISCARDED = "left out by zero_sigma=discard: sigma is estimated as 0"

# Unset, it is no part of a method's version, so older stores are extended.
OPTIONS = {
    "zero_sigma": Parameter(
        None,
        "keep (the default) or discard the data sets and bootstrap draws that estimate sigma as 0",
        kind=str,
        choices=["keep", DISCARD],
    )
}


def discarding(
    found: Answers, zero_sigma: str | None, data: Data, own_fit: Estimates | None = None
) -> Answers:
    """Every method loses the data sets whose quadrature fit, or its own, has sigma = 0."""
    if zero_sigma != DISCARD:
        return found
    fits = data.design.fit(data.counts, "quadrature"), own_fit
    zero = np.any([fit.outcome == Outcome.SIGMA_ZERO for fit in fits if fit is not None], axis=0)
    return {
        target: answer._replace(
            status=np.where(zero, Status.NOT_CONVERGED, np.transpose(answer.status)).T,
            reasons={DISCARDED: zero, **(answer.reasons or {})},
        )
        for target, answer in found.items()
    }
