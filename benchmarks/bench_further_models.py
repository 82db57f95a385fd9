"""The growth of one fit's time and memory with the levels of its grouping factor."""

import sys
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
import pandas as pd

import simstudy
from benchmarks.bench_gaussian import peak_gb
from benchmarks.harness import Figure, growth, run_python, timed

_LEVELS, _VISITS = (2_000, 20_000), 5
_MODELS = {
    "Serial errors": ("y ~ x + (1|g) + ar1(t|g)", {}),
    "Decaying effects": ("y ~ x + ar1(0 + period|g)", {}),
    "A Gaussian dispersion": ("y ~ x + (1|g)", {"dispersion": "~ x"}),
    "Known variances": ("y ~ x + (1|g)", {"variances": "v"}),
    "Ordinal": ("rating ~ x + (1|g)", {"family": "ordinal"}),
    "Hurdle": ("count ~ x + (1|g)", {"family": "poisson", "hurdle": "~ x + (1|g)"}),
}


def figures() -> Iterator[Figure]:
    for name in _MODELS:
        small, large = (run_python(["-m", __name__, name, n]).output.split() for n in _LEVELS)
        title = f"{name}, {_LEVELS[0]:,} to {_LEVELS[1]:,} levels"
        yield growth(f"{title}: time", float(small[0]), float(large[0]))
        yield growth(f"{title}: memory", float(small[1]), float(large[1]), "GB")


def _data(levels: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    g, t = np.indices((levels, 2 * _VISITS)).reshape(2, -1)
    x, period = rng.normal(size=len(g)), t // 2
    drift = rng.normal(0, 0.3, (levels, _VISITS)).cumsum(1)[g, period]
    eta = 0.3 * x + rng.normal(0, 0.5, levels)[g] + drift
    positive = rng.logistic(size=len(g)) < rng.normal(0.5, 0.7, levels)[g]
    columns = {"g": g, "t": t, "period": pd.Categorical(period), "x": x, "v": 1.0}
    columns["y"] = eta + rng.normal(size=len(g))
    columns["rating"] = np.digitize(eta + rng.logistic(size=len(g)), [-1, 0, 1])
    columns["count"] = positive * np.maximum(rng.poisson(np.exp(1 + eta)), 1)
    return pd.DataFrame(columns)


def _one_fit(name: str, levels: int) -> tuple[float, float]:
    """Its seconds once compiled, and the process's peak above what it held before."""
    (formula, keywords), data = _MODELS[name], _data(levels)
    jax.numpy.zeros(1)
    before = peak_gb()
    found = timed(partial(simstudy.fit, formula, data, **keywords), repeats=1)
    assert found.result.status in ("ok", "boundary"), found.result.message
    return found.seconds, peak_gb() - before


if __name__ == "__main__":
    print(*_one_fit(sys.argv[1], int(sys.argv[2])))
