"""Limits from a convolution of empirical distributions: section 3 of Jiang and Zhang (2002)."""

from collections.abc import Sequence
from math import ceil, log2, sqrt
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

Scalar = Float[Array, ""]

_ROUNDING = 1e-12  # of the Fourier transform, in a probability


class Sample(NamedTuple):
    """An empirical distribution: equal mass on each value that is `used`."""

    values: Float[Array, " n"]
    used: Bool[Array, " n"]

    def rescaled(self, variance: ArrayLike) -> "Sample":
        """With mean zero and this variance, unless all its values are equal."""
        centred = self.values - self.values.mean(where=self.used)
        present = (centred**2).mean(where=self.used)
        return Sample(
            centred * jnp.sqrt(jnp.where(present > 0, variance / present, 0.0)), self.used
        )


def lattice_size(n: int) -> int:
    """The range of n values is under 2 sqrt(n) standard deviations; a step is 1% of one at most."""
    return 2 ** ceil(log2(200 * sqrt(n)))


def convolution_limits(
    samples: Sequence[Sample], level: ArrayLike, *, shortest: bool, size: int | None = None
) -> tuple[Scalar, Scalar]:
    """a and b with F(b) - F(a) = level, for F the distribution (24) of a sum of one draw from each.

    The sums are too many to list, so values are rounded to a lattice and convolved by FFT. That
    moves a sum by at most half a step a sample.
    """
    size = size or lattice_size(max(len(sample.values) for sample in samples))
    lows = [values.min(where=used, initial=jnp.inf) for values, used in samples]
    highs = [values.max(where=used, initial=-jnp.inf) for values, used in samples]
    step = (sum(highs) - sum(lows)) / (size - len(samples) - 1)
    masses = [
        jnp.zeros(size).at[jnp.round((values - low) / step).astype(int)].add(used / used.sum())
        for (values, used), low in zip(samples, lows, strict=True)
    ]
    mass = jnp.fft.irfft(jnp.fft.rfft(jnp.stack(masses)).prod(0), size)
    cdf = jnp.cumsum(mass)
    if shortest:
        ends = jnp.searchsorted(cdf, cdf - mass + level - _ROUNDING)
        lower = jnp.argmin(jnp.where(ends < size, ends - jnp.arange(size), size))
        upper = ends[lower]
    else:
        lower, upper = ((cdf < (1 + side * level) / 2 - _ROUNDING).sum() for side in (-1, 1))
    return sum(lows) + step * lower, sum(lows) + step * upper
