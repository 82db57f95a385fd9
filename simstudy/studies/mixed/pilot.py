"""The truth and the design of a study, from a fit."""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from simstudy.data import ratings
from simstudy.data.design import Design, Repeated
from simstudy.data.from_formula import MODEL_KEYWORDS
from simstudy.errors import SimstudyError
from simstudy.fitting.result import Fit
from simstudy.models.arrays import SeriesCovariance
from simstudy.models.gaussian.repeated.structures import STRUCTURES
from simstudy.studies.mixed.designs import with_copies
from simstudy.studies.mixed.model_spec import ModelSpec
from simstudy.studies.mixed.series_truth import RESIDUAL
from simstudy.studies.mixed.structured_truth import corr_holder
from simstudy.studies.mixed.truth import FURTHER_COEF, OF_CURVES

LOST = "lost in the pilot"  # a column of the design
_AS_GOOD_AS_INFINITE = 1e12


def rounded(values: Any) -> Any:
    """The last digits of an estimate differ between processors, and a store must not mind."""
    return np.vectorize(lambda x: float(f"{x:.7g}"), otypes=[float])(values).tolist()


def require_usable(fit: Fit, has_design: bool) -> None:
    require_fitted(fit)
    if fit.data is None and not has_design:
        raise SimstudyError("A model from published parameters has no rows: give a design.")


def require_fitted(fit: Fit) -> None:
    fit._require_distribution()
    if fit.status in ("error", "not_converged"):
        raise SimstudyError(
            "The model could not be fitted, so there is nothing to simulate from. "
            f"{fit.message or 'The fit did not converge.'}"
        )


def model_of(fit: Fit) -> ModelSpec:
    given = fit._again.keywords
    if not fit.design.nonlinear:
        own = {name: given[name] for name in MODEL_KEYWORDS}
        own["categories"] = ratings.categories_of(fit.design.distribution)
        return ModelSpec(fit.formula, fit.family, method=fit.method, **own)
    # Its kernels take long to import.
    from simstudy.studies.mixed.curve_spec import CurveSpec, errors_to_fit

    return CurveSpec(
        fit.formula,
        method=fit.method,
        specification=fit._again.args[0],
        start=tuple(given["start"].items()),
        fixed=tuple(given["fixed"].items()),
        seed=given["seed"],
        draws=given["draws"],
        errors=errors_to_fit(fit),
    )


def _split(covariance: np.ndarray) -> tuple[list[float], list[list[float]]]:
    sd = np.sqrt(np.diag(covariance))
    divisor = np.where(sd > 0, sd, 1)
    corr = (covariance / np.outer(divisor, divisor)).clip(-1, 1)
    np.fill_diagonal(corr, 1)
    return rounded(sd), ((corr + corr.T) / 2).round(9).tolist()


def estimates(fit: Fit) -> dict[str, Any]:
    """As keywords of `mixed_study`."""
    design, parameters = fit.design, fit._parameters
    found: dict[str, Any] = {"sd": {}, "corr": {}}
    for name in ("coef", *FURTHER_COEF.values()):
        if (values := getattr(fit, name)) is not None:
            found[name] = dict(zip(values.index, rounded(values.to_numpy()), strict=True))
    if "thresholds" in parameters.further:
        found["thresholds"] = rounded(parameters.further["thresholds"])
    for name in OF_CURVES.keys() & parameters.further.keys():
        value = float(parameters.further[name])  # over a short unit of time it is near 1
        found[name] = 1 - rounded(1 - value) if value > 0.5 else rounded(value)
    if design.repeated and parameters.series and design.series_alone:
        return found | series_keywords(design.repeated, parameters.series)
    roots = dict(zip(design.random, parameters.roots, strict=True))
    for factor, terms in design.by_factor.items():
        root = block_diag(*(roots[term] for term in terms))
        sds, corr = _split(root @ root.T)
        distinct = [place < x.pattern.n_sds for x in terms for place in range(len(x.names))]
        found["sd"][factor] = list(compress(sds, distinct))
        if holder := corr_holder(terms):
            stated = np.nan_to_num(holder.pattern.correlations(roots[holder]))
            found["corr"][factor] = stated.round(9).tolist()
        elif len(root) > 1:
            found["corr"][factor] = corr
    if known := design.one_dispersion:
        with np.errstate(divide="ignore"):
            value = known.reported(np.float64(parameters.dispersion))
        found[known.name] = rounded(value if np.isfinite(value) else _AS_GOOD_AS_INFINITE)
    if design.repeated and parameters.series:
        sd, found["corr"][RESIDUAL] = _of_errors(design.repeated, parameters.series)
        found |= {"residual_sd": sd} if design.one_dispersion else {}
    return found


def _of_errors(term: Repeated, series: SeriesCovariance) -> tuple[object, object]:
    """Their sd and corr beside random effects, each as one number where the structure has one."""
    sd, corr = (x[term.subject.name] for x in series_keywords(term, series).values())
    if term.visit is None or term.group or STRUCTURES[term.structure].heterogeneous:
        return sd, corr
    return sd[0], corr[0][1] if term.structure in ("ar1", "cs") else corr


def series_keywords(term: Repeated, series: SeriesCovariance) -> dict[str, Any]:
    """`sd` and `corr` for a covariance structure."""
    sds, corrs = [], []
    for sd, corr in zip(series.sd, series.corr, strict=True):
        if term.visit is None:
            own = rounded(sd[0]), rounded(round(corr[0, 0], 9) ** (1 / series.unit))
        else:
            own = _split(sd[:, None] * corr * sd)
        sds.append(own[0])
        corrs.append(own[1])

    def by_group(values: list[Any]) -> dict[str, Any]:
        own = dict(zip(term.group.levels, values, strict=True)) if term.group else values[0]
        return {term.subject.name: own}

    return {"sd": by_group(sds), "corr": by_group(corrs)}


def rows_of(fit: Fit) -> tuple[pd.DataFrame, Design]:
    """Those that were used. With a covariance structure the missed visits stay, marked `LOST`."""
    design = fit.design.for_new(fit.data) if fit.design.repeated else fit.design
    if design.repeated and design.weights is not None:
        design = design.take(design.weights > 0)
    frame = fit.data.iloc[design.rows].reset_index(drop=True)
    frame.attrs = {}
    if design.repeated:
        frame[LOST] = np.isnan(design.y)
    elif design.weights is not None and design.counts_rows:
        frame, copies = with_copies(frame, design.weights, model_of(fit))
        design = replace(design.take(copies), weights=np.ones(len(copies)))
    return frame, design
