"""Models of any family but the Gaussian, on the kernel that takes any random terms."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np
from numpy.typing import NDArray

from simstudy.data.design import Design
from simstudy.errors import SimstudyError
from simstudy.models.abilities import (
    Constrained,
    Forecasts,
    Likelihood,
    Limits,
    ParameterCovariance,
    Penalised,
    PenalisedFit,
    Posterior,
)
from simstudy.models.arrays import Arrays, Effects, Held, Parameters, times
from simstudy.models.generalized import fit as kernel
from simstudy.models.generalized.at_parameters import AtParameters
from simstudy.models.generalized.fit import GeneralFit
from simstudy.models.generalized.layout import Layout
from simstudy.models.generalized.posterior import posteriors
from simstudy.models.generalized.posterior_limits import limits_of
from simstudy.models.generalized.prediction import predict
from simstudy.models.interface import Estimates, Prediction
from simstudy.models.structure import MOST_INTEGRATED, require_nesting
from simstudy.numerics.compile.data_sets import concatenated

_SERVES = {
    "quadrature": "one grouping factor with one or two random effects",
    "pl": "one random intercept, in a poisson, negbin or logistic model with whole weights",
}


class GeneralizedModel(Constrained[GeneralFit], ParameterCovariance[GeneralFit]):
    """Where there is no random term, every fitter is the same."""

    @property
    def title(self) -> str:
        return f"Generalised linear {'mixed model' if self.design.random else 'model'}"

    @property
    def fitters(self) -> tuple[str, ...]:
        if not self.design.random:
            return "ml", "quadrature", "laplace", "pl", "reml"
        width = sum(len(effect.names) for effect in self.design.random)
        if len(self.design.groups) > 1 or width > MOST_INTEGRATED:
            return "laplace", "reml"
        return "quadrature", "laplace", "reml"

    def fitter_named(self, method: object) -> str:
        name = str(method).lower()
        if name in _SERVES and name not in self.fitters:
            raise SimstudyError(
                f"The method {name} cannot fit this model: it takes {_SERVES[name]}. "
                f"Use {' or '.join(self.fitters)}."
            )
        name = super().fitter_named(method)
        return name if self.design.random else "ml"

    def likelihood_fitter(self, fitter: str) -> str:
        return "laplace" if fitter == "reml" else fitter

    def quickest_fitter(self, fitter: str) -> str:
        return self.fitter_named("laplace")

    def check_design(self) -> None:
        design = self.design
        rows, columns = np.count_nonzero(design.trials), len(design.names)
        if not design.random and self.family.dispersed and rows <= columns:
            raise SimstudyError(
                f"{rows} rows are too few for {columns} fixed effects and a dispersion."
            )
        for name, group in design.groups.items():
            if design.binary and np.bincount(group.codes, design.trials).max() <= 1:
                raise SimstudyError(
                    f"Each level of '{name}' has one 0/1 response, so the variance between them "
                    "cannot be estimated."
                )
            if self.family.n_thresholds and np.bincount(group.codes, design.weights).max() <= 1:
                raise SimstudyError(
                    f"Each level of '{name}' has one rating, so the variance between them cannot "
                    "be told from the scale of the thresholds."
                )
        if design.random and design.binary and self.family.dispersed:
            raise SimstudyError(
                f"With one trial a row, the {design.family} family is the binomial: use that, or "
                "give the response as cbind(successes, failures)."
            )
        if len(design.random) > 1 or any(len(x.names) > 1 for x in design.random):
            Layout(self.arrays)  # it refuses too many effects

    def _fit(self, fitter: str) -> Estimates[GeneralFit]:
        if fitter == "reml":
            return self._estimates(fitter, kernel.fit_restricted(self.arrays, self.design.y))
        found = kernel.fit(self.arrays, self.design.y, kernel.nodes_for(self.arrays, fitter))
        return self._estimates(fitter, found)

    def _estimates(self, fitter: str, found: GeneralFit) -> Estimates[GeneralFit]:
        errors, further_se = np.sqrt(np.einsum("sii->si", found.covariance)), {}
        for name, coef in reversed(list(found.parameters.further.items())):
            errors, further_se[name] = np.split(errors, [-coef.shape[1]], axis=1)
        return Estimates(
            fitter,
            found.coef,
            found.coef_cov if found.given_variances is None else found.given_variances.value,
            found.loglik,
            found.status,
            found.reasons(),
            found,
            further_se,
        )

    def fit_holding(
        self, fitter: str, held: Held, start: Estimates[GeneralFit] | None = None
    ) -> Estimates[GeneralFit]:
        nodes = kernel.nodes_for(self.arrays, fitter)
        contrasts, kind = np.unique(held.contrast, axis=0, return_inverse=True)
        groups = [np.flatnonzero(kind.ravel() == place) for place in range(len(contrasts))]
        fits = []
        for contrast, sets in zip(contrasts, groups, strict=True):
            some = sets.repeat(2) if len(sets) == 1 else sets  # one program for any number
            arrays, y = self.arrays.of_sets(some), self.design.y[some]
            found = _fit_holding(arrays, y, nodes, contrast, held.value[some])
            fits.append(found.of_sets(np.s_[: len(sets)]))
        whole = concatenated(fits)
        return self._estimates(fitter, whole.of_sets(np.argsort(np.concatenate(groups))))

    def parameters(self, estimates: Estimates[GeneralFit]) -> Parameters:
        return estimates.kernel.parameters

    def parameter_covariance(self, estimates: Estimates[GeneralFit]) -> NDArray:
        return estimates.kernel.covariance

    def effects(self, estimates: Estimates[GeneralFit]) -> Effects:
        return estimates.kernel.modes

    def predict(self, estimates: Estimates[GeneralFit], rows: Design) -> Prediction:
        require_nesting(self.design, rows)
        return Prediction(*predict(self.arrays, self.design.y, estimates.kernel, Arrays.of(rows)))


class GeneralizedMixedModel(
    GeneralizedModel,
    Likelihood[GeneralFit],
    Penalised[GeneralFit],
    Posterior[GeneralFit],
    Forecasts[GeneralFit],
):
    """With random terms or further predictors, which a posterior can average over."""

    name = "general_glmm"

    @cached_property
    def _at_parameters(self) -> Callable[[bool], AtParameters]:
        return cache(partial(AtParameters, self.arrays, np.asarray(self.design.y, float)))

    def loglik(self, fitter: str, parameters: Parameters) -> NDArray:
        with np.errstate(all="ignore"):
            at = self._at_parameters(fitter == "reml")
            return at.loglik(kernel.nodes_for(self.arrays, fitter), parameters)

    def has_slopes(self, fitter: str) -> bool:
        return fitter == "reml"

    def coef_cov_slopes(self, estimates: Estimates[GeneralFit]) -> NDArray:
        assert estimates.kernel.given_variances is not None
        return estimates.kernel.given_variances.slopes

    @property
    def df_range(self) -> tuple[float, NDArray]:
        """A nearly flat likelihood would give almost 0, and a variance of zero infinity."""
        observations = (self.arrays.weights * self.design.trials * self.kept).sum(-1)
        return 1.0, np.maximum(observations - self.design.spanned.shape[-1], 1)[:, None]

    def penalised_fit(self) -> PenalisedFit:
        if self.design.random and not self.family.discrete:  # the prior is flat
            estimates = self.fit("reml")
        else:
            found = kernel.fit_restricted(self.arrays, self.design.y, with_prior=True)
            estimates = self._estimates("reml", found)
        added = estimates.kernel.coef_cov - estimates.coef_cov
        return PenalisedFit(estimates, self.coef_cov_slopes(estimates), added)

    def posterior(
        self, rows: Design, level: float, null: NDArray | None = None, below: NDArray | None = None
    ) -> Limits:
        """`null` is the value of each row's eta that the p-value tests, if that is not 0."""
        require_nesting(self.design, rows)
        start, each = self.fit(self.quickest_fitter("")).kernel, []
        mixtures = posteriors(
            self.arrays.of_sets(0), self.design.y, start, Arrays.of(rows).of_sets(0)
        )
        for index, mixture in enumerate(mixtures):
            tested = None if null is None else null[index]
            each.append(limits_of(self.family, mixture, start.cause[index], level, tested, below))
        return concatenated(each)


def _fit_holding(
    arrays: Arrays, y: NDArray, nodes: int, contrast: NDArray, values: NDArray
) -> GeneralFit:
    """By solving the constraint for the coefficient that it bears on most."""
    if not contrast.any():
        return kernel.fit(arrays, y, nodes)
    p = len(contrast)
    sizes = np.abs(arrays.x).reshape(-1, p).max(0)
    place = int(np.argmax(np.abs(contrast) / np.maximum(sizes, 1e-300)))
    # coef = values * solved + free @ b, where the kernel leaves the first entry of b alone.
    solved = np.eye(p)[place] / contrast[place]
    free = np.roll(np.eye(p) - np.outer(solved, contrast), -place, axis=1)
    free[:, 0] = 0
    offset = arrays.offset + values[:, None] * times(arrays.x, solved)
    found = kernel.fit(replace(arrays, x=arrays.x @ free, offset=offset, held=True), y, nodes)
    change = np.eye(found.covariance.shape[-1])
    change[:p, :p] = free
    coef = values[:, None] * solved + times(free, found.coef)
    return found._replace(
        parameters=found.parameters._replace(coef=coef),
        covariance=change @ found.covariance @ change.T,
    )
