"""Batched REML fits beside lmer and gls, and the growth of one fit with the number of subjects."""

import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import simstudy
from benchmarks.harness import Figure, Timing, growth, in_turns, run_peer, run_python, timed
from simstudy.numerics.precision import in_float64
from simstudy.studies.papers.lmm.study import nested
from simstudy.studies.papers.mmrm.study import trial

_SIZES = (10_000, 100_000)
_GROWING = ("y ~ x + (x | id)", "y ~ x + us(visit | id)")


def figures() -> Iterator[Figure]:
    data, ours = _batched(nested, 2048, {}, reml=True)
    yield from _beside("Jiang and Zhang's model", "lmer", "y ~ x + (1 | id)", _families, data, ours)
    data, ours = _batched(trial, 512, {"n": 200}, reml=True, structure="us")
    formula = "y ~ 0 + " + " + ".join(f"x{column}" for column in range(9))
    yield from _beside("us, 200 subjects, 4 visits, dropout", "gls", formula, _visits, data, ours)
    for formula in _GROWING:
        yield from _growth(formula)


@in_float64
def _batched(study: Any, count: int, changes: dict[str, Any], **options: Any) -> tuple[Any, Timing]:
    """The study's own fit step, in the blocks and with the compiler options of a run."""
    settings = {name: parameter.default for name, parameter in study.parameters.items()} | changes
    step = study.shared["fit"]

    def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
        return jax.jit(jax.vmap(function), compiler_options=dict(step.compiler_options))

    simulate = compiled(lambda key: study.simulate(key, **settings)[0])
    keys = jax.random.split(jax.random.key(1), (count // step.size, step.size))
    blocks = [jax.device_get(simulate(block)) for block in keys]
    fit = compiled(partial(step, **options))
    timing = timed(lambda: [jax.device_get(fit(block)) for block in blocks])
    data, fits = (
        jax.tree.map(lambda *x: np.concatenate(x), *parts) for parts in (blocks, timing.result)
    )
    return data, Timing(timing.seconds / count, timing.compile_seconds, fits)


def _families(data: Any) -> list[pd.DataFrame]:
    model = data.model
    sets = zip(model.y[:100], model.x[..., 1], model.terms[0].codes, strict=False)
    return [pd.DataFrame({"y": y, "x": x, "id": family}) for y, x, family in sets]


def _visits(data: Any) -> list[pd.DataFrame]:
    frames = []
    for index in range(12):
        rows, pattern, patterns = jax.tree.map(lambda x, index=index: x[index], data.subjects)
        subject, visit = np.nonzero(patterns.observed[pattern])
        frame = pd.DataFrame(rows[subject, visit, :-1]).add_prefix("x")
        frames.append(frame.assign(y=rows[subject, visit, -1], id=subject, visit=visit + 1))
    return frames


def _beside(
    name: str, peer: str, formula: str, tables: Callable[..., Any], data: Any, ours: Timing
) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "sets.csv"
        pd.concat(dict(enumerate(tables(data))), names=["set", "row"]).to_csv(path)
        theirs = run_peer("gaussian.R", path, peer, formula)
    fits, their_fits = ours.result, pd.DataFrame(theirs["fits"])
    count = len(their_fits)
    yield Figure(
        f"{name}: a REML fit, speed beside {peer}",
        theirs["seconds"] / ours.seconds,
        "times",
        at_least=200,
        detail=(
            f"{ours.seconds * 1e6:.0f} µs and {theirs['seconds'] * 1e3:.0f} ms; compiling "
            f"{ours.compile_seconds:.1f} s; {(fits.status > 1).sum()} of {len(fits.status)} failed"
        ),
    )
    gain = fits.loglik[:count] - their_fits["loglik"]
    yield Figure(
        f"{name}: largest difference from {peer} in a coefficient",
        np.abs(fits.coef[:count] - their_fits["coef"].tolist()).max(),
        at_most=1e-4,
        detail=f"{count} data sets; our log-likelihood less {peer}'s is {gain.min():.0e} or more",
    )


def _growth(formula: str) -> Iterator[Figure]:
    name = "`fit` of `" + formula.replace("|", r"\|") + "`, 10,000 to 100,000 subjects"
    fits = [partial(simstudy.fit, formula, _subjects(count)) for count in _SIZES]
    yield growth(f"{name}: time", *in_turns(*fits, rounds=8))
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
    before = _peak_gb()
    fit = timed(lambda: simstudy.fit(formula, data)).result
    assert fit.status == "ok", fit.message
    return _peak_gb() - before


def _peak_gb() -> float:
    """Unlike getrusage's peak, this one does not start from the parent process's size."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e9


if __name__ == "__main__":
    print(_memory_of_a_fit(sys.argv[1], int(sys.argv[2])))
