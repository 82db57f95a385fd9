"""Newton's method for many small problems at once, from their values alone. In NumPy."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Function = Callable[[NDArray, NDArray], NDArray]
"""Of points, [problems, k], scaled near 1; and of a mask of those whose values will be read."""

_PROBE = 1e-3
_GAIN = 1e-6  # a search ends when its next step promises less
_FLAT = 1e-3  # a curvature
_LONGEST_STEP = 2.0
_MOST_STEPS, _MOST_HALVINGS = 60, 12


def maximise_by_differences(function: Function, start: NDArray, wanted: NDArray) -> NDArray:
    """The maxima of the `wanted` problems, or NaN where a search fails.

    A problem that has ended stays where it is, so that its answer does not depend on the others.
    """
    point, value = start.copy(), np.array(function(start, wanted))
    found, active = np.full(len(value), np.nan), wanted & np.isfinite(value)
    if not start.shape[1]:
        return value
    for _ in range(_MOST_STEPS):
        step, gain = _newton_step(function, point, value, active)
        ended = active & (gain < _GAIN)
        found[ended] = (value + gain)[ended]
        active &= ~ended & np.isfinite(gain)
        waiting = active.copy()
        for _ in range(_MOST_HALVINGS):
            if not waiting.any():
                break
            trial = np.where(waiting[:, None], point + step, point)
            new = function(trial, active)
            better = waiting & (new > value)
            point[better], value[better] = trial[better], new[better]
            waiting, step = waiting & ~better, step / 3
        # No step gains, where little was promised: the differences have reached their accuracy.
        stalled = waiting & (gain < 1e3 * _GAIN)
        found[stalled] = value[stalled]
        active &= ~waiting
        if not active.any():
            break
    return found


def _newton_step(
    function: Function, point: NDArray, value: NDArray, active: NDArray
) -> tuple[NDArray, NDArray]:
    """The step, which also climbs out of a saddle, and the gain that it promises."""
    probes = _PROBE * np.eye(point.shape[1])
    above = np.stack([function(point + probe, active) for probe in probes], axis=1)
    below = np.stack([function(point - probe, active) for probe in probes], axis=1)
    gradient = (above - below) / (2 * _PROBE)
    second = np.zeros((len(point), *probes.shape))
    np.einsum("sii->si", second)[:] = above + below - 2 * value[:, None]
    for a, b in zip(*np.tril_indices(len(probes), -1), strict=True):
        both = function(point + probes[a] + probes[b], active)
        second[:, a, b] = second[:, b, a] = both - above[:, a] - above[:, b] + value
    finite = np.isfinite(second.sum((1, 2)))
    curvatures, axes = np.linalg.eigh(np.where(finite[:, None, None], -second / _PROBE**2, 0))
    slopes = (gradient[..., None] * axes).sum(1)
    along = slopes / np.maximum(np.abs(curvatures), _FLAT)
    in_saddle = curvatures < -100 * _FLAT
    along = np.where(in_saddle, np.copysign(np.maximum(np.abs(along), 0.1), slopes), along)
    along = along.clip(-_LONGEST_STEP, _LONGEST_STEP)
    gain = (slopes * along - np.minimum(curvatures, 0) * in_saddle * along**2).sum(1) / 2
    return (axes * along[:, None]).sum(2), np.where(finite, gain, np.nan)
