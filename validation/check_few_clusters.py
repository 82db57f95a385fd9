"""A coefficient's intervals with 6 to 30 clusters: `python -m validation.check_few_clusters [OUT]`.

None of these 66 cells had a part in choosing `recommended`. It must cover at least 0.935 in 95% of
them and 0.92 in all; at most 0.975 in nine of ten where the variance is above 0; and be at most a
quarter wider than `between_within`. A failed replicate counts as a miss. `arm` is between the
clusters and `x` within them. The same command again goes on from what is stored.
"""

import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import simstudy
from validation.parallel import each

METHODS = {
    "ml.wald": "wald",
    "ml.between_within": "between_within",
    "reml.satterthwaite": "reml, satterthwaite",
    "ml.recommended": "recommended",
}
_TERMS = {
    "intercept": "(1|g)",
    "slope": "(x|g)",
    "nested": "(1|g) + (1|h)",
    "crossed": "(1|g) + (1|h)",
}
_DISPERSIONS: dict[str, dict[str, Any]] = {
    "gaussian": {"residual_sd": 1},
    "negbin": {"kappa": 3},
    "negbin1": {"phi": 1.5},
    "betabinomial": {"precision": 8},
    "gamma": {"shape": 4},
    "beta": {"precision": 12},
}
_SDS = {"gaussian": [0, 0.6, 2.5], "binomial": [0, 0.7, 1.6], "betabinomial": [0, 0.7, 1.6]}
_OTHER_SDS = [0, 0.45, 1.0]


class Design(NamedTuple):
    """`spread` is the cluster sizes' coefficient of variation."""

    family: str
    structure: str
    clusters: int
    size: int
    spread: float
    intercept: float

    def table(self) -> pd.DataFrame:
        rng = np.random.default_rng([self.clusters, self.size])
        shares = np.ones(self.clusters)
        if self.spread:
            shares = rng.gamma(self.spread**-2, self.spread**2, self.clusters)
        sizes = np.maximum(np.round(self.size * shares), 2).astype(int)
        g = np.repeat(np.arange(self.clusters), sizes)
        place = np.concatenate([np.arange(size) for size in sizes])
        h = 4 * g + place % 4 if self.structure == "nested" else place % 8
        arm = 1 * (g >= self.clusters / 2)
        return pd.DataFrame({"g": g, "h": h, "arm": arm, "x": rng.normal(size=len(g)), "n": 6})


DESIGNS = [
    Design("gaussian", "intercept", 7, 12, 0.7, 0),
    Design("gaussian", "slope", 9, 7, 0, 0),
    Design("gaussian", "crossed", 14, 8, 0, 0),
    Design("gaussian", "nested", 12, 8, 0.4, 0),
    Design("poisson", "intercept", 6, 15, 0.5, 0),
    Design("poisson", "slope", 12, 8, 0.5, 0.8),
    Design("poisson", "crossed", 8, 8, 0, 1),
    Design("binomial", "intercept", 10, 25, 0.7, -1),
    Design("binomial", "slope", 24, 8, 0, -0.4),
    Design("binomial", "nested", 6, 24, 0, -0.5),
    Design("binomial", "crossed", 16, 8, 0, 0),
    Design("negbin", "intercept", 30, 3, 0, 1),
    Design("negbin", "nested", 8, 12, 0.4, 1),
    Design("negbin", "slope", 6, 12, 0, 1.5),
    Design("negbin1", "intercept", 8, 8, 0.6, 1),
    Design("betabinomial", "intercept", 6, 8, 0, -0.5),
    Design("gamma", "slope", 20, 5, 0.5, 0),
    Design("gamma", "nested", 7, 12, 0.5, 0),
    Design("gamma", "crossed", 6, 8, 0, 0),
    Design("beta", "intercept", 15, 4, 0.6, -0.5),
    Design("beta", "slope", 8, 8, 0, 0),
    Design("beta", "nested", 10, 8, 0, -0.5),
]


def cells(design: Design, sds: list[float], replicates: int, out: Path) -> pd.DataFrame:
    """A row for each cell and coefficient. The second standard deviation is half of the first."""
    family, structure = design.family, design.structure
    response = "cbind(y, n - y)" if family == "betabinomial" else "y"
    spreads: dict[str, Any] = {"g": "sd", "h": "other"}
    if structure in ("intercept", "slope"):
        spreads = {"g": ["sd", "other"] if structure == "slope" else "sd"}
    quick = structure == "intercept" and family in ("poisson", "binomial", "negbin")
    by_laplace = family != "gaussian" and not quick  # elsewhere quadrature would take too long
    study = simstudy.mixed_study(
        f"{response} ~ arm + x + {_TERMS[structure]}",
        family,
        design=design.table(),
        coef=[design.intercept, 0.6, 0.3],
        sd=spreads,
        corr=-0.4 if structure == "slope" else None,
        analyses={"ml": {"method": "laplace"} if by_laplace else {}, "reml": {"method": "reml"}},
        parameters={"sd": 1.0} | ({} if structure == "intercept" else {"other": 1.0}),
        **_DISPERSIONS.get(family, {}),
    )
    found = []
    for sd in sds:
        keys: dict[str, Any] = {"sd": sd} | ({} if structure == "intercept" else {"other": sd / 2})
        keys |= {"methods": list(METHODS), "targets": ["arm", "x"], "replicates": replicates}
        folder = out / f"{family}-{structure}-{sd}"
        found.append(simstudy.run(study, workers=1, out=folder, **keys).summary().assign(sd=sd))
    rows = pd.concat(found).assign(family=family, structure=structure, clusters=design.clusters)
    rows["method"] = rows["method"].map(METHODS)
    index = ["family", "structure", "clusters", "sd", "target"]
    return rows.pivot_table("estimate", index, ["measure", "method"])


def by_method(found: pd.DataFrame) -> pd.DataFrame:
    coverage = found["coverage_failures_as_misses"][list(METHODS.values())]
    width = found["width"].div(found["width", "between_within"], axis=0)
    columns = {
        "lowest": coverage.min(),
        "at least 0.935": (coverage >= 0.935).mean(),
        "0.94 to 0.965": ((coverage >= 0.94) & (coverage <= 0.965)).mean(),
        "above 0.975, SD above 0": (coverage.query("sd > 0") > 0.975).mean(),
        "highest": coverage.max(),
        "median width": width.median(),
        "largest width": width.max(),
    }
    return pd.DataFrame(columns).loc[coverage.columns]


def main() -> int:
    out = Path(sys.argv[1] if len(sys.argv) > 1 else "runs/check_few_clusters")
    jobs = [(design, _SDS.get(design.family, _OTHER_SDS), 2000, out) for design in DESIGNS]
    found = pd.concat(each(cells, jobs))
    for target, own in found.groupby("target"):
        print(target, by_method(own).round(3).to_string(), sep="\n")
    coverage, width = found["coverage_failures_as_misses"], found["width"]
    table = coverage.assign(width=width["recommended"] / width["between_within"])
    print(table.round(3).to_string())
    own = by_method(found).loc["recommended"]
    covers = own["lowest"] >= 0.92 and own["at least 0.935"] >= 0.95
    sharp = own["above 0.975, SD above 0"] <= 0.1 and own["largest width"] <= 1.25
    return int(not (covers and sharp))


if __name__ == "__main__":
    sys.exit(main())
