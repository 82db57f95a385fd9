"""The coverage of a treatment's effect and of an SD, in small trials of the further models.

`python -m validation.check_further_coverage [cell ...]` prints the table of docs/inference.md. It
fails if `recommended` covers the effect less than 0.93 anywhere. A failure counts as a miss.
"""

import sys
import tempfile
from functools import partial

import pandas as pd

import simstudy
from validation.parallel import each

_TESTS = ["wald", "satterthwaite", "kenward_roger", "recommended"]
_ARM = {"assign": [0, 1], "to": "g"}
_ONE_IN_THREE = {"assign": [0, 0, 1], "to": "g"}
_TRIAL = {"g": 10, "arm": _ARM, "i": {"count": 12, "cv": 0.6, "within": "g"}}
_VISITS = {"g": 12, "arm": _ARM, "t": [0, 1, 2, 3]}
_WEDGE = {"g": 8, "t": 5, "arm": {"stepped_wedge": [0, 1], "to": "g", "over": "t"}, "i": 10}
_DROPOUT = {"dropout": 0.15, "by": "g"}
_DECAYING = {"formula": "y ~ arm + t + ar1(0 + t|g)", "design": _WEDGE, "coef": [-0.5, 0.4, 0]}
_INTERCEPT = {"formula": "y ~ arm + (1|g)", "design": _TRIAL, "coef": [0.5, 0.4], "sd": 0.5}

CELLS: dict[str, dict] = {
    "serial": {
        "formula": "y ~ arm + t + (1|g) + ar1(t|g)",
        "design": _VISITS,
        "coef": [0, 0.5, 1],
        "sd": 1,
        "residual_sd": 1,
        "corr": {"residual": 0.5},
        "missing": _DROPOUT,
    },
    "mmrm": {
        "formula": "y ~ arm + t + us(t|g)",
        "design": _VISITS | {"g": 20},
        "coef": [0, 0.5, 1],
        "sd": [1, 1.2, 1.4, 1.6],
        "corr": 0.6,
        "missing": _DROPOUT,
        "spread": {"sd": "residual", "at": {"t": 3}},
    },
    "unequal errors": _INTERCEPT | {"dispersion": "~ arm", "dispersion_coef": [0, 1]},
    "unequal groups": {
        "formula": "y ~ arm",
        "design": {"g": 15, "arm": _ONE_IN_THREE},
        "coef": [0, 0.5],
        "dispersion": "~ arm",
        "dispersion_coef": [0, 1.1],
        "spread": {"sd": "residual", "at": {"arm": 1}},
    },
    "unequal clusters": {
        "formula": "y ~ arm + diag(0 + arm|g)",
        "design": _TRIAL | {"g": 15, "arm": _ONE_IN_THREE},
        "coef": [0, 0.5],
        "sd": [0.1, 1],
        "residual_sd": 1,
        "spread": {"sd": "g", "effect": "arm1"},
    },
    "known variances": {
        "formula": "y ~ arm + (1|g)",
        "design": pd.DataFrame({"g": range(8), "arm": [0, 1] * 4, "v": [0.02, 0.05, 0.4, 0.1] * 2}),
        "variances": "v",
        "coef": [0, 0.5],
        "sd": 0.4,
    },
    "decay": _DECAYING | {"icc": 0.1, "corr": 0.6, "residual_sd": 1},
    "decay, binary": _DECAYING | {"family": "binomial", "icc": 0.1, "corr": 0.6},
    "ordinal": _INTERCEPT | {"family": "ordinal", "coef": [0.4], "thresholds": [-2, -0.5, 1]},
    "hurdle": _INTERCEPT | {"family": "poisson", "hurdle": "~ arm", "zero_coef": [-0.8, 0.5]},
    "dispersion": _INTERCEPT
    | {"family": "negbin", "dispersion": "~ arm", "dispersion_coef": [1.5, -1]},
}


def coverage(name: str) -> pd.Series:
    given = dict(CELLS[name])
    estimands = {"arm": {"contrast": {"arm": 1}}, "sd": given.pop("spread", {"sd": "g"})}
    study = simstudy.mixed_study(**given, estimands=estimands)
    tests = [test for test in _TESTS if test in study.methods]
    with tempfile.TemporaryDirectory() as out:
        run = partial(simstudy.run, study, workers=1)
        effect = run(methods=tests, targets=["arm"], replicates=2000, out=f"{out}/arm")
        spread = run(methods=["recommended"], targets=["sd"], replicates=500, out=f"{out}/sd")
        rows = pd.concat([effect.summary(), spread.summary()])
    rows = rows.query("measure == 'coverage_failures_as_misses'")
    return rows.set_index(["target", "method"])["estimate"].rename(name)


def main(names: list[str]) -> int:
    table = pd.DataFrame(each(coverage, [(name,) for name in names]))
    print(table.to_string(float_format="{:.3f}".format, na_rep=""))
    return int(table["arm", "recommended"].min() < 0.93)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or list(CELLS)))
