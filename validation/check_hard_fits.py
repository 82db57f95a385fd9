"""Laplace fits in hard cells, beside the package glmm: `python -m validation.check_hard_fits`.

Our log-likelihood must be within 0.001 of glmm's or above it in 99% of the data sets that both
fit, and no more of our fits may fail. Separation is counted apart: no estimate exists there, and
glmm may call such a fit converged.
"""

import sys
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.cells import CLUSTERS, CROSSED, Cell, by_glmm
from simstudy.models.generalized.fit import Cause
from validation.parallel import each

_SETS = 500
_SLOPE, _MAXIMAL = "y ~ x + (x|g)", "y ~ x + (x|s) + (x|i)"
_SMALL = CROSSED | {"s": 16, "i": 10}
_NESTED = {"h": 6, "g": {"count": 3, "within": "h"}, "x": [-1, -0.5, 0, 0.5, 1]}
CELLS = {
    "5 clusters": (_SLOPE, "binomial", CLUSTERS | {"g": 5}, [0, 0.5], [1, 0.5]),
    "rare events": (_SLOPE, "binomial", CLUSTERS, [-3, 0.5], [1, 0.5]),
    "rare counts": (_SLOPE, "poisson", CLUSTERS, [-2.5, 0.5], [1, 0.5]),
    "zero variances": (_SLOPE, "poisson", CLUSTERS, [1, 0.5], [0, 0]),
    "nested, one zero": ("y ~ x + (1|h) + (1|g)", "poisson", _NESTED, [0, 0.5], {"h": 0, "g": 0.7}),
    "maximal crossed": (_MAXIMAL, "binomial", _SMALL, [0, 0.5], {"s": [1, 0.5], "i": [0.5, 0]}),
}


def _compare(formula: str, family: str, design: Any, coef: Any, sd: Any) -> dict[str, Any]:
    cell = Cell(formula, family, "laplace", design, {"coef": coef, "sd": sd})
    data = cell.data(_SETS)
    ours, theirs = cell.analysis(data).estimates.kernel, by_glmm(cell, data, _SETS)[1]
    peer = np.array([fit.loglik if fit and fit.converged else np.nan for fit in theirs])
    separated, gain = ours.cause == Cause.SEPARATION, (ours.loglik - peer)[ours.scored]
    gain = gain[np.isfinite(gain)]
    return {
        "as good": np.mean(gain > -1e-3),
        "better": np.mean(gain > 1e-3),
        "worst": gain.min(),
        "separated": separated.sum(),
        "our failures": (~ours.scored & ~separated).sum(),
        "glmm's": (np.isnan(peer) & ~separated).sum(),
    }


def main() -> int:
    table = pd.DataFrame(each(_compare, CELLS.values()), index=list(CELLS))
    print(table.round(3).to_string())
    return int(not ((table["as good"] >= 0.99) & (table["our failures"] <= table["glmm's"])).all())


if __name__ == "__main__":
    sys.exit(main())
