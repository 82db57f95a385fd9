"""Generalised linear models with no random term, by maximum likelihood, for any family."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import ndtri

from simstudy.data.design import Design
from simstudy.errors import SimstudyError
from simstudy.families.family import Family
from simstudy.families.sampling import draw_responses
from simstudy.fitting.base import FormulaFit
from simstudy.fitting.inference import Refittable
from simstudy.fitting.standardize import pad, whitener
from simstudy.intervals.response import response_limits
from simstudy.numerics.compile.kernel import compiled
from simstudy.study import Status

_LAST_STEP = 1e-3  # in the linear predictor. Under separation Newton's steps stay near 1.
_NO_GAIN = 1e-7  # in the log-likelihood, from a dispersion above 0
_NO_MAXIMUM = (
    "The likelihood has no maximum in reach. A covariate may separate the outcomes, or a level "
    "may have only zeros or only successes."
)


def _derivatives(
    family: Family, y: jax.Array, eta: jax.Array, trials: jax.Array, dispersion: float
) -> tuple[jax.Array, ...]:
    """Each row's log density, with its gradient and Hessian in (eta, log dispersion)."""

    def density(at: jax.Array, y: jax.Array, trials: jax.Array) -> jax.Array:
        return family.log_density(y, at[0], trials, dispersion * jnp.exp(at[1]))

    at = jnp.column_stack([eta, jnp.zeros_like(eta)])
    parts = density, jax.jacfwd(density), jax.jacfwd(jax.jacfwd(density))
    return tuple(jax.vmap(part)(at, y, trials) for part in parts)


_compiled_derivatives = compiled(_derivatives, "family", once=True)


class _Maximum(NamedTuple):
    beta: np.ndarray
    dispersion: float
    loglik: float
    covariance: np.ndarray
    converged: bool


class _Likelihood:
    """In the coefficients of a whitened X and then, if it is free, the log dispersion."""

    def __init__(self, family: Family, design: Design) -> None:
        self.family, self.design = family, design
        self.whitener = whitener(design.X)
        self.x = design.X @ self.whitener
        self.weights = np.ones(len(design.y)) if design.weights is None else design.weights

    def start(self) -> np.ndarray:
        y, trials = self.design.y, self.design.trials
        with np.errstate(all="ignore"):
            eta = self.family.link((y + y.sum() / trials.sum()) / (trials + 1))
        return (np.nan_to_num(eta, posinf=0, neginf=0) - self.design.offset) @ self.x / len(y)

    def _point(self, theta: np.ndarray) -> tuple[np.ndarray, float]:
        p = self.x.shape[1]
        return self.design.offset + self.x @ theta[:p], float(np.exp(theta[p:]).sum())

    def _by_row(self, theta: np.ndarray) -> list[np.ndarray]:
        (eta, dispersion), design = self._point(theta), self.design
        arrays = (
            pad(design.y, value=design.y[0]),
            pad(eta),
            pad(design.trials, value=design.trials[0]),
        )
        parts = _compiled_derivatives(self.family, *arrays, dispersion)
        return [(self.weights * np.asarray(part)[: len(eta)].T).T for part in parts]

    def negative(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Minus the log-likelihood, with its gradient and Hessian."""
        (value, first, second), k = self._by_row(theta), len(theta)
        gradient = np.append(first[:, 0] @ self.x, first[:, 1].sum())[:k]
        mixed = second[:, 0, 1] @ self.x
        hessian = np.block(
            [[self.x.T * second[:, 0, 0] @ self.x, mixed[:, None]], [mixed, second[:, 1, 1].sum()]]
        )[:k, :k]
        if not (np.isfinite(value.sum()) and np.isfinite(hessian).all()):
            return np.inf, np.zeros(k), np.eye(k)
        return -value.sum(), -gradient, -hessian

    def maximize(self, start: np.ndarray) -> _Maximum:
        p = self.x.shape[1]
        theta = minimize(
            lambda theta: self.negative(theta)[:2],
            start,
            jac=True,
            hess=lambda theta: self.negative(theta)[2],
            method="trust-exact",
            options={"gtol": 1e-8 * self.weights.mean(), "maxiter": 100},
        ).x
        value, gradient, hessian = self.negative(theta)
        step = np.linalg.pinv(hessian, rcond=1e-18, hermitian=True) @ gradient
        moved = np.abs(np.append(self.x @ step[:p], step[p:])).max()
        if converged := bool(np.isfinite(value) and moved < _LAST_STEP):
            theta = theta - step
            value, _, hessian = self.negative(theta)
        covariance = np.linalg.pinv(self._information(theta, hessian), rcond=1e-18, hermitian=True)
        return _Maximum(theta[:p], self._point(theta)[1], -value, covariance[:p, :p], converged)

    def _information(self, theta: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """The expected one, as in R's glm, where the score is linear in y and so gives it."""
        (eta, dispersion), y, trials = self._point(theta), self.design.y, self.design.trials
        mu, slope = self.family.mean(eta), trials * self.family.link.slope(eta)
        variance = self.family.variance(mu, dispersion, trials)
        ratio = self.weights * np.divide(slope, variance, np.zeros_like(eta), where=variance > 0)
        score = self._by_row(theta)[1][:, 0]
        if np.abs(ratio * (y - trials * mu) - score).max() > 1e-6 * (1 + np.abs(score).max()):
            return observed
        return self.x.T * (ratio * slope) @ self.x


class GeneralizedLinearFit(FormulaFit):
    """The result of `simstudy.fit` for a family other than the Gaussian, with no random term.

    A family's dispersion is an attribute under its own name, such as `kappa`.
    """

    title = "Generalised linear model"
    intervals: Mapping[str, tuple[str, ...]] = dict.fromkeys(
        ("mean", "link", "response"), ("wald",)
    )
    tests = ("wald", "between_within", "profile", "parametric_bootstrap")
    kappa: float | None = None

    def __init__(self, design: Design) -> None:
        self._family = family = design.distribution
        likelihood = _Likelihood(family, design.take(design.trials > 0))
        n, p = likelihood.x.shape
        if family.dispersed and n <= p:
            raise SimstudyError(f"{n} rows are too few for {p} fixed effects and a dispersion.")
        found, status, message = None, Status.OK, ""
        if family.dispersion is None or family.dispersion.may_vanish:
            found = likelihood.maximize(likelihood.start())
        if family.dispersion is not None:
            free = likelihood.maximize(np.append(likelihood.start(), 0.0))
            if found is None or free.loglik > found.loglik + _NO_GAIN:
                found = free
            else:
                status, message = Status.BOUNDARY, "The data show no excess dispersion."
        assert found is not None
        white = likelihood.whitener
        super().__init__(
            design,
            method="ml",
            coef=white @ found.beta,
            cov=white @ found.covariance @ white.T,
            loglik=found.loglik,
            n_parameters=p + family.dispersed,
            status=status if found.converged else Status.NOT_CONVERGED,
            message=message if found.converged else _NO_MAXIMUM,
        )
        self._set_dispersion(found.dispersion)
        self._whitener, self._covariance = white, found.covariance

    @property
    def variance_components(self) -> pd.DataFrame:
        return pd.DataFrame({"group": [], "term": [], "sd": [], "corr": []})

    def _refittable(self) -> Refittable:
        from simstudy.fitting.batched.generalized import as_model
        from simstudy.models.glmm.block import GlmmBlock

        block, p = (
            GlmmBlock.of(as_model(self.design), self.design.y[None], "laplace"),
            len(self.coef),
        )
        return Refittable(block, block.fit(), np.eye(p), np.zeros(p))

    def _linear_predictor(self) -> np.ndarray:
        return self.design.offset + self.design.X @ self.coef.to_numpy()

    def _fitted(self) -> np.ndarray:
        return self._family.mean(self._linear_predictor())

    def _draw(self, keys: np.ndarray) -> np.ndarray:
        eta = np.tile(self._linear_predictor(), (len(keys), 1))
        return draw_responses(self._family, keys, eta, self.design.trials, self._dispersion)

    def _predict(  # type: ignore[override]
        self, new: Design, *, target: str, method: str, level: float, seed: int
    ) -> Mapping[str, Any]:
        family, x = self._family, new.X @ self._whitener
        eta = new.offset + new.X @ self.coef.to_numpy()
        se = np.sqrt(np.maximum((x @ self._covariance * x).sum(1), 0))
        if target == "response":
            limits = response_limits(family, eta, se, new.trials, self._dispersion, level)
            return {
                "estimate": new.trials * family.mean(eta),
                "lower": limits[0],
                "upper": limits[1],
            }
        half = ndtri((1 + level) / 2) * se
        columns = {"estimate": eta, "lower": eta - half, "upper": eta + half}
        if target == "link":
            return columns | {"se": se}
        means = {name: family.mean(values) for name, values in columns.items()}
        return means | {"se": se * family.link.slope(eta)}


def fit(design: Design, method: str) -> GeneralizedLinearFit:
    return GeneralizedLinearFit(design)
