"""Further searches for a structured term, from other correlations.

At an SD of 0 the likelihood does not depend on the correlation, so a search cannot see that another
correlation would let the SD grow. A correlation of 1 or -1 may be a local maximum too, and one that
the data hardly determine may have a second.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from simstudy.models.structure import by_pattern, first_angles
from simstudy.numerics.patterns import Pattern, at_limit

Found = TypeVar("Found")

_NEGATIVE, _NEAR_ONE, _NEAR_ZERO = 2.3, 0.3, 1.8  # angles: correlations of -0.67, 0.96 and -0.23
_NO_SD = 0.01  # beside the errors' SD, or on the link's scale
_VAGUE = 0.4  # an angle's standard error
_GAIN = 1e-6


class Reached(NamedTuple):
    """Where the searches ended."""

    x: NDArray  # arcsinh(theta)
    se: NDArray  # of x
    loglik: NDArray  # -inf for a search that failed


def _in_doubt(pattern: Pattern, x: NDArray, se: NDArray, start: float) -> NDArray:
    """The data sets that a search from this angle may take higher."""
    angles = x[:, pattern.is_angle]
    doubt = (np.abs(pattern.sds(x)) < _NO_SD).any(1)
    if start == _NEGATIVE:
        doubt |= (at_limit(angles) & (np.cos(angles) > 0)).any(1)
    if start == _NEAR_ZERO:
        doubt |= (at_limit(angles) & (np.cos(angles) < 0)).any(1)
    # The second maximum of a decay is mostly at a negative correlation, and of others near 1.
    if start == (_NEGATIVE if pattern.correlation == "ar1" else _NEAR_ONE):
        doubt |= (se[:, pattern.is_angle] > _VAGUE).any(1)
    return doubt


def best_of_starts(
    found: Found,
    patterns: Sequence[Pattern],
    read: Callable[[Found], Reached],
    search: Callable[[NDArray, NDArray], Found],
) -> Found:
    """`found` has a first axis of data sets, and is changed in place.

    search: for some data sets, from the usual start but with these `first_angles`.
    """
    if not any(pattern.n_angles for pattern in patterns):
        return found
    for angle in _NEGATIVE, _NEAR_ONE, _NEAR_ZERO:
        x, se, loglik = read(found)
        doubts = [
            _in_doubt(pattern, own, errors, angle)
            for pattern, own, errors in zip(
                patterns, by_pattern(patterns, x), by_pattern(patterns, se), strict=True
            )
            if pattern.n_angles
        ]
        if not len(sets := np.flatnonzero(np.any(doubts, axis=0))):
            continue
        again = search(sets, first_angles(patterns, angle))
        better = read(again).loglik > loglik[sets] + _GAIN
        for kept, new in zip(jax.tree.leaves(found), jax.tree.leaves(again), strict=True):
            kept[sets[better]] = new[better]
    return found
