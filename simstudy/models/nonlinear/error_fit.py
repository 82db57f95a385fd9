"""Fits whose errors are serially correlated, or have a variance that is a power of the mean.

    Var(e_j) = σ² |μ_j|^(2δ),    Corr(e_j, e_k) = rho^|t_j - t_k|

These are nlme's varPower and corCAR1, and the fit alternates as nlme does. With the linearisation
and μ held, the working model's likelihood gives rho, δ and Ψ. With rho and δ held, the curve is
whitened and fitted as if its errors were independent. Each error depends on the one before alone,
so whitening a row needs only that row.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from simstudy.models.nonlinear import first_order, least_squares
from simstudy.models.nonlinear.panel import lower_triangle, symmetric, totals
from simstudy.models.nonlinear.parts import (
    Covariates,
    Mean,
    MixedFit,
    Series,
    group_parameters,
    linearize,
)
from simstudy.numerics import linalg
from simstudy.numerics.optimize import minimize
from simstudy.study import Status

Cells = Float[Array, "groups n"]
Scalar = Float[Array, ""]

_MOST_ROUNDS = 100
_LEAST_SHARE = 0.1  # of the way to the new log |μ|, where the rounds go back and forth
_SETTLED = 5e-5  # a change in any row's correlation, or in the logarithm of its SD
# The search is for log(-log r), where r is the correlation across a typical gap.
_FIRST_DECAY = 0.0
_DECAY_STARTS = -12.0, 1.0  # outside these the likelihood is too flat to start from
_NO_CORRELATION = 1e-3


class Kinds(NamedTuple):
    """Whether the errors have each part, and whether its parameter is estimated."""

    serial: bool
    fits_correlation: bool
    fits_power: bool


class Timing(NamedTuple):
    """gaps: from the row before, in units of a typical gap; 0 for a series' first row.
    unit: that typical gap.
    correlation, power: the values that are held.
    """

    gaps: Cells
    unit: Scalar
    correlation: Scalar
    power: Scalar


class ErrorFit(NamedTuple):
    fit: MixedFit
    correlation: Scalar  # one unit of time apart
    power: Scalar
    at_limit: Bool[Array, ""]  # whether the errors' parameters are, or are not determined


class _Errors(NamedTuple):
    decay: Scalar
    power: Scalar
    log_mean: Cells  # less its first mean, so that σ² keeps its size


class _Round(NamedTuple):
    fit: MixedFit
    errors: _Errors
    flat: Bool[Array, ""]
    change: Scalar
    shift: Cells  # the last one that log |μ| was asked to make
    share: Scalar
    number: Int[Array, ""]


class _Filter(NamedTuple):
    """A whitened row is `own` times itself, less `earlier` times the row before."""

    own: Cells
    earlier: Cells | None
    correlation: Cells | float
    logdet: Scalar  # of the errors' relative covariance

    def __call__(self, values: Array) -> Array:
        if self.earlier is None:
            return self.own * values
        return self.own * values - self.earlier * _before(values)


def _before(values: Array) -> Array:
    return jnp.concatenate([values[..., :1], values[..., :-1]], axis=-1)


def _filter(errors: _Errors, gaps: Cells, serial: bool) -> _Filter:
    log_sd = errors.power * errors.log_mean
    scale = jnp.exp(-log_sd)
    if not serial:
        return _Filter(scale, None, 0.0, 2 * log_sd.sum())
    r = jnp.where(gaps > 0, jnp.exp(-jnp.exp(errors.decay) * gaps), 0.0)
    fresh = jax.lax.rsqrt(1 - r * r)
    logdet = 2 * (log_sd - jnp.log(fresh)).sum()
    return _Filter(fresh * scale, fresh * r * _before(scale), r, logdet)


def _whitened(mean: Mean, series: Series, white: _Filter) -> tuple[Mean, Series]:
    def white_mean(phi: Covariates, x: Covariates) -> Array:
        now, own, before, earlier = x
        value = own * mean(phi, now)
        return value if earlier is None else value - earlier * mean(phi, before)

    before = None if white.earlier is None else jax.tree.map(_before, series.x)
    x = series.x, white.own, before, white.earlier
    return white_mean, Series(x, white(series.y), series.observed)


def fit_errors(
    mean: Mean,
    series: Series,
    start: MixedFit,
    timing: Timing,
    method: str,
    random: tuple[int, ...],
    diagonal: bool,
    kinds: Kinds,
) -> ErrorFit:
    """From the fit with independent, equal errors. Each series is in the order of time."""
    observed, count = series.observed, series.observed.sum()
    conditional = method != "nls" and first_order.APPROXIMATIONS[method].conditional

    def linearised(fit: MixedFit) -> tuple[Cells, Float[Array, "p+1 groups n"]]:
        """log |μ|, and the working model's [X w]."""
        effects = (fit.effects.T * conditional)[..., None]
        value, x = linearize(mean, group_parameters(fit.coef, effects, random), series.x)
        w = series.y - value + sum(x[k] * effects[place] for place, k in enumerate(random))
        columns = jnp.stack([jnp.where(observed, column, 0.0) for column in (*x, w)])
        has_power = kinds.fits_power | (timing.power != 0)
        return jnp.where(observed & has_power, jnp.log(jnp.abs(value)), 0.0), columns

    origin = linearised(start)[0].sum() / count

    def refit(fit: MixedFit, white: _Filter) -> MixedFit:
        white_mean, white_series = _whitened(mean, series, white)
        if method == "nls":
            return least_squares.gauss_newton(white_mean, white_series, fit.coef).as_mixed()
        return first_order.fit_first_order(white_mean, white_series, fit, method, random, diagonal)

    def advance(last: _Round) -> _Round:
        log_mean, columns = linearised(last.fit)
        log_mean = jnp.where(observed, log_mean - origin, 0.0)
        shift = log_mean - last.errors.log_mean
        goes_back = (shift * last.shift).sum() < -(last.shift**2).sum() / 2
        share = jnp.where(goes_back, jnp.maximum(last.share / 2, _LEAST_SHARE), last.share)
        log_mean = last.errors.log_mean + share * shift
        working = _Working(columns, timing.gaps, count, random, diagonal, kinds)
        errors, fit, flat = working.maximum(last.errors._replace(log_mean=log_mean), last.fit)
        white, old = (_filter(each, timing.gaps, kinds.serial) for each in (errors, last.errors))
        moved = errors.power * errors.log_mean - last.errors.power * last.errors.log_mean
        change = jnp.maximum(jnp.abs(moved), jnp.abs(white.correlation - old.correlation)).max()
        fit = refit(fit, white)
        fit = fit._replace(loglik=fit.loglik - white.logdet / 2)
        change = jnp.where(last.number == 0, 1 + change, change)
        return _Round(fit, errors, flat, change, shift, share, last.number + 1)

    held = jnp.log(-jnp.log(timing.correlation) * timing.unit)
    decay = jnp.asarray(_FIRST_DECAY) if kinds.fits_correlation or not kinds.serial else held
    first = _Errors(decay, timing.power, jnp.zeros(observed.shape))
    one = jnp.array(1.0)
    fit, errors, flat, change, *_ = jax.lax.while_loop(
        lambda last: (last.change > _SETTLED) & (last.number < _MOST_ROUNDS),
        advance,
        _Round(start, first, jnp.array(False), one, first.log_mean, one, jnp.array(0)),
    )
    largest = jnp.max(_filter(errors, timing.gaps, kinds.serial).correlation)
    vanished = kinds.fits_correlation & (largest < _NO_CORRELATION)
    # A singular D is flat too, and has its own status.
    at_limit = (vanished | flat) & (fit.status == Status.OK) & (change <= _SETTLED)
    status = jnp.select(
        [change > _SETTLED, at_limit], [Status.NOT_CONVERGED, Status.BOUNDARY], Status.OK
    )
    fit = fit._replace(
        residual_variance=fit.residual_variance * jnp.exp(-2 * errors.power * origin),
        status=jnp.maximum(fit.status, status),
    )
    correlation = jnp.where(vanished, 0.0, jnp.exp(-jnp.exp(errors.decay) / timing.unit))
    return ErrorFit(fit, correlation * kinds.serial, errors.power, at_limit)


class _Working(NamedTuple):
    """The linear mixed model of `working_model.py`, before its rows are whitened."""

    columns: Float[Array, "p+1 groups n"]
    gaps: Cells
    n_rows: Array
    random: tuple[int, ...]
    diagonal: bool
    kinds: Kinds

    def products(self, errors: _Errors) -> tuple[Float[Array, "p+1 p+1 groups"], Scalar]:
        white = _filter(errors, self.gaps, self.kinds.serial)
        columns, size = [white(column).T for column in self.columns], len(self.columns)
        sums = totals([columns[i] * columns[j] for i, j in lower_triangle(size)])
        return symmetric(sums, size), white.logdet

    def deviance(self, errors: _Errors, factor: Float[Array, "q q"]) -> tuple[Scalar, Scalar]:
        """With β and σ² profiled out, up to a constant; and that σ²."""
        products, logdet = self.products(errors)
        gram = products.sum(-1)
        if self.random:
            turned = linalg.matmul(factor.T[..., None], products[np.array(self.random)])
            inner = linalg.matmul(turned[:, np.array(self.random)], factor[..., None])
            root = linalg.cholesky(linalg.identity_like(inner) + inner)
            explained = linalg.solve_lower(root, turned)
            gram -= linalg.matmul(linalg.transpose(explained), explained).sum(-1)
            logdet += linalg.cho_logdet(root).sum()
        variance = linalg.cholesky(gram)[-1, -1] ** 2 / self.n_rows
        return logdet + self.n_rows * jnp.log(variance), variance

    def maximum(self, errors: _Errors, fit: MixedFit) -> tuple[_Errors, MixedFit, Array]:
        """With the fit's D and σ² to match, and whether the likelihood is flat there.

        L is searched for in units of what one group shows.
        """
        q, kinds = len(self.random), self.kinds
        entries = np.diag_indices(q) if self.diagonal else np.tril_indices(q)
        scale = first = jnp.zeros((q, q))
        if q:
            psi = fit.cov / fit.residual_variance
            information = self.products(errors)[0].mean(-1)[np.ix_(self.random, self.random)]
            noise = linalg.inverse(information * np.eye(q) if self.diagonal else information)
            scale = linalg.cholesky(psi + noise)
            first = linalg.solve_lower(scale, linalg.cholesky(psi + 1e-3 * noise))
        own = [jnp.clip(errors.decay, *_DECAY_STARTS)] if kinds.fits_correlation else []
        own += [errors.power] if kinds.fits_power else []

        def unpacked(x: Array) -> tuple[_Errors, Float[Array, "q q"]]:
            decay = x[0] if kinds.fits_correlation else errors.decay
            power = x[len(own) - 1] if kinds.fits_power else errors.power
            factor = scale @ jnp.zeros((q, q)).at[entries].set(x[len(own) :])
            return errors._replace(decay=decay, power=power), factor

        start = jnp.concatenate([jnp.array(own), first[entries]])
        if not len(start):  # least squares, with everything held
            return errors, fit, jnp.array(False)
        found = minimize(lambda x: self.deviance(*unpacked(x))[0], start, max_step=1.0)
        errors, factor = unpacked(found.x)
        variance = self.deviance(errors, factor)[1]
        fit = fit._replace(cov=variance * factor @ factor.T, residual_variance=variance)
        return errors, fit, found.flat.any()
