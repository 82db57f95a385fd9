"""Quadrature fits beside lme4 and glmmTMB at m = 20 and n = 10, alone and in whole runs."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
from simstudy.studies.papers.glmm.data import Data

from benchmarks import glmm_cells, second_core
from benchmarks.glmm_cells import CELLS, PEER_SETS, Peer
from benchmarks.harness import Figure, Timing, metered_python, read_meter, run_python, timed
from benchmarks.turns import Turns, take_turns
from simstudy.models.glmm.random_intercept import quadrature
from simstudy.numerics.precision import in_float64
from simstudy.studies.papers.glmm.study import any_family

_STEP = any_family.shared["quadrature_fit"]
_BLOCKS = 8
_SHORT, _LONG = 100_000, 3_000_000
# A virtual core that was idle can take seconds to reach its speed, which a long run pays only once.
# So these turns are long, 17 s and 10 s, and more rounds make up for the drift between them.
_TURNS, _ROUNDS = (68, 40), 4


def figures() -> Iterator[Figure]:
    for family in reversed(CELLS):
        blocks, ours = _fits(family)
        found = glmm_cells.peers(family, blocks[0])
        peer, each = glmm_cells.fastest(found), ours.seconds / _BLOCKS / len(blocks[0].y)
        beta, variance, dispersion = (part[:PEER_SETS] for part in ours.result[0].theta)
        theirs = found["fit"].estimates
        estimates = np.column_stack([beta, np.sqrt(variance), dispersion])[:, : theirs.shape[1]]
        yield Figure(
            f"One fit, {family}, speed beside {peer.name}",
            peer.seconds / each,
            "times",
            at_least=1000,
            detail=f"{each * 1e6:.1f} µs and {peer.seconds * 1e3:.0f} ms; "
            f"compiling {ours.compile_seconds:.1f} s; "
            f"estimates within {np.abs(estimates - theirs).max():.0e}",
        )
    calls, seconds = _exp_calls(blocks[0]), _seconds_an_exp()
    yield Figure(
        "One Poisson fit, time beside that of the `exp` calls at its nodes",
        each / (calls * seconds),
        "times",
        detail=f"{calls:,.0f} calls of {seconds * 1e9:.2f} ns; the aim is 3 times",
    )
    yield from _whole_runs(found)


@in_float64
def _fits(family: str) -> tuple[list[Data], Timing]:
    """The study's own step, in the blocks and with the compiler options of a run."""
    blocks = glmm_cells.blocks(family, _BLOCKS, _STEP.size(CELLS[family] | {"sizes": None}))
    fit = glmm_cells.compiled(_STEP.function)
    return blocks, timed(lambda: [jax.device_get(fit(data)) for data in blocks], repeats=7)


@in_float64
def _exp_calls(data: Data) -> float:
    """A fit's mean number. Those that find the modes are left out, which lowers the floor."""
    sizes = []

    def counted(x: jax.Array) -> jax.Array:
        jax.debug.callback(lambda size=x.size: sizes.append(size))
        return jnp.exp(x)

    with patch.object(quadrature, "jnp", SimpleNamespace(**vars(jnp) | {"exp": counted})):
        jax.block_until_ready(jax.jit(lambda data: _STEP.function(data))(data))
        jax.effects_barrier()
    return sum(sizes) / len(data.y)


@in_float64
def _seconds_an_exp() -> float:
    """At best: in the cache, and with the widest vectors."""
    x, rounds = jnp.linspace(0, 1, 1280), 20_000
    work = jax.jit(
        lambda x: jax.lax.fori_loop(0, rounds, lambda _, x: jnp.exp(-x), x),
        compiler_options={"xla_cpu_prefer_vector_width": 512},
    )
    return timed(lambda: work(x).block_until_ready()).seconds / rounds / len(x)


@contextmanager
def _run(replicates: int, workers: int = 1) -> Iterator[list[str]]:
    """Python's arguments for a run into an empty folder."""
    cell = [f"{name}={value}" for name, value in CELLS["poisson"].items()]
    with tempfile.TemporaryDirectory() as out:
        keys = [f"replicates={replicates}", f"workers={workers}", f"out={out}"]
        yield ["-m", "simstudy", "+scenario=glmm_poisson", "methods=[quadrature]", *cell, *keys]


def _one_worker_and_two() -> list[Turns]:
    with _run(_LONG, 1) as one, _run(_LONG, 2) as two:
        return take_turns(metered_python(one), metered_python(two, cores=2), lengths=_TURNS)


def _whole_runs(peers: dict[str, Peer]) -> Iterator[Figure]:
    peer = glmm_cells.fastest(peers)
    with _run(1) as shortest, _run(_SHORT) as longer:
        first, short = run_python(shortest), run_python(longer)
    rounds = [_one_worker_and_two() for _ in range(_ROUNDS)]
    seconds = np.array([[run.seconds() for run in pair] for pair in rounds])
    alone, shared = seconds.mean(axis=0)
    peak_gb = max(read_meter(one.last_line).peak_gb for one, _ in rounds)
    each = (alone - first.seconds) / _LONG
    yield Figure(
        f"One Poisson replicate, simulated, fitted, stored and scored, speed beside {peer.name}",
        peer.seconds / each,
        "times",
        at_least=300,
        detail=f"{each * 1e6:.0f} µs",
    )
    yield Figure(
        "Start-up and compilation of a one-cell run",
        first.seconds / peers["fit"].seconds,
        "lme4 fits",
        at_most=200,
        detail=f"{first.seconds:.1f} s, or {first.seconds / peer.seconds:.0f} of {peer.name}",
    )
    yield Figure(
        "Two workers, speed beside one",
        alone / shared,
        "times",
        at_least=1.7,
        detail=f"3 million replicates: {shared:.1f} s and {alone:.1f} s; "
        f"by round, {', '.join(f'{one / two:.2f}' for one, two in seconds)}",
    )
    yield from second_core.gains()
    yield Figure("Peak memory, 3 million replicates", peak_gb, "GB", at_most=1.5)
    yield Figure("That over the peak for 100,000", peak_gb / short.peak_gb, at_most=1.2)
