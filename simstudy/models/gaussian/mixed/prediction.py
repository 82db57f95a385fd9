"""Best linear unbiased prediction in a linear mixed model."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from simstudy.models.gaussian import core
from simstudy.models.gaussian.mixed.elimination import Products, roots_at, split, times
from simstudy.models.gaussian.mixed.fit import LmmEstimates
from simstudy.models.gaussian.mixed.sums import Stratum, Sums, by_stratum
from simstudy.models.structure import Rows, Term, Theta

ByRow = Float[Array, " rows"]


class Prediction(NamedTuple):
    """x' beta + z' alpha, with the variance of its error and Satterthwaite's degrees of freedom."""

    estimate: ByRow
    variance: ByRow
    df_mean: ByRow
    df_response: ByRow  # of the variance plus sigma^2


def effects(sums: Sums, fit: LmmEstimates) -> list[Float[Array, "levels q"]]:
    """The EBLUPs of each term, (18) of Jiang and Zhang (2002)."""
    products = Products(sums)
    return back_substituted(products, products.eliminate(fit.roots).solutions, fit.coef)


def back_substituted(products: Products, solutions: list[Array], coef: Array) -> list[Array]:
    solved = [jnp.append(coef, -1.0)[None]]
    by_term: list[Array] = []
    for index in reversed(range(len(solutions))):
        known = [
            values[products.parents(index, later)] for later, values in enumerate(solved, index + 1)
        ]
        solved.insert(0, -(solutions[index] * jnp.concatenate(known, axis=1)[:, None]).sum(-1))
        parts = split(products.strata[index], solved[0])
        by_term[:0] = [part.reshape(-1, part.shape[-1]) for part in parts]
    return by_term


def _columns(stratum: Stratum, terms: Sequence[Term]) -> Float[Array, "rows width"]:
    """The rows' part of Z, with zeros for a new level."""
    parts = []
    for term, copies in zip(terms, stratum.copies, strict=True):
        member = jax.nn.one_hot(jnp.minimum(term.codes, copies - 1), copies)
        parts.append((member[:, :, None] * term.z[:, None]).reshape(len(member), -1))
    return jnp.concatenate(parts, axis=1)


def _at(products: Products, new: Rows, roots: list[Array]) -> tuple[ByRow, ByRow, Float[Array, ""]]:
    """The predictions, their error variances over sigma^2, and the residual sum of squares.

    The rows [z x 0] go through the same elimination as the data.
    """
    eliminated, strata = products.eliminate(roots), products.sums.strata
    terms = by_stratum(new.terms, products.sums.n_nested)
    row = jnp.column_stack([*map(_columns, strata, terms), new.x, jnp.zeros(len(new.x))])
    variance = jnp.zeros(len(row))
    for term, root in zip(new.terms, roots, strict=True):
        variance += (term.codes < 0) * (times(term.z, root) ** 2).sum(-1)
    for index, stratum in enumerate(strata):
        own, group = row[:, : stratum.width], terms[index][0].codes
        both = jnp.concatenate([eliminated.weights[index], eliminated.solutions[index]], axis=2)
        image = (own[..., None] * both[group]).sum(1) if stratum.nested else own @ both[0]
        variance += (own * image[:, : stratum.width]).sum(-1)
        row = (row - image)[:, stratum.width :]
    coef, unscaled, rss, _ = core.least_squares(eliminated.products)
    x = row[:, :-1]
    return x @ coef - row[:, -1], variance + (x @ unscaled * x).sum(-1), rss


def predict(sums: Sums, fit: LmmEstimates, new: Rows) -> Prediction:
    """The error variance counts beta-hat and takes theta-hat as known.

    A variance v has 2 / Var(log v-hat) degrees of freedom. Given theta, log sigma^2-hat has
    variance 2 / fit.df, and the delta method adds theta's share.
    """
    products = Products(sums)

    def variances(theta: Theta) -> tuple[Array, ByRow]:
        estimate, relative, rss = _at(products, new, roots_at(theta, fit.axes))
        return jnp.stack([relative, relative + 1]) * rss / fit.df, estimate

    variance, change, estimate = jax.linearize(variances, fit.theta, has_aux=True)
    spread = (jax.lax.map(change, fit.theta_root.T) ** 2).sum(0)
    df = 2 / (2 / fit.df + jnp.where(variance > 0, spread / variance**2, 0.0))
    return Prediction(estimate, variance[0], df[0], df[1])
