"""Which random effects cannot be told from a covariance structure of the errors."""

import numpy as np
from numpy.typing import NDArray

from simstudy.data.design import Design
from simstudy.errors import SimstudyError
from simstudy.models.gaussian.repeated.places import repeated
from simstudy.models.gaussian.repeated.structures import STRUCTURES

_HAS_A_CONSTANT = ("cs", "toep")  # adding one number to every covariance keeps the structure
_ROUNDING = 1e-9


def require_identified(design: Design) -> None:
    term = repeated(design)
    name, subject = term.structure, term.subject.name
    if "dispersion" in design.further and (STRUCTURES[name].heterogeneous or term.group):
        raise SimstudyError(
            f"This {name}(...) has several variances of its own, so it takes no formula for the "
            "dispersion. Use a structure with one variance and no group, such as "
            f"ar1(visit | {subject}), and put the visit or the group in that formula."
        )
    own = [x for x in design.random if _same_levels(x.group.codes, term.subject.codes)]
    if not own or design.weights is not None or "dispersion" in design.further:
        return
    z = np.hstack([effect.Z for effect in own])
    has_intercept = any(_spans_a_constant(x.Z) and not x.pattern.structured for x in own)
    if has_intercept and name in (*_HAS_A_CONSTANT, "us"):
        raise SimstudyError(
            f"A random intercept for '{subject}' cannot be told from {name}(...), which has a "
            f"covariance common to all visits already. Leave one out, or use ar1."
        )
    if term.visit is None or term.group or not _same_at_each_visit(z, term.visit.codes):
        return
    visits, structure = term.visit.n_known, STRUCTURES[name]
    count = structure.n_scales(visits) + structure.n_correlations(visits)
    count += sum(effect.pattern.size for effect in own)
    by_lag = has_intercept and z.shape[1] == 1 and name == "ar1"
    if count > (most := visits if by_lag else visits * (visits + 1) // 2):
        raise SimstudyError(
            f"The random effects of '{subject}' cannot be told from {name}(...): together they "
            f"have {count} parameters, and the covariances of {visits} visits determine {most}. "
            "Leave out a random effect, or use a structure with fewer parameters."
        )


def _same_levels(codes: NDArray, others: NDArray) -> bool:
    pairs = len(np.unique(codes * (others.max() + 1) + others))
    return pairs == len(np.unique(codes)) == len(np.unique(others))


def _spans_a_constant(z: NDArray) -> bool:
    return bool(np.abs(z @ np.linalg.lstsq(z, np.ones(len(z)))[0] - 1).max() < _ROUNDING)


def _same_at_each_visit(z: NDArray, visit: NDArray) -> bool:
    row = np.zeros(visit.max() + 1, int)
    row[visit] = np.arange(len(visit))
    return bool((np.abs(z - z[row[visit]]) <= _ROUNDING * np.abs(z).max(0)).all())
