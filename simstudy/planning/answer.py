"""What a plan found."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from simstudy.analysis.findings_file import Chart
from simstudy.analysis.moments import Estimate
from simstudy.engine.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """Print it for the answer in words.

    value: the value that is just enough, or None. Where `vary` is a mapping, so is this.
    range: the values between which it lies, given the Monte Carlo error, at about 95%. The second
        is the safe one, and is None if that may lie beyond all that were offered.
    best: of the values that were run, the one that does best.
    cost: the answer's, where there is a cost.
    type_i_error: at the answer, on the null's boundary, and its Monte Carlo standard error.
    paragraph: the assumptions and the answer, in words for a protocol.
    curve: each value that was run, with its estimate, mcse, replicates and failure_rate.
    warnings: such as that the test does not hold its level there.
    result: every run, as from `simstudy.load`.
    """

    value: Any
    range: tuple[Any, Any]
    best: Any
    cost: float | None
    type_i_error: Estimate | None
    paragraph: str
    curve: pd.DataFrame
    warnings: list[str]
    result: Result
    _text: str
    _chart: Chart

    def __repr__(self) -> str:
        return self._text

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The runs, the goal, and the answer with its range. For two sizes, the contour."""
        from simstudy.analysis.plots import charts

        return charts.draw(self._chart, ax)
