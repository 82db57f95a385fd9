"""Lindstrom-Bates and FOCE fits beside nlme, and how prediction grows with the plots."""

import json
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from benchmarks.harness import Figure, growth, in_turns, run_peer, timed
from simstudy.methods.papers.emdadi2018.specimens import paris
from simstudy.models.nonlinear.first_order import fit_first_order
from simstudy.models.nonlinear.parts import Mean, Series
from simstudy.numerics.compile.options import STANDARD
from simstudy.numerics.precision import in_float64
from simstudy.studies.papers.crack import simulated
from simstudy.studies.papers.nonlinear import huang2013, volume_age
from simstudy.study import Status, Study

_SETS, _PEER_SETS = 128, 12


def figures() -> Iterator[Figure]:
    yield _beside_nlme(
        "Lindstrom-Bates, 59 specimens by 100 lengths",
        _simulated(simulated.growth, lambda data: data.old),
        paris,
        "y ~ a + b * x^c",
        {"a": 36.0, "b": -190.0, "c": -0.7},
        "lindstrom_bates",
        at_least=200,
    )
    yield _beside_nlme(
        "FOCE, 103 plots",
        _simulated(volume_age.study, lambda data: data.series),
        volume_age.CURVE,
        "y ~ b1 * x^b2 * exp(-b1 * x)",
        dict(zip(("b1", "b2"), volume_age.TABLE_2["foce"], strict=False)),
        "foce",
        at_least=100,
    )
    model, rng, jobs = huang2013.published("foce"), np.random.default_rng(1), []
    for plots in (10_000, 100_000):
        measured = _plots(rng, plots)
        new = pd.DataFrame({"plot": np.arange(plots), "age": 150.0})
        jobs.append(partial(model.predict, new, observed=measured))
    yield growth("FOCE prediction, 10,000 to 100,000 plots", *in_turns(*jobs))


@in_float64
def _simulated(study: Study, pick: Callable[[Any], Series]) -> Series:
    settings = {name: parameter.default for name, parameter in study.parameters.items()}
    simulate = jax.vmap(lambda key: pick(study.simulate(key, **settings)[0]))
    return jax.device_get(jax.jit(simulate)(jax.random.split(jax.random.key(1), _SETS)))


@in_float64
def _beside_nlme(
    name: str,
    sets: Series,
    mean: Mean,
    formula: str,
    start: dict[str, float],
    method: str,
    at_least: float,
) -> Figure:
    """Both start at the truth. nlme's time is its median over the data sets that it can fit."""
    one = partial(fit_first_order, mean, start=np.array([*start.values()]), method=method)
    fit = jax.jit(partial(jax.lax.map, one), compiler_options=STANDARD)
    ours = timed(lambda: jax.device_get(fit(sets)))

    log_x = jax.tree.leaves(sets.x)[0]
    x = np.broadcast_to(np.exp(log_x).reshape(_SETS, -1, sets.y.shape[-1]), sets.y.shape)
    at = np.nonzero(sets.observed[:_PEER_SETS])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "sets.csv"
        pd.DataFrame({"set": at[0], "group": at[1], "x": x[at], "y": sets.y[at]}).to_csv(path)
        peer = run_peer("nonlinear.R", path, formula, json.dumps(start), json.dumps([*start]))
    fitted = {index: fit for index, fit in enumerate(peer) if "coef" in fit}
    seconds, each = np.median([fit["seconds"] for fit in fitted.values()]), ours.seconds / _SETS
    apart = np.median(
        [np.abs((ours.result.coef[k] - fit["coef"]) / fit["se"]).max() for k, fit in fitted.items()]
    )
    detail = (
        f"{each * 1e3:.2f} ms and {seconds * 1e3:.0f} ms; compiling {ours.compile_seconds:.0f} s; "
        f"coefficients a median {apart:.2g} SE apart; "
        f"we fit {(ours.result.status <= Status.BOUNDARY).sum()} of {_SETS} data sets, "
        f"nlme {len(fitted)} of {_PEER_SETS}"
    )
    return Figure(f"{name}, speed beside nlme", seconds / each, "times", at_least, detail=detail)


def _plots(rng: np.random.Generator, count: int) -> pd.DataFrame:
    b1, b2, var_u1, _, var_u2, variance = volume_age.TABLE_2["foce"]
    age = rng.uniform(25, 110, (count, 1)) + np.array([0, 10, 20])
    b1, b2 = rng.normal([b1, b2], np.sqrt([var_u1, var_u2]) / 2, (count, 1, 2)).transpose(2, 0, 1)
    volume = b1 * age**b2 * np.exp(-b1 * age) + rng.normal(0, variance**0.5, age.shape)
    columns = {"plot": np.arange(count).repeat(3), "age": age.ravel(), "volume": volume.ravel()}
    return pd.DataFrame(columns)
