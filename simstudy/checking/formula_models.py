"""A mixed study of a fit on its own rows, at several values of its main variance parameter."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from simstudy.checking.simulation import OwnDesign
from simstudy.data.design import Design
from simstudy.fitting.result import Fit
from simstudy.fitting.series import SeriesFit
from simstudy.methods.method import InCheck
from simstudy.numerics.compile.data_sets import selected
from simstudy.studies.mixed import pilot
from simstudy.studies.mixed.from_pilot import with_pilot
from simstudy.studies.mixed.methods import asking_for
from simstudy.studies.mixed.study import build
from simstudy.study import Batched, Parameter

_MOST_ROWS = 16  # that are predicted in each replicate
_LARGEST_SD = 5.0  # on a link's scale, of the values tried beside the estimate
_SHIFTS = np.array([0.0, -1.645, 1.645])  # standard errors from the estimate

# Each target's name here, its name in a mixed study, and its words.
_MEANS = {"mu": ("mu", "each cluster's mean"), "mu_new": ("mu_new", "the mean of a new cluster")}
_RESPONSES = {
    "y_seen": ("y", "a future response in each cluster"),
    "mean": ("mu", "each cluster's mean"),
    "y_new": ("y_new", "a response in a new cluster"),
}
_MISSING = {
    "y_missing": ("y", "a missing response"),
    "mean": ("mu", "its mean, given the subject's responses"),
}


class _Varied(NamedTuple):
    name: str
    meaning: str
    truths: Mapping[float, dict[str, Any]]  # keywords of `mixed_study`, the estimate's first


def _targets(design: Design) -> dict[str, tuple[str, str]]:
    """Responses, where `predict` gives those by default."""
    family = design.distribution
    if design.series_alone:
        return _MISSING
    if family.has_residual_sd:
        return _RESPONSES
    return _MEANS if family.linear or design.binary else _MEANS | {"y_seen": _RESPONSES["y_seen"]}


def own_design(fit: Fit) -> OwnDesign:
    frame, design = pilot.rows_of(fit)
    targets = _targets(design)
    varied = _by_correlation(fit) if isinstance(fit, SeriesFit) else _by_sd(fit)
    given = {"design": frame, "at": _predicted_rows(design).tolist(), "name": "check"}
    given = with_pilot(fit, given | {"missing": pilot.LOST if design.repeated else None})
    names = {name: what for name, (what, _) in targets.items()}
    studies = {x: build(given | truth, fit.data, names) for x, truth in varied.truths.items()}
    simulators, values = {x: study.simulate for x, study in studies.items()}, list(studies)
    first, name = studies[values[0]], varied.name

    def simulate(key: np.ndarray, **settings: float) -> Any:
        return simulators[settings[name]](key)

    assert isinstance(first.simulate, Batched)
    study = replace(
        first,
        simulate=replace(first.simulate, function=asking_for(simulate, ["key", name])),
        parameters={name: Parameter(values[0], varied.meaning, choices=values)},
        check=None,
        outline=None,
    )
    quick, slow, others = (
        [x for x in fit._methods.for_check(fit._model, fit.method, when) if x in study.methods]
        for when in InCheck
    )
    quick += [x for x in study.default_methods or () if x not in quick]
    words = {x + "_" * (x in design.names): text for x, (_, text) in targets.items()}
    return OwnDesign(study, name, values, quick, slow, others, words, design.names)


def _predicted_rows(design: Design) -> np.ndarray:
    """Rows from all over the clusters; in a series, missing responses, or else last visits."""
    clusters = next(iter(design.groups.values())).codes
    rows = np.argsort(clusters, kind="stable")
    if term := design.repeated:
        rows = np.lexsort([term.times[:, 0], clusters])
        last = np.diff(clusters[rows], append=-1) != 0
        rows = rows[np.isnan(design.y[rows]) if np.isnan(design.y).any() else last]
    if len(rows) <= _MOST_ROWS:
        return np.sort(rows)
    # Equal steps could meet the same visit in every cluster.
    starts = np.linspace(0, len(rows), _MOST_ROWS + 1).astype(int)
    within = np.arange(_MOST_ROWS) * (np.sqrt(5) - 1) / 2 % 1
    return np.sort(rows[starts[:-1] + (within * np.diff(starts)).astype(int)])


def _by_sd(fit: Fit) -> _Varied:
    """The formula's first effect, with rough 90% limits as for a balanced one-way layout."""
    design, family = fit.design, fit.design.distribution
    if not design.random:
        sd = float(f"{np.sqrt(fit._parameters.dispersion):.4g}")
        return _Varied("sd", "residual standard deviation of a typical row", {sd: {}})
    effect, sds = design.random[0], pilot.estimates(fit)["sd"]
    factor, levels = effect.group.name, effect.group.n_known
    at = fit._predictors
    variance = np.maximum(family.variance(at, np.maximum(design.trials, 1)), 1e-300)
    weights = (design.trials * family.mean_slope(at)) ** 2 / variance
    noise = levels / np.sum(weights * effect.Z[:, 0] ** 2 * _weights(design))
    sd, *rest = sds[factor]
    limits = (sd**2 + noise) * (levels - 1) / chdtri(levels - 1, [0.05, 0.95]) - noise
    ceiling = np.inf if family.linear else max(sd, _LARGEST_SD / np.abs(effect.Z[:, 0]).max())
    others = [float(f"{limit:.3g}") for limit in np.sqrt(limits.clip(0)).clip(0, ceiling)]
    what = "random intercept" if np.ptp(effect.Z[:, 0]) == 0 else f"effect of {effect.sd_names[0]}"
    return _Varied(
        "sd" if family.linear else "sigma",
        f"standard deviation of the {what} by {factor}",
        {x: {"sd": sds | {factor: [x, *rest]}} for x in [float(f"{sd:.4g}"), *others]},
    )


def _weights(design: Design) -> Any:
    return 1.0 if design.weights is None else design.weights


def _by_correlation(fit: SeriesFit) -> _Varied:
    means, covariances = fit._model.shifted(fit._estimates, _SHIFTS)
    assert fit.design.repeated is not None
    truths: dict[float, dict[str, Any]] = {}
    for place, value in enumerate(np.round(means, 3).tolist()):
        keywords = pilot.series_keywords(fit.design.repeated, selected(covariances, place))
        truths.setdefault(value, keywords)
    return _Varied("correlation", "mean correlation within subjects", truths)
