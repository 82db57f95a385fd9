"""Structured errors and known variances against nlme and metafor: failures, maxima and speed.

`python -m validation.check_gaussian_errors [DATA SETS]` needs R with both. Each model is fitted to
the same data sets by both programs: in a hard cell, and at the size of a textbook example. Then it
is timed at ten times that size.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from simstudy.data.from_formula import make_design
from simstudy.models.choice import model_for
from validation.parallel import keep_to_one_core

_IN_R = """
suppressMessages({{library(nlme); library(metafor)}})
sets <- split(read.csv("{folder}/data.csv"), ~ set)
one <- function(d) tryCatch(suppressWarnings({call}), error = function(e) NA)
one(sets[[1]])
seconds <- sum(system.time(found <- sapply(sets, one))[1:2])
writeLines(format(c(seconds, found), digits = 12), "{folder}/found.txt")
"""
_TIMED = 40  # data sets, for R's speed at a textbook's size


class Case(NamedTuple):
    formula: str
    keywords: dict[str, str]
    in_r: str  # the restricted log-likelihood
    hard: tuple[int, int]  # levels, and rows of each
    usual: tuple[int, int]


CASES = {
    "serial": Case(
        "y ~ t + (t||id) + ar1(t|id)",
        {},
        "lme(y ~ t, d, list(id = pdDiag(~ t)), corAR1(form = ~ t | id))$logLik",
        (6, 4),
        (18, 10),
    ),
    "dispersion": Case(
        "y ~ t * arm + (1|id)",
        {"dispersion": "~ arm"},
        "lme(y ~ t * arm, d, ~ 1 | id, weights = varIdent(form = ~ 1 | arm))$logLik",
        (6, 2),
        (27, 4),
    ),
    "known variances": Case(
        "y ~ 1 + (1|id)",
        {"variances": "v"},
        "logLik(rma(y, v, data = d)) - log(nrow(d)) / 2",
        (5, 1),
        (13, 1),
    ),
}


def data_sets(name: str, size: tuple[int, int], count: int) -> tuple[pd.DataFrame, np.ndarray]:
    rng, (level, t) = np.random.default_rng(1), np.indices(size).reshape(2, -1)
    frame = pd.DataFrame({"id": level, "t": t, "arm": level % 2})
    frame["v"] = np.geomspace(0.005, 5, size[0])[level]
    errors = rng.normal(size=(count, *size))
    if name == "serial":
        for visit in range(1, size[1]):
            errors[..., visit] = 0.6 * errors[..., visit - 1] + 0.8 * errors[..., visit]
        errors += 0.2 * rng.normal(size=(count, size[0], 1)) * np.arange(size[1])
    sd = {"dispersion": 3.0**frame.arm, "known variances": np.sqrt(frame.v)}.get(name, 1.0)
    effects = 0.5 * rng.normal(size=(count, size[0]))
    return frame, t + effects[:, level] + np.asarray(sd) * errors.reshape(count, -1)


def ours(case: Case, frame: pd.DataFrame, y: np.ndarray) -> tuple[float, np.ndarray]:
    """Seconds a fit, and the log-likelihoods: NaN for a failure."""
    model = model_for(make_design(case.formula, frame.assign(y=y[0]), **case.keywords))
    model.fit("reml")  # to compile
    start = time.process_time()
    found = model.with_responses(y).fit("reml")
    return (time.process_time() - start) / len(y), np.where(found.scored, found.loglik, np.nan)


def theirs(case: Case, frame: pd.DataFrame, y: np.ndarray) -> tuple[float, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        sets = [frame.assign(y=own, set=index) for index, own in enumerate(y)]
        pd.concat(sets).to_csv(Path(folder, "data.csv"), index=False)
        script = _IN_R.format(folder=folder, call=case.in_r)
        subprocess.run(["Rscript", "-"], input=script, text=True, check=True, capture_output=True)
        found = np.genfromtxt(Path(folder, "found.txt"))
    return found[0] / len(y), found[1:]


def main(count: int) -> None:
    for name, case in CASES.items():
        hard = data_sets(name, case.hard, count)
        own, other = ours(case, *hard)[1], theirs(case, *hard)[1]
        print(
            f"{name}, hard cell: {np.isnan(own).sum()} of {count} fail, and "
            f"{np.isnan(other).sum()} in R. The log-likelihood is over 0.01 below R's in "
            f"{(own < other - 0.01).sum()}, and above in {(own > other + 0.01).sum()}."
        )
        frame, y = data_sets(name, case.usual, count)
        seconds, in_r = ours(case, frame, y)[0], theirs(case, frame, y[:_TIMED])[0]
        larger = ours(case, *data_sets(name, (10 * case.usual[0], case.usual[1]), 128))[0]
        print(
            f"{name}: {1e3 * seconds:.3f} ms a fit, {1e3 * in_r:.1f} in R: {in_r / seconds:.0f} "
            f"times as long. Ten times the levels take {larger / seconds:.1f} times as long.",
            flush=True,
        )


if __name__ == "__main__":
    keep_to_one_core()
    main(int(sys.argv[1]) if sys.argv[1:] else 300)
