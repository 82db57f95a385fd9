"""The simulation of Emdadi Fard (2018), section 5.1: time = a + b length^c + error."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from simstudy.methods.papers.emdadi2018 import FEWEST_OLD, SIMULATION_METHODS, memory
from simstudy.methods.papers.emdadi2018.specimens import PARAMETERS, Specimens, paris
from simstudy.models.nonlinear.information import unpack
from simstudy.models.nonlinear.parts import Series
from simstudy.numerics import linalg
from simstudy.numerics.compile.options import STANDARD
from simstudy.study import Parameter, Settings, Study, batched


@batched(size=16, cost=4e-4, compiler_options=STANDARD)
def simulate(
    key: PRNGKeyArray,
    *,
    train: int,
    points: int,
    observed: int,
    first_length: float,
    spacing: float,
    near: float | None,
    far: float | None,
    alpha1: float,
    alpha2: float,
    alpha3: float,
    cov11: float,
    cov12: float,
    cov22: float,
    cov13: float,
    cov23: float,
    cov33: float,
    error_variance: float,
    rho: float,
) -> tuple[Specimens, dict[str, Any]]:
    """The last specimen is the new one. A specimen's errors are a stationary AR(1)."""
    values = [alpha1, alpha2, alpha3, cov11, cov12, cov22, cov13, cov23, cov33, error_variance]
    coef, cov, _ = unpack(jnp.array(values), 3)
    normal = jax.random.normal(key, (3 + points, train + 1))
    phi = coef[:, None] + linalg.semidefinite_cholesky(cov) @ normal[:3]

    def follow(previous: Array, shock: Array) -> tuple[Array, Array]:
        return rho * previous + jnp.sqrt(1 - rho**2) * shock, previous

    errors = jax.lax.scan(follow, normal[3], jnp.roll(normal[3:], -1, axis=0))[1]
    x = jnp.log(first_length + spacing * jnp.arange(points))
    y = (paris(phi, x[:, None]) + jnp.sqrt(error_variance) * errors).T

    def position(length: float | None, default: int) -> Array | int:
        return (
            default if length is None else jnp.rint((length - first_length) / spacing).astype(int)
        )

    def series(groups: slice, at: Any) -> Series:
        return Series(x[at], y[groups, at], jnp.ones_like(y[groups, at], bool))

    ahead = jnp.array([position(near, observed), position(far, points - 1)])
    old, new = slice(train), slice(train, None)
    data = Specimens(
        series(old, slice(None)),
        series(new, slice(observed)),
        x[None, ahead],
        series(old, ahead),
        targets=("near", "far"),
        simulated=True,
    )
    truth = dict(zip([*data.targets, *PARAMETERS], [*y[-1, ahead], *values], strict=True))
    return data, truth


def _check(settings: Settings) -> Iterator[str]:
    points, observed = settings["points"], settings["observed"]
    first, spacing = settings["first_length"], settings["spacing"]
    if observed >= points:
        yield f"observed={observed} leaves nothing to predict: it must be under points={points}."
        return
    for name in ("near", "far"):
        if settings[name] is None:
            continue
        place = (settings[name] - first) / spacing
        if abs(place - round(place)) > 1e-6 or not observed <= round(place) < points:
            yield (
                f"{name}={settings[name]:g} must be one of the lengths still to come: "
                f"{first + spacing * observed:g} to {first + spacing * (points - 1):g}, "
                f"in steps of {spacing:g}."
            )
    cov = np.array([[settings[f"cov{min(i, j)}{max(i, j)}"] for j in "123"] for i in "123"])
    sd = np.sqrt(np.maximum(np.diag(cov), 1e-300))
    if np.linalg.eigvalsh(cov / sd / sd[:, None])[0] < -1e-9:
        yield "cov11 to cov33 do not form a covariance matrix: it is not positive semidefinite."


def _memory(settings: Settings) -> float:
    return memory(settings, old=settings["train"], new=1, points=settings["points"], horizons=2)


growth = Study(
    simulate,
    SIMULATION_METHODS.steps,
    name="crack_growth",
    parameters={
        "train": Parameter(59, "fully observed specimens", at_least=FEWEST_OLD),
        "points": Parameter(100, "lengths at which each is measured", at_least=4),
        "observed": Parameter(10, "N0: measurements of the new specimen", at_least=1),
        "first_length": Parameter(9.0, "the first length", above=0),
        "spacing": Parameter(0.2, "the step between lengths", above=0),
        "near": Parameter(None, "length of the target near; by default the next", kind=float),
        "far": Parameter(None, "length of the target far; by default the last", kind=float),
        "alpha1": Parameter(36.0, "mean of a, in time = a + b length^c"),
        "alpha2": Parameter(-190.0, "mean of b"),
        "alpha3": Parameter(-0.7, "mean of c"),
        "cov11": Parameter(19.0, "variance of a", at_least=0),
        "cov22": Parameter(846.0, "variance of b", at_least=0),
        "cov33": Parameter(0.01, "variance of c", at_least=0),
        "cov12": Parameter(48.0, "covariance of a and b"),
        "cov13": Parameter(0.3, "covariance of a and c"),
        "cov23": Parameter(2.5, "covariance of b and c"),
        "error_variance": Parameter(0.04, "variance of the errors", above=0),
        "rho": Parameter(0.0, "correlation of a specimen's successive errors", above=-1, below=1),
    },
    options=SIMULATION_METHODS.options,
    shared=SIMULATION_METHODS.shared,
    check=_check,
    memory=_memory,
    targets={x: f"the time at which a new crack reaches the {x} length" for x in ("near", "far")},
)
