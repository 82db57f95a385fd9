"""What a plan aims at: a power, a mean width or a coverage."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy.special import ndtr, ndtri

from simstudy.analysis.moments import Estimate
from simstudy.errors import SimstudyError
from simstudy.planning.line import Point
from simstudy.planning.search import FIRST_LOOK

_NONE = Estimate(math.nan, math.nan)
_CRITICAL = 2.0  # about a test's critical value
_LEAST_SIGNAL = 0.3
_FAILURES_IN_A_LOOK = 25


@dataclass(frozen=True)
class Aim:
    measure: str
    value: float

    @classmethod
    def from_keywords(cls, **given: object) -> "Aim":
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

    @property
    def look(self) -> int:
        """The replicates of a short run. A goal near 1 needs more to be told from 1."""
        if self.measure == "width":
            return FIRST_LOOK
        return FIRST_LOOK * math.ceil(_FAILURES_IN_A_LOOK / (1 - self.value) / FIRST_LOOK)

    def require_enough(self, replicates: int) -> None:
        if self.measure != "width" and replicates * (1 - self.value) < 0.99:
            least = _FAILURES_IN_A_LOOK / (1 - self.value)
            raise SimstudyError(
                f"{replicates:,} replicates cannot tell {self} from 100%. Give more, such as "
                f"replicates={least:.0f}."
            )

    def estimate(self, measures: Mapping[str, Estimate]) -> Estimate:
        """A failed replicate neither rejects nor covers."""
        failed = measures["failure_rate"]
        if failed.value == 1:
            return _NONE if self.measure == "width" else Estimate(0.0, 0.0)
        name = "coverage_failures_as_misses" if self.measure == "coverage" else self.measure
        if name not in measures:
            raise SimstudyError(
                f"The method gives no interval or test, so it has no {self.measure}."
            )
        if self.measure != "power":
            return measures[name]
        (power, mcse), kept = measures[name], 1 - failed.value
        return Estimate(power * kept, math.hypot(kept * mcse, power * failed.mcse))

    def point(self, found: Estimate, replicates: int) -> Point:
        """The margin is the log of a precision over the one that is needed.

        For a share, that precision is the shift, in standard errors, that gives a z test this
        power. It grows in proportion to an effect, and to the root of a size.
        """
        if self.measure == "width":
            if not 0 < found.value < math.inf:
                return Point(math.inf if found.value == 0 else -math.inf, 0.0, replicates)
            se = max(np.nan_to_num(found.mcse / found.value, nan=1.0), 1e-9)
            return Point(math.log(self.value / found.value), se, replicates)
        z = float(ndtri(np.clip(found.value, 0.5 / replicates, 1 - 0.5 / replicates)))
        density = math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
        signal = max(z + self._offset, _LEAST_SIGNAL)
        se = max(np.nan_to_num(found.mcse), 0.7 / replicates) / density / signal
        # Where the signal is slight its logarithm is vague, but still plainly short of the goal.
        return Point(math.log(signal / self._needed), min(se, 0.4), replicates)

    def at(self, margin: np.ndarray) -> np.ndarray:
        """The measure that has this margin."""
        if self.measure == "width":
            return self.value * np.exp(-margin)
        return ndtr(self._needed * np.exp(margin) - self._offset)

    @property
    def _offset(self) -> float:
        return max(_CRITICAL, _CRITICAL - float(ndtri(self.value)))

    @property
    def _needed(self) -> float:
        return float(ndtri(self.value)) + self._offset
