"""Whole replicates of a coefficient's test: the restricted fit, and `recommended`."""

import tempfile
import time
from collections.abc import Iterator

import simstudy
from benchmarks.cells import CLUSTERS, CROSSED, Cell, by_r, fastest
from benchmarks.harness import Figure

_PATIENTS = {"count": 30, "within": "g"}
_TRIAL = {"g": 30, "x": {"assign": [0, 1], "to": "g"}, "patient": _PATIENTS}
_UNEQUAL = _TRIAL | {"patient": _PATIENTS | {"cv": 0.6}}
_INTERCEPT = {"coef": [0.5, 0.5], "sd": 0.6}
_SLOPE = {"coef": [0.5, 0.5], "sd": [0.8, 0.5]}
_BOTH = {"coef": [0, 1], "sd": {"s": 1, "i": 1}}
CELLS = {
    "binary trial, 30 clusters of 30": Cell(
        "y ~ x + (1|g)", "binomial", "quadrature", _TRIAL, _INTERCEPT
    ),
    "the same, unequal": Cell("y ~ x + (1|g)", "binomial", "quadrature", _UNEQUAL, _INTERCEPT),
    "poisson `x + (1|g)`": Cell("y ~ x + (1|g)", "poisson", "quadrature", CLUSTERS, _INTERCEPT),
    "poisson `x + (x|g)`": Cell("y ~ x + (x|g)", "poisson", "laplace", CLUSTERS, _SLOPE),
    "binary, crossed": Cell("y ~ x + (1|s) + (1|i)", "binomial", "laplace", CROSSED, _BOTH),
    "beta `x + (x|g)`": Cell(
        "y ~ x + (x|g)", "beta", "laplace", CLUSTERS, _SLOPE | {"precision": 10}
    ),
}


def seconds_each(cell: Cell, method: str, replicates: int = 512) -> float:
    """Of CPU, once it is compiled."""
    study = cell.study(same_rows=cell.design is not _UNEQUAL)
    for _ in range(2):
        began = time.process_time()
        with tempfile.TemporaryDirectory() as out:
            keys = {"methods": [method], "targets": ["x"], "workers": 1, "out": out}
            simstudy.run(study, replicates=replicates, **keys)
    return (time.process_time() - began) / replicates


def figures() -> Iterator[Figure]:
    for name, cell in CELLS.items():
        wald = seconds_each(cell, "wald")
        restricted = seconds_each(cell._replace(fitter="reml"), "satterthwaite")
        detail = f"{restricted * 1e3:.2g} and {wald * 1e3:.2g} ms"
        ratio = restricted / wald
        yield Figure(
            f"`reml`, {name}, time beside `wald`", ratio, "times", at_most=3, detail=detail
        )

        each, laplace = seconds_each(cell, "recommended"), cell._replace(fitter="laplace")
        call, peer = fastest(by_r(laplace, cell.data(8), 8, "alone"))
        detail = f"{each * 1e3:.2g} and {peer * 1e3:.0f} ms"
        yield Figure(
            f"`recommended`, {name}, speed beside {call}", peer / each, "times", 1, detail=detail
        )
