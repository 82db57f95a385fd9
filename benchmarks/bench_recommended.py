"""`recommended` beside one fit by lme4 or glmmTMB, at m = 20 and n = 10, and what `hpd` costs."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from simstudy.studies.papers.glmm.data import Data

from benchmarks import glmm_cells
from benchmarks.harness import Figure, Timing, timed
from simstudy.numerics.precision import in_float64
from simstudy.studies.papers.glmm import bayes

_SETS, _HPD_SETS = 256, 32


def figures() -> Iterator[Figure]:
    for family in glmm_cells.CELLS:
        data, ours = _run("recommended", family, _SETS)
        peer, each = glmm_cells.fastest(glmm_cells.peers(family, data)), ours.seconds / _SETS
        yield Figure(
            f"`recommended`, {family}, speed beside {peer.name}",
            peer.seconds / each,
            "times",
            at_least=10,
            detail=f"{each * 1e3:.2f} ms and {peer.seconds * 1e3:.0f} ms; "
            f"compiling {ours.compile_seconds:.1f} s",
        )
    options = {name: option.default for name, option in bayes.OPTIONS.items()}
    _, ours = _run("hpd", "poisson", _HPD_SETS, **options)
    size = np.median([block["w"].diagnostics["effective_size"] for block in ours.result])
    yield Figure(
        "`hpd`, poisson, one data set",
        ours.seconds / _HPD_SETS * 1e3,
        "ms",
        detail=f"{options['hpd_draws']} draws, worth {size:.0f} independent ones; "
        f"compiling {ours.compile_seconds:.1f} s",
    )


@in_float64
def _run(method: str, family: str, sets: int, **options: Any) -> tuple[Data, Timing]:
    """The study's own step, in the blocks and with the compiler options of a run."""
    step = bayes.METHODS[method]
    blocks = glmm_cells.blocks(family, sets // step.size, step.size)
    keys = jax.random.split(jax.random.key(2), (len(blocks), step.size))
    inputs = list(zip(blocks, keys, strict=True) if method == "hpd" else zip(blocks))
    method_at_level = partial(step.function, level=0.95, **options)
    work = jax.jit(method_at_level, compiler_options=dict(step.compiler_options))
    return blocks[0], timed(lambda: [jax.device_get(work(*arguments)) for arguments in inputs])
