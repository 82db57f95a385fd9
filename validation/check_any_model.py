"""Predictions beyond one random intercept: `python -m validation.check_any_model [--tune]`.

With --tune it compares priors on the cells that are kept for that. Otherwise it judges
`recommended` on 72 other cells, and fails unless each target covers 0.93 in 95% of them and 0.90 in
all, with a mean interval score of at most 1.15 times the plug-in interval's. A failed replicate
counts as a miss.
"""

import sys
import tempfile
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import simstudy
from simstudy.families import family_named
from simstudy.models.generalized import prior
from validation.parallel import each

_FAMILIES: dict[str, dict[str, Any]] = {
    "gaussian": {"residual_sd": 1},
    "poisson": {},
    "negbin": {"kappa": 2},
    "negbin1": {"phi": 1},
    "binomial": {},
    "betabinomial": {"precision": 6},
    "gamma": {"shape": 3},
    "beta": {"precision": 10},
}
_TERMS = {"slope": "(x|g)", "nested": "(1|h) + (1|g)", "crossed": "(1|g) + (1|h)"}
_TARGETS = ["w", "mu", "w_new", "mu_new", "y"]
_SDS = {"identity": [0.0, 0.5, 4.0], "log": [0.0, 0.5, 1.2], "logit": [0.0, 0.8, 2.0]}
_CANDIDATES = [(1, 2), (1, 0.5), (0.3, 0.5), (0.3, 0.25), (0.3, 0), (0.1, 0)]


def _design(structure: str, m: int, n: int) -> pd.DataFrame:
    g, place = np.repeat(np.arange(m), n), np.tile(np.arange(n), m)
    x = np.random.default_rng(m).normal(size=m * n)
    h = g % max(m // 3, 3) if structure == "nested" else place
    return pd.DataFrame({"g": g, "h": h, "x": x, "arm": 1 * (g >= m / 2), "n": 8})


def _cells(
    family: str, structure: str, m: int, n: int, intercept: float, sds: list[float], replicates: int
) -> pd.DataFrame:
    """The second standard deviation is `other`. Odd numbers of clusters have correlated slopes."""
    response = "cbind(y, n - y)" if family == "betabinomial" else "y"
    plug_in = "normal" if family == "gaussian" else "laplace"
    study = simstudy.mixed_study(
        f"{response} ~ x + arm + {_TERMS[structure]}",
        family,
        method=None if family == "gaussian" else "laplace",
        design=_design(structure, m, n),
        coef=[intercept, 0.4, -0.3],
        sd={"g": ["sd", "other"]} if structure == "slope" else {"g": "sd", "h": "other"},
        corr=0.5 * (m % 2) if structure == "slope" else None,
        at=np.linspace(0, m * n - 1, 8).astype(int),
        parameters={"sd": 1.0, "other": 1.0},
        **_FAMILIES[family],
    )
    summaries = []
    for sd in sds:
        with tempfile.TemporaryDirectory() as out:
            keys = {"sd": sd, "other": 0.6 * sd, "replicates": replicates, "workers": 1, "out": out}
            summaries.append(
                simstudy.run(
                    study, methods=["recommended", plug_in], targets=_TARGETS, **keys
                ).summary()
            )
    rows = pd.concat(summaries).assign(family=family, structure=structure, m=m)
    rows["method"] = rows["method"].where(rows["method"] == "recommended", "plug-in")
    return rows


def _table(rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    cell = ["target", "family", "structure", "m", "sd"]
    wide = rows.pivot_table("estimate", cell, ["measure", "method"])
    coverage, score = wide["coverage_failures_as_misses"], wide["interval_score"]
    own, ratio = coverage["recommended"], score["recommended"] / score["plug-in"]
    means = score.groupby("target").mean()
    columns = {
        "at 0.93": (own >= 0.93).groupby("target").mean(),
        "at 0.94": (own >= 0.94).groupby("target").mean(),
        "lowest": own.groupby("target").min(),
        "mean": own.groupby("target").mean(),
        "plug-in at 0.93": (coverage["plug-in"] >= 0.93).groupby("target").mean(),
        "plug-in lowest": coverage["plug-in"].groupby("target").min(),
        "ratio of mean scores": means["recommended"] / means["plug-in"],
        "geometric ratio": np.exp(np.log(ratio).groupby("target").mean()),
        "median ratio": ratio.groupby("target").median(),
        "score lower in": (ratio < 1).groupby("target").mean(),
    }
    return pd.DataFrame(columns), coverage.assign(ratio=ratio)


def _tuning(family: str, structure: str, m: int) -> pd.DataFrame:
    found = []
    for prior.NOISE_SHARE, prior.TAIL_DF in _CANDIDATES:
        rows = _cells(family, structure, m, 6, 0.3, [0.1, 0.6, 1.5], 128)
        found.append(rows.assign(prior=f"c = {prior.NOISE_SHARE}, delta = {prior.TAIL_DF}"))
    return pd.concat(found)


def main() -> int:
    if "--tune" in sys.argv:
        pairs = product(["gaussian", "poisson", "binomial", "gamma"], _TERMS)
        rows = pd.concat(each(_tuning, [(*x, (6, 8, 12, 30)[k % 4]) for k, x in enumerate(pairs)]))
        for candidate, own in rows.groupby("prior"):
            print(candidate, _table(own)[0].round(3).to_string(), sep="\n")
        return 0
    sizes = [(21, 4), (50, 3), (5, 12), (10, 7)]
    jobs = [
        (family, structure, *sizes[k % 4], 0.5, _SDS[family_named(family).link.name], 256)
        for k, (family, structure) in enumerate(product(_FAMILIES, _TERMS))
    ]
    table, cells = _table(pd.concat(each(_cells, jobs)))
    print(table.round(3).to_string(), "The cells under 0.93:", sep="\n")
    print(cells[cells["recommended"] < 0.93].round(3).to_string(), "The worst scores:", sep="\n")
    print(cells.nlargest(8, "ratio").round(3).to_string())
    sharper = table["ratio of mean scores"] <= 1.15
    met = (table["at 0.93"] >= 0.95) & (table["lowest"] >= 0.9) & sharper
    return int(not met.all())


if __name__ == "__main__":
    sys.exit(main())
