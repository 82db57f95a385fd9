"""Further searches for a structured term that ended at a limit.

At an SD of 0 the likelihood does not depend on the correlation, so a search cannot see that another
correlation would let the SD grow. A correlation of 1 or -1 may be a local maximum too.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from simstudy.models.structure import by_pattern, first_angles
from simstudy.numerics.patterns import Pattern, at_limit

Found = TypeVar("Found")

_ANGLES = 1.8, 0.3, 2.7  # correlations of -0.23, 0.96 and -0.9
_NO_SD = 0.01  # beside the errors' SD, or on the link's scale
_GAIN = 1e-6


def best_of_starts(
    found: Found,
    patterns: Sequence[Pattern],
    read: Callable[[Found], tuple[NDArray, NDArray]],
    search: Callable[[NDArray, NDArray], Found],
) -> Found:
    """`found` has a first axis of data sets, and is changed in place.

    read: gives arcsinh(theta), and the log-likelihood, which is -inf for a search that failed.
    search: for some data sets, from the usual start but with these `first_angles`.
    """
    if not any(pattern.n_angles for pattern in patterns):
        return found
    for angle in _ANGLES:
        x, loglik = read(found)
        trapped = np.zeros(len(x), bool)
        for pattern, own in zip(patterns, by_pattern(patterns, x), strict=True):
            if pattern.n_angles:
                trapped |= (np.abs(pattern.sds(own)) < _NO_SD).any(1)
                trapped |= at_limit(own[:, pattern.is_angle]).any(1) & (angle == _ANGLES[0])
        if not len(sets := np.flatnonzero(trapped)):
            break
        again = search(sets, first_angles(patterns, angle))
        better = read(again)[1] > loglik[sets] + _GAIN
        for kept, new in zip(jax.tree.leaves(found), jax.tree.leaves(again), strict=True):
            kept[sets[better]] = new[better]
    return found
