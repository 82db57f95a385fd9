"""Whether a plan's range holds the exact answer, over 40 seeds of three balanced Gaussian designs.

`python -m validation.check_plan` fails if a range misses far over one time in 20, or if under nine
ranges in ten are narrow: at most two steps wide, or a tenth of the answer.
"""

import sys
import tempfile
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import simstudy
from validation.parallel import each

_SEEDS = range(1, 41)


def _t_power(df: float, shift: float, tail: float = 0.025) -> float:
    return float(stats.nct.sf(stats.t.isf(tail, df), df, abs(shift)))


class Design(NamedTuple):
    formula: str
    study: dict[str, Any]
    vary: str
    values: Sequence[float]
    goal: dict[str, Any]
    power: Callable[[float], float]


_ARMS = {"assign": [0, 1], "to": "g"}
DESIGNS = {
    "clusters of a trial": Design(
        "y ~ arm + (1|g)",
        {"design": {"g": "m", "arm": _ARMS, "row": 5}, "coef": [0, 1.1], "sd": 1, "residual_sd": 1},
        "m",
        range(6, 101, 2),
        {"power": 0.8, "target": "arm"},
        lambda m: _t_power(m - 2, 1.1 / np.sqrt(4 * 1.2 / m)),
    ),
    "subjects for non-inferiority": Design(
        "y ~ arm",
        {
            "design": {"g": "m", "arm": _ARMS},
            "coef": [0, 0],
            "residual_sd": 1,
            "estimands": {"d": {"contrast": {"arm": 1}, "null": -0.4, "alternative": "greater"}},
        },
        "m",
        range(20, 1001, 2),
        {"power": 0.9, "target": "d", "level": 0.975},
        lambda m: _t_power(m - 2, 0.4 / np.sqrt(4 / m)),
    ),
    "a negative effect within clusters": Design(
        "y ~ x + (1|g)",
        {"design": {"g": 12, "x": [0, 1], "row": 2}, "coef": [0, "m"], "sd": 1, "residual_sd": 1},
        "m",
        [-step / 200 for step in range(1, 401)],
        {"power": 0.8, "target": "x"},
        lambda effect: _t_power(35, effect / np.sqrt(4 / 48)),
    ),
}


def _plans(name: str) -> np.ndarray:
    """For each seed: whether the range holds the answer, whether it is narrow, the replicates."""
    formula, keywords, vary, values, goal, power = DESIGNS[name]
    study = simstudy.mixed_study(formula, parameters={vary: values[9]}, **keywords)
    exact = next(place for place, value in enumerate(values) if power(value) >= goal["power"])
    rows = []
    for seed in _SEEDS:
        with tempfile.TemporaryDirectory() as out:
            keys = {"method": "satterthwaite", "seed": seed, "workers": 1, "out": out}
            plan = simstudy.plan(study, vary=vary, values=values, **goal, **keys)
        least, most = map(values.index, plan.range)
        narrow = most - least <= 2 or np.ptp(plan.range) <= abs(plan.value) / 10
        rows.append((least <= exact <= most, narrow, plan.curve["replicates"].sum()))
    return np.array(rows)


def main() -> int:
    found = each(_plans, [(name,) for name in DESIGNS])
    for name, rows in zip(DESIGNS, found, strict=True):
        held, narrow, replicates = rows.sum(0)
        print(f"{name}: {held} of {len(rows)} hold it, {narrow} are narrow, ", end="")
        print(f"{replicates / len(rows):,.0f} replicates a search")
    held, narrow, _ = np.concatenate(found).mean(0)
    return int(held < 0.9 or narrow < 0.9)


if __name__ == "__main__":
    sys.exit(main())
