"""Whether the test or the interval keeps its level at a plan's answer."""

import math
from typing import NamedTuple

from simstudy.analysis.moments import Estimate
from simstudy.analysis.words import percent
from simstudy.hypothesis import Hypothesis
from simstudy.planning.null import on_the_boundary
from simstudy.planning.outcome import cell_text, share_text
from simstudy.planning.runs import Cell, Runs

_CLEAR = 2.33  # standard errors: a test that holds its level is faulted once in 100
_MISSES = {"greater": "miss_below", "less": "miss_above"}


class Level(NamedTuple):
    """rate: the type I error, or an interval's share of misses. It is None if it is not known."""

    rate: Estimate | None
    nominal: float
    sentence: str

    @property
    def holds(self) -> bool:
        if self.rate is None:
            return False
        return not self.rate.value - _CLEAR * self.rate.mcse > self.nominal


def level_at(runs: Runs, cell: Cell, replicates: int) -> Level:
    nominal = 1 - runs.settings(cell)["level"]
    where = f"At {cell_text(cell)}"
    if runs.aim.measure != "power":
        if (covered := runs.measures_at(cell).get("coverage")) is None:
            return Level(None, nominal, "The interval's coverage is not known.")
        text = f"the interval covers {share_text(covered)} for a nominal {percent(1 - nominal)}"
        return Level(Estimate(1 - covered.value, covered.mcse), nominal, f"{where}, {text}.")
    own, changes = runs, on_the_boundary(runs, cell)
    if changes is None and (freed := runs.freed()) is not None:
        own, changes = freed, on_the_boundary(freed, cell)
    if changes is not None:
        rate = own.measures({**cell, **changes}, replicates).get("power")
        rounded = {name: float(f"{value:.4g}") for name, value in changes.items()}
        where = f"At {cell_text({**cell, **rounded})}, on the boundary of the null hypothesis"
    else:
        rate = _at_the_truth(runs, cell)
        where += ", with the null hypothesis moved to the true value"
    if rate is None or math.isnan(rate.value):
        text = "The test's level was not checked: no parameter puts the truth on the null."
        return Level(None, nominal, text)
    text = f"the type I error is {share_text(rate)} for a nominal {percent(nominal)}"
    return Level(rate, nominal, f"{where}, {text}.")


def _at_the_truth(runs: Runs, cell: Cell) -> Estimate | None:
    """An interval that misses the truth is a test of the truth that rejects."""
    hypothesis, measures = runs.hypothesis(cell), runs.measures_at(cell)
    if not isinstance(hypothesis, Hypothesis) or "coverage" not in measures:
        return None
    if hypothesis.alternative in _MISSES:
        return measures[_MISSES[hypothesis.alternative]]
    if hypothesis.alternative == "equivalent":  # its interval is not the one that it tests by
        return None
    return Estimate(1 - measures["coverage"].value, measures["coverage"].mcse)
