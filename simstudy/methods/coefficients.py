"""Tests of coefficients as methods, for any model.

A model's data have a field `contrasts`, which names the targets. Its shared step `block` gives the
data sets as a `Block`, and `fit` their estimates, with coef, coef_cov, loglik and status.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, Self

import jax
import numpy as np
from jaxtyping import Float

from simstudy.intervals import hypotheses
from simstudy.intervals.between_within import between_within_df
from simstudy.intervals.hypotheses import Tests
from simstudy.intervals.profile import profile_tests
from simstudy.methods.registry import COEFFICIENT, Method
from simstudy.models.gaussian import Held
from simstudy.numerics import threefry
from simstudy.numerics.compile.data_sets import selected
from simstudy.study import Batched, Interval, Parameter, Status

_NUMBERS_AT_ONCE = 2**20  # in the copies of data sets that are refitted together
_NO_LIMITS = "The test has no limits: too few degrees of freedom, or its refits failed."

BOOTSTRAP = Parameter(
    999, "data sets that parametric_bootstrap draws and refits", at_least=19, at_most=100_000
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Contrasts:
    """The targets `origin + matrix @ coef`, which undo any scaling of the fitter's X and y."""

    matrix: Float[np.ndarray, "sets contrasts p"]
    origin: Float[np.ndarray, "sets contrasts"]
    names: tuple[str, ...] = field(metadata={"static": True})

    @classmethod
    def of_coefficients(cls, names: Sequence[str], sets: int) -> Self:
        p = len(names)
        return cls(np.broadcast_to(np.eye(p), (sets, p, p)), np.zeros((sets, p)), tuple(names))

    def estimate(self, fit: Any) -> np.ndarray:
        return self.origin + (self.matrix * fit.coef[:, None]).sum(-1)

    def se(self, covariance: np.ndarray) -> np.ndarray:
        return np.sqrt(hypotheses.variances(self.matrix, covariance))

    def answers(self, tests: Tests, status: Any, reasons: dict[str, Any]) -> dict[str, Interval]:
        """An interval for each name, with its p-value."""
        answers = {}
        for place, name in enumerate(self.names):
            one = selected(tests, np.s_[:, place])
            answers[name] = Interval(
                one.estimate,
                one.lower,
                one.upper,
                one.se,
                status,
                {_NO_LIMITS: (status <= Status.BOUNDARY) & np.isnan(one.lower + one.p_value)}
                | reasons,
                p_value=one.p_value,
            )
        return answers


class Block(Protocol):
    """Data sets on the first axis of every array. A model offers what its methods need."""

    def fit(self, reml: bool, near: Any = None, held: Held | None = None) -> Any: ...
    def redrawn(self, keys: np.ndarray, fit: Any) -> Self: ...
    def layout(self) -> tuple[Any, Any, list[Any]]: ...
    def coef_cov_slopes(self, fit: Any) -> np.ndarray: ...
    def kenward_roger(self, fit: Any) -> tuple[np.ndarray, np.ndarray]: ...
    def reasons(self, fit: Any) -> dict[str, Any]: ...


def _with_t(
    data: Any, block: Block, fit: Any, covariance: np.ndarray, df: np.ndarray, level: float
) -> dict[str, Interval]:
    contrasts: Contrasts = data.contrasts
    tests = hypotheses.t_tests(contrasts.estimate(fit), contrasts.se(covariance), df, level)
    answers = contrasts.answers(tests, fit.status, block.reasons(fit))
    return {
        name: answer._replace(diagnostics={"df": df[:, place]})
        for place, (name, answer) in enumerate(answers.items())
    }


def _pieces(block: Block, count: int) -> list[np.ndarray]:
    """The numbers up to `count`, in runs of as many data sets as may be copied at once."""
    numbers = sum(leaf[0].size for leaf in jax.tree.leaves(block))
    size = max(_NUMBERS_AT_ONCE // numbers, 1)
    return np.split(np.arange(count), range(size, count, size))


def wald(data: Any, block: Block, fit: Any, level: float) -> dict[str, Interval]:
    contrasts: Contrasts = data.contrasts
    tests = hypotheses.t_tests(contrasts.estimate(fit), contrasts.se(fit.coef_cov), np.inf, level)
    return contrasts.answers(tests, fit.status, block.reasons(fit))


def between_within(data: Any, block: Block, fit: Any, level: float) -> dict[str, Interval]:
    matrix, (x, used, factors) = data.contrasts.matrix, block.layout()
    if all((array == array[:1]).all() for array in (x, used, *factors)):
        matrix, x, used, factors = selected((matrix, x, used, factors), np.s_[:1])
    df = between_within_df(matrix, x, used, factors) + 0 * data.contrasts.origin
    return _with_t(data, block, fit, fit.coef_cov, df, level)


def satterthwaite(data: Any, block: Block, fit: Any, level: float) -> dict[str, Interval]:
    slopes = block.coef_cov_slopes(fit)
    df = hypotheses.satterthwaite_df(data.contrasts.matrix, fit.coef_cov, slopes)
    return _with_t(data, block, fit, fit.coef_cov, df, level)


def kenward_roger(
    data: Any, block: Block, fit: Any, level: float, reml: bool
) -> dict[str, Interval]:
    fit = fit if reml else block.fit(True)
    adjusted, slopes = block.kenward_roger(fit)
    df = hypotheses.satterthwaite_df(data.contrasts.matrix, fit.coef_cov, slopes)
    return _with_t(data, block, fit, adjusted, df, level)


def profile(
    data: Any, block: Block, fit: Any, level: float, reml: bool = False
) -> dict[str, Interval]:
    contrasts: Contrasts = data.contrasts
    if reml or not hasattr(fit, "loglik"):  # the maximum must be of the likelihood that is profiled
        fit = block.fit(False, None, Held(0 * contrasts.matrix[:, 0], 0 * contrasts.origin[:, 0]))

    def refit(sets: np.ndarray, which: np.ndarray, values: np.ndarray) -> np.ndarray:
        held: Any = contrasts.matrix[sets, which], values - contrasts.origin[sets, which]
        logliks = np.empty(len(sets))
        for piece in _pieces(block, len(sets)):
            some, near = selected((block, fit), sets[piece])
            found = some.fit(False, near, Held(*selected(held, piece)))
            logliks[piece] = np.where(found.status <= Status.BOUNDARY, found.loglik, np.nan)
        return logliks

    loglik = np.where(fit.status <= Status.BOUNDARY, fit.loglik, np.nan)
    tests = profile_tests(contrasts.estimate(fit), contrasts.se(fit.coef_cov), loglik, refit, level)
    return contrasts.answers(tests, fit.status, block.reasons(fit))


def parametric_bootstrap(
    data: Any,
    block: Block,
    fit: Any,
    key: np.ndarray,
    level: float,
    bootstrap: int,
    reml: bool = False,
) -> dict[str, Interval]:
    contrasts: Contrasts = data.contrasts
    estimate, keys = contrasts.estimate(fit), threefry.split(key, bootstrap)
    pivots = np.full((bootstrap, *estimate.shape), np.nan)
    fitted = np.flatnonzero(fit.status <= Status.BOUNDARY)
    for piece in _pieces(block, bootstrap * len(fitted)) if len(fitted) else ():
        draws, sets = piece % bootstrap, fitted[piece // bootstrap]
        some, truth, theirs = selected((block, fit, contrasts), sets)
        found = some.redrawn(keys[draws, sets], truth).fit(reml)
        ratios = (theirs.estimate(found) - estimate[sets]) / theirs.se(found.coef_cov)
        pivots[draws, sets] = np.where(found.status[:, None] <= Status.BOUNDARY, ratios, np.nan)
    tests = hypotheses.bootstrap_tests(estimate, contrasts.se(fit.coef_cov), pivots, level)
    return contrasts.answers(tests, fit.status, block.reasons(fit))


_DESCRIPTIONS = {
    satterthwaite: "A coefficient's t test, on Satterthwaite's degrees of freedom.",
    wald: "A coefficient's z test, which takes the variances as known.",
    between_within: "A coefficient's t test, on the degrees of freedom between or within clusters.",
    kenward_roger: "A coefficient's t test, with Kenward and Roger's standard error and df.",
    profile: "A coefficient's likelihood-ratio test, and its profile-likelihood interval.",
    parametric_bootstrap: "A coefficient's t statistic, against those of refits to simulated data.",
}
_FITS_EACH = {wald: 0.1, between_within: 0.3, kenward_roger: 2, profile: 20}


def coefficient_methods(size: int, seconds_a_fit: float) -> dict[str, Method]:
    """The entries, by name, for a model whose steps take `size` replicates at a time."""

    def step(function: Any) -> Batched:
        if function is parametric_bootstrap:
            return Batched(
                function,
                size=4,
                cost=lambda settings: settings["bootstrap"] * seconds_a_fit,
                compiled=False,
            )
        cost = _FITS_EACH.get(function, 0.5) * seconds_a_fit
        return Batched(function, size=size, cost=cost, compiled=False)

    return {
        function.__name__: Method(function.__name__, step(function), text, targets=(COEFFICIENT,))
        for function, text in _DESCRIPTIONS.items()
    }
