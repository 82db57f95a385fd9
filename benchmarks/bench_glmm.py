"""Batched fits beside the package glmm and R, on the same data sets; and their growth."""

import sys
from collections.abc import Iterator
from functools import partial

import simstudy
from benchmarks.cells import CLUSTERS, CROSSED, INTERCEPTS, Cell, by_glmm, by_r, fastest
from benchmarks.harness import Figure, growth, run_python, timed
from simstudy.models.generalized.model import GeneralizedMixedModel

_SLOPE = {"coef": [0.2, 0.5], "sd": [0.8, 0.5], "corr": 0.2}
_CROSSED = {"coef": [0.2, 0.5], "sd": {"s": 0.8, "i": 0.5}}
_MAXIMAL = {"coef": [0.2, 0.5], "sd": {"s": [0.8, 0.5], "i": [0.5, 0.4]}, "residual_sd": 1}
_MUSTS = [
    *((cell, None) for cell in INTERCEPTS.values()),
    (Cell("y ~ x + (x|g)", "binomial", "laplace", CLUSTERS, _SLOPE), 3),
    (Cell("y ~ x + (x|g)", "poisson", "laplace", CLUSTERS, _SLOPE), 3),
    (Cell("y ~ x + (1|s) + (1|i)", "binomial", "laplace", CROSSED, _CROSSED), 1),
    (Cell("y ~ x + (x|s) + (x|i)", "gaussian", "reml", CROSSED, _MAXIMAL), 1),
    (
        Cell(
            "y ~ x + (1|g)",
            "gaussian",
            "reml",
            CLUSTERS,
            {"coef": [0, 1], "sd": 1, "residual_sd": 1},
        ),
        None,
    ),
]
_SETS, _GLMM_SETS, _R_SETS = 512, 128, 8
_GROWING = {
    "y ~ x + (x|g)": lambda rows: CLUSTERS | {"g": rows // 10},
    "y ~ x + (1|s) + (1|i)": lambda rows: CROSSED | {"s": rows // 20},
}


def figures() -> Iterator[Figure]:
    for cell, must in _MUSTS:
        data = cell.data(_SETS)
        ours = timed(partial(cell.fit, data))
        each, peer = ours.seconds / _SETS, by_glmm(cell, data, _GLMM_SETS)[0]
        name, seconds = fastest(by_r(cell, data, _R_SETS))
        yield Figure(
            f"{cell.family} `{cell.formula}`, {cell.fitter}, speed beside `glmm`",
            peer / each,
            "times",
            at_least=must,
            detail=f"{each * 1e6:,.0f} and {peer * 1e6:,.0f} µs; "
            f"{seconds / each:,.0f} times {name}",
        )
    yield from map(_beside_the_general_kernel, (INTERCEPTS["poisson"], _MUSTS[-1][0]))
    for formula in _GROWING:
        small, large = (run_python(["-m", __name__, formula, rows]) for rows in (10_000, 100_000))
        name = f"binomial `{formula}`"
        yield growth(f"{name}, 10,000 to 100,000 rows", float(small.output), float(large.output))
        yield Figure(f"{name}, peak memory at 100,000 rows", large.peak_gb, "GB", at_most=2)


def _beside_the_general_kernel(cell: Cell) -> Figure:
    """These two models have a search and a small inverse of their own. This is what they gain."""
    data = cell.data(_SETS)
    own = timed(partial(cell.fit, data)).seconds
    design = cell.analysis(data).model.design
    fitter = "laplace" if cell.family == "gaussian" else cell.fitter
    general = timed(lambda: GeneralizedMixedModel(design).fit(fitter)).seconds
    return Figure(
        f"{cell.family} `{cell.formula}`, beside the general kernel", general / own, "times"
    )


if __name__ == "__main__":
    formula, rows = sys.argv[1], int(sys.argv[2])
    truth = _SLOPE if "|g" in formula else _CROSSED
    table = Cell(formula, "binomial", "laplace", _GROWING[formula](rows), truth).data(1)[0]
    timing = timed(partial(simstudy.fit, formula, table, "binomial", "laplace"), repeats=1)
    assert timing.result.status == "ok", timing.result.message
    print(timing.seconds)
