"""The designs of Jiang and Zhang (2002): y = 2 + 0.2 x + random effects + error.

x is one of twelve age categories, drawn anew for each row of each replicate. The targets are
future observations, each from a cluster of its own that the data have not seen.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from simstudy.families.effects import DISTRIBUTIONS
from simstudy.intervals.linear_mixed import Future
from simstudy.models.lmm.model import Model
from simstudy.models.structure import MOST_CROSSED, Rows, Term, random_part
from simstudy.numerics.bulk_random import uniform64
from simstudy.studies.papers.lmm.cases import CASES, Sampler, samplers
from simstudy.studies.papers.lmm.methods import METHODS, SHARED, Data, Target, step
from simstudy.study import Parameter, Settings, Study

CATEGORIES = np.arange(1.0, 13.0)
COEF = np.array([2.0, 0.2])

Simulated = tuple[Data, dict[str, Array]]

_BY_CATEGORY = [Target(f"y_new_{row + 1}", row, row + 1) for row in range(12)]


class Layout(NamedTuple):
    """The random part of a design, and the future observations."""

    terms: tuple[Term, ...]
    n_nested: int
    submodel: np.ndarray | Array  # of each row of data
    z: np.ndarray  # sub-models by terms
    future_submodel: np.ndarray
    future_x: np.ndarray = CATEGORIES
    targets: tuple[Target, ...] = (Target("y_new", 0, 12), *_BY_CATEGORY)


def _term(codes: np.ndarray, z: Any = 1.0) -> Term:
    column = jnp.broadcast_to(jnp.asarray(z, float), codes.shape)[:, None]
    return Term(column, jnp.asarray(codes), int(codes.max()) + 1)


def _standard(terms: tuple[Term, ...]) -> Layout:
    one_model = np.zeros(len(terms[0].codes), int)
    return Layout(terms, 1, one_model, np.ones((1, len(terms))), np.zeros(12, int))


def _ages(key: PRNGKeyArray, rows: int) -> Array:
    return 1 + jnp.floor(12 * uniform64(key, (rows,), stream=1))


def _simulate(
    key: PRNGKeyArray, x: Array, layout: Layout, draw: tuple[Sampler, Sampler], scale: float
) -> Simulated:
    (draw_effects, draw_errors), terms = draw, layout.terms
    rows, future_z = len(x), layout.z[layout.future_submodel]
    ends = np.cumsum([term.n_levels for term in terms])
    n_effects = int(ends[-1]) + future_z.size
    uniforms = uniform64(key, (2, n_effects + rows + len(future_z)), stream=2)
    drawn = scale * draw_effects(*uniforms[:, :n_effects])
    *effects, fresh = jnp.split(drawn[:, None], ends)
    errors = draw_errors(*uniforms[:, n_effects:])

    design, new = (jnp.column_stack([jnp.ones(len(at)), at]) for at in (x, layout.future_x))
    y = design @ COEF + random_part(terms, effects) + errors[:rows]
    truth = new @ COEF + (future_z * fresh.reshape(future_z.shape)).sum(1) + errors[rows:]
    new_terms = tuple(
        Term(jnp.asarray(z[:, None]), jnp.full(len(z), -1), term.n_levels)
        for term, z in zip(terms, future_z.T, strict=True)
    )
    z = tuple(jnp.asarray(column[:, None]) for column in layout.z.T)
    future = Future(
        Rows(new, new_terms), z, *map(jnp.asarray, (layout.future_submodel, layout.submodel))
    )
    model = Model(design, terms, y, jnp.ones(rows, bool), layout.n_nested)
    data = Data(model, future, layout.targets)
    return data, data.by_target(truth)


def simulate_nested(
    key: PRNGKeyArray,
    case: int,
    effects: str | None,
    errors: str | None,
    scale: float,
    m: int,
    n_small: int,
    n_large: int,
) -> Simulated:
    """(27): a random intercept for each family."""
    family = np.repeat(np.arange(m), np.where(np.arange(m) < m // 2, n_small, n_large))
    layout = _standard((_term(family),))
    return _simulate(key, _ages(key, len(family)), layout, samplers(case, effects, errors), scale)


def simulate_crossed(
    key: PRNGKeyArray,
    case: int,
    effects: str | None,
    errors: str | None,
    scale: float,
    m: int,
    n: int,
) -> Simulated:
    """Example 5: an effect for each row and each column of an m by n table."""
    layout = _standard(tuple(map(_term, np.indices((max(m, n), min(m, n))).reshape(2, -1))))
    return _simulate(key, _ages(key, m * n), layout, samplers(case, effects, errors), scale)


def simulate_slope(
    key: PRNGKeyArray,
    case: int,
    effects: str | None,
    errors: str | None,
    scale: float,
    m: int,
    n: int,
) -> Simulated:
    """Not standard: a random intercept, and an independent random slope on x / 4."""
    x, cluster = _ages(key, m * n), np.repeat(np.arange(m), n)
    z = np.column_stack([np.ones(12), CATEGORIES / 4])
    # Each category is a standard sub-model, with a twelfth of the rows.
    layout = Layout((_term(cluster), _term(cluster, x / 4)), 2, x.astype(int) - 1, z, np.arange(12))
    return _simulate(key, x, layout, samplers(case, effects, errors), scale)


def simulate_split(
    key: PRNGKeyArray,
    case: int,
    effects: str | None,
    errors: str | None,
    scale: float,
    m: int,
    n: int,
    singles: int,
) -> Simulated:
    """Example 6: clusters with a random intercept, and single rows without one."""
    single = np.arange(m * n + singles) >= m * n
    layout = Layout(
        (_term(np.where(single, 0, np.arange(len(single)) // n), ~single),),
        1,
        single.astype(int),
        np.array([[1.0], [0.0]]),
        np.repeat([0, 1], 12),
        np.tile(CATEGORIES, 2),
        (Target("y_new", 0, 12), Target("y_single", 12, 24)),
    )
    return _simulate(key, _ages(key, len(single)), layout, samplers(case, effects, errors), scale)


def _size(default: int, meaning: str, at_least: int = 2) -> Parameter:
    return Parameter(default, meaning, at_least=at_least)


def _distribution(of: str) -> Parameter:
    meaning = f"distribution of the {of}, in place of the case's"
    return Parameter(None, meaning, kind=str, choices=tuple(DISTRIBUTIONS))


def _study(
    name: str,
    simulate: Callable[..., Simulated],
    sizes: dict[str, Parameter],
    numbers: Callable[[Settings], float],
    check: Callable[[Settings], Iterator[str]] | None = None,
) -> Study:
    """`numbers` counts the entries of the largest array of a replicate."""
    cases = "; ".join(f"{case}: {effects}, {errors}" for case, (effects, errors) in CASES.items())
    return Study(
        step(simulate, 2e-5),
        METHODS,
        name=name,
        parameters={
            "case": Parameter(1, f"effects and errors ({cases})", choices=tuple(CASES)),
            "effects": _distribution("random effects"),
            "errors": _distribution("errors"),
            "scale": Parameter(1.0, "factor on the random effects", at_least=0),
            **sizes,
        },
        options={"reml": Parameter(True, "REML, or else ML")},
        shared=SHARED,
        check=check,
        memory=lambda settings: 400 * numbers(settings) + 5e5,
    )


def _check_crossed(settings: Settings) -> Iterator[str]:
    if min(settings["m"], settings["n"]) > MOST_CROSSED:
        yield f"The smaller of m and n may be at most {MOST_CROSSED}."


_CLUSTERS = {"m": _size(100, "clusters"), "n": _size(6, "rows a cluster")}

nested = _study(
    "lmm_nested",
    simulate_nested,
    {
        "m": _size(100, "families"),
        "n_small": _size(2, "size of the first half of the families", 1),
        "n_large": _size(6, "size of the second half"),
    },
    lambda s: s["m"] * (s["n_small"] + s["n_large"]) / 2,
)
crossed = _study(
    "lmm_crossed",
    simulate_crossed,
    {"m": _size(20, "rows of the table"), "n": _size(20, "columns of the table")},
    lambda s: s["m"] * s["n"],
    _check_crossed,
)
slope = _study("lmm_slope", simulate_slope, _CLUSTERS, lambda s: s["m"] * s["n"])
split = _study(
    "lmm_split",
    simulate_split,
    {**_CLUSTERS, "singles": _size(200, "rows without a random effect")},
    lambda s: s["m"] * s["n"] + s["singles"],
)
