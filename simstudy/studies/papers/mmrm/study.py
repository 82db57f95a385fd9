"""A two-arm trial with dropout, analysed as y ~ baseline + arm * visit + structure(visit | id)."""

from collections.abc import Iterator
from statistics import NormalDist
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from simstudy.methods.conformal import CONFORMAL
from simstudy.methods.papers.mmrm import METHODS, Data, Target, step
from simstudy.models.gaussian.repeated.likelihood import Patterns, Subjects
from simstudy.numerics.compile.data_sets import as_block
from simstudy.numerics.threefry import normal, uniform
from simstudy.studies.papers.mmrm.conformal import conformal
from simstudy.study import Parameter, Settings, Study

_DROPOUTS = 4  # whose last visit is predicted
_DEPENDENCE = 0.7  # under mar, the correlation of a response with the propensity to stay
_BASELINE_SLOPE, _FINAL_EFFECT = 0.5, 0.5


def _design(baseline: Float[np.ndarray, "sets n"], visits: int) -> np.ndarray:
    """The baseline, and an indicator for each arm at each visit. The arms take turns."""
    x = np.empty((*baseline.shape, visits, 1 + 2 * visits))
    x[..., 0] = baseline[..., None]
    x[..., 1:] = np.eye(2 * visits).reshape(2, visits, -1)[np.arange(baseline.shape[1]) % 2]
    return x


def _subjects(x: np.ndarray, y: np.ndarray, attended: Int[np.ndarray, "sets n"]) -> Subjects:
    """Pattern k has the first k visits."""
    visits = y.shape[2]
    observed = np.tri(visits + 1, visits, -1, dtype=bool)
    distance = np.abs(np.subtract.outer(np.arange(visits), np.arange(visits))).astype(float)
    arrays: Any = observed, np.zeros(visits + 1, int), as_block(distance, visits + 1), "us"
    rows = np.concatenate([x, np.where(observed[attended], y, 0.0)[..., None]], axis=3)
    return Subjects._make([rows, attended, as_block(Patterns(*arrays), len(x))])


def _attendance(
    chance: np.ndarray, standardised: np.ndarray, dropout: float, mechanism: str
) -> Int[np.ndarray, "sets n"]:
    """After each visit a subject leaves if a normal propensity to stay is under a threshold."""
    visits, weight = standardised.shape[2], _DEPENDENCE * (mechanism == "mar")
    propensity = weight * standardised[..., :-1] + np.sqrt(1 - weight**2) * chance
    leaving = 1 - (1 - dropout) ** (1 / (visits - 1))
    stays = propensity > (NormalDist().inv_cdf(leaving) if leaving else -np.inf)
    attended = 1 + np.cumprod(stays, axis=2).sum(2)
    # The dropouts' targets must exist: if nobody left, the first subject misses the last visit.
    attended[:, 0] -= (attended == visits).all(1)
    return attended


def simulate(
    key: np.ndarray,
    n: int,
    visits: int,
    correlation: str,
    rho: float,
    sd_ratio: float,
    dropout: float,
    mechanism: str,
) -> tuple[Data, dict[str, np.ndarray]]:
    """A block of replicates. Two more subjects, one an arm, are new, with no observed visit."""
    sets, time, last = len(key), np.linspace(0, 1, visits), visits - 1
    lag = np.abs(np.subtract.outer(np.arange(visits), np.arange(visits)))
    sd = 1 + (sd_ratio - 1) * time
    factor = np.linalg.cholesky(rho ** (lag if correlation == "ar1" else np.minimum(lag, 1)))
    baseline, shocks, chance = np.split(normal(key, (n + 2, 2 * visits)), [1, 1 + visits], axis=2)
    x = _design(baseline[..., 0], visits)
    mean = x @ np.r_[_BASELINE_SLOPE, time, (1 + _FINAL_EFFECT) * time]
    standardised = shocks @ factor.T
    y = mean + sd * standardised
    attended = _attendance(chance[:, :n], standardised[:, :n], dropout, mechanism)

    gone = np.cumsum(attended < visits, axis=1)[:, None]
    chosen = (gone < gone[..., -1:] * uniform(key, (_DROPOUTS, 1), stream=2)).sum(2)
    who = np.arange(sets)[:, None], chosen  # with replacement
    past = np.where(np.arange(visits) < attended[who][..., None], shocks[who], 0.0)
    # The effect is the mean of an unobserved subject whose X is the difference between the arms.
    contrast = np.diff(_design(np.zeros((sets, 2)), visits), axis=1)
    new = _subjects(
        np.concatenate([x[who], x[:, n:], contrast], axis=1),
        np.pad(y[who], ((0, 0), (0, 3), (0, 0))),
        np.pad(attended[who], ((0, 0), (0, 3))),
    )
    dropouts = np.arange(_DROPOUTS), np.full(_DROPOUTS, last)
    newcomers = np.indices((2, visits)).reshape(2, -1)
    places = {
        "y_dropout": dropouts,
        "mean_dropout": dropouts,
        "y_new": (_DROPOUTS + newcomers[0], newcomers[1]),
        "effect": (np.array([_DROPOUTS + 2]), np.array([last])),
    }
    targets = {name: Target._make(as_block(place, sets)) for name, place in places.items()}
    truth = {
        "y_dropout": y[who][..., last],
        "mean_dropout": mean[who][..., last] + sd[last] * past @ factor[last],
        "y_new": y[:, n:].reshape(sets, -1),
        "effect": np.full((sets, 1), _FINAL_EFFECT),
    }
    subjects = _subjects(x[:, :n], y[:, :n], attended)
    return Data(subjects, new, targets, ("mean_dropout", "effect")), truth


def _check(settings: Settings) -> Iterator[str]:
    fewest = settings["visits"] + 4
    if settings["structure"] == "us" and settings["n"] < fewest:
        yield f"structure=us with {settings['visits']} visits needs n of {fewest} or more."


def _memory(settings: Settings) -> float:
    visits = settings["visits"]
    return 100 * settings["n"] * visits**3 + 150 * visits**5


trial = Study(
    step(simulate, 3e-5),
    METHODS.steps | {"conformal": step(conformal, 1e-2, revision=CONFORMAL.revision)},
    name="mmrm",
    parameters={
        "n": Parameter(40, "subjects, in both arms together", at_least=6),
        "visits": Parameter(4, "visits", at_least=2, at_most=20),
        "correlation": Parameter("ar1", "true correlation", choices=("ar1", "cs")),
        "rho": Parameter(0.7, "true correlation of successive visits", at_least=0, below=1),
        "sd_ratio": Parameter(2.0, "true SD at the last visit; it is 1 at the first", above=0),
        "dropout": Parameter(0.3, "share gone by the last visit, under mcar", at_least=0, below=1),
        "mechanism": Parameter(
            "mcar", "dropout by chance, or after a low response", choices=("mcar", "mar")
        ),
    },
    options=METHODS.options,
    shared=METHODS.shared,
    check=_check,
    memory=_memory,
    default_methods=list(METHODS.steps),
    targets={
        "y_dropout": "a dropout's response at the last visit",
        "mean_dropout": "the mean of that response, given the dropout's earlier ones",
        "y_new": "the responses of a new subject in each arm",
        "effect": "the difference between the arms at the last visit",
    },
)
