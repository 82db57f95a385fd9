"""Whether nlme's spurious fits explain mPB in Table 2 of Emdadi Fard (2018).

`python -m validation.check_nlme_fits [DATA SETS]` needs R. It fits the thesis's simulated data by
nlme, with its defaults and started at the truth, and by simstudy. A fit of nlme's is spurious if it
returns without an error at a log-likelihood more than 10 below ours. Those fits are then mixed into
our committed results for mPB. One number is fitted: the share that gives the published mean of Σ₁₂.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import simstudy
from benchmarks.harness import run_peer
from simstudy.resources import PAPERS

_FORMULA, _START = "y ~ a + b * x^c", {"a": 36.0, "b": -190.0, "c": -0.7}
_COV = np.array([[19, 48, 0.3], [48, 846, 2.5], [0.3, 2.5, 0.01]])
_ENTRIES = {"Σ₁₁": (0, 0), "Σ₂₂": (1, 1), "Σ₁₂": (0, 1), "Σ₁₃": (0, 2), "Σ₂₃": (1, 2)}
_SPURIOUS = 10


def data_set(seed: int) -> pd.DataFrame:
    """59 specimens at 100 lengths, and a new one at the first 10."""
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(60), 100)
    a, b, c = rng.multivariate_normal([*_START.values()], _COV, 60)[group].T
    x = np.tile(9 + 0.2 * np.arange(100), 60)
    y = rng.normal(a + b * x**c, 0.2)
    return pd.DataFrame({"set": seed, "group": group, "x": x, "y": y}).iloc[:-90]


def mixed_into_ours(spurious: np.ndarray) -> pd.DataFrame:
    """`spurious` holds covariance matrices."""
    comparison = pd.read_csv(PAPERS / "emdadi2018/regenerated/comparison.csv").query("table == 2")
    table = comparison.set_index(["row", "column"])[["published", "ours"]]
    of_spurious = {}
    for name, at in _ENTRIES.items():
        values = spurious[:, *at]
        of_spurious["Estimate, mPB", name] = values.mean()
        of_spurious["MSE, mPB", name] = ((values - _COV[at]) ** 2).mean()
    table = table.loc[sorted(of_spurious)].assign(spurious=pd.Series(of_spurious))
    published, ours, theirs = table.loc[("Estimate, mPB", "Σ₁₂")]
    share = (published - ours) / (theirs - ours)
    print(f"The share of spurious fits that gives the published mean of Σ₁₂: {share:.2f}")
    return table.assign(mixed=(1 - share) * table["ours"] + share * table["spurious"])


def main(count: int) -> int:
    sets = [data_set(seed) for seed in range(count)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "sets.csv")
        pd.concat(sets).to_csv(path, index=False)
        peer = run_peer("nonlinear.R", path, _FORMULA, json.dumps(_START), json.dumps([*_START]))
    ours = [simstudy.fit_nonlinear(_FORMULA, data, group="group", start=_START) for data in sets]
    print(f"simstudy fits {sum(fit.status == 'ok' for fit in ours)} of {count} data sets.")
    pairs = [(fit, theirs) for fit, theirs in zip(ours, peer, strict=True) if "coef" in theirs]
    gap = np.array([fit.loglik - theirs["loglik"] for fit, theirs in pairs])
    covs, spurious = np.array([theirs["cov"] for _, theirs in pairs]), gap > _SPURIOUS
    print(f"nlme returns {len(pairs)} fits, of which {spurious.sum()} are spurious.")
    if not spurious.any():
        return 1
    print(f"Their log-likelihoods are {gap[spurious].min():.0f} to {gap.max():.0f} below ours.")
    print(f"{(covs[spurious, 0, 1] < 0).sum()} of them have a negative Σ₁₂.")
    print(f"The others' are within {np.abs(gap[~spurious]).max(initial=0):.3f} of ours.")
    print(mixed_into_ours(covs[spurious]).to_string(float_format="{:.5g}".format))
    return 0


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 60))
