"""Small calls of `mixed_study`, and one data set of each."""

import numpy as np
import pandas as pd

import simstudy

ARM = {"assign": [0, 1], "to": "g"}
VISITS = {"g": 4, "arm": ARM, "t": [0, 1, 2]}
LINEAR = {"formula": "y ~ arm + t + (1|g)", "design": VISITS, "coef": [1, 0.5, -0.3]}
INTERCEPTS = LINEAR | {"sd": {"g": 0.8}}
GAUSSIAN = INTERCEPTS | {"residual_sd": 2}
TRIALS = {"formula": "cbind(y, n - y) ~ arm + t + (1|g)", "design": VISITS | {"n": {"value": 9}}}
SLOPES = {"formula": "y ~ arm + t + (t|g)", "sd": {"g": [0.8, 0.3]}, "corr": {"g": 0.4}}
UNEQUAL = {"formula": "y ~ arm + (1|g)", "coef": [1, 0.5]}

DESIGNS = {
    "lm": LINEAR | {"formula": "y ~ arm + t", "residual_sd": 2},
    "glm": LINEAR | {"formula": "y ~ arm + t", "family": "poisson"},
    "lmm": GAUSSIAN,
    "slopes": GAUSSIAN | SLOPES,
    "crossed": GAUSSIAN | {"formula": "y ~ arm + t + (1|g) + (1|t)", "sd": {"g": 1, "t": 0.5}},
    "mmrm": LINEAR | {"formula": "y ~ arm + t + ar1(t|g)", "sd": 2, "corr": 0.6},
    "poisson": INTERCEPTS | {"family": "poisson"},
    "poisson slopes": LINEAR | SLOPES | {"family": "poisson"},
    "binary icc": LINEAR | {"family": "binomial", "icc": {"g": 0.2}},
    "trials": INTERCEPTS | TRIALS | {"family": "binomial"},
    "betabinomial": INTERCEPTS | TRIALS | {"family": "betabinomial", "precision": 5},
    "negbin": INTERCEPTS | {"family": "negbin", "kappa": 2},
    "negbin1": INTERCEPTS | {"family": "negbin1", "phi": 2},
    "gamma": INTERCEPTS | {"family": "gamma", "shape": 3},
    "beta": INTERCEPTS | {"family": "beta", "precision": 5},
    "zero inflation": INTERCEPTS | {"family": "poisson", "zero_inflation": "~ 1", "zero_coef": [0]},
    "weights": GAUSSIAN | {"design": VISITS | {"w": {"assign": [1, 4], "to": "g"}}, "weights": "w"},
    "lost rows": GAUSSIAN | {"missing": 0.3},
    "dropout": GAUSSIAN | {"missing": {"dropout": 0.3, "by": "g", "odds_ratio": 2}},
    "listed sizes": GAUSSIAN
    | UNEQUAL
    | {"design": {"g": 4, "arm": ARM, "i": {"count": [2, 5], "within": "g"}}},
    "random sizes": GAUSSIAN
    | UNEQUAL
    | {"design": {"g": 4, "arm": ARM, "i": {"count": 4, "within": "g", "cv": 0.5}}},
    "random covariates": GAUSSIAN
    | {"design": {"g": 4, "arm": ARM | {"random": True}, "i": 3, "t": {"normal": [0, 1]}}},
    "non-normal": GAUSSIAN | {"effects": "skewed", "errors": "t"},
}
NAMES = [*DESIGNS, "pilot", "grown pilot"]


def pilot():
    rng = np.random.default_rng(1)
    g, t = np.repeat(range(4), 3), np.tile(range(3), 4)
    y = rng.normal(0, 3, 4)[g] + t + rng.normal(size=12)
    return simstudy.fit("y ~ arm + t + (1|g)", pd.DataFrame({"g": g, "arm": g % 2, "t": t, "y": y}))


def nothing(data, truth):
    """A method that compiles no fitter."""
    return {name: simstudy.Interval(np.zeros_like(value)) for name, value in truth.items()}


def drawn(name, out):
    """The data and the truth of the second replicate, as lists."""
    study = simstudy.mixed_study(**DESIGNS.get(name) or {"formula": pilot()}, name="draws")
    cell = {"clusters": 6} if name == "grown pilot" else {}
    result = simstudy.run(study, methods=[nothing], seed=7, replicates=2, out=out, **cell)
    data, truth = result.replay(1)
    return {
        "data": {column: data[column].tolist() for column in data},
        "truth": {target: np.ravel(value).tolist() for target, value in truth.items()},
    }
