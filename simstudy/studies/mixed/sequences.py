"""The sequences of a stepped wedge and of a crossover: for each, a treatment's place by period."""

from collections.abc import Sequence

import numpy as np


def wedge(periods: int, starts: Sequence[int]) -> np.ndarray:
    """Each sequence has the second treatment from its start on."""
    return 1 * (np.arange(periods) >= np.array(starts)[:, None])


def williams(treatments: int, periods: int) -> np.ndarray:
    """A Latin square in which each treatment follows each other equally often (Williams, 1949).

    An odd number of treatments needs its mirror image too. Further periods start it again.
    """
    steps = np.arange(treatments)
    first = np.where(steps % 2, (steps + 1) // 2, -(steps // 2))
    square = (first + steps[:, None]) % treatments
    if treatments % 2:
        square = np.vstack([square, square[:, ::-1]])
    return square[:, np.arange(periods) % treatments]
