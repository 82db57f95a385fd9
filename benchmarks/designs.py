"""Seven studies that trial statisticians run. They use only what release 5459fe5 offered.

As a script, `designs.py NAME REPLICATES [TARGET]` prints the seconds that a replicate takes, and
`designs.py plan` finds the number of subjects for design E.
"""

import sys
import tempfile
import time
from typing import Any, NamedTuple

import simstudy

VISITS = ["v1", "v2", "v3", "v4"]
DROPOUT = {"dropout": 0.1, "by": "id"}


class Design(NamedTuple):
    words: str
    formula: str
    keywords: dict[str, Any]
    method: str
    target: str

    def study(self) -> simstudy.Study:
        return simstudy.mixed_study(self.formula, name="design", **self.keywords)


def cluster_trial(clusters: int, size: int, cv: float = 0, **truth: Any) -> dict[str, Any]:
    rows = {"count": size, "within": "g"} | ({"cv": cv} if cv else {})
    design = {"g": clusters, "arm": {"assign": [0, 1], "to": "g"}, "row": rows}
    truth = truth or {"residual_sd": 1}
    return {"design": design, "coef": {"(Intercept)": 0, "arm": 0.3}, "icc": 0.1, **truth}


def repeated_measures(subjects: int | str) -> dict[str, Any]:
    design = {
        "id": subjects,
        "arm": {"assign": [0, 1], "to": "id"},
        "base": {"normal": [0, 1], "per": "id"},
        "visit": VISITS,
    }
    coef = {"(Intercept)": 0, "base": 0.5, "arm": 0}
    for visit, effect in zip(VISITS[1:], (0.1, 0.2, 0.3), strict=True):
        coef |= {f"visit{visit}": 0, f"arm:visit{visit}": effect}
    return {
        "design": design,
        "coef": coef,
        "sd": {"id": 1},
        "corr": {"id": 0.5},
        "missing": DROPOUT,
    }


def growth(subjects: int) -> dict[str, Any]:
    return {
        "design": {"id": subjects, "arm": {"assign": [0, 1], "to": "id"}, "t": [0, 1, 2, 3, 4]},
        "coef": {"(Intercept)": 0, "arm": 0, "t": 0.2, "arm:t": 0.1},
        "sd": {"id": [1, 0.3]},
        "corr": {"id": 0.2},
        "residual_sd": 1,
        "missing": DROPOUT,
    }


def crossed(subjects: int, items: int) -> dict[str, Any]:
    return {
        "design": {"s": subjects, "i": items, "x": {"assign": [-0.5, 0.5], "to": ["s", "i"]}},
        "coef": {"(Intercept)": 0, "x": 0.2},
        "sd": {"s": [0.7, 0.3], "i": [0.5, 0.3]},
        "corr": {"s": 0.2, "i": 0.2},
        "residual_sd": 1,
    }


_TRIAL, _MMRM = "y ~ arm + (1|g)", "y ~ base + arm * visit + us(visit|id)"
_GROWTH, _CROSSED = "y ~ arm * t + (t|id)", "y ~ x + (x|s) + (x|i)"
DESIGNS = {
    "A": Design("30 clusters of 30", _TRIAL, cluster_trial(30, 30), "satterthwaite", "arm"),
    "B": Design("A with unequal sizes", _TRIAL, cluster_trial(30, 30, 0.6), "satterthwaite", "arm"),
    "C": Design("40 clusters of 500", _TRIAL, cluster_trial(40, 500), "kenward_roger", "arm"),
    "D": Design(
        "B with a binary response",
        _TRIAL,
        cluster_trial(30, 30, 0.6, family="binomial"),
        "between_within",
        "arm",
    ),
    "E": Design(
        "MMRM, 460 subjects", _MMRM, repeated_measures(460), "satterthwaite", "arm:visitv4"
    ),
    "F": Design("Growth, 200 subjects", _GROWTH, growth(200), "satterthwaite", "arm:t"),
    "G": Design("40 subjects by 32 items", _CROSSED, crossed(40, 32), "satterthwaite", "x"),
}


def seconds_each(design: Design, replicates: int, **keys: Any) -> float:
    """A whole run's time over its replicates: simulated, fitted, stored and scored."""
    study = design.study()
    for seed in (1, 2):  # the first run compiles
        with tempfile.TemporaryDirectory() as out:
            began = time.perf_counter()
            simstudy.run(
                study,
                methods=design.method,
                replicates=replicates,
                seed=seed,
                workers=1,
                out=out,
                **keys,
            ).summary()
    return (time.perf_counter() - began) / replicates


def plan_for_the_mmrm() -> object:
    design = DESIGNS["E"]
    keywords = repeated_measures("subjects") | {"parameters": {"subjects": 460}}
    study = simstudy.mixed_study(design.formula, name="design", **keywords)
    goal = {"target": design.target, "method": design.method, "power": 0.8}
    return simstudy.plan(study, vary="subjects", values=range(100, 1001, 10), **goal)


if __name__ == "__main__" and sys.argv[1] == "plan":
    print(plan_for_the_mmrm())
elif __name__ == "__main__":
    name, count, *targets = sys.argv[1:]
    print(seconds_each(DESIGNS[name], int(count), **({"targets": targets} if targets else {})))
