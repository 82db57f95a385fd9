"""`conformal`, and the tests of `check`, where the model is wrong and where it is true.

`python -m validation.check_wrong_models` fails unless `conformal` covers 0.93, is at most 30% wider
than `recommended` under a true model, and a true model is rejected at most once in ten.
"""

import sys
import tempfile
from typing import Any

import numpy as np
import pandas as pd

import simstudy
from simstudy.checking.model_tests import REJECTED_AT, model_tests
from validation.parallel import each

_REPLICATES, _TESTED = 200, 60
_MODEL = "y ~ t + (1|g)"
_TIMES = np.linspace(-1, 1, 10)
_DESIGN = pd.DataFrame({"g": np.repeat(range(20), 10), "t": np.tile(_TIMES, 20)})
_DESIGN["precision"] = np.exp(-1.5 * _DESIGN["t"])
_NORMAL = {"sd": 1, "residual_sd": 1}
_COUNTS = {"family": "poisson", "sd": 0.5}
# By name: the true formula and keywords, and the family that is fitted with `_MODEL`.
CASES: dict[str, tuple[str, dict[str, Any], str]] = {
    "true, Gaussian": (_MODEL, _NORMAL, "gaussian"),
    "true, Poisson": (_MODEL, _COUNTS, "poisson"),
    "true, negative binomial": (_MODEL, _COUNTS | {"family": "negbin", "kappa": 3}, "negbin"),
    "true, binary": (_MODEL, {"family": "binomial", "sd": 1}, "binomial"),
    "overdispersion, κ = 3": (_MODEL, _COUNTS | {"family": "negbin", "kappa": 3}, "poisson"),
    "15% extra zeros": (
        _MODEL,
        _COUNTS | {"zero_inflation": "~ 1", "zero_coef": [-1.73]},
        "poisson",
    ),
    "skewed effects": (_MODEL, _NORMAL | {"effects": "skewed"}, "gaussian"),
    "SD from 0.5 to 2": (_MODEL, _NORMAL | {"weights": "precision"}, "gaussian"),
    "a missing slope, SD 1": ("y ~ t + (t|g)", _NORMAL | {"sd": [1, 1]}, "gaussian"),
    "serial correlation 0.6": ("y ~ t + ar1(t|g)", {"sd": 1, "corr": 0.6}, "gaussian"),
}


def _case(formula: str, truth: dict[str, Any], family: str) -> dict[str, float]:
    analyses = {"fit": {"formula": _MODEL, "family": family, "weights": None}}
    at = np.arange(20) * 10 + np.arange(20) % 10
    study = simstudy.mixed_study(
        formula, design=_DESIGN, coef=[1.2, 0.5], at=at, analyses=analyses, **truth
    )
    with tempfile.TemporaryDirectory() as out:
        methods = ["fit.wald"] if family == "binomial" else ["fit.recommended", "fit.conformal"]
        result = simstudy.run(study, methods=methods, replicates=_REPLICATES, workers=1, out=out)
        summary = result.summary().set_index(["target", "measure", "method"])["estimate"]
        fits = [simstudy.fit(_MODEL, result.replay(x)[0], family) for x in range(_TESTED)]
    p_values = np.array([model_tests(fit, seed)["p_value"].min() for seed, fit in enumerate(fits)])
    found = {"rejected": np.mean(p_values <= REJECTED_AT)}
    for target in {"y", "y_new"} & set(summary.index.levels[0]):
        coverage, width = (summary[target][x] for x in ("coverage_failures_as_misses", "width"))
        found |= {f"{target} {name[4:]}": value for name, value in coverage.items()}
        found[f"{target} width"] = width["fit.conformal"] / width["fit.recommended"]
    return found


def main() -> int:
    table = pd.DataFrame(each(_case, CASES.values()), index=list(CASES)).sort_index(axis=1)
    print(table.round(3).to_string())
    true = table[table.index.str.startswith("true")]
    covers = table.filter(like="conformal").min(axis=None) >= 0.93
    narrow = true.filter(like="width").max(axis=None) <= 1.3
    return int(not (covers and narrow and true["rejected"].mean() <= 0.1))


if __name__ == "__main__":
    sys.exit(main())
