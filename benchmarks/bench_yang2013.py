"""What full-size `yang2013` costs: its compilation, and each family's largest design."""

import tempfile
from collections import Counter
from collections.abc import Iterator

from benchmarks.bench_intervals import seconds_each
from benchmarks.harness import Figure, Usage, empty_cache, run_python
from simstudy.engine.request.build import build_request

_LARGEST = {
    "poisson": {"beta": 1.0, "sigma": 0.4},
    "bernoulli": {"beta": 0.5, "sigma": 2.0},
    "negbin": {"beta": 1.0, "sigma": 0.4, "kappa": 2.0},
}


def figures() -> Iterator[Figure]:
    replicates: Counter[str] = Counter()
    for goal in build_request("yang2013", {}).goals:
        replicates[goal.cell.parameters["family"]] += goal.replicates
    with empty_cache():
        empty, warm = _every_cell_once(), _every_cell_once()
        detail = (
            f"one replicate of each cell takes {empty.seconds:.0f} s, and {warm.seconds:.0f} s warm"
        )
        yield Figure(
            "Compiling for all 112 cells", empty.seconds - warm.seconds, "s", detail=detail
        )
        yield Figure("Peak memory of that run", empty.peak_gb, "GB")
        total = 0.0
        for family, cell in _LARGEST.items():
            seconds = seconds_each("yang2013", 8, family=family, m=20, n=10, **cell)
            total += replicates[family] * seconds
            yield Figure(f"One replicate of every column, {family}, m = 20, n = 10", seconds, "s")
    yield Figure("All 112 cells at those rates", total / 3600, "core-hours")


def _every_cell_once() -> Usage:
    with tempfile.TemporaryDirectory() as out:
        keys = ["replicates=1", "workers=1", f"out={out}"]
        return run_python(["-m", "simstudy", "+scenario=yang2013", *keys])
