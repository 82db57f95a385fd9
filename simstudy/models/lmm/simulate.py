"""Responses of a linear mixed model, in NumPy, for a block of data sets."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from simstudy.families.effects import DISTRIBUTIONS
from simstudy.models.structure import Rows, Term
from simstudy.numerics import threefry


class Parameters(NamedTuple):
    """Each array may have a first axis of data sets. R R' is the covariance of a term's effects."""

    coef: Float[np.ndarray, "*sets p"]
    roots: Sequence[Float[np.ndarray, "*sets q q"]]
    residual_sd: Any  # it broadcasts against data sets by rows


def random_part(terms: Sequence[Term], effects: Sequence[np.ndarray]) -> Any:
    """Z alpha, given each term's effects as data sets by levels by width."""
    total = 0.0
    for term, effect in zip(terms, effects, strict=True):
        place = term.codes + effect.shape[1] * np.arange(len(effect))[:, None]
        for column in range(term.width):
            total = total + term.z[..., column] * effect[..., column].take(place)
    return total


def fixed_part(x: Any, coef: Any) -> Float[np.ndarray, "*sets rows"]:
    return (x @ coef[..., None])[..., 0]


def simulate(
    keys: np.ndarray,
    design: Rows,
    parameters: Parameters,
    effects: str = "normal",
    errors: str = "normal",
) -> Float[np.ndarray, "sets rows"]:
    """A data set for each key. The design may be one for all."""
    of_errors, *of_terms = threefry.split(keys, 1 + len(design.terms))
    drawn = []
    for key, term, root in zip(of_terms, design.terms, parameters.roots, strict=True):
        standard = DISTRIBUTIONS[effects].standard(key, term.n_levels * term.width)
        drawn.append(standard.reshape(len(keys), -1, term.width) @ root.mT)
    noise = parameters.residual_sd * DISTRIBUTIONS[errors].standard(of_errors, design.x.shape[-2])
    return fixed_part(design.x, parameters.coef) + random_part(design.terms, drawn) + noise
