"""The true covariance of errors that are correlated within subjects, as for us(visit | id)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from simstudy.data.design import Design, Repeated
from simstudy.errors import unknown
from simstudy.models.arrays import SeriesCovariance
from simstudy.studies.mixed.correlations import correlations, of_factors, root
from simstudy.studies.mixed.values import Values, is_list

if TYPE_CHECKING:
    from simstudy.studies.mixed.truth import TrueValues


RESIDUAL = "residual"
"""Beside random effects, the errors' name in `sd` and `corr`."""


def with_residual(corr: object, design: Design) -> object:
    """Where no random effects could be meant, the errors' `corr` may be given as for an MMRM."""
    if design.repeated is None or design.series_alone:
        return corr
    subject = design.repeated.subject.name
    several = [name for name, terms in design.by_factor.items() if terms[1:] or terms[0].names[1:]]
    if not isinstance(corr, Mapping):
        return corr if several else {RESIDUAL: corr}
    if RESIDUAL in corr or subject in several:
        return corr
    return {RESIDUAL if name == subject else name: value for name, value in corr.items()}


def parted(given: "TrueValues", design: Design) -> tuple["TrueValues", "TrueValues"]:
    """The truth of the random effects, and that of the errors beside them."""
    of_effects, of_errors = dict[str, Any](), dict[str, Any]()
    for what, value in ("sd", given.sd), ("corr", with_residual(given.corr, design)):
        of_effects[what], of_errors[what] = value, {}
        if isinstance(value, Mapping) and RESIDUAL in value:
            of_effects[what] = {name: x for name, x in value.items() if name != RESIDUAL}
            of_errors[what] = {RESIDUAL: value[RESIDUAL]}
    return replace(given, **of_effects, dispersion={}), replace(given, **of_errors, icc={})


def series_covariance(
    given: "TrueValues", term: Repeated, subject: str, values: Values
) -> SeriesCovariance:
    """`subject` is the errors' name in `sd` and `corr`. For sp_exp, `corr` is at distance 1."""
    sd, corr = (of_factors(getattr(given, x), [subject], x, values) for x in ("sd", "corr"))
    if "residual_sd" in given.dispersion:
        values.problems += ["Give the errors' residual_sd or their sd, not both."] * bool(sd)
        sd = {subject: given.dispersion["residual_sd"]}
    if given.icc != {}:
        values.problems.append(f"With {term.structure}(...), give corr in place of icc.")
    groups = term.group.levels if term.group else ("",)

    def each(found: Mapping[str, Any], what: str) -> list[Any]:
        if subject not in found:
            wanted = f"{what}={{'{subject}': ...}}"
            wanted = "residual_sd" if (what, subject) == ("sd", RESIDUAL) else wanted
            values.problems.append(f"{term.structure}(...) needs {wanted}.")
            return [0] * len(groups)
        if not isinstance(own := found[subject], Mapping):
            return [own] * len(groups)
        own = {str(name): value for name, value in own.items()}
        values.problems += [
            f"{what}: {unknown('group', x, groups)}" for x in own if x not in groups
        ]
        values.problems += [f"{what} lacks the group '{x}'." for x in groups if x not in own]
        return [own.get(name, 0) for name in groups]

    visits = term.visit.n_known if term.visit else 1
    sds = np.array([_sds(own, visits, values) for own in each(sd, "sd")])
    if subject in sd and (sds == 0).any():
        values.problems.append("The errors' sd must be above 0.")
    matrices = [
        np.atleast_2d(_correlations(own, term, subject, values)) for own in each(corr, "corr")
    ]
    return SeriesCovariance(sds, np.array(matrices), np.ones(()))


def _sds(given: Any, visits: int, values: Values) -> list[float]:
    listed = values.get(given) if is_list(values.get(given)) else [given] * visits
    if len(listed) != visits:
        values.problems.append(f"The errors' sd is one number, or one for each of {visits} visits.")
        return [np.nan] * visits
    return [values.number(each, "The errors' sd", 0) for each in listed]


def _correlations(given: Any, term: Repeated, subject: str, values: Values) -> Any:
    what = f"corr of '{subject}'"
    if term.visit is None:
        return values.number(given, what, 0, 1 - 1e-9)
    visits, listed = term.visit.n_known, values.get(given)
    place, kind = np.arange(visits), term.structure.removesuffix("h")
    if kind in ("ar1", "ad") and not is_list(listed):
        listed, kind = [given] * (visits - 1), "ad"
    if kind in ("ad", "toep") and is_list(listed) and np.shape(listed) == (visits - 1,):
        steps = np.array([values.number(each, what, -1, 1) for each in listed])
        passed = place[:, None] > place[:-1]
        matrix = np.where(passed[:, None] != passed, steps, 1.0).prod(-1)
        if kind == "toep":
            matrix = np.append(1, steps)[np.abs(place[:, None] - place)]
    else:
        matrix = correlations(given, visits, what, values)
    if (
        np.isfinite(matrix).all()
        and np.linalg.matrix_rank(root(matrix, what, values), 1e-6) < visits
    ):
        values.problems.append(f"{what} is impossible: it makes one visit a function of others.")
    return matrix
