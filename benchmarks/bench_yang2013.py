"""What full-size `yang2013` costs, from its largest design in each family, beside R."""

import json
import tempfile
from collections import Counter
from collections.abc import Iterator
from functools import partial

import simstudy
from benchmarks import glmm_cells
from benchmarks.glmm_cells import CELLS
from benchmarks.harness import Figure, run_python, timed
from simstudy.engine.request.build import build_request
from simstudy.numerics.precision import in_float64

_REPLICATES = 32


def figures() -> Iterator[Figure]:
    request = build_request("yang2013", {})
    replicates: Counter[str] = Counter()
    for goal in request.goals:
        replicates[goal.cell.parameters["family"]] += goal.replicates
    draws = request.jobs[0].settings["bootstrap"]
    usage = run_python(["-m", __name__])
    ours = theirs = 0.0
    for family, (seconds, compiling) in json.loads(usage.output).items():
        data = in_float64(glmm_cells.blocks)(family, 1, glmm_cells.PEER_SETS)[0]
        peer = glmm_cells.peers(family, data, "bootstrap")["draw"]
        ours += replicates[family] * seconds
        theirs += replicates[family] * draws * peer.seconds
        name = f"One replicate of every column, {family}"
        yield Figure(name, seconds, "s", detail=f"compiling {compiling:.0f} s a shape")
    detail = f"R's refits for one bootstrap column would take {theirs / 3600 / 24:.0f} core-days"
    yield Figure("All 112 cells at those rates", ours / 3600, "core-hours", detail=detail)
    yield Figure("Peak memory over the three families", usage.peak_gb, "GB", at_most=1.5)


def _run(family: str) -> None:
    with tempfile.TemporaryDirectory() as out:
        cell = CELLS[family] | {"family": family}
        simstudy.run("yang2013", replicates=_REPLICATES, workers=1, out=out, **cell)


if __name__ == "__main__":
    timings = {family: timed(partial(_run, family), repeats=1) for family in CELLS}
    print(json.dumps({k: (t.seconds / _REPLICATES, t.compile_seconds) for k, t in timings.items()}))
