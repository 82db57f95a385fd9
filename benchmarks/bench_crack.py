"""Both forms of Monte Carlo EM beside nlme, on the simulated specimens of Emdadi Fard (2018)."""

import json
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import Figure, run_peer, run_python
from simstudy.numerics.compile.options import STANDARD

_SETS = 3
_ITERATIONS = 400
_START = {"a": 36, "b": -190, "c": -0.7}


def figures() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "sets.csv"
        usage = run_python(["-m", "benchmarks.bench_crack", path])
        arguments = json.dumps(_START), json.dumps(list(_START))
        peer = run_peer("nonlinear.R", path, "y ~ a + b * x^c", *arguments)
    ours = json.loads(usage.output)
    converged = {index: fit for index, fit in enumerate(peer) if "coef" in fit}
    nlme = float(np.median([fit["seconds"] for fit in converged.values()]))
    titles = {
        "prior": (f"The thesis's MCEM: M = 5000, L = 100, {_ITERATIONS} iterations", 30),
        "adaptive": ("Adaptive MCEM, up to 1280 draws a specimen", 2),
    }
    for name, (title, most) in titles.items():
        fits, seconds = ours[name]["fits"], ours[name]["seconds"]
        apart = max(
            np.max(
                np.abs(np.subtract(fit["coef"], converged[index]["coef"])) / converged[index]["se"]
            )
            for index, fit in enumerate(fits)
            if index in converged
        )
        detail = (
            f"{seconds:.2f} s against {nlme:.2f} s; compiling {ours[name]['compiling']:.0f} s; "
            f"means within {apart:.2f} SE of nlme's; "
            f"median effective sample size {fits[0]['ess']:.4g}"
        )
        yield Figure(title, seconds / nlme, "nlme fits", at_most=most, detail=detail)
    yield Figure("Peak memory of a process that runs both", usage.peak_gb, "GB", at_most=1.5)


def _measure(path: str) -> dict[str, Any]:
    """Each fit is timed with the Lindstrom-Bates fit that it starts from."""
    import jax

    from simstudy.methods.papers.emdadi2018.specimens import paris
    from simstudy.models.nonlinear.first_order import lindstrom_bates
    from simstudy.models.nonlinear.mcem import mcem
    from simstudy.models.nonlinear.walker import PartlyObserved, walker
    from simstudy.studies.papers.crack.simulated import growth

    jax.config.update("jax_enable_x64", True)
    settings = {name: parameter.default for name, parameter in growth.parameters.items()}
    simulate = jax.jit(lambda key: growth.simulate(key, **settings)[0].joined(0))
    sets = [jax.device_get(simulate(jax.random.key(seed))) for seed in range(_SETS)]
    tables = []
    for index, (x, y, observed) in enumerate(sets):
        group, at = np.nonzero(observed)
        tables.append(
            pd.DataFrame({"set": index, "group": group, "x": np.exp(x[at]), "y": y[observed]})
        )
    pd.concat(tables).to_csv(path, index=False)

    coef, key = np.array([*_START.values()]), jax.random.key(0)
    start = jax.jit(lambda series: lindstrom_bates(paris, series, coef), compiler_options=STANDARD)
    first = start(sets[0])

    def timed(fitter: Callable[..., Any], count: int) -> dict[str, Any]:
        began = time.process_time()
        kernel = jax.jit(fitter).lower(key, sets[0], first).compile()
        ready = time.process_time()
        refits = [jax.device_get(kernel(key, series, start(series))) for series in sets[:count]]
        return {
            "seconds": (time.process_time() - ready) / count,
            "compiling": ready - began,
            "fits": [{"coef": r.fit.coef.tolist(), "ess": np.median(r.ess)} for r in refits],
        }

    partly = PartlyObserved(settings["observed"], sets[0].x[-1], candidates=100)
    limits = {"draws": 5000, "patience": _ITERATIONS + 1, "max_iterations": _ITERATIONS}
    return {
        "adaptive": timed(lambda key, *given: mcem(key, paris, *given), _SETS),
        "prior": timed(lambda key, *given: walker(key, paris, *given, partly, **limits), 1),
    }


if __name__ == "__main__":
    print(json.dumps(_measure(sys.argv[1])))
