"""A whole replicate of each study in `designs.py`, beside the peers and the last release."""

import os
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks import designs
from benchmarks.designs import DESIGNS, Design, seconds_each
from benchmarks.harness import (
    RELEASE,
    Figure,
    empty_cache,
    growth,
    released_code,
    run_command,
    run_peer,
    run_python,
    timed,
)

_REPLICATES = {"A": 16384, "B": 8192, "C": 2048, "D": 4096, "E": 1024, "F": 2048, "G": 512}
_BESIDE_THE_RELEASE = {"B": 4, "D": 3, "E": 10, "F": 1, "G": 1}
_MCPOWER_SIZES = {"A": (30, 30), "C": (40, 500), "D": (30, 30)}  # it has only equal clusters
_PEER_SETS = 8


def figures() -> Iterator[Figure]:
    fits_in_r = {}
    with released_code() as release:
        for name, design in DESIGNS.items():
            count = _REPLICATES[name]
            ours = _in_a_process(name, count, design.target)
            sets = [design.study().sample(seed) for seed in range(_PEER_SETS)]
            package, fits_in_r[name] = _by_r(design, sets)
            detail = f"{fits_in_r[name] / ours:,.0f} times {package}'s fit alone"
            if package != "mmrm":
                detail += f", {_by_glmm(design, sets) / ours:.3g} times `glmm`'s"
            yield Figure(f"{name}. {design.words}", ours * 1e3, "ms", detail=detail)
            if name in _MCPOWER_SIZES:
                peer, must = (
                    _by_mcpower(design, *_MCPOWER_SIZES[name]),
                    0.5 if name != "D" else None,
                )
                title, detail = f"{name}, speed beside `mcpower`", f"it takes {peer * 1e3:.3g} ms"
                yield Figure(title, peer / ours, "times", must, detail=detail)
            if must := _BESIDE_THE_RELEASE.get(name):
                then = _in_a_process(name, max(count // 4, 512), code=release)
                yield Figure(f"{name}, speed beside {RELEASE}", then / ours, "times", must)
    yield Figure("E, with its 2,760 predictions too", _in_a_process("E", 512) * 1e3, "ms")
    with empty_cache():
        seconds, _ = run_command(sys.executable, designs.__file__, "plan")
    title, detail = "A `plan` for E, cache empty", f"{seconds:.1f} s; a fit {fits_in_r['E']:.3f} s"
    yield Figure(title, seconds / fits_in_r["E"], "mmrm fits", at_most=200, detail=detail)
    yield from _sizes()


def _in_a_process(name: str, count: int, *target: str, **where: Path) -> float:
    return float(run_command(sys.executable, designs.__file__, name, count, *target, **where)[1])


def _by_r(design: Design, sets: list[pd.DataFrame]) -> tuple[str, float]:
    """The package, and its seconds for one fit."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "sets.csv")
        pd.concat(dict(enumerate(sets)), names=["set", "place"]).to_csv(path)
        if "us(" in design.formula:
            rscript = os.environ.get("MMRM_RSCRIPT", "Rscript")
            found = run_peer("gaussian.R", path, "mmrm", design.formula, rscript=rscript)
            return "mmrm", found["seconds"]
        if family := design.keywords.get("family"):
            return "lme4", run_peer("glmm.R", path, design.formula, family, 1, "alone")["fit"]
        return "lme4", run_peer("gaussian.R", path, "lmer", design.formula)["seconds"]


def _by_glmm(design: Design, sets: list[pd.DataFrame]) -> float:
    import glmm

    formula = design.formula.replace("(x|", "(1 + x|").replace("(t|", "(1 + t|")
    labels = dict.fromkeys({"g", "id", "s", "i"} & {*sets[0]}, str)
    columns = [{x: y.to_numpy() for x, y in each.astype(labels).items()} for each in sets]
    fit = partial(glmm.fit, formula=formula, family=design.keywords.get("family", "gaussian"))
    with warnings.catch_warnings(action="ignore"):
        fit(columns[0])
        began = time.perf_counter()
        for each in columns:
            fit(each)
    return (time.perf_counter() - began) / len(sets)


def _by_mcpower(design: Design, clusters: int, size: int) -> float:
    """A whole replicate, with Wald's test."""
    from mcpower import MCPower

    binary = "family" in design.keywords
    model = MCPower("y ~ arm + (1|g)", family="logit" if binary else "lme")
    model.set_variable_type("arm=binary").set_effects("arm=0.3")
    model.set_cluster("g", ICC=0.1, n_clusters=clusters, cluster_level_vars=["arm"])
    if binary:
        model.set_baseline_probability(0.5)
    run = partial(
        model.find_power, clusters * size, n_sims=2048, progress_callback=False, verbose=False
    )
    return timed(run, repeats=1).seconds / 2048


def _sizes() -> Iterator[Figure]:
    few, many = (run_python([designs.__file__, "C", n, "arm"]).peak_gb for n in (500, 5000))
    detail = f"{few:.2f} GB with a tenth of them"
    yield Figure("C, peak memory at 5,000 replicates", many, "GB", at_most=1.5, detail=detail)
    larger = {
        "B": designs.cluster_trial(300, 30, 0.6),
        "C": designs.cluster_trial(40, 5000),
        "E": designs.repeated_measures(4600),
    }
    for name, keywords in larger.items():
        design, count = DESIGNS[name], _REPLICATES[name] // 4
        small = seconds_each(design, count, targets=[design.target])
        large = seconds_each(design._replace(keywords=keywords), count, targets=[design.target])
        yield growth(f"{name} with ten times the rows", small * 1e3, large * 1e3, "ms")
