"""The GLMM data sets that several benchmarks time, and the peers' runs on them."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from simstudy.studies.papers.glmm.data import COMPILER_OPTIONS, Data

from benchmarks.harness import run_peer
from simstudy.studies.papers.glmm.design import simulate_design

CELLS: dict[str, dict[str, Any]] = {
    "poisson": {"m": 20, "n": 10, "beta": 1.0, "sigma": 0.4},
    "bernoulli": {"m": 20, "n": 10, "beta": 0.5, "sigma": 2.0},
    "negbin": {"m": 20, "n": 10, "beta": 1.0, "sigma": 0.4, "kappa": 2.0},
}
PEER_SETS = 24

compiled = partial(jax.jit, compiler_options=COMPILER_OPTIONS)


class Peer(NamedTuple):
    name: str
    seconds: float
    estimates: np.ndarray  # beta, sigma[, 1 / kappa] of each data set


def blocks(family: str, count: int, size: int) -> list[Data]:
    simulate = compiled(lambda keys: simulate_design(keys, family, **CELLS[family])[0])
    keys = jax.random.split(jax.random.key(1), (count, size))
    return [jax.block_until_ready(simulate(block)) for block in keys]


def peers(family: str, data: Data, work: str = "fit") -> dict[str, Peer]:
    """By the call timed: `fit` and lme4's `refit`, or a bootstrap `draw`."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "sets.csv"
        np.savetxt(path, data.y[:PEER_SETS], fmt="%d", delimiter=",")
        found = run_peer("glmm.R", path, family, CELLS[family]["m"], work)
    package = "glmmTMB" if family == "negbin" else "lme4"
    return {
        call: Peer(f"{package}'s {call}", result["seconds"], np.array(result["estimates"]))
        for call, result in found.items()
    }


def fastest(found: dict[str, Peer]) -> Peer:
    return min(found.values(), key=lambda peer: peer.seconds)
