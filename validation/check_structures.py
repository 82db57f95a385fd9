"""Structured effects against glmmTMB, and curves with modelled errors against nlme.

For each cell it fits 300 data sets in one batch, and counts the failures. R fits the first few, or
all of them if any failed here. Times are of the processor, without compilation.

    python -m validation.check_structures [cell ...]
"""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import simstudy
from simstudy.fitting.result import Fit
from simstudy.numerics import threefry
from validation.parallel import keep_to_one_core

SETS, PEERS = 300, 12
CURVE = "y ~ a / (1 + exp((b - t) / c))"
R = """
suppressMessages(library(%s))
data <- read.csv("%s", stringsAsFactors = TRUE)
one <- function(name) {
  d <- transform(data, y = data[[name]])
  seconds <- system.time(fit <- try(suppressWarnings(%s), silent = TRUE))
  c(if (inherits(fit, "try-error")) NA else as.numeric(logLik(fit)), sum(seconds[1:2]))
}
found <- sapply(grep("^set", names(data), value = TRUE), one)
cat(jsonlite::toJSON(t(found), digits = NA, na = "null"))
"""


class Cell(NamedTuple):
    """truth: simulates the data. call: fits the table d in R."""

    truth: simstudy.Study
    fit: Callable[[pd.DataFrame], Fit]
    package: str
    call: str


def wedge(structure: str, family: str, icc: float, clusters: int = 12) -> Cell:
    formula = "y ~ arm + period + {}(0 + period|cluster)"
    design = {
        "cluster": clusters,
        "period": ["p1", "p2", "p3", "p4", "p5"],
        "arm": {"stepped_wedge": [0, 1], "to": "cluster", "over": "period"},
        "patient": 12,
    }
    gaussian = family == "gaussian"
    truth = simstudy.mixed_study(
        formula.format("ar1"),
        family,
        design=design,
        coef=[-1, 0.3, 0, 0, 0, 0],
        icc=icc,
        corr=0.8,
        residual_sd=1 if gaussian else None,
    )
    formula = formula.format(structure)
    call = f"glmmTMB({formula}, d, {family}, REML = {str(gaussian).upper()})"
    return Cell(truth, partial(simstudy.fit, formula, family=family), "glmmTMB", call)


def growth(groups: int = 20) -> Cell:
    coef = {"a": 20, "b": 5, "c": 1.5}
    own = {"group": "g", "random": ["a", "b"], "method": "lindstrom_bates"}
    errors = {"residual_variance": 0.04, "correlation": 0.5, "variance_power": 0.7}
    model = simstudy.nonlinear_model(CURVE, coef=coef, cov=np.diag([9, 0.25]), **own, **errors)
    truth = simstudy.mixed_study(model, design={"g": groups, "t": [1, 2, 3, 4.5, 6, 8, 10, 12]})
    estimated = dict.fromkeys(["correlation", "variance_power"], "estimate")
    call = (
        f"nlme({CURVE}, d, a + b + c ~ 1, a + b ~ 1, ~g, c(20, 5, 1.5), "
        "correlation = corCAR1(form = ~t), weights = varPower())"
    )
    fit = partial(simstudy.fit_nonlinear, CURVE, start=coef, **own, **estimated)
    return Cell(truth, fit, "nlme", call)


CELLS = {
    "ar1": partial(wedge, "ar1", "gaussian", 0.03),
    "ar1_large": partial(wedge, "ar1", "gaussian", 0.03, 120),
    "ar1_larger": partial(wedge, "ar1", "gaussian", 0.03, 1200),
    "ar1_binary": partial(wedge, "ar1", "binomial", 0.05),
    "ar1_binary_large": partial(wedge, "ar1", "binomial", 0.05, 120),
    "cs": partial(wedge, "cs", "gaussian", 0.1),
    "toep": partial(wedge, "toep", "gaussian", 0.1),
    "diag": partial(wedge, "diag", "gaussian", 0.1),
    "cs_binary": partial(wedge, "cs", "binomial", 0.15),
    "curve": growth,
    "curve_large": partial(growth, 200),
}


def in_r(cell: Cell, table: pd.DataFrame, y: np.ndarray) -> np.ndarray:
    """Each data set's log-likelihood, which is NaN for a failure, and its seconds."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        table.join(pd.DataFrame(y.T).add_prefix("set")).to_csv(path, index=False)
        script = R % (cell.package, path, cell.call)
        printed = subprocess.run(["Rscript", "-e", script], capture_output=True, check=True).stdout
    return np.array(json.loads(printed), float).T


def check(name: str) -> None:
    cell, is_large = CELLS[name](), "large" in name
    table = cell.truth.sample()
    keys = threefry.split(threefry.from_seed(1), 32 if is_large else SETS)[:, 0]
    y, fit = cell.truth.simulate(keys)[0].y, cell.fit(table)
    fit._model.with_responses(y[:2]).fit(fit.method)
    started = time.process_time()
    found = fit._model.with_responses(y).fit(fit.method)
    seconds = (time.process_time() - started) / len(y)
    failed = np.flatnonzero(~found.scored)
    line = f"{name}: {1e3 * seconds:.2f} ms a fit; {len(failed)} of {len(y)} failed"
    line += f", {np.sum(found.status == simstudy.Status.BOUNDARY)} at a boundary"
    if not is_large:
        some = np.arange(SETS if len(failed) else PEERS)
        loglik, theirs = in_r(cell, table, y[some])
        ahead = np.where(found.scored[some], found.loglik[some] - loglik, np.nan)
        line += (
            f". {cell.package}: {np.median(theirs) / seconds:.0f} times as long; "
            f"{np.isnan(loglik).sum()} of {len(some)} failed; our log-likelihood is higher by "
            f"{np.nanmin(ahead):.4f} to {np.nanmax(ahead):.4f}"
        )
    print(line, flush=True)


if __name__ == "__main__":
    keep_to_one_core()
    for each in sys.argv[1:] or CELLS:
        check(each)
