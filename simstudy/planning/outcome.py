"""What a search found, whether it varied one value or two."""

from dataclasses import dataclass

import numpy as np

from simstudy.analysis.findings_file import Chart
from simstudy.analysis.moments import Estimate
from simstudy.planning.line import DECISIVE
from simstudy.planning.runs import Cell, Runs


@dataclass(frozen=True)
class Outcome:
    """value, at_least, at_most: the answer and its range. None lies beyond what was offered.

    best: the cell that came nearest to the goal, or passed it by most.
    estimate: of the measure at the answer, or else at the best.
    superlative: what the answer is of those that are enough, such as "smallest value".
    costs: of the answer and of its range's ends.
    remarks: further sentences on the answer.
    """

    value: Cell | None
    at_least: Cell | None
    at_most: Cell | None
    best: Cell
    estimate: Estimate
    superlative: str
    chart: Chart
    costs: tuple[float | None, ...] = (None, None, None)
    remarks: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def shown(self) -> Cell:
        return self.value or self.best


def pooled(runs: Runs, cell: Cell, margin: float, error: float) -> Estimate:
    """From the fit to the nearby runs, unless the cell's own run is better or contradicts it."""
    run = runs.at(cell)
    own = runs.point(cell, run.replicates)
    if not error < own.se or abs(margin - own.margin) > DECISIVE * own.se or not run.mcse > 0:
        return Estimate(run.estimate, run.mcse)
    low, middle, high = runs.aim.at(margin + error * np.array([-1, 0, 1]))
    return Estimate(float(middle), float(abs(high - low) / 2))


def best_of(runs: Runs, cells: list[Cell]) -> Cell:
    """The last of the cells that were run, unless another is clearly better."""
    points = [runs.point(cell, 1) for cell in cells]
    assured = [point.margin - 2 * point.se for point in points]
    place = int(np.argmax(assured))
    return cells[place] if assured[place] > points[-1].margin + 2 * points[-1].se else cells[-1]


def cell_text(cell: Cell) -> str:
    return ", ".join(f"{name}={value:.12g}" for name, value in cell.items())


def share_text(share: Estimate) -> str:
    return f"{share.value:.1%} (Monte Carlo SE {np.nan_to_num(share.mcse):.1%})"
