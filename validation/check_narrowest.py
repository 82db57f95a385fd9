"""How narrow an interval can be in the cells of Yang (2013): `python -m validation.check_narrowest`

With the parameters known, the least mean width at a given coverage comes from one threshold on the
posterior density, the same for all data. This prints that width at 92%, which is under every
published coverage of the columns with widths, as a share of the 95% oracle's.
"""

import sys
from itertools import product

import numpy as np
from scipy import special, stats

_COVERAGE = 0.92
_FLOOR = 0.75  # as in analysis/yang2013/paper.yaml
_CELLS = {
    "negbin": product((5, 10), (1, 2), (0.2, 0.4), (1, 2, 5)),
    "poisson": product((5, 10), (1, 1.5, 2, 2.5), (0.2, 0.4), [0]),
    "bernoulli": product((5, 10), (-2.5, -0.5, 0.5, 2), (0.2, 2), [0]),
}


def shares(family: str, n: int, beta: float, sigma: float, kappa: float) -> list[float]:
    """For w and for mu."""
    z, total = np.linspace(-5.5, 5.5, 900), np.arange(700)[:, None]
    w = beta + sigma * z
    mu = special.expit(w) if family == "bernoulli" else np.exp(w)
    if family == "negbin":
        likelihood = stats.nbinom.pmf(total, n * kappa, kappa / (kappa + mu))
    elif family == "poisson":
        likelihood = stats.poisson.pmf(total, n * mu)
    else:
        likelihood = stats.binom.pmf(total, n, mu)
    joint = likelihood * special.softmax(-(z**2) / 2)
    joint = joint[joint.sum(1) > 1e-12]
    chance = joint.sum(1, keepdims=True)
    lower, upper = ((joint.cumsum(1) < p * chance).sum(1) for p in (0.025, 0.975))

    def share(scale: np.ndarray) -> float:
        length = chance * np.gradient(scale)
        order = np.argsort(-(joint / length).ravel())
        needed = np.searchsorted(joint.ravel()[order].cumsum(), _COVERAGE)
        return length.ravel()[order[:needed]].sum() / (chance[:, 0] @ (scale[upper] - scale[lower]))

    return [share(w), share(mu)]


def main() -> int:
    least = {name: np.min([shares(name, *x) for x in cells], 0) for name, cells in _CELLS.items()}
    for family, (of_w, of_mu) in least.items():
        print(f"{family}: at least {of_w:.3f} of the oracle's width for w, and {of_mu:.3f} for mu")
    return int(np.min([*least.values()]) < _FLOOR)


if __name__ == "__main__":
    sys.exit(main())
