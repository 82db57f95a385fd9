"""Whether intervals cover the truth plus the bias, which is known only once all records are in."""

import numpy as np

from simstudy.analysis.measures import limits
from simstudy.analysis.moments import Moments
from simstudy.analysis.records import Records


def bias_eliminated_coverage(records: Records, bias: float) -> Moments:
    records = records.scored()
    lower, upper, missing = limits(records)
    centre = records.truth + bias
    covered = (lower <= centre) & (centre <= upper)
    moments = Moments()
    moments.add(records.replicate, {"covered": covered}, missing | np.isnan(centre))
    return moments
