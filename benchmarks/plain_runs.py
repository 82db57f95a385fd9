"""One NumPy study, as a plain loop and through the engine."""

import tempfile
from functools import partial

import numpy as np
import pandas as pd

import simstudy
from benchmarks.harness import timed
from benchmarks.plain_study import percentile_bootstrap, sample


def loop(replicates: int, draws: int) -> float:
    """What one would write without simstudy."""
    rng, rows = np.random.default_rng(1), []
    for _ in range(replicates):
        y, truth = sample(rng, 50)
        rows.append((truth, *percentile_bootstrap(y, rng, draws)))
    table = pd.DataFrame(rows, columns=["truth", "estimate", "lower", "upper"])
    return ((table["lower"] <= table["truth"]) & (table["truth"] <= table["upper"])).mean()


def engine(replicates: int, draws: int) -> None:
    study = simstudy.Study(
        sample, [percentile_bootstrap], parameters={"n": 50}, options={"draws": draws}
    )
    with tempfile.TemporaryDirectory() as out:
        simstudy.run(study, replicates=replicates, workers=1, out=out)


def draws_for(seconds: float) -> int:
    """The size at which a replicate takes so long on this machine."""
    draws = 4000
    np.ones(2**21).sum()  # once glibc has freed a large array it keeps memory, as a worker's does
    for _ in range(3):
        draws = round(draws * 500 * seconds / timed(partial(loop, 500, draws)).seconds)
    return draws
