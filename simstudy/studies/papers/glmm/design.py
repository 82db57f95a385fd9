"""The simulated designs: their parameters, their layout, and what can be wrong with them."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simstudy.errors import unknown
from simstudy.families import family_named
from simstudy.families.effects import DISTRIBUTIONS
from simstudy.methods.papers.yang2013.data import Data, Layout, simulate
from simstudy.methods.quantity import Quantity
from simstudy.models.generalized.random_intercept.arrays import (
    Targets,
    Theta,
    build_model,
    row_targets,
)
from simstudy.models.generalized.random_intercept.programs import RandomIntercept
from simstudy.study import Parameter, Settings

FAMILIES: dict[str, Any] = {
    "poisson": family_named("poisson"),
    "bernoulli": family_named("binomial"),
    "negbin": family_named("negbin"),
    "binomial": family_named("binomial"),
}
_EXTRA_TARGETS = ("w_new", "mu_new", "y", "y_new")
_LARGEST_LOG_COUNT = 30.0

PARAMETERS = {
    "m": Parameter(10, "clusters", at_least=2),
    "n": Parameter(5, "observations in each cluster", at_least=1),
    "beta": Parameter(1.0, "intercept, on the link scale"),
    "sigma": Parameter(0.4, "standard deviation of the cluster effects", at_least=0, at_most=20),
    "kappa": Parameter(None, "the variance is mu + mu^2 / kappa", kind=float, at_least=0.01),
    "trials": Parameter(None, "trials in each binomial observation", kind=int, at_least=1),
    "sizes": Parameter(None, "cluster sizes in place of n, repeated to m", kind=tuple, at_least=1),
    "slope": Parameter(None, "effect of a covariate from -1 to 1 within each cluster", kind=float),
    "treatment": Parameter(None, "effect of a treatment given to every second cluster", kind=float),
    "offset": Parameter(None, "offsets, repeated over the observations", kind=tuple, above=-100),
    "effects": Parameter(
        None, "distribution of the cluster effects (normal)", kind=str, choices=list(DISTRIBUTIONS)
    ),
    "extra_targets": Parameter(
        None, "any of w_new, mu_new (a new cluster), y, y_new (a future count)", kind=tuple
    ),
    "lam": Parameter(None, "lambda of the target `linear` = lambda'beta + delta's", kind=tuple),
    "delta": Parameter(None, "its delta; clusters beyond the list get 0", kind=tuple),
}


def parameters(family: str, **defaults: float) -> dict[str, Parameter]:
    """Those of one family's study."""
    foreign = {"kappa", "trials"} - {{"negbin": "kappa", "binomial": "trials"}.get(family)}
    return {
        name: replace(parameter, default=defaults.get(name, parameter.default))
        for name, parameter in PARAMETERS.items()
        if name not in foreign
    }


def simulate_design(
    key: NDArray,
    family: str,
    m: int,
    n: int,
    beta: float,
    sigma: float,
    kappa: float | None = None,
    trials: int | None = None,
    sizes: tuple | None = None,
    slope: float | None = None,
    treatment: float | None = None,
    offset: tuple | None = None,
    effects: str | None = None,
    extra_targets: tuple | None = None,
    lam: tuple | None = None,
    delta: tuple | None = None,
) -> tuple[Data, dict[str, Any]]:
    given = {"beta": beta, "slope": slope, "treatment": treatment}
    coefficients = {name: value for name, value in given.items() if value is not None}
    layout = _layout(
        family, m, sizes or (n,), trials, tuple(coefficients), offset, extra_targets, lam, delta
    )
    dispersion = 0.0 if kappa is None else 1 / kappa
    theta = Theta._make([np.array(list(coefficients.values())), sigma**2, dispersion])
    return simulate(key, layout, theta, effects or "normal")


@lru_cache(maxsize=64)
def _layout(
    family: str,
    m: int,
    sizes: tuple,
    trials: int | None,
    coefficients: tuple[str, ...],
    offset: tuple | None,
    extra_targets: tuple | None,
    lam: tuple | None,
    delta: tuple | None,
) -> Layout:
    """A cluster's own target has the covariate and the offset at 0; a new one is untreated."""
    size = np.resize(sizes, m)
    cluster = np.repeat(np.arange(m), size)
    position = np.arange(len(cluster)) - (np.cumsum(size) - size)[cluster]
    covariate = (2 * position + 1 - size[cluster]) / np.maximum(size[cluster] - 1, 1)

    def matrix(cluster: np.ndarray, covariate: np.ndarray) -> np.ndarray:
        treated = (cluster > 0) & (cluster % 2 == 1)
        columns = {"beta": np.ones(len(cluster)), "slope": covariate, "treatment": treated}
        return np.column_stack([columns[name] for name in coefficients])

    each = np.full(len(cluster), float(trials or 1))
    offsets = np.resize(np.array(offset or (0,), float), len(cluster))
    model = build_model(FAMILIES[family], matrix(cluster, covariate), cluster, offsets, each)

    own, new, count = slice(0, m), slice(m, m + 1), float(trials or 1)
    offered = {
        "w": Quantity(own, "link"),
        "mu": Quantity(own, "mean"),
        "y": Quantity(own, "response", count),
        "w_new": Quantity(new, "link"),
        "mu_new": Quantity(new, "mean"),
        "y_new": Quantity(new, "response", count),
    }
    quantities = {name: offered[name] for name in ("w", "mu", *(extra_targets or ()))}
    has_new = any(name.endswith("_new") for name in quantities)
    clusters = np.append(np.arange(m), -1) if has_new else np.arange(m)
    targets = row_targets(matrix(clusters, np.zeros(len(clusters))), clusters)
    if lam or delta:
        quantities["linear"] = Quantity(slice(len(clusters), len(clusters) + 1), "link")
        targets = _with_linear(targets, lam or (), delta or (0,))
    return Layout(RandomIntercept(model, each), targets, quantities, coefficients, True)


def _with_linear(targets: Targets, lam: tuple, delta: tuple) -> Targets:
    def extended(table: np.ndarray, last: tuple | range) -> np.ndarray:
        table = np.pad(table, [(0, 1), (0, max(len(last) - table.shape[1], 0))])
        table[-1, : len(last)] = last
        return table

    rows, offset, cluster, weight, fresh = map(np.asarray, targets)
    tables = [extended(rows, lam), np.append(offset, 0), extended(cluster, range(len(delta)))]
    return Targets._make([*tables, extended(weight, delta), np.append(fresh, 0)])


def shape(settings: Settings) -> tuple[int, int]:
    """The clusters and the observations."""
    m, sizes = settings["m"], settings["sizes"] or (settings["n"],)
    return m, int(m // len(sizes) * sum(sizes) + sum(sizes[: m % len(sizes)]))


def problems(settings: Settings, family: str) -> Iterator[str]:
    for name, owner in [("kappa", "negbin"), ("trials", "binomial")]:
        if family == owner and settings.get(name) is None:
            yield f"family={owner} needs {name}."
        if family != owner and settings.get(name) is not None:
            yield f"{name} belongs to family={owner}, not to {family}."
    for name in settings["extra_targets"] or ():
        if name not in _EXTRA_TARGETS:
            yield unknown("extra target", name, _EXTRA_TARGETS)

    sizes = (settings["sizes"] or (settings["n"],))[: settings["m"]]
    if any(size != int(size) for size in sizes):
        yield f"sizes must be whole numbers, not {list(sizes)}."
    if max(sizes) == 1 and settings["slope"] is not None:
        yield "slope needs clusters of at least 2 observations."
    if max(sizes) == 1 and FAMILIES[family].bounded and (settings.get("trials") or 1) == 1:
        yield "With one 0/1 response a cluster, sigma cannot be estimated: n must be at least 2."

    effects = [settings[name] for name in ("slope", "treatment") if settings[name] is not None]
    for name, longest, what in [
        ("lam", 1 + len(effects), "coefficient"),
        ("delta", settings["m"], "cluster"),
    ]:
        values = settings[name] or ()
        if len(values) > longest or not all(type(value) in (int, float) for value in values):
            yield f"{name} takes at most {longest} numbers, one a {what}; not {list(values)}."

    largest = settings["beta"] + 5 * settings["sigma"] + sum(map(abs, effects))
    largest += max(settings["offset"] or (0,))
    if not FAMILIES[family].bounded and largest > _LARGEST_LOG_COUNT:
        yield (
            f"Counts would reach exp({largest:g}), which is too large to fit. beta is a log mean: "
            f"keep beta + 5 sigma at or under {_LARGEST_LOG_COUNT:g}."
        )
