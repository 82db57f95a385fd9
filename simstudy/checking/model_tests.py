"""Do the data look like data simulated from their fit? One test over many departures.

Each statistic is scaled by its simulated spread, and the largest is compared with the largest of
each simulated data set (Westfall and Young 1993), so a true model is rejected once in twenty.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from simstudy.checking.departures import Departure, statistics
from simstudy.checking.kinds import kind_for
from simstudy.checking.observations import by_observation
from simstudy.checking.profiles import Aspect, Profile, curves, profiles
from simstudy.checking.residuals import real_then_simulated
from simstudy.fitting.result import Fit

REJECTED_AT = 0.05
COLUMNS = ["test", "of", "group", "z", "p_value"]
_FEWEST_REFITS = 39
_LEAST_SCALE = 0.3

_WORDS = {
    "dispersion": ("overdispersion", "less spread than the family has"),
    "zeros": ("too many zeros", "too few zeros"),
    "calibration": ("probabilities that are not calibrated",) * 2,
    "skew": ("residuals that are skewed to the right", "residuals that are skewed to the left"),
    "outliers": ("outliers, or heavy tails",) * 2,
    "spread": ("a spread that changes with {of}",) * 2,
    "curve": ("a curve in {of}",) * 2,
    "slope": ("a slope of {of} that varies by {group}",) * 2,
    "serial": ("serial correlation within {group}, by {of}",) * 2,
    "skewed effects": ("skewed effects of {group}",) * 2,
    "outlying effects": ("outlying levels of {group}",) * 2,
}


def in_words(test: str, of: str, group: str, z: float) -> str:
    return _WORDS[test][z < 0].format(of=of, group=group)


class Examined(NamedTuple):
    tests: pd.DataFrame
    profiles: Mapping[Aspect, Profile] = {}


def model_tests(fit: Fit, seed: int) -> pd.DataFrame:
    """A row for each departure, the clearest first. Its p-value allows for all the others."""
    return examine(fit, seed).tests


def examine(fit: Fit, seed: int) -> Examined:
    untested = Examined(pd.DataFrame(columns=COLUMNS))
    design, residuals = real_then_simulated(by_observation(fit), seed)
    pieces, drawn = [], []
    for each in residuals:
        if len(each.pearson):
            pieces.append(statistics(kind_for(fit).tests, design, each))
            drawn.append(curves(design, each))
    names: list[Departure] = list(pieces[0]) if pieces else []
    if not names or sum(len(piece[names[0]]) for piece in pieces) <= _FEWEST_REFITS:
        return untested
    values = np.column_stack([np.concatenate([piece[x] for piece in pieces]) for x in names])
    low, middle, high = np.quantile(values, [0.05, 0.5, 0.95], axis=0)
    scale = np.where(values > middle, high - middle, middle - low) / 1.645
    z = (values - middle) / np.maximum(scale, _LEAST_SCALE)
    size = np.where([name.two_sided for name in names], np.abs(z), z)
    p_values = (size.max(1)[:, None] >= size[0]).mean(0)
    table = pd.DataFrame(names).assign(z=z[0], p_value=p_values)
    table = table.iloc[np.argsort(-size[0], kind="stable")].reset_index(drop=True)
    return Examined(table, profiles(drawn))
