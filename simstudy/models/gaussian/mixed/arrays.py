"""The model y = X beta + sum_r Z_r alpha_r + epsilon: (1) of Jiang and Zhang (2002).

`models/structure.py` describes the random terms and theta.
"""

from dataclasses import dataclass, field, replace

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from simstudy.models.gaussian.mixed.sums import Pools, Sums, sums_of
from simstudy.models.structure import Term


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Arrays:
    """Each of the first `n_nested` terms lies within the next; the others may cross anything.

    Rows that are not `used` are missing. They must be finite.
    """

    x: Float[Array | np.ndarray, "rows p"]
    terms: tuple[Term, ...]
    y: Float[Array | np.ndarray, " rows"]
    used: Bool[Array | np.ndarray, " rows"]
    n_nested: int = field(metadata={"static": True})

    def sums(self) -> Sums:
        """Of a block of data sets, which share their codes."""
        terms = [replace(term, codes=term.codes[0]) for term in self.terms]
        y = np.where(self.used, self.y, 0.0)
        counts = np.asarray(self.used, float)
        return sums_of(Pools(np.asarray(self.x), terms, counts, y, np.vecdot(y, y)), self.n_nested)
