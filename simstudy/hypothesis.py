"""What is tested about a target. Every test is at 1 - level."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

ALTERNATIVES = ("two_sided", "greater", "less", "equivalent")
ADJUSTMENTS = ("none", "holm", "bonferroni")


class Hypothesis(NamedTuple):
    """margins: the null value, or for `equivalent` the low and the high margin.
    joint: the target is a test of several coefficients, so it has no value to estimate. Its truth
        is 0 where the null holds.
    """

    margins: tuple[float, ...] = (0.0,)
    alternative: str = "two_sided"
    joint: bool = False

    @property
    def null_set(self) -> list[tuple[float, float]]:
        """The closed intervals in which the null holds."""
        low, high = self.margins[0], self.margins[-1]
        return {
            "two_sided": [(low, high)],
            "greater": [(-math.inf, low)],
            "less": [(high, math.inf)],
            "equivalent": [(-math.inf, low), (high, math.inf)],
        }[self.alternative]

    def __str__(self) -> str:
        """The alternative, as a clause about the target."""
        low, high = self.margins[0], self.margins[-1]
        return {
            "two_sided": "is not 0 in some coefficient" if self.joint else f"is not {low:g}",
            "greater": f"is greater than {low:g}",
            "less": f"is less than {high:g}",
            "equivalent": f"lies between {low:g} and {high:g}",
        }[self.alternative]


class Combined(NamedTuple):
    """The claim that `every` one of the members is rejected, or else at least one."""

    members: tuple[str, ...]
    every: bool
    adjust: str = "none"


Hypotheses = Mapping[str, Hypothesis | Combined]
"""By estimand. One that has a row for each level has the targets `name.level`."""


def estimand_of(target: str, names: Iterable[str]) -> str | None:
    """The name that a target comes under."""
    found = [name for name in names if target == name or target.startswith(f"{name}.")]
    return max(found, key=len, default=None)


def targets_under(
    names: Iterable[str], hypotheses: Hypotheses, targets: Iterable[str]
) -> list[str]:
    wanted = set(names)
    return [target for target in targets if estimand_of(target, hypotheses) in wanted]
