"""A whole replicate of a mixed study beside the package mcpower; workers and memory."""

import tempfile
from collections.abc import Iterator
from functools import partial

import numpy as np

import simstudy
from benchmarks.bench_intervals import seconds_each
from benchmarks.cells import CLUSTERS, Cell
from benchmarks.harness import Figure, Usage, run_python, timed

_LATENT_SD = np.pi / np.sqrt(3) / 2  # an ICC of 0.2
_CELLS = [
    (Cell("y ~ x + (1|g)", "binomial", "laplace", CLUSTERS, {"sd": _LATENT_SD}), 1.5),
    (Cell("y ~ x + (x|g)", "binomial", "laplace", CLUSTERS, {"sd": [_LATENT_SD, 0.5]}), 1.5),
    (Cell("y ~ x + (1|g)", "gaussian", "reml", CLUSTERS, {"sd": 0.5, "residual_sd": 1}), 0.5),
]
_REPLICATES = 8192


def figures() -> Iterator[Figure]:
    for cell, must in _CELLS:
        cell = cell._replace(truth=cell.truth | {"coef": [0, 0.3]})
        count = _REPLICATES * (4 if cell.family == "gaussian" else 1)
        anew, fixed = (
            seconds_each(cell.study(same_rows=same), count, methods=["wald"])
            for same in (False, True)
        )
        peer = _mcpower(cell)
        yield Figure(
            f"{cell.family} `{cell.formula}`, speed beside `mcpower`",
            peer / anew,
            "times",
            at_least=must,
            detail=f"{anew * 1e6:.0f} and {peer * 1e6:.0f} µs; {fixed * 1e6:.0f} µs with x fixed",
        )
    yield _own_simulator()
    yield from _long_runs()


def _mcpower(cell: Cell) -> float:
    from mcpower import MCPower

    slopes = {"random_slopes": ["x"], "slope_variance": 0.25} if "(x|" in cell.formula else {}
    family = "lme" if cell.family == "gaussian" else "logit"
    model = MCPower(cell.formula.replace("(x|", "(1 + x|"), family=family).set_effects("x=0.3")
    model.set_cluster("g", ICC=0.2, n_clusters=20, **slopes)
    if family == "logit":
        model.set_baseline_probability(0.5)
    run = partial(model.find_power, 200, n_sims=2048, progress_callback=False, verbose=False)
    return timed(run, repeats=1).seconds / 2048


def simulate(rng: np.random.Generator) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    g, x = np.repeat(np.arange(20), 10), rng.normal(size=200)
    eta = 0.3 * x + rng.normal(0, _LATENT_SD, 20)[g]
    return {"y": rng.binomial(1, 1 / (1 + np.exp(-eta))), "x": x, "g": g}, {"x": 0.3}


def _own_simulator() -> Figure:
    cell, rng = _CELLS[0][0], np.random.default_rng(1)
    cell = cell._replace(truth=cell.truth | {"coef": [0, 0.3]})
    alone = timed(lambda: [simulate(rng) for _ in range(2048)]).seconds / 2048
    fit = timed(partial(cell.fit, cell.data(512))).seconds / 512
    methods = simstudy.mixed_methods(cell.formula, cell.family, cell.fitter, methods=["wald"])
    whole = seconds_each(simstudy.Study(simulate, methods), 4 * _REPLICATES)
    return Figure(
        "A NumPy simulator with a built-in fitter, time beside theirs alone",
        whole / (alone + fit),
        "times",
        at_most=3,
        detail=f"{whole * 1e6:.0f} µs; the simulator {alone * 1e6:.0f} and the fit {fit * 1e6:.0f}",
    )


def _trial(replicates: int, workers: int) -> Usage:
    with tempfile.TemporaryDirectory() as out:
        keys = ["effect=0.7", f"replicates={replicates}", f"workers={workers}", f"out={out}"]
        return run_python(["-m", "simstudy", "+scenario=cluster_trial", *keys], cores=workers)


def _long_runs() -> Iterator[Figure]:
    _trial(1000, 1)
    short, one, two = _trial(60_000, 1), _trial(600_000, 1), _trial(600_000, 2)
    detail = f"600,000 replicates of `cluster_trial`: {two.seconds:.1f} and {one.seconds:.1f} s"
    yield Figure(
        "Two workers, speed beside one", one.seconds / two.seconds, "times", 1.4, detail=detail
    )
    yield Figure(
        "Peak memory of that run, over that of a tenth of it",
        one.peak_gb / short.peak_gb,
        "times",
        at_most=1.2,
        detail=f"{one.peak_gb:.2f} and {short.peak_gb:.2f} GB",
    )
