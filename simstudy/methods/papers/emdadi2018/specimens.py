"""What a crack growth method sees, and the mean functions. The covariate is the log length."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from simstudy.methods.papers.emdadi2018.regression_intervals import Curves
from simstudy.models.nonlinear.least_squares import linear_least_squares
from simstudy.models.nonlinear.parts import Series

POOLED = "all"
# In the order of `information.pack`.
PARAMETERS = (
    *("alpha1", "alpha2", "alpha3"),
    *("cov11", "cov12", "cov22", "cov13", "cov23", "cov33"),
    "error_variance",
)
_EXPONENTS = np.linspace(-3.9, 2.9, 35)  # steps over zero, where the curve is flat


def paris(phi: Sequence[Array] | Array, log_length: Array) -> Array:
    """a + b length^c, the time to reach a length under the Paris-Erdogan law."""
    return phi[0] + phi[1] * jnp.exp(phi[2] * log_length)


def l2(phi: Sequence[Array] | Array, log_length: Array) -> Array:
    return phi[0] + phi[1] * log_length


def l3(phi: Sequence[Array] | Array, log_length: Array) -> Array:
    return phi[0] + (phi[1] + phi[2] * log_length) * jnp.exp(log_length)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Specimens:
    """Complete `old` specimens, and the first observations of `new` ones.

    In a balanced design `x` is one row for all. `horizons` holds each new specimen's log lengths to
    predict at, and `old_future` the old specimens' observations there. `targets` names them.
    The truth of a `simulated` set includes the model's parameters.
    """

    old: Series
    new: Series
    horizons: Float[Array, "new horizons"]
    old_future: Series
    targets: tuple[str, ...] = field(metadata={"static": True})
    simulated: bool = field(metadata={"static": True})

    @property
    def balanced(self) -> bool:
        return self.old.x.ndim == 1

    @property
    def observed(self) -> int:
        return self.new.y.shape[1]

    def past(self, which: Array) -> Series:
        """One new specimen, with a group axis."""
        return jax.tree.map(lambda a: a if a.ndim == 1 else a[which][None], self.new)

    def joined(self, which: Array) -> Series:
        """The old specimens and then one new one."""
        past, padding = self.past(which), ((0, 0), (0, self.old.y.shape[1] - self.observed))
        x = self.old.x
        if not self.balanced:
            x = jnp.vstack([x, jnp.pad(past.x, padding, mode="edge")])
        y = jnp.vstack([self.old.y, jnp.pad(past.y, padding)])
        return Series(x, y, jnp.vstack([self.old.observed, jnp.pad(past.observed, padding)]))

    def curves(self) -> tuple[Curves, Float[Array, "#new #horizons"]]:
        """The specimens side by side, and what to add to a prediction made from them.

        Where lengths differ, each time is taken relative to the old specimens' mean curve.
        """
        curves = Curves(self.old.y[:, : self.observed], self.old_future.y, self.new.y)
        if self.balanced:
            return curves, jnp.zeros((1, 1))

        def typical(x: Array) -> Array:
            each = jax.lax.map(lambda series: jnp.interp(x, series.x, series.y), self.old)
            return each.mean(0)

        at = (self.old.x[:, : self.observed], self.old_future.x, self.new.x)
        relative = (y - typical(x) for x, y in zip(at, curves, strict=True))
        return Curves(*relative), typical(self.horizons)


def starting_values(series: Series) -> Float[Array, " 3"]:
    """The best curve through all the data, over a grid of exponents. No unit is assumed."""
    x = jnp.broadcast_to(series.x, series.y.shape)
    y, observed = series.y, series.observed
    if series.x.ndim == 1:
        x, y, observed = x[0], y.mean(0), observed[0]

    def at(exponent: Array) -> tuple[Array, Array]:
        design = jnp.column_stack([jnp.ones(x.size), jnp.exp(exponent * x.ravel())])
        fit = linear_least_squares(design, y.ravel(), observed.ravel())
        return jnp.append(fit.coef, exponent), fit.residual_variance

    coefs, variances = jax.vmap(at)(jnp.asarray(_EXPONENTS))
    return coefs[jnp.nanargmin(variances)]
