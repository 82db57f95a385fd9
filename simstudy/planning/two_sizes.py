"""A plan that varies two sizes under a cost, and its contour."""

import numpy as np

from simstudy.analysis.findings_file import Chart, Mark
from simstudy.analysis.moments import Estimate
from simstudy.planning.cheapest import Cheapest, cheapest
from simstudy.planning.line import Point, Z
from simstudy.planning.offered import Offered
from simstudy.planning.outcome import Outcome, best_of, cell_text, pooled
from simstudy.planning.runs import Cell, Runs
from simstudy.planning.surface import Pair

_MOST_DRAWN = 200


def over_two(runs: Runs, offered: Offered, cost: np.ndarray, replicates: int) -> Outcome:
    run: set[Pair] = set()

    def cell(pair: Pair) -> Cell:
        return {name: offered[name][place] for name, place in zip(offered, pair, strict=True)}

    def point(pair: Pair, count: int) -> Point:
        run.add(pair)
        return runs.point(cell(pair), count)

    first, second = (np.array(values, float) for values in offered.values())
    found = cheapest(first, second, cost, point, replicates, runs.aim.look)
    best = best_of(
        runs, [cell(pair) for pair in sorted(run, key=cost.__getitem__) if cost[pair] < np.inf]
    )
    estimate, remarks = Estimate(*runs.at(best)[:2]), []
    if (pair := found.first) is not None:
        estimate = pooled(runs, cell(pair), found.surface.margin[pair], found.surface.error[pair])
        remarks = [
            f"Its value of {name} is the {end} offered, so a cheaper design may lie beyond."
            for (name, values), place in zip(offered.items(), pair, strict=True)
            for end, limit in [("least", 0), ("greatest", len(values) - 1)]
            if place == limit and len(values) > 1
        ]
    value, at_least, at_most = (None if each is None else cell(each) for each in found[:3])
    return Outcome(
        value,
        at_least,
        at_most,
        best,
        estimate,
        "cheapest design",
        _contour(runs, offered, cost, found, value),
        costs=tuple(None if each is None else float(cost[each]) for each in found[:3]),
        remarks=tuple(remarks),
        warnings=()
        if found.narrow
        else ("The range is still wide. More `replicates` would narrow it.",),
    )


def _contour(
    runs: Runs, offered: Offered, cost: np.ndarray, found: Cheapest, answer: Cell | None
) -> Chart:
    (x_name, first), (y_name, second) = offered.items()
    margin, error = found.surface
    marks = []
    low, high = (_zero_line(second, margin + z * error) for z in (Z, -Z))
    drawn = np.zeros(len(first), bool)
    drawn[:: len(first) // _MOST_DRAWN + 1] = True
    x = np.array(first, float)

    def line(field: np.ndarray) -> tuple[list[float], list[float]]:
        y = _zero_line(second, field)
        inside = drawn & (y > second[0]) & (y < second[-1])
        return x[inside].tolist(), y[inside].tolist()

    if (doubtful := drawn & (high > low)).any():
        middle, half = (high + low)[doubtful] / 2, (high - low)[doubtful] / 2
        marks.append(Mark("band", x[doubtful].tolist(), middle.tolist(), half.tolist()))
    marks.append(Mark("line", *line(margin), label=str(runs.aim)))
    curve, title = runs.curve, "No design is enough"
    tried = curve[x_name].tolist(), curve[y_name].tolist()
    marks.append(Mark("points", *tried, label="runs", colour="grey"))
    if answer is not None and found.first is not None:
        same_cost = line(np.log(cost / cost[found.first]).clip(max=9))
        marks.append(Mark("line", *same_cost, label="the same cost", colour="green"))
        marks.append(Mark("star", [answer[x_name]], [answer[y_name]], label="answer", colour="red"))
        title = f"{cell_text(answer)} gives {runs.aim}"
    caption = (
        f"Designs above the blue contour give {runs.aim}. The band is its 95% range: it is widest "
        "far from the answer, where the contour rests on the usual form of a variance."
    )
    return Chart(caption, x_name, y_name, marks, title)


def _zero_line(second: list[float], field: np.ndarray) -> np.ndarray:
    """For each value of the first size, the second at which the field reaches 0, or else an end."""
    return np.array([np.interp(0, row, second) for row in np.maximum.accumulate(field, axis=1)])
