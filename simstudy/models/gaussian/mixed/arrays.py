"""The model y = X beta + sum_r Z_r alpha_r + epsilon: (1) of Jiang and Zhang (2002).

`models/structure.py` describes the random terms and theta.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from simstudy.models import structure
from simstudy.models.structure import Term, Theta


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Arrays:
    """Each of the first `n_nested` terms lies within the next; the others may cross anything.

    Rows that are not `used` are padding or missing. They must be finite.
    """

    x: Float[Array | np.ndarray, "rows p"]
    terms: tuple[Term, ...]
    y: Float[Array, " rows"]
    used: Bool[Array | np.ndarray, " rows"]
    n_nested: int = field(metadata={"static": True})

    @property
    def on_diagonal(self) -> np.ndarray:
        """Which entries of theta lie on the diagonal of a Lambda."""
        return structure.on_diagonal([term.width for term in self.terms])

    def factors(self, theta: Theta) -> list[Float[Array, "q q"]]:
        """The Lambda_r. A NumPy theta gives NumPy arrays."""
        return structure.factors([term.width for term in self.terms], theta)


def turned(terms: Sequence[Term], axes: Sequence[Float[Array, "q q"]]) -> tuple[Term, ...]:
    """The same terms, with their effects measured along the columns of orthogonal `axes`."""
    pairs = zip(terms, axes, strict=True)
    return tuple(term if term.width == 1 else replace(term, z=term.z @ own) for term, own in pairs)
