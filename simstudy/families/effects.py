"""The distributions of random effects and of Gaussian errors, for every model. All have mean 0."""

from collections.abc import Callable, Mapping
from math import e, pi, sqrt
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from simstudy.numerics import threefry
from simstudy.numerics.arrays import namespace


class Distribution(NamedTuple):
    """`from_uniforms` turns two independent uniforms into a draw, in NumPy or JAX.

    `from_keys`, where there is one, draws at variance 1 in the way that seeds have always meant.
    """

    description: str
    sd: float
    from_uniforms: Callable[[Any, Any], Any]
    from_keys: Callable[[NDArray, int], NDArray] | None = None

    def standard(self, keys: NDArray, n: int) -> NDArray:
        """n draws with variance 1 for each key."""
        if self.from_keys:
            return self.from_keys(keys, n)
        return self.from_uniforms(*(threefry.uniform(keys, (n,), k) for k in (1, 2))) / self.sd


def _log(u: Any) -> Any:
    return namespace(u).log(u)


def _polar(squared_radius: Any, v: Any) -> Any:
    """It is even in v - 1/2, and so independent of that sign."""
    xp = namespace(v)
    return xp.sqrt(squared_radius) * xp.cos(2 * pi * v)


def _normal(u: Any, v: Any) -> Any:
    return _polar(-2 * _log(u), v)


def _two_normals(u: Any, v: Any, at: float) -> Any:
    return _normal(u, v) + at * namespace(v).sign(v - 0.5)


def _t5_from_keys(keys: NDArray, n: int) -> NDArray:
    z = threefry.normal(keys, (6, n))
    return z[:, 0] * np.sqrt(3 / (z[:, 1:] ** 2).sum(1))


def _bimodal_from_keys(keys: NDArray, n: int) -> NDArray:
    z = threefry.normal(keys, (2, n))
    return (3 * np.sign(z[:, 0]) + z[:, 1]) / sqrt(10)


_EXPONENTIAL = Distribution("exponential", 1, lambda u, v: -_log(u) - 1)

DISTRIBUTIONS: Mapping[str, Distribution] = {
    "normal": Distribution("normal", 1, _normal, lambda keys, n: threefry.normal(keys, (n,))),
    "t": Distribution(
        "t with 5 degrees of freedom",
        1,
        lambda u, v: _polar(3 * (u ** (-2 / 5) - 1), v),
        _t5_from_keys,
    ),
    "t3": Distribution(
        "t with 3 degrees of freedom", sqrt(3), lambda u, v: _polar(3 * (u ** (-2 / 3) - 1), v)
    ),
    "logistic": Distribution("logistic", pi / sqrt(3), lambda u, v: _log(u / (1 - u))),
    "double_exponential": Distribution("double exponential", sqrt(2), lambda u, v: _log(u / v)),
    "skewed": _EXPONENTIAL,
    "exponential": _EXPONENTIAL,
    "lognormal": Distribution(
        "lognormal", sqrt(e * (e - 1)), lambda u, v: namespace(u).exp(_normal(u, v)) - sqrt(e)
    ),
    "bimodal": Distribution(
        "two normals, 6 standard deviations apart",
        1,
        lambda u, v: _two_normals(u, v, 3) / sqrt(10),
        _bimodal_from_keys,
    ),
    "mixture": Distribution(
        "two normals, 8 standard deviations apart", sqrt(17), lambda u, v: _two_normals(u, v, 4)
    ),
    "uniform": Distribution("uniform", 1, lambda u, v: sqrt(3) * (2 * u - 1)),
}
