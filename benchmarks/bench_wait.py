"""What a user waits for: whole commands, with the compilation cache empty and warm."""

import json
import shlex
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import (
    PEERS,
    RELEASE,
    ROOT,
    SHARED_DATA,
    Figure,
    empty_cache,
    released_code,
    run_command,
    run_peer,
)
from simstudy.families import family_named

_STUDIES = {
    "The README's study": "+scenario=glmm_poisson m=10 n=5 sigma=0.2",
    "A sweep over six designs": (
        "-m +scenario=glmm_poisson m=10,12,14 n=5,6 sigma=0.2 replicates=200"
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


def _ours(*arguments: object, code: Path = ROOT) -> float:
    return run_command(sys.executable, "-m", "simstudy", *arguments, code=code)[0]


def _empty_and_warm(*arguments: object, code: Path = ROOT) -> tuple[float, float]:
    with empty_cache():
        return _ours(*arguments, code=code), _ours(*arguments, code=code)


def figures() -> Iterator[Figure]:
    yield from _beside_the_release()
    for name, arguments in _STUDIES.items():
        empty, warm = _empty_and_warm(*shlex.split(arguments))
        yield Figure(f"{name}, cache empty", empty, "s", detail=f"{warm:.1f} s warm")
    yield from _in_fits_of_lme4()
    yield from _first_fits()


def _beside_the_release() -> Iterator[Figure]:
    sleep = [SHARED_DATA / "sleepstudy.csv", "--formula", "Reaction ~ Days + (Days|Subject)"]
    commands = {
        "`plan` for `cluster_trial`": shlex.split(_PLAN),
        "`check` on sleepstudy.csv": ["check", *sleep],
    }
    with released_code() as release:
        for name, arguments in commands.items():
            times = _empty_and_warm(*arguments), _empty_and_warm(*arguments, code=release)
            for state, must, now, then in zip(("empty", "warm"), (1.5, 2), *times, strict=True):
                title = f"{name}, cache {state}, speed beside {RELEASE}"
                yield Figure(title, then / now, "times", must, detail=f"{now:.1f} and {then:.1f} s")


def _in_fits_of_lme4() -> Iterator[Figure]:
    for name, (formula, family) in _CHECKS.items():
        file = SHARED_DATA / f"{name}.csv"
        peer = run_peer("glmm.R", file, formula, family, 1, "fit")["fit"]
        arguments = ["check", str(file), "--formula", formula, "--family", family]
        empty, warm = _empty_and_warm(*arguments)
        detail = f"{empty:.1f} s, or {warm:.1f} s warm; a fit {peer:.3f} s"
        title = f"`check` on {name}.csv, cache empty"
        yield Figure(title, empty / peer, "lme4 fits", at_most=300, detail=detail)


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
        script = PEERS / "one_fit.R"
        peer, _ = run_command("Rscript", script, file, formula, family, link, zeros or "~0")
        arguments = ["fit", file, "--formula", formula, "--family", family, "--link", link]
        arguments += ["--method", "laplace", *["--zero-inflation", zeros] * bool(zeros)]
        times.append((*_empty_and_warm(*arguments), peer))
    for place, (state, must) in enumerate([("empty", 5), ("warm", None)]):
        ratios, own = [each[place] / each[2] for each in times], [each[place] for each in times]
        yield Figure(
            f"`simstudy fit`, cache {state}, time beside R with glmmTMB: the worst of {len(times)}",
            max(ratios),
            "times",
            at_most=must,
            detail=f"the best {min(ratios):.2f}; {min(own):.1f} to {max(own):.1f} s",
        )
