"""Simulated data sets that several benchmarks time, and each fitter's run on them."""

import tempfile
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import simstudy
from benchmarks.harness import run_peer
from simstudy.methods.analysis import Analysis
from simstudy.methods.wald import TEST
from simstudy.numerics import threefry
from simstudy.studies.mixed.batches import batches
from simstudy.studies.mixed.replicates import Replicates

CLUSTERS = {"g": 20, "row": {"count": 10, "within": "g"}, "x": {"normal": [0, 1]}}
CROSSED = {"s": 30, "i": 20, "x": {"assign": [-0.5, 0.5], "to": ["s", "i"]}}
_PEER_FAMILIES = {"negbin": "negativebinomial"}


class Cell(NamedTuple):
    """`truth` has the keywords of `mixed_study`. Every data set has the design's first draw."""

    formula: str
    family: str
    fitter: str
    design: dict[str, Any]
    truth: dict[str, Any]

    def study(self, *, same_rows: bool = True) -> simstudy.Study:
        model = {"family": self.family, "method": self.fitter, **self.truth}
        study = simstudy.mixed_study(self.formula, design=self.design, **model)
        if not same_rows:
            return study
        rows = study.simulate(_keys(1))[0].tables.one(0)
        return simstudy.mixed_study(self.formula, design=rows, **model)

    def data(self, count: int) -> Replicates:
        return self.study().simulate(_keys(count))[0]

    def analysis(self, data: Replicates) -> Analysis:
        template = data.model.template(data.sample)
        last = {template.names[-1]: np.eye(len(template.names))[-1]}
        ((_, batch),) = batches(data, data.model, last, {})
        return Analysis(batch.model, self.fitter, batch.question)

    def fit(self, data: Replicates) -> Any:
        """With the standard errors, as the peers give them."""
        return self.analysis(data).answer([TEST], _keys(len(data)), {"level": 0.95})

    @property
    def nodes(self) -> int:
        return 9 if self.fitter == "quadrature" else 1


def _keys(count: int) -> np.ndarray:
    return threefry.fold_in(threefry.from_seed(1)[0], np.arange(count))


INTERCEPTS = {
    family: Cell("y ~ 1 + (1|g)", family, "quadrature", CLUSTERS, truth)
    for family, truth in {
        "poisson": {"coef": [1.0], "sd": 0.4},
        "binomial": {"coef": [0.5], "sd": 2.0},
        "negbin": {"coef": [1.0], "sd": 0.4, "kappa": 2.0},
    }.items()
}


def by_glmm(cell: Cell, data: Replicates, count: int) -> tuple[float, list[Any]]:
    """Seconds a fit by the package glmm, and its fits; None where it raised."""
    import glmm

    frames = [data[index] for index in range(count)]
    labels = [name for name in ("g", "h", "s", "i") if name in frames[0]]
    sets = [{name: column.to_numpy() for name, column in x.items()} for x in frames]
    sets = [own | {name: own[name].astype(str) for name in labels} for own in sets]
    formula, family = cell.formula.replace("(x|", "(1 + x|"), cell.family
    options = {"nagq": cell.nodes, "satterthwaite": False}

    def fit(columns: dict[str, Any]) -> Any:
        try:
            return glmm.fit(columns, formula, _PEER_FAMILIES.get(family, family), **options)
        except (ValueError, RuntimeError):
            return None

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit(sets[0])
        began = time.perf_counter()
        fits = list(map(fit, sets))
    return (time.perf_counter() - began) / count, fits


def by_r(cell: Cell, data: Replicates, count: int, work: str = "fit") -> dict[str, float]:
    """Seconds for each call that was timed: `fit` and lme4's `refit`, or a bootstrap `draw`."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "sets.csv")
        pd.concat([data[index].assign(set=index) for index in range(count)]).to_csv(path)
        found = run_peer("glmm.R", path, cell.formula, cell.family, cell.nodes, work)
    package = "glmmTMB" if cell.family in ("negbin", "beta") else "lme4"
    return {f"{package}'s {call}": seconds for call, seconds in found.items()}


def fastest(seconds: dict[str, float]) -> tuple[str, float]:
    return min(seconds.items(), key=lambda each: each[1])
