"""`conformal`: an interval for a future response, calibrated on refits that did not see it.

A row in known clusters is calibrated on rows that are held out singly. A row with a new level of
some factors is calibrated on held-out levels, predicted with none of those factors' effects.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simstudy.families import zero_inflation
from simstudy.families.family import Family, Support
from simstudy.intervals import cross_conformal
from simstudy.methods.general_glmm.data import Answers, Data, step
from simstudy.methods.registry import InCheck, Method
from simstudy.models.glmm import fit as general
from simstudy.models.glmm.fit import GeneralFit
from simstudy.models.glmm.model import Model, linear_predictor, zero_predictor
from simstudy.numerics import threefry
from simstudy.study import Interval, Status

ROW_FOLDS, CLUSTER_FOLDS = 10, 20
REFITS_FAILED = "Too many of the refits without some rows failed."


def stabilised(family: Family, share: Any) -> Any:
    """A response for one trial, on a scale where errors are roughly symmetric."""
    if family.support is Support.REAL:
        return share
    return np.arcsin(np.sqrt(share)) if family.support.limits[1] == 1 else np.sqrt(share)


def _restored(family: Family, value: NDArray) -> NDArray:
    if family.support is Support.REAL:
        return value
    if family.support.limits[1] == 1:
        return np.sin(np.clip(value, 0, np.pi / 2)) ** 2
    return np.maximum(value, 0) ** 2


def _forecast(rows: Model, fit: GeneralFit) -> tuple[NDArray, NDArray]:
    """Each fit's mean for each row, and its standard deviation on the stabilised scale."""
    family, at = rows.family, fit.parameters
    eta, zero_eta = linear_predictor(rows, at.coef, fit.modes), zero_predictor(rows, at)
    unknown = 0 * eta
    for term, root in zip(rows.terms, at.roots, strict=True):
        unknown += (np.asarray(term.codes) < 0) * ((term.z @ root) ** 2).sum(-1)
    mean, trials = zero_inflation.mean(family, eta, zero_eta), np.maximum(rows.trials, 1)
    noise = zero_inflation.variance(family, eta, trials, at.dispersion[:, None], zero_eta)
    variance = noise / trials**2 + family.link.slope(eta) ** 2 * unknown
    if family.support is not Support.REAL:
        variance /= 4 * np.maximum(mean * (1 - mean * (family.support.limits[1] == 1)), 1e-300)
    return mean, np.sqrt(np.maximum(variance, 1e-300))


def _folds(model: Model, new: NDArray, key: NDArray) -> tuple[NDArray, NDArray, str]:
    """Each row's fold, its exchangeable unit, and what the units are called."""
    n, kept = model.n_rows, model.kept
    shuffled = threefry.uniform(key, (n,))
    if not new.any():
        within = [max(model.terms, key=lambda term: term.n_levels).codes] if model.terms else []
        rank = np.argsort(np.lexsort([shuffled, *within, ~kept]))
        return rank % ROW_FOLDS, np.arange(n), "rows"
    place = min(np.flatnonzero(new), key=lambda place: model.terms[place].n_levels)
    codes = np.asarray(model.terms[place].codes)
    present = np.isin(np.arange(codes.max() + 1), codes[kept])
    rank = np.argsort(np.lexsort([threefry.uniform(key, present.shape), ~present]))
    return rank[codes] % CLUSTER_FOLDS, codes, "clusters"


def _reach(
    one: Data, fit: GeneralFit, new: NDArray, centre: NDArray, key: NDArray, level: float
) -> tuple[NDArray | None, str]:
    """For rows whose levels are `new` in those terms, in standard deviations; or why not."""
    model, y, family = one.model, one.y[0], one.model.family
    folds, units, what = _folds(model, new, key)
    if len(np.unique(units[model.kept])) < cross_conformal.fewest_units(level):
        return None, cross_conformal.too_few(what, level)
    count = max(folds[model.kept].max() + 1, 2)
    seen = folds != np.arange(count)[:, None]
    refits = general.fit(replace(model, weights=model.weights * seen), np.tile(y, (count, 1)))
    pairs = zip(model.terms, new, strict=True)
    blind = tuple(replace(x, codes=np.where(is_new, -1, x.codes)) for x, is_new in pairs)
    scored = np.flatnonzero(model.kept & refits.scored[folds % count])
    if len(scored) < 0.8 * model.kept.sum():
        return None, REFITS_FAILED
    mean, sd = (x[folds[scored], scored] for x in _forecast(replace(model, terms=blind), refits))
    fitted = stabilised(family, mean)
    errors = (stabilised(family, (y / model.trials)[scored]) - fitted) / sd
    if new.any():  # a refit's mean moves against the cluster that it lacks, and would betray it
        fitted = stabilised(family, _forecast(replace(model, terms=blind), fit)[0][0, scored])
    features = cross_conformal.curved(
        np.column_stack([model.x[scored], fitted]), np.column_stack([one.rows.x, centre])
    )
    return cross_conformal.reach(errors, folds[scored], units[scored], *features, level), ""


def conformal(data: Data, laplace_fit: GeneralFit, key: NDArray, level: float) -> Answers:
    family, rows = data.model.family, data.rows
    places = {name: x.place for name, x in data.quantities.items() if x.scale == "response"}
    wanted = np.unique(np.r_[(np.empty(0, int), *places.values())])
    mean, sd = _forecast(rows, laplace_fit)
    centre, reach = stabilised(family, mean), np.full(mean.shape, np.nan)
    is_new = np.array([np.asarray(term.codes) < 0 for term in rows.terms])
    patterns, kind = np.unique(is_new.reshape(-1, rows.n_rows).T, axis=0, return_inverse=True)
    reasons: dict[str, NDArray] = {}
    for index in np.flatnonzero(laplace_fit.scored).tolist():
        one, fit = data.one(index), laplace_fit.of_sets(np.s_[index : index + 1])
        for pattern in np.unique(kind.ravel()[wanted]):
            these = kind.ravel() == pattern
            found, why = _reach(one, fit, patterns[pattern], centre[index], key[index], level)
            if found is None:
                reasons.setdefault(why, np.zeros(mean.shape, bool))[index, these] = True
            else:
                reach[index, these] = found[these]
    trials = data.trials(np.s_[:])
    lower, upper = (trials * _restored(family, centre + side * reach * sd) for side in (-1, 1))
    if family.discrete:  # the whole numbers within, or else the two nearest
        limits = np.ceil(lower - 1e-9), np.floor(upper + 1e-9)
        lower, upper = np.minimum(*limits), np.maximum(*limits)
    status: Any = laplace_fit.status
    return {
        name: Interval(
            (trials * mean)[:, place],
            lower[:, place],
            upper[:, place],
            status=np.where(np.isnan(reach[:, place]), Status.ERROR, status[:, None]),
            reasons={why: x[:, place] for why, x in reasons.items()} | laplace_fit.reasons(),
        )
        for name, place in places.items()
    }


METHOD = Method(
    "conformal",
    step(conformal, 64, 2e-2),
    cross_conformal.DESCRIPTION,
    targets=("response",),
    in_check=InCheck.IF_SLOW_ONES_ARE_WANTED,
)
