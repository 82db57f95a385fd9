"""What a user waits for: whole commands, beside the first release and the peers."""

import json
import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

from benchmarks.cells import INTERCEPTS, Cell, by_glmm, by_r
from benchmarks.harness import PEERS, SHARED_DATA, Figure, run_peer
from simstudy.families import family_named

_RELEASE, _ROOT = "06634d7", Path(__file__).parents[1]
_README = "+scenario=glmm_poisson m=10 n=5 sigma=0.2"
# By name: the arguments, and by how much they must be faster with the cache empty and warm.
_STUDIES = {
    "The README's study": (_README, 1, 3),
    "A sweep over six designs": (
        "-m +scenario=glmm_poisson m=10,12,14 n=5,6 sigma=0.2 replicates=200",
        2.5,
        None,
    ),
    "20 replicates of `bp_boot`": (f"{_README} methods=[bp_boot] replicates=20", 1.5, 4),
    "1000 replicates of `quadrature`": (
        "+scenario=glmm_poisson m=20 n=10 sigma=0.4 methods=[quadrature]",
        None,
        2,
    ),
}
_PLAN = (
    "plan +scenario=cluster_trial vary=clinics values=range(6,101,2) target=arm "
    "method=between_within power=0.8 effect=0.7"
)
_CHECKS = {
    "epil": ("y ~ lbase + lage + V4 + trt + (1|subject)", "poisson"),
    "contraception": ("use ~ age + I(age^2) + urban + livch + (1|district)", "binomial"),
}


@contextmanager
def empty_cache() -> Iterator[None]:
    with tempfile.TemporaryDirectory() as cache, patch.dict(os.environ, SIMSTUDY_CACHE=cache):
        yield


def _seconds(*command: object, code: Path = _ROOT) -> float:
    """In an empty folder, on this process's one core."""
    with tempfile.TemporaryDirectory() as folder:
        began, variables = time.perf_counter(), os.environ | {"PYTHONPATH": str(code)}
        subprocess.run(
            [*map(str, command)], cwd=folder, env=variables, check=True, capture_output=True
        )
        return time.perf_counter() - began


def _ours(*arguments: object, code: Path = _ROOT) -> float:
    return _seconds(sys.executable, "-m", "simstudy", *arguments, code=code)


def figures() -> Iterator[Figure]:
    yield from _beside_the_release()
    yield from _in_fits_of_lme4()
    yield from _first_fits()


def _beside_the_release() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", _RELEASE], cwd=_ROOT)
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        _seconds(sys.executable, "-m", "compileall", "-q", release, _ROOT / "simstudy")
        for name, (arguments, *musts) in _STUDIES.items():
            then = _ours(*shlex.split(arguments), code=Path(release))
            with empty_cache():
                for state, must in zip(("empty", "warm"), musts, strict=True):
                    now = _ours(*shlex.split(arguments))
                    title = f"{name}, cache {state}, speed beside the first release"
                    yield Figure(
                        title, then / now, "times", must, detail=f"{now:.1f} and {then:.1f} s"
                    )
    cell = INTERCEPTS["poisson"]
    loop = 1000 * by_glmm(cell, cell.data(1000), 1000)[0] + _seconds(
        sys.executable, "-c", "import glmm"
    )
    detail = f"{now:.1f} and {loop:.1f} s, with its import; the aim is 1"
    yield Figure("That, speed beside 1000 fits by `glmm`", loop / now, "times", detail=detail)


def _in_fits_of_lme4() -> Iterator[Figure]:
    design = {"g": 34, "arm": {"assign": [0, 1], "to": "g"}, "row": {"count": 30, "within": "g"}}
    trial = Cell("y ~ arm + (1|g)", "binomial", "laplace", design, {"coef": [-1, 0.7], "icc": 0.1})
    commands = {
        "`plan` for `cluster_trial`": (
            shlex.split(_PLAN),
            by_r(trial, trial.data(8), 8)["lme4's fit"],
            1000,
        )
    }
    for name, (formula, family) in _CHECKS.items():
        file = SHARED_DATA / f"{name}.csv"
        peer = run_peer("glmm.R", file, formula, family, 1, "fit")["fit"]
        arguments = ["check", str(file), "--formula", formula, "--family", family]
        commands[f"`check` on {name}.csv"] = arguments, peer, 300
    for name, (arguments, peer, must) in commands.items():
        with empty_cache():
            empty, warm = _ours(*arguments), _ours(*arguments)
        detail = f"{empty:.1f} s, or {warm:.1f} s warm; a fit {peer:.3f} s"
        yield Figure(f"{name}, cache empty", empty / peer, "lme4 fits", at_most=must, detail=detail)


def _first_fits() -> Iterator[Figure]:
    """`simstudy fit` of each reference model, beside a whole R process."""
    models = json.loads((SHARED_DATA.parent / "reference/general_glmm_fits.json").read_text())
    times = []
    for model in models:
        file, formula, family = (
            SHARED_DATA / f"{model['data']}.csv",
            model["formula"],
            model["family"],
        )
        link, zeros = family_named(family, model.get("link")).link.name, model.get("zero_inflation")
        peer = _seconds("Rscript", PEERS / "one_fit.R", file, formula, family, link, zeros or "~0")
        arguments = ["fit", file, "--formula", formula, "--family", family, "--link", link]
        arguments += ["--method", "laplace", *["--zero-inflation", zeros] * bool(zeros)]
        with empty_cache():
            times.append((_ours(*arguments), _ours(*arguments), peer))
    for place, (state, must) in enumerate([("empty", 5), ("warm", None)]):
        ratios, own = [each[place] / each[2] for each in times], [each[place] for each in times]
        yield Figure(
            f"`simstudy fit`, cache {state}, time beside R with glmmTMB: the worst of {len(times)}",
            max(ratios),
            "times",
            at_most=must,
            detail=f"the best {min(ratios):.2f}; {min(own):.1f} to {max(own):.1f} s",
        )
