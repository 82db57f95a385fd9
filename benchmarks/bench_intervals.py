"""Whole replicates of the costly intervals, beside a fit or a bootstrap draw in R."""

import tempfile
from collections.abc import Iterator
from typing import Any

import simstudy
from benchmarks.cells import CLUSTERS, CROSSED, INTERCEPTS, Cell, by_r, fastest
from benchmarks.harness import Figure, timed

_DRAWS = 1000
_GENERAL = [
    Cell("y ~ x + (x|g)", "poisson", "laplace", CLUSTERS, {"coef": [1, 0.5], "sd": [0.8, 0.5]}),
    Cell(
        "y ~ x + (x|g)",
        "gaussian",
        "reml",
        CLUSTERS,
        {"coef": [1, 1], "sd": [1, 1], "residual_sd": 1},
    ),
    Cell(
        "y ~ x + (1|s) + (1|i)",
        "binomial",
        "laplace",
        CROSSED,
        {"coef": [0, 1], "sd": {"s": 1, "i": 1}},
    ),
]


def seconds_each(study: Any, replicates: int, **keys: Any) -> float:
    """Of a whole run in this process, once it is compiled."""

    def run() -> None:
        with tempfile.TemporaryDirectory() as out:
            simstudy.run(study, replicates=replicates, workers=1, out=out, **keys)

    return timed(run, repeats=1).seconds / replicates


def _beside(name: str, each: float, peer: dict[str, float], at_least: float | None) -> Figure:
    call, seconds = fastest(peer)
    detail = f"{each * 1e3:.3g} and {seconds * 1e3:.0f} ms"
    return Figure(f"{name}, speed beside {call}", seconds / each, "times", at_least, detail=detail)


def figures() -> Iterator[Figure]:
    for family, cell in INTERCEPTS.items():
        scenario, data = f"glmm_{family.replace('binomial', 'bernoulli')}", cell.data(8)
        keys = {"m": 20, "n": 10, "beta": cell.truth["coef"][0], "sigma": cell.truth["sd"]}
        each = seconds_each(scenario, 32, methods=["bp_boot"], bootstrap=_DRAWS, **keys) / _DRAWS
        yield _beside(f"A draw of `bp_boot`, {family}", each, by_r(cell, data, 8, "bootstrap"), 375)
        each = seconds_each(scenario, 512, methods=["recommended"], **keys)
        yield _beside(f"`recommended`, {family} `(1|g)`", each, by_r(cell, data, 8), 10)
    for cell in _GENERAL:
        peer = by_r(cell, cell.data(8), 8)
        for method in ["recommended", *["conformal"] * (cell.family != "binomial")]:
            each = seconds_each(cell.study(), 64, methods=[method])
            must = 1 if method == "recommended" else None
            yield _beside(f"`{method}`, {cell.family} `{cell.formula}`", each, peer, must)
