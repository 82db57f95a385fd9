"""The coverage of SDs, ICCs and a population's estimands with few clusters.

`python -m validation.check_estimands` prints the table of docs/estimands.md. It fails if
`recommended` covers less than 0.93 anywhere.
"""

import sys
import tempfile

import pandas as pd

import simstudy

_METHODS = ["recommended", "profile", "parametric_bootstrap", "wald"]
_DESIGN = {"g": 12, "arm": {"assign": [0, 1], "to": "g"}, "i": {"count": 20, "within": "g"}}
_SPREADS = {"sd": {"sd": "g"}, "icc": {"icc": "g"}}
_POPULATION = {kind: {kind: "arm", "scale": "response"} for kind in ("difference", "ratio")}
_CELLS = {
    "gaussian": {"coef": [0, 0.5], "sd": {"g": 0.5}, "residual_sd": 1, "estimands": _SPREADS},
    "binomial": {"coef": [-1, 0.7], "sd": {"g": 0.8}, "estimands": _SPREADS | _POPULATION},
    "poisson": {
        "coef": [0.5, 0.4],
        "sd": {"g": 0.5},
        "estimands": {"sd": {"sd": "g"}} | _POPULATION,
    },
}


def coverage(family: str) -> pd.DataFrame:
    study = simstudy.mixed_study("y ~ arm + (1|g)", family, design=_DESIGN, **_CELLS[family])
    with tempfile.TemporaryDirectory() as out:
        given = {"replicates": 1000, "bootstrap": 199, "workers": 1}
        summary = simstudy.run(study, methods=_METHODS, out=out, **given).summary()
    rows = summary[summary["measure"] == "coverage_failures_as_misses"]
    return rows.pivot_table("estimate", "target", "method", sort=False)[_METHODS]


def main() -> int:
    table = pd.concat({family: coverage(family) for family in _CELLS})
    print(table.to_string(float_format="{:.3f}".format, na_rep=""))
    return int(table["recommended"].min() < 0.93)


if __name__ == "__main__":
    sys.exit(main())
