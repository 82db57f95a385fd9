"""The type I error of each test by cluster, where the mixed model is right and where it is not.

`python -m validation.check_robust` prints the table of docs/robust.md, and fails if `cr2` on the
mixed model rejects more than 7% of true nulls in any design. With Poisson slopes left out, it does.
"""

import sys
import tempfile
from typing import Any, NamedTuple

import pandas as pd

import simstudy

_REPLICATES, _MOST = 4000, 0.07
_ARM = {"assign": [0, 1], "to": "g"}
_METHODS = [
    *("mixed.wald", "mixed.between_within", "mixed.cr0", "mixed.cr2", "mixed.cr3"),
    *("gee.wald", "gee.cr2", "gee.cr3", "gee.fay_graubard", "gee.cluster_means", "gee.permutation"),
]


class Case(NamedTuple):
    """The analyses fit `fixed`: with a random intercept, and by an exchangeable GEE."""

    fixed: str
    random: str
    keywords: dict[str, Any]
    target: str = "arm"


def _trial(clusters: int, cv: float, **truth: Any) -> Case:
    design = {"g": clusters, "arm": _ARM, "row": {"count": 30, "within": "g", "cv": cv}}
    return Case("y ~ arm", "(1|g)", {"design": design, "coef": [-1, 0], "icc": 0.05, **truth})


def _wedge() -> pd.DataFrame:
    rows = [(g, period) for g in range(12) for period in range(5) for _ in range(12)]
    design = pd.DataFrame(rows, columns=["g", "period"])
    return design.assign(arm=1 * (design["period"] > design["g"] % 4))


def _growth(**truth: Any) -> Case:
    keywords = {
        "design": {"g": 20, "arm": _ARM, "t": [0, 1, 2, 3, 4, 5]},
        "coef": [0.5, 0, 0.1, 0],
        "sd": {"g": [0.5, 0.3]},
        "missing": {"dropout": 0.05, "by": "g"},
    }
    return Case("y ~ arm * t", "(t|g)", keywords | truth, "arm:t")


_WEDGE = {"design": _wedge(), "coef": [0] * 6, "sd": {"g": 0.3, "g:period": 0.3}, "residual_sd": 1}
CASES = {
    "Gaussian, 8 clusters": _trial(8, 0.4, residual_sd=1),
    "Gaussian, 20 very unequal": _trial(20, 0.8, residual_sd=1),
    "Binary, 8 clusters": _trial(8, 0.4, family="binomial"),
    "Binary, 20 very unequal": _trial(20, 0.8, family="binomial"),
    "Stepped wedge": Case("y ~ arm + factor(period)", "(1|g) + (1|g:period)", _WEDGE),
    "Gaussian slopes": _growth(residual_sd=1),
    "Poisson slopes": _growth(family="poisson"),
}


def rates(case: Case) -> pd.Series:
    analyses = {
        "mixed": f"{case.fixed} + (1|g)",
        "gee": {"formula": case.fixed, "cluster": "g", "working": "exchangeable"},
    }
    formula = f"{case.fixed} + {case.random}"
    study = simstudy.mixed_study(formula, analyses=analyses, **case.keywords)
    methods = [name for name in _METHODS if name in study.methods]
    with tempfile.TemporaryDirectory() as out:
        keys = {"targets": [case.target], "replicates": _REPLICATES, "workers": 1, "out": out}
        summary = simstudy.run(study, methods=methods, **keys).summary()
    return summary.query("measure == 'type_i_error'").set_index("method")["estimate"]


def main() -> int:
    table = pd.DataFrame({name: rates(case) for name, case in CASES.items()}).loc[_METHODS]
    print((100 * table).round(1).to_string(na_rep=""))
    return int(table.loc["mixed.cr2"].max() > _MOST)


if __name__ == "__main__":
    sys.exit(main())
