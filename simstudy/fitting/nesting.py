"""Whether one fitted model is a special case of another, as a likelihood-ratio test needs."""

import logging
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from simstudy.data.design import INTERCEPT, Design, RandomEffect
from simstudy.errors import SimstudyError
from simstudy.families.zeros import Hurdle

if TYPE_CHECKING:
    from simstudy.fitting.result import Fit

log = logging.getLogger("simstudy")

_ROUNDING = 1e-7
_SPECIAL_CASE_OF = {
    "cs": ("csh", "toep", "toeph", "us"),
    "csh": ("toeph", "us"),
    "ar1": ("ar1h", "toep", "toeph", "ad", "adh", "us"),
    "ar1h": ("toeph", "adh", "us"),
    "toep": ("toeph", "us"),
    "toeph": ("us",),
    "ad": ("adh", "us"),
    "adh": ("us",),
}
_MAY_LOSE_DISPERSION = {"negbin": "poisson", "negbin1": "poisson", "betabinomial": "binomial"}


def require_nested(smaller: "Fit", larger: "Fit") -> None:
    a, b = smaller.design, larger.design
    if len(a.y) != len(b.y):
        raise SimstudyError(
            f"The fits are not on the same rows: '{smaller.formula}' has {len(a.y)}, and "
            f"'{larger.formula}' has {len(b.y)}. Drop the rows that either lacks, and fit again."
        )
    if not all(np.array_equal(getattr(a, x), getattr(b, x)) for x in ("y", "trials", "weights")):
        raise SimstudyError(
            "The fits are not on the same rows: their responses or weights differ, or their order."
        )
    for reason in _differences(smaller, larger):
        raise SimstudyError(
            f"'{smaller.formula}' is not nested in '{larger.formula}': {reason}. "
            "Compare the aic of fits by maximum likelihood instead."
        )


def _differences(smaller: "Fit", larger: "Fit") -> Iterator[str]:
    if smaller.design.nonlinear or larger.design.nonlinear:
        yield from _of_curves(smaller, larger)
    else:
        yield from _of_formulas(smaller, larger)
    if smaller.n_parameters == larger.n_parameters:
        yield "they have equally many parameters"


def _of_curves(smaller: "Fit", larger: "Fit") -> Iterator[str]:
    a, b = smaller.design, larger.design
    if a.family != b.family:
        yield "their families differ"
    if a.nonlinear and b.nonlinear and a.random and b.random and smaller.method != larger.method:
        yield "their likelihoods are approximated in different ways"
    if not b.holds_errors_of(a):
        yield "its errors are no special case of the other's"
    if smaller.formula != larger.formula:
        log.warning("The curves differ. The test holds only if one is a special case of the other.")
        return
    varying = [{name for effect in x.random for name in effect.names} for x in (a, b)]
    if varying[0] - varying[1]:
        yield "it has a random effect that the other lacks"
    if {name for name in a.names if "." in name} - {*b.names}:
        yield "it has a fixed effect that the other lacks"


def _of_formulas(smaller: "Fit", larger: "Fit") -> Iterator[str]:
    a, b = smaller.design, larger.design
    if a.family not in (b.family, _MAY_LOSE_DISPERSION.get(b.family)):
        yield "their families differ"
    if isinstance(a.distribution, Hurdle) != isinstance(b.distribution, Hurdle):
        yield "only one has a hurdle"
    if a.distribution.known_variances != b.distribution.known_variances:
        yield "only one has known variances"
    if smaller.link != larger.link:
        yield "their links differ"
    if not _spans(b.spanned, np.column_stack([a.X, a.offset - b.offset])):
        yield "it has a fixed effect or an offset that the other lacks"
    for name, own in a.further.items():
        other = b.further.get(name)
        if other is None or not _spans(
            other.X, np.column_stack([own.X, own.offset - other.offset])
        ):
            yield f"it has a term for the {name} that the other lacks"
    varying = b.further.get("dispersion") if a.one_dispersion else None
    if varying and not _spans(varying.X, np.column_stack([np.ones(b.n_rows), varying.offset])):
        yield "the other's dispersion cannot be the same in every row"
    for effect in a.random:
        others = [other for other in b.random if other.predictor == effect.predictor]
        if not any(
            _same_groups(effect.group.codes, other.group.codes) and _holds(other, effect)
            for other in others
        ) and not any(_holds_cells(other, effect) for other in others):
            yield f"the other lacks some of its random effects of '{effect.group.name}'"
    intercepts = [x for x in a.random if x.names == (INTERCEPT,)]
    for decay in (x for x in b.random if x.pattern.correlation == "ar1" and len(x.names) > 2):
        of_cells = any(_holds_cells(decay, x) for x in intercepts)
        of_groups = any(_same_groups(decay.group.codes, x.group.codes) for x in intercepts)
        if of_cells and of_groups and len(b.random) < len(a.random):
            yield f"its two random intercepts make an exchangeable correlation, unlike {decay}"
    if a.repeated and not _contains_covariance(b, a):
        yield "its covariance within subjects is no special case of the other's"


def _holds(larger: RandomEffect, smaller: RandomEffect) -> bool:
    """For terms of the same groups."""
    if not larger.of:
        return _spans(larger.Z, smaller.Z)
    wide, narrow = larger.pattern, smaller.pattern
    if smaller.names == (INTERCEPT,):  # at a correlation of 1, or where no group has two effects
        return wide.n_angles > 0 or _same_groups(larger.cells, larger.group.codes)
    if not smaller.of or not np.array_equal(larger.Z, smaller.Z):
        return False
    special = narrow.correlation in ("diag", wide.correlation) or wide.correlation == "toep"
    return special and (narrow.one_sd or not wide.one_sd)


def _holds_cells(larger: RandomEffect, smaller: RandomEffect) -> bool:
    """(1 | cluster:period) is any structure at a correlation of 0."""
    is_intercept = smaller.names == (INTERCEPT,)
    return bool(larger.of) and is_intercept and _same_groups(larger.cells, smaller.group.codes)


def _spans(columns: np.ndarray, others: np.ndarray) -> bool:
    basis = np.linalg.qr(columns)[0]
    left = others - basis @ (basis.T @ others)
    return bool((np.linalg.norm(left, axis=0) <= _ROUNDING * np.linalg.norm(others, axis=0)).all())


def _determines(codes: np.ndarray, others: np.ndarray) -> bool:
    return len(np.unique(codes * (others.max() + 1) + others)) == len(np.unique(codes))


def _same_groups(codes: np.ndarray, others: np.ndarray) -> bool:
    return _determines(codes, others) and _determines(others, codes)


def _contains_covariance(larger: Design, smaller: Design) -> bool:
    a, b = smaller.repeated, larger.repeated
    if a is None or b is None or not _same_groups(a.subject.codes, b.subject.codes):
        return False
    if a.group and not (b.group and _determines(b.group.codes, a.group.codes)):
        return False
    wider = (a.structure, *_SPECIAL_CASE_OF.get(a.structure, ()))
    return b.structure in wider and np.array_equal(a.times, b.times)
