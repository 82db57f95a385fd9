"""Does `recommended` cover? `python -m validation.check_recommended [--grid STORE]`.

By default it runs designs that lie off the grid of Yang (2013), and fails if a cell covers less
than 0.93 by more than two Monte Carlo standard errors. With `--grid` it reads a finished run of
`+scenario=yang2013`, and fails unless every cell covers 0.93 and no other method that does so has
a lower mean interval score. A failed replicate counts as a miss.
"""

import argparse
import sys
from typing import Any

import pandas as pd

import simstudy

LEAST = 0.93
COVERAGE = "coverage_failures_as_misses"
CELL = ["family", "m", "n", "beta", "sigma", "kappa"]

COUNTS = {"beta": [-2, 0, 4], "sigma": [0, 0.5, 1.5]}
BINARY = {"beta": [-3.5, 0, 1.5], "sigma": [0, 0.8, 1.5, 3]}
DISPERSED = {"beta": [-1, 3], "sigma": [0.1, 0.7, 1.5], "kappa": [0.3, 20]}
COVARIATES = {
    "m": 12,
    "sizes": (2, 3, 9),
    "slope": 0.8,
    "treatment": -0.7,
    "offset": (0, 0.5, -1),
    "beta": [-1, 1],
    "sigma": [0.3, 1.2],
    "extra_targets": ("w_new", "y"),
    "lam": (0, 0, 1),
    "delta": (-1, 1),
    "replicates": 512,
}
DESIGNS: list[tuple[str, str, dict[str, Any]]] = [
    ("poisson", "m=3 n=2", {"m": 3, "n": 2} | COUNTS),
    ("poisson", "m=50 n=3", {"m": 50, "n": 3} | COUNTS),
    ("bernoulli", "m=5 n=4", {"m": 5, "n": 4} | BINARY),
    ("bernoulli", "m=40 n=2", {"m": 40, "n": 2} | BINARY),
    ("bernoulli", "m=6 n=40", {"m": 6, "n": 40} | BINARY),
    ("negbin", "m=6 n=3", {"m": 6, "n": 3} | DISPERSED),
    ("negbin", "m=30 n=2", {"m": 30, "n": 2} | DISPERSED),
    ("poisson", "covariates", COVARIATES),
    ("bernoulli", "covariates", COVARIATES),
    ("negbin", "covariates", COVARIATES | {"kappa": 1.5}),
]


def off_grid(out: str) -> bool:
    rows = []
    for family, design, values in DESIGNS:
        values = {"replicates": 1024, "methods": ["recommended"], "workers": 1} | values
        summary = simstudy.run(f"glmm_{family}", out=f"{out}/{family}", **values).summary()
        cells = summary[(summary["measure"] == COVERAGE) & (summary["target"] != "mu")]
        for target, part in cells.groupby("target", sort=False):
            worst = part.loc[part["estimate"].idxmin()]
            rows.append(
                {
                    "family": family,
                    "design": design,
                    "target": target,
                    "cells": len(part),
                    "lowest": worst["estimate"],
                    "mcse": worst["mcse"],
                    "at": " ".join(f"{k}={worst[k]:g}" for k in CELL[3:] if k in worst),
                    "highest": part["estimate"].max(),
                    "failed": part["n_failed"].sum(),
                    "holds": (part["estimate"] + 2 * part["mcse"] >= LEAST).all(),
                }
            )
    table = pd.DataFrame(rows)
    print(table.to_string(index=False, float_format="{:.3f}".format))
    return bool(table["holds"].all())


def on_grid(store: str) -> bool:
    summary = simstudy.load(store).summary().query("target == 'w'").fillna({"kappa": 0})
    if "zero_sigma" in summary:
        summary = summary[summary["zero_sigma"] != "discard"]
    # `hpd` is not run for every family, and its table of priors repeats some cells.
    summary = summary[summary["method"] != "hpd"]
    wide = summary.pivot_table("estimate", CELL, ["measure", "method"])
    coverage, score = wide[COVERAGE], wide["interval_score"]
    covers = coverage >= LEAST
    table = pd.DataFrame(
        {
            "lowest coverage": coverage.min(),
            "highest": coverage.max(),
            f"cells at {LEAST}": covers.sum(),
            "of them, with a lower score": (covers & score.lt(score["recommended"], axis=0)).sum(),
            "mean score": score.mean(),
            "median score": score.median(),
        }
    ).sort_values("mean score")
    print(f"{len(wide)} cells\n{table.to_string(float_format='{:.4g}'.format)}")
    holding = table[covers.all()[table.index]].drop(index="oracle", errors="ignore")
    return list(holding.index[:1]) == ["recommended"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grid", metavar="STORE")
    parser.add_argument("--out", default="runs/check_recommended", help="for the off-grid runs")
    arguments = parser.parse_args()
    return int(not (on_grid(arguments.grid) if arguments.grid else off_grid(arguments.out)))


if __name__ == "__main__":
    sys.exit(main())
