"""The designs of Jiang and Zhang (2002): y = 2 + 0.2 x + random effects + error.

x is one of twelve age categories, drawn anew for each row of each replicate. The targets are
future observations, each from a cluster of its own that the data have not seen.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from simstudy.families.effects import DISTRIBUTIONS
from simstudy.methods.papers.jiang2002 import METHODS, Data, Future, Target, step
from simstudy.models.arrays import by_row
from simstudy.models.gaussian.mixed.arrays import Arrays
from simstudy.models.structure import MOST_CROSSED, Rows, Term
from simstudy.numerics.compile.data_sets import as_block
from simstudy.numerics.threefry import uniform
from simstudy.studies.papers.lmm.cases import CASES, Sampler, samplers
from simstudy.study import Parameter, Settings, Study

CATEGORIES = np.arange(1.0, 13.0)
COEF = np.array([2.0, 0.2])

Simulated = tuple[Data, dict[str, np.ndarray]]

_BY_CATEGORY = [Target(f"y_new_{row + 1}", row, row + 1) for row in range(12)]


class Layout(NamedTuple):
    """The random part of a design, and the future observations."""

    terms: tuple[Term, ...]
    n_nested: int
    submodel: np.ndarray  # of each row of data
    z: np.ndarray  # sub-models by terms
    future_submodel: np.ndarray
    future_x: np.ndarray = CATEGORIES
    targets: tuple[Target, ...] = (Target("y_new", 0, 12), *_BY_CATEGORY)


def _term(codes: Any, z: Any = 1.0) -> Term:
    """`z` may have a first axis of data sets."""
    column: Any = (z * np.ones(len(codes)))[..., None]
    return Term(column, codes, int(codes.max()) + 1)


def _standard(terms: tuple[Term, ...]) -> Layout:
    one_model = np.zeros(len(terms[0].codes), int)
    return Layout(terms, 1, one_model, np.ones((1, len(terms))), np.zeros(12, int))


def _ages(key: np.ndarray, rows: int) -> np.ndarray:
    return 1 + np.floor(12 * uniform(key, (rows,), stream=1))


def _simulate(
    key: np.ndarray, x: np.ndarray, layout: Layout, draw: tuple[Sampler, Sampler], scale: float
) -> Simulated:
    """A block of replicates, a key each."""
    (draw_effects, draw_errors), (sets, rows) = draw, x.shape

    def for_each(array: Any, *shape: int) -> Any:
        return np.broadcast_to(array, (sets, *shape))

    terms = tuple(
        Term(for_each(term.z, rows, 1), for_each(term.codes, rows), term.n_levels)
        for term in layout.terms
    )
    future_z = layout.z[layout.future_submodel]
    ends = np.cumsum([term.n_levels for term in terms])
    n_effects = int(ends[-1]) + future_z.size
    uniforms = uniform(key, (2, n_effects + rows + len(future_z)), stream=2).swapaxes(0, 1)
    drawn = scale * draw_effects(*uniforms[..., :n_effects])
    *effects, fresh = np.split(drawn[..., None], ends, axis=1)
    errors = draw_errors(*uniforms[..., n_effects:])

    design, new = (np.stack([np.ones_like(at), at], axis=-1) for at in (x, layout.future_x))
    pairs = zip(terms, effects, strict=True)
    random = sum(term.z[..., 0] * by_row(effect[..., 0], term.codes) for term, effect in pairs)
    y = design @ COEF + random + errors[:, :rows]
    truth = new @ COEF + (future_z * fresh.reshape(sets, *future_z.shape)).sum(2) + errors[:, rows:]
    unseen: Any = np.full(len(future_z), -1)
    new_terms = tuple(
        Term(z[:, None], unseen, term.n_levels) for term, z in zip(terms, future_z.T, strict=True)
    )
    z = tuple(column[:, None] for column in layout.z.T)
    same = as_block((Rows._make([new, new_terms]), z, layout.future_submodel), sets)
    future = Future._make([*same, for_each(layout.submodel, rows)])
    model = Arrays(for_each(design, rows, 2), terms, y, for_each(True, rows), layout.n_nested)
    data = Data(model, future, layout.targets)
    return data, data.by_target(truth)


def simulate_nested(
    key: np.ndarray,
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
    key: np.ndarray,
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
    key: np.ndarray,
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
    key: np.ndarray,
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
        METHODS.steps,
        name=name,
        parameters={
            "case": Parameter(1, f"effects and errors ({cases})", choices=tuple(CASES)),
            "effects": _distribution("random effects"),
            "errors": _distribution("errors"),
            "scale": Parameter(1.0, "factor on the random effects", at_least=0),
            **sizes,
        },
        options={"reml": METHODS.options["reml"]},
        shared=METHODS.shared,
        check=check,
        targets={
            "y_new": "a response in a new cluster, at each x",
            "y_single": "a response with no random effect",
            **{f"y_new_{x}": f"a response in a new cluster, at x = {x}" for x in range(1, 13)},
        },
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
