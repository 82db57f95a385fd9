"""How a random term's parameters give Lambda, a square root of its effects' covariance.

Unstructured, they are Lambda's lower triangle by rows. With a structure they are the standard
deviations, and then the sinh of angles whose cosines set the correlations. So every limit is an
ordinary point: a standard deviation of 0, and a correlation of 1 or -1.

The last axis holds the parameters, which may be NumPy's, real or complex, or JAX's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Self, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from simstudy.numerics.whitening import lower_root

Values = TypeVar("Values", np.ndarray, jax.Array)

STRUCTURED = {
    "ar1": ("ar1", True),
    "hetar1": ("ar1", False),
    "cs": ("cs", False),
    "homcs": ("cs", True),
    "toep": ("toep", False),
    "homtoep": ("toep", True),
    "diag": ("diag", False),
    "homdiag": ("diag", True),
}
"""By glmmTMB's names: the correlation, and whether the effects share one standard deviation."""

FIRST_ANGLE = 1.0  # a correlation of 0.54
_AT_LIMIT = 3e-3  # of an angle's sine: the correlation is then within 5e-6 of its limit


@jax.tree_util.register_static
@dataclass(frozen=True)
class Pattern:
    width: int
    correlation: str = "us"
    one_sd: bool = False

    @classmethod
    def named(cls, structure: str, width: int) -> Self:
        return cls(width) if structure == "us" else cls(width, *STRUCTURED[structure])

    @property
    def structured(self) -> bool:
        return self.correlation != "us"

    @property
    def n_sds(self) -> int:
        return 1 if self.one_sd else self.width

    @property
    def n_angles(self) -> int:
        return {"ar1": 1, "cs": 1, "toep": self.width - 1}.get(self.correlation, 0)

    @property
    def size(self) -> int:
        """The number of parameters."""
        q = self.width
        return self.n_sds + self.n_angles if self.structured else q * (q + 1) // 2

    @property
    def squares_sds(self) -> bool:
        """One effect's sign would reverse its correlations, so its parameter is its SD's root."""
        return self.n_sds > 1 and self.n_angles > 0

    @property
    def on_diagonal(self) -> NDArray:
        """Which parameters make the covariance singular at 0."""
        if self.structured:
            return np.ones(self.size, bool)
        return np.equal(*np.tril_indices(self.width))

    @property
    def is_angle(self) -> NDArray:
        return np.arange(self.size) >= self.size - self.n_angles

    def first_angles(self, first: float = FIRST_ANGLE) -> NDArray:
        """To start a search from. The other parameters have 0."""
        angles = np.where(self.is_angle, np.pi / 2, 0.0)
        angles[np.flatnonzero(self.is_angle)[:1]] = first
        return angles

    def whitener(self, z: NDArray, of_columns: Callable[[NDArray], NDArray]) -> NDArray:
        """A structure is one of the levels' own effects, so their columns share one scale."""
        if not self.structured:
            return of_columns(z)
        return of_columns(z.sum(-1, keepdims=True)) * np.eye(self.width)

    def sds(self, theta: Values) -> Values:
        """Of a structure, up to their sign."""
        own = theta[..., : self.n_sds]
        return own * own if self.squares_sds else own

    def root(self, theta: Values) -> Values:
        if not self.structured:
            row, column = np.tril_indices(self.width)
            places = np.zeros((self.width, self.width, len(row)))
            places[row, column, np.arange(len(row))] = 1
            return (places * theta[..., None, None, :]).sum(-1)
        sds = self.sds(theta)[..., None]
        if not self.n_angles:
            return sds * np.eye(self.width)
        xp = np if isinstance(theta, np.ndarray) else jax.numpy
        angles = xp.arcsinh(theta[..., self.n_sds :])
        return sds * _ROOTS[self.correlation](angles, self.width, xp)

    def correlations(self, root: NDArray) -> NDArray:
        """Those that state the structure: one, one for each lag, or none. NaN without variance."""
        first, second = np.triu_indices(self.width, 1)
        lags = np.arange(1, self.n_angles + 1)
        alike = ((second - first)[:, None] == lags) | (self.correlation == "cs")
        covariance, sd = root @ root.mT, np.linalg.norm(root, axis=-1)
        totals = covariance[..., first, second] @ alike
        scale = (sd[..., first] * sd[..., second]) @ alike
        return np.divide(totals, scale, np.full(scale.shape, np.nan), where=scale > 0).clip(-1, 1)

    def parameters(self, root: NDArray) -> NDArray:
        """Those that give the covariance R R', for any R. An SD of 0 has no correlations."""
        if not self.structured:
            return lower_root(root)[..., *np.tril_indices(self.width)]
        own = np.linalg.norm(root, axis=-1)[..., : self.n_sds]
        stated = np.nan_to_num(self.correlations(root))
        if self.correlation == "cs":
            share_of_mean = (1 + (self.width - 1) * stated) / self.width
            cosines = 2 * share_of_mean - 1
        else:
            cosines = _partial_correlations(stated)
        angles = np.arccos(cosines.clip(-1, 1))
        return np.concatenate([np.sqrt(own) if self.squares_sds else own, np.sinh(angles)], -1)


def _partial_correlations(by_lag: NDArray) -> NDArray:
    """By Durbin and Levinson's recursion. Past one of 1 or -1, they no longer matter."""
    found, weights, left = np.zeros(by_lag.shape), by_lag[..., :0], np.ones(by_lag.shape[:-1])
    for lag in range(by_lag.shape[-1]):
        unexplained = by_lag[..., lag] - (weights[..., ::-1] * by_lag[..., :lag]).sum(-1)
        found[..., lag] = partial = (unexplained / np.maximum(left, 1e-300)).clip(-1, 1)
        weights = np.append(
            weights - partial[..., None] * weights[..., ::-1], partial[..., None], -1
        )
        left = left * (1 - partial**2)
    return found


def at_limit(angles: Values) -> Values:
    xp = np if isinstance(angles, np.ndarray) else jax.numpy
    return xp.abs(xp.sin(angles)) < _AT_LIMIT


def _autoregressive(angles: Values, width: int, xp: ModuleType) -> Values:
    """Each effect is cos times the one before, plus sin times a new one."""
    rho, new = xp.cos(angles)[..., None], xp.sin(angles)[..., None]
    lags = np.subtract.outer(np.arange(width), np.arange(width))
    powers, square = xp.where(np.arange(width) == 0, 1.0, new) * (lags >= 0), rho
    for bit in range((width - 1).bit_length()):
        powers, square = powers * xp.where(lags >> bit & 1, square, 1.0), square * square
    return powers


def _exchangeable(angles: Values, width: int, xp: ModuleType) -> Values:
    """The angle shares the variance between the effects' mean and their differences from it."""
    half, mean = angles[..., None] / 2, np.full((width, width), 1 / width)
    differences = (np.eye(width) - mean) / np.sqrt(width - 1)
    return np.sqrt(width) * (xp.cos(half) * mean + xp.sin(half) * differences)


def _toeplitz(angles: Values, width: int, xp: ModuleType) -> Values:
    """By the lattice filter, whose reflections are the cosines: the partial autocorrelations."""
    partial, rest = xp.cos(angles), xp.sin(angles)
    # Its errors are scaled to variance 1, and held as sums of the independent new effects.
    backward = [np.eye(width)[0] + 0 * angles[..., :1]]
    rows = [backward[0]]
    for row in range(1, width):
        forward = np.eye(width)[row]
        later: list[NDArray] = []
        for lag in reversed(range(row)):
            cos, sin = partial[..., lag, None], rest[..., lag, None]
            later.append(sin * backward[lag] - cos * forward)
            forward = sin * forward + cos * backward[lag]
        backward = [forward, *reversed(later)]
        rows.append(forward)
    return xp.stack(rows, axis=-2)


_ROOTS = {"ar1": _autoregressive, "cs": _exchangeable, "toep": _toeplitz}
