"""The multiplier of a Wald interval."""

from statistics import NormalDist


def two_sided_z(level: float) -> float:
    return NormalDist().inv_cdf((1 + level) / 2)
