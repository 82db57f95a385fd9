"""A two-arm trial with dropout, analysed as y ~ baseline + arm * visit + structure(visit | id)."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int, PRNGKeyArray

from simstudy.models.mmrm.likelihood import Patterns, Subjects
from simstudy.models.mmrm.structures import STRUCTURES
from simstudy.numerics.bulk_random import normal64, uniform64
from simstudy.studies.papers.mmrm.methods import DRAWS, METHODS, SHARED, Data, Target, step
from simstudy.study import Parameter, Settings, Study

_DROPOUTS = 4  # whose last visit is predicted
_DEPENDENCE = 0.7  # under mar, the correlation of a response with the propensity to stay
_BASELINE_SLOPE, _FINAL_EFFECT = 0.5, 0.5


def _design(baseline: Float[Array, " n"], arm: np.ndarray, visits: int) -> Array:
    """The baseline, and an indicator for each arm at each visit."""
    cells = np.eye(2 * visits).reshape(2, visits, -1)[arm]
    column = jnp.broadcast_to(baseline[:, None, None], (len(arm), visits, 1))
    return jnp.concatenate([column, cells], axis=2)


def _subjects(x: Array, y: Array, attended: Int[Array, " n"]) -> Subjects:
    """Pattern k has the first k visits."""
    visits = y.shape[1]
    observed = jnp.asarray(np.tri(visits + 1, visits, -1, dtype=bool))
    distance = np.abs(np.subtract.outer(np.arange(visits), np.arange(visits))).astype(float)
    distances = jnp.broadcast_to(distance, (visits + 1, visits, visits))
    patterns = Patterns(observed, jnp.zeros(visits + 1, int), distances, "us")
    rows = jnp.concatenate([x, jnp.where(observed[attended], y, 0.0)[..., None]], axis=2)
    return Subjects(rows, attended, patterns)


def _attendance(
    chance: Array, standardised: Float[Array, "n visits"], dropout: float, mechanism: str
) -> Int[Array, " n"]:
    """After each visit a subject leaves if a normal propensity to stay is under a threshold."""
    visits, weight = standardised.shape[1], _DEPENDENCE * (mechanism == "mar")
    propensity = weight * standardised[:, :-1] + np.sqrt(1 - weight**2) * chance
    stays = propensity > ndtri(1 - (1 - dropout) ** (1 / (visits - 1)))
    attended = 1 + jnp.cumprod(stays, axis=1).sum(1)
    # The dropouts' targets must exist: if nobody left, the first subject misses the last visit.
    return attended.at[0].add(-1 * (attended == visits).all())


def simulate(
    key: PRNGKeyArray,
    n: int,
    visits: int,
    correlation: str,
    rho: float,
    sd_ratio: float,
    dropout: float,
    mechanism: str,
) -> tuple[Data, dict[str, Array]]:
    """Two more subjects, one an arm, are new: they have no observed visit."""
    time, last = np.linspace(0, 1, visits), visits - 1
    lag = np.abs(np.subtract.outer(np.arange(visits), np.arange(visits)))
    sd = 1 + (sd_ratio - 1) * time
    factor = jnp.linalg.cholesky(rho ** (lag if correlation == "ar1" else np.minimum(lag, 1)))
    baseline, shocks, chance = jnp.split(
        normal64(key, (n + 2, 2 * visits)), [1, 1 + visits], axis=1
    )
    x = _design(baseline[:, 0], np.arange(n + 2) % 2, visits)
    mean = x @ np.r_[_BASELINE_SLOPE, time, (1 + _FINAL_EFFECT) * time]
    standardised = shocks @ factor.T
    y = mean + sd * standardised
    attended = _attendance(chance[:n], standardised[:n], dropout, mechanism)

    gone = jnp.cumsum(attended < visits)
    who = (gone < gone[-1] * uniform64(key, (_DROPOUTS, 1), stream=2)).sum(1)  # with replacement
    past = jnp.where(np.arange(visits) < attended[who, None], shocks[who], 0.0)
    # The effect is the mean of an unobserved subject whose X is the difference between the arms.
    contrast = jnp.diff(_design(jnp.zeros(2), np.arange(2), visits), axis=0)
    new = _subjects(
        jnp.concatenate([x[who], x[n:], contrast]),
        jnp.pad(y[who], ((0, 3), (0, 0))),
        jnp.pad(attended[who], (0, 3)),
    )
    dropouts = Target(jnp.arange(_DROPOUTS), jnp.full(_DROPOUTS, last))
    newcomers = np.indices((2, visits)).reshape(2, -1)
    targets = {
        "y_dropout": dropouts,
        "mean_dropout": dropouts,
        "y_new": Target(jnp.asarray(_DROPOUTS + newcomers[0]), jnp.asarray(newcomers[1])),
        "effect": Target(jnp.array([_DROPOUTS + 2]), jnp.array([last])),
    }
    truth = {
        "y_dropout": y[who, last],
        "mean_dropout": mean[who, last] + sd[last] * past @ factor[last],
        "y_new": y[n:].ravel(),
        "effect": jnp.array([_FINAL_EFFECT]),
    }
    return Data(_subjects(x[:n], y[:n], attended), new, targets, ("mean_dropout", "effect")), truth


def _check(settings: Settings) -> Iterator[str]:
    fewest = settings["visits"] + 4
    if settings["structure"] == "us" and settings["n"] < fewest:
        yield f"structure=us with {settings['visits']} visits needs n of {fewest} or more."


def _memory(settings: Settings) -> float:
    visits = settings["visits"]
    return 100 * settings["n"] * visits**3 + 150 * visits**5


trial = Study(
    step(simulate, 3e-5),
    METHODS,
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
    options={
        "structure": Parameter("us", "the fitted covariance", choices=tuple(STRUCTURES)),
        "reml": Parameter(True, "REML, or else ML"),
        "draws": DRAWS,
    },
    shared=SHARED,
    check=_check,
    memory=_memory,
)
