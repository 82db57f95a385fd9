"""What a plan aims at: a power, a mean width or a coverage."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from scipy.special import ndtri

from simstudy.analysis.moments import Estimate
from simstudy.errors import SimstudyError
from simstudy.planning.search import Point

_NONE = Estimate(math.nan, math.nan)


@dataclass(frozen=True)
class Aim:
    measure: str
    value: float

    @classmethod
    def from_keywords(cls, **given: Any) -> "Aim":
        chosen = [(name, value) for name, value in given.items() if value is not None]
        if len(chosen) != 1:
            raise SimstudyError("Give one of power, width and coverage, as in power=0.8.")
        ((name, value),) = chosen
        most = math.inf if name == "width" else 1
        if not (isinstance(value, Real) and 0 < float(value) < most):
            wanted = "be a number above 0" if name == "width" else "lie between 0 and 1, as in 0.8"
            raise SimstudyError(f"{name} must {wanted}, not {value!r}.")
        return cls(name, float(value))

    def __str__(self) -> str:
        if self.measure == "width":
            return f"a mean width of {self.value:g} or less"
        return f"{100 * self.value:g}% {self.measure}"

    def estimate(self, measures: Mapping[str, Estimate], replicates: int) -> Estimate:
        """A failed replicate neither rejects nor covers."""
        failed = measures["failure_rate"].value
        if failed == 1:
            return _NONE if self.measure == "width" else Estimate(0.0, 0.0)
        name = "coverage_failures_as_misses" if self.measure == "coverage" else self.measure
        if name not in measures:
            raise SimstudyError(f"The method gives no interval or test, so it has no {name}.")
        if self.measure != "power":
            return measures[name]
        (power, mcse), kept = measures[name], 1 - failed
        return Estimate(power * kept, math.hypot(kept * mcse, power * measures["failure_rate"][1]))

    def point(self, found: Estimate, replicates: int) -> Point:
        """On the probit scale, or for a width on the log scale."""
        if self.measure == "width":
            if not 0 < found.value < math.inf:
                return Point(math.inf if found.value == 0 else -math.inf, 0.0, replicates)
            se = max(found.mcse / found.value, 1e-9)
            return Point(math.log(self.value / found.value), se, replicates)
        z = float(ndtri(min(max(found.value, 0.5 / replicates), 1 - 0.5 / replicates)))
        density = math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
        se = max(found.mcse, 0.7 / replicates) / density
        return Point(z - float(ndtri(self.value)), se, replicates)
