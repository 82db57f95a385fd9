"""Batched MMRM fits beside gls, and the growth of one fit with the number of subjects."""

import re
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import simstudy
from benchmarks.cells import Cell
from benchmarks.harness import Figure, growth, in_turns, run_peer, run_python, timed

_SETS, _R_SETS = 512, 6
_TRIAL = Cell(
    "y ~ arm * factor(visit) + us(visit | g)",
    "gaussian",
    "reml",
    {"g": 200, "arm": {"assign": [0, 1], "to": "g"}, "visit": [1, 2, 3, 4]},
    {
        "coef": [0.5] * 8,
        "sd": [1, 1.3, 1.7, 2],
        "corr": 0.6,
        "missing": {"dropout": 0.1, "by": "g"},
    },
)
_SIZES = (10_000, 100_000)
_GROWING = ("y ~ x + (x | id)", "y ~ x + us(visit | id)")


def figures() -> Iterator[Figure]:
    data = _TRIAL.data(_SETS)
    ours = timed(partial(_TRIAL.fit, data))
    frames = {index: data[index].rename(columns={"g": "id"}) for index in range(_R_SETS)}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "sets.csv"
        pd.concat(frames, names=["set", "row"]).to_csv(path)
        theirs = run_peer("gaussian.R", path, "gls", "y ~ arm * factor(visit)")
    last = [fit["coef"][-1] for fit in theirs["fits"]]
    (answer,), each = ours.result.values(), ours.seconds / _SETS
    yield Figure(
        "MMRM, us, 200 subjects, 4 visits, dropout, speed beside gls",
        theirs["seconds"] / each,
        "times",
        at_least=200,
        detail=f"{each * 1e6:.0f} µs and {theirs['seconds'] * 1e3:.0f} ms; the effect within "
        f"{np.abs(answer.estimate[:_R_SETS] - last).max():.0e}",
    )
    for formula in _GROWING:
        yield from _growth(formula)


def _growth(formula: str) -> Iterator[Figure]:
    name = f"`fit` of `{formula}`, 10,000 to 100,000 subjects"
    fits = [partial(simstudy.fit, formula, _subjects(count)) for count in _SIZES]
    yield growth(f"{name}: time", *in_turns(*fits, rounds=2))
    small, large = (float(run_python(["-m", __name__, formula, n]).output) for n in _SIZES)
    yield growth(f"{name}: memory", small, large, "GB")


def _subjects(count: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    subject, visit = np.nonzero(np.arange(4) < rng.integers(2, 7, (count, 1)))
    x, effects = rng.normal(size=len(visit)), rng.normal(size=(2, count))[:, subject]
    y = effects[0] + (1 + effects[1]) * x + rng.normal(size=len(x))
    return pd.DataFrame({"y": y, "x": x, "id": subject, "visit": visit})


def _memory_of_a_fit(formula: str, subjects: int) -> float:
    """The process's peak over repeated fits, above what it held before the first."""
    data = _subjects(subjects)
    jax.numpy.zeros(1)
    before = peak_gb()
    fit = timed(lambda: simstudy.fit(formula, data)).result
    assert fit.status == "ok", fit.message
    return peak_gb() - before


def peak_gb() -> float:
    """Unlike getrusage's peak, this one does not start from the parent process's size."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e9


if __name__ == "__main__":
    print(_memory_of_a_fit(sys.argv[1], int(sys.argv[2])))
