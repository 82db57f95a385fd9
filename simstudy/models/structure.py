"""Random terms, for linear and generalised models alike.

Each level of term r has its own effects, with covariance Lambda_r Lambda_r' (in a linear model,
times the residual variance). Theta lists each term's parameters, which `numerics/patterns.py`
describes. Their signs are free, so zero is an ordinary point.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from simstudy.errors import SimstudyError
from simstudy.numerics.patterns import FIRST_ANGLE, Pattern

if TYPE_CHECKING:
    from simstudy.data.design import Design, RandomEffect

Theta = Float[Array, " k"]

MOST_INTEGRATED = 2  # effects of the one factor, for quadrature
MOST_CROSSED = 1500  # random effects in the dense block
MOST_CROSSINGS = 20_000_000  # those, times the nested random effects


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Term:
    """One random-effects term. In rows to predict, a negative code is a new level."""

    z: Any  # [rows, q], in NumPy or JAX
    codes: Any  # [rows]
    n_levels: int = field(metadata={"static": True})
    structure: str = field(default="us", metadata={"static": True})
    predictor: str = field(default="eta", metadata={"static": True})

    @property
    def pattern(self) -> Pattern:
        return Pattern.named(self.structure, self.width)

    @property
    def width(self) -> int:
        return self.z.shape[-1]


class Rows(NamedTuple):
    x: Float[Array, "rows p"]
    terms: tuple[Term, ...]


def on_diagonal(patterns: Sequence[Pattern]) -> np.ndarray:
    """Which entries of theta make a Lambda singular at 0, as those on its diagonal do."""
    return np.array([entry for own in patterns for entry in own.on_diagonal], bool)


def first_angles(patterns: Sequence[Pattern], first: float = FIRST_ANGLE) -> np.ndarray:
    """For each entry of theta that is the sinh of an angle, one to start from; for others, 0."""
    return np.array([entry for own in patterns for entry in own.first_angles(first)], float)


def by_pattern(patterns: Sequence[Pattern], theta: Any) -> list[Any]:
    """Each term's part of theta's last axis."""
    ends = accumulate(own.size for own in patterns)
    return [theta[..., end - own.size : end] for own, end in zip(patterns, ends, strict=True)]


def factors(patterns: Sequence[Pattern], theta: Any) -> list[Any]:
    """The Lambda_r, on the last two axes. A NumPy theta gives NumPy arrays."""
    return list(map(Pattern.root, patterns, by_pattern(patterns, theta)))


def random_part(terms: tuple[Term, ...], effects: list[Array]) -> Float[Array, " rows"]:
    """Z alpha, given each term's effects as levels by width."""
    parts = [
        (term.z * effect[term.codes]).sum(-1) for term, effect in zip(terms, effects, strict=True)
    ]
    return jnp.stack(parts).sum(0)


def term_of(effect: "RandomEffect") -> Term:
    known = effect.group.n_known
    codes = np.where(effect.group.codes < known, effect.group.codes, -1)
    return Term(effect.Z, codes, known, effect.structure, effect.predictor)


def parent_codes(inner: Term, outer: Term) -> np.ndarray:
    found = np.zeros(inner.n_levels, int)
    found[inner.codes] = outer.codes
    return found


def elimination_order(effects: Sequence["RandomEffect"]) -> tuple[list[int], int]:
    return order_terms(list(map(term_of, effects)), [effect.group.name for effect in effects])


def require_nesting(design: "Design", new: "Design") -> None:
    """In rows to predict, a known class must stay in its school."""
    if len(design.groups) < 2:
        return
    from simstudy.data.columns import locate  # it loads pandas, which some workers do without

    order, n_nested = elimination_order(design.random)
    for own, next_one in pairwise(order[:n_nested]):
        inner, outer = new.random[own].group, new.random[next_one].group
        expected = parent_codes(term_of(design.random[own]), term_of(design.random[next_one]))
        seen = np.flatnonzero(inner.codes < inner.n_known)
        for row in seen[expected[inner.codes[seen]] != outer.codes[seen]][:1]:
            raise SimstudyError(
                f"{locate(new.data, new.rows[row])}: {inner.name} "
                f"'{inner.levels[inner.codes[row]]}' lies within {outer.name} "
                f"'{outer.levels[expected[inner.codes[row]]]}' in the fitted data, not "
                f"'{outer.levels[outer.codes[row]]}'. Give it a new label."
            )


def order_terms(terms: Sequence[Term], names: Sequence[str]) -> tuple[list[int], int]:
    """The terms' places, and how many of the first each lie within the next. The rest cross them.

    The nested terms hold as many random effects as can be. A design past the limits is refused.
    """

    def size(places: Sequence[int]) -> int:
        return sum(terms[place].n_levels * terms[place].width for place in places)

    def lies_within(inner: Term, outer: Term) -> bool:
        return np.array_equal(parent_codes(inner, outer)[inner.codes], outer.codes)

    chains: list[list[int]] = []
    for place in sorted(range(len(terms)), key=lambda i: -terms[i].n_levels):
        inside = [chain for chain in chains if lies_within(terms[chain[-1]], terms[place])]
        chains.append([*max(inside, key=size, default=[]), place])
    nested = max(chains, key=size, default=[])
    crossed = [place for place in range(len(terms)) if place not in nested]
    if size(crossed) > MOST_CROSSED or size(crossed) * size(nested) > MOST_CROSSINGS:
        smaller = ", ".join(map(repr, dict.fromkeys(names[place] for place in crossed)))
        raise SimstudyError(
            f"The crossed factors are too large: {size(crossed):,} random effects of {smaller} "
            f"cross {size(nested):,} of '{names[nested[0]]}'. The smaller side may have "
            f"{MOST_CROSSED:,}, and the product of the two may be {MOST_CROSSINGS:,}."
        )
    return nested + crossed, len(nested)
