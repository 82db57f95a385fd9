"""Best linear unbiased prediction, where the errors have unequal variances or a correlation.

A row to predict goes through the same elimination as the data. With a covariance structure, its
error is first regressed on the subject's observed ones: B = R_new,old R_old,old^-1 turns the row
[z x 0] into [z x 0] - B [Z X y]_old, whose error is independent of the data.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from simstudy.models.gaussian import core
from simstudy.models.gaussian.mixed.elimination import Eliminated, times
from simstudy.models.gaussian.mixed.prediction import back_substituted
from simstudy.models.gaussian.mixed.sums import Stratum
from simstudy.models.gaussian.structured.likelihood import StructuredFit, deviance_at
from simstudy.models.gaussian.structured.panel import Panel
from simstudy.models.structure import Theta

ByRow = Float[Array, " rows"]


class NewRows(NamedTuple):
    """As in `Panel`. `columns` has zeros for y and for a new level, whose Z is in `fresh`."""

    columns: Float[Array, "rows columns"]
    codes: tuple[Int[Array, " rows"], ...]
    fresh: tuple[Float[Array, "rows q"], ...]
    spread: Float[Array, "rows m"]
    offset: ByRow


class Moments(NamedTuple):
    """Each has the mean x' beta + z' alpha, and then the response."""

    estimate: Float[Array, "2 rows"]
    variance: Float[Array, "2 rows"]  # of its error, with theta taken as known


class Prediction(NamedTuple):
    estimate: Float[Array, "2 rows"]
    variance: Float[Array, "2 rows"]
    df: Float[Array, "2 rows"]  # Satterthwaite's


def _of_rows(
    strata: Sequence[Stratum],
    eliminated: Eliminated,
    solved: core.LeastSquares,
    row: Float[Array, "rows columns"],
    codes: Sequence[Array],
) -> tuple[ByRow, ByRow]:
    """The predictions, and the variances of their errors."""
    variance = jnp.zeros(len(row))
    for index, stratum in enumerate(strata):
        own = row[:, : stratum.width]
        both = jnp.concatenate([eliminated.weights[index], eliminated.solutions[index]], axis=2)
        image = (own[..., None] * both[codes[index]]).sum(1) if stratum.nested else own @ both[0]
        variance += (own * image[:, : stratum.width]).sum(-1)
        row = (row - image)[:, stratum.width :]
    x = row[:, :-1]
    return x @ solved.coef - row[:, -1], variance + (x @ solved.coef_cov * x).sum(-1)


def _apart(panel: Panel, new: NewRows, theta: Theta) -> Moments:
    """For rows whose errors are independent of the data's."""
    at = panel.variances(theta)
    eliminated = panel.eliminate(at)
    solved = core.least_squares(eliminated.products)
    estimate, variance = _of_rows(panel.strata, eliminated, solved, new.columns, new.codes)
    for z, root in zip(new.fresh, at.roots, strict=True):
        variance += (times(z, root) ** 2).sum(-1)
    noise = jnp.exp(2 * (new.offset + (new.spread * theta[slice(*panel.ends)]).sum(-1)))
    if at.correlation is not None:  # they have no visit, so they get the mean of all
        by_visit = jnp.diagonal(at.correlation, axis1=1, axis2=2)[panel.pattern]
        noise *= (panel.counts * by_visit).sum() / panel.n
    return Moments(jnp.stack([estimate, estimate]), jnp.stack([variance, variance + noise]))


def _in_series(panel: Panel, given: Panel, theta: Theta) -> Moments:
    """For every slot of `given`, from the responses that it has and the coefficients of `panel`."""
    assert given.patterns is not None
    solved, in_order = panel.least_squares(theta), panel.roots(theta)
    roots = [in_order[panel.places.index(place)] for place in given.places]
    at = given.variances(theta)._replace(roots=roots)
    assert at.correlation is not None
    inverse, _ = given.patterns.invert(at.correlation)
    remainder = jnp.eye(inverse.shape[1]) - at.correlation @ inverse
    remainder = jnp.where(given.patterns.observed[..., None], 0.0, remainder)
    sd, columns = jnp.exp(at.log_sd), jnp.asarray(given.columns)
    of_mean = columns.at[..., -1].set(0.0)
    of_response = sd[..., None] * (remainder[given.pattern] @ (columns / sd[..., None]))
    of_response += of_mean - columns
    rows = jnp.stack([of_mean, of_response]).reshape(-1, columns.shape[-1])
    of_units = [jnp.arange(len(sd)) if own is None else own for own in given.codes]
    codes = [jnp.tile(own.repeat(sd.shape[1]), 2) for own in of_units]
    found = _of_rows(given.strata, given.eliminate(at), solved, rows, codes)
    estimate, variance = (each.reshape(2, -1) for each in found)
    noise = sd**2 * (remainder * at.correlation).sum(-1)[given.pattern]
    return Moments(estimate, variance.at[1].add(noise.ravel()))


def _moments(panel: Panel, new: NewRows | Panel, theta: Theta) -> Moments:
    return _in_series(panel, new, theta) if isinstance(new, Panel) else _apart(panel, new, theta)


def at_draws(
    panel: Panel, new: NewRows | Panel, draws: Float[Array, "draws k"]
) -> tuple[Moments, Float[Array, " draws"]]:
    """The moments and the restricted deviance, at several values of theta."""

    def one(theta: Theta) -> tuple[Moments, Array]:
        return _moments(panel, new, theta), deviance_at(panel, panel.variances(theta), True)

    return jax.lax.map(one, draws)


def predict(panel: Panel, fit: StructuredFit, new: NewRows | Panel) -> Prediction:
    """A variance v has 2 v^2 / Var(v-hat) degrees of freedom, by the delta method."""
    found, change = jax.linearize(partial(_moments, panel, new), fit.theta)
    spread = (jax.lax.map(lambda along: change(along).variance, fit.theta_root.T) ** 2).sum(0)
    df = jnp.where(spread > 0, 2 * found.variance**2 / spread, jnp.inf)
    return Prediction(found.estimate, found.variance, df)


def effects(panel: Panel, fit: StructuredFit) -> list[Float[Array, "levels q"]]:
    """The EBLUPs of each term."""
    reduced = panel.reduced(panel.variances(fit.theta))
    solutions = panel.eliminated(reduced, fit.roots).solutions
    found, used = [], 0
    joined = back_substituted(panel.ready(reduced), solutions, fit.coef)
    for term in panel.terms:
        found.append(joined[0][:, used : used + term.width])
        used += term.width
        if used == joined[0].shape[1]:
            joined, used = joined[1:], 0
    return found
