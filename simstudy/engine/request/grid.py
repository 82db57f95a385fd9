"""From a scenario's grid and the user's values to the list of settings to run."""

from collections.abc import Mapping
from itertools import product
from math import prod
from typing import Any

from simstudy.engine.request.values import MOST_CELLS, axis
from simstudy.errors import SimstudyError, raise_problems, unknown
from simstudy.study import Parameter

Point = dict[str, Any]


def expand(
    declared: Mapping[str, Parameter], config: Mapping[str, Any], given: Mapping[str, Any]
) -> list[Point]:
    """Every combination, with `methods` where a block of the grid names its own.

    A given value that lies on the grid selects the cells that have it; any other replaces
    that axis. So `family=poisson` keeps the Poisson block of a paper, and `m=50` extends it.
    """
    problems = []

    def axes(values: Mapping[str, Any]) -> dict[str, list[Any]]:
        found = {}
        for name in (name for name in declared if name in values):
            try:
                found[name] = axis(name, declared[name], values[name])
            except SimstudyError as error:
                problems.append(str(error))
        return found

    defaults = {name: config.get(name, parameter.default) for name, parameter in declared.items()}
    base, chosen = axes(defaults), axes(given)
    grid = config["grid"] or [{}]
    if not isinstance(grid, list) or not all(isinstance(block, Mapping) for block in grid):
        raise SimstudyError("grid is a list of blocks, such as [{n: [5, 10]}, {n: 20, sd: 2}].")
    keys = [*declared, "methods"]
    problems += [
        f"grid: {unknown('key', x, keys)}" for block in grid for x in block if x not in keys
    ]
    blocks = [axes(block) | {"methods": [block.get("methods")]} for block in grid]
    raise_problems(problems)

    for name, values in chosen.items():
        narrowed = []
        on_grid = [v for block in blocks for v in block.get(name, ())]
        for block in blocks:
            kept = [v for v in values if v not in on_grid or v in block.get(name, ())]
            if kept:
                narrowed.append(block | {name: kept})
        blocks = narrowed
    blocks = [base | block for block in blocks]
    cells = sum(prod(map(len, block.values())) for block in blocks)
    if cells > MOST_CELLS:
        raise SimstudyError(f"The sweep has {cells:,} cells; the limit is {MOST_CELLS:,}.")
    return [
        dict(zip(block, values, strict=True))
        for block in blocks
        for values in product(*block.values())
    ]
