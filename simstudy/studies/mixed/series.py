"""True errors that are correlated within subjects, as for us(visit | id)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from simstudy.data.design import Design, Repeated
from simstudy.errors import unknown
from simstudy.studies.mixed.tables import Tables, ranks
from simstudy.studies.mixed.truth import TrueValues, correlations, of_factors, root
from simstudy.studies.mixed.values import Values, is_list


class Series:
    """Each subject's rows in its own order, on the axes [tables, subjects, rows of a subject]."""

    def __init__(self, given: TrueValues, design: Design, tables: Tables, values: Values) -> None:
        term = design.repeated
        assert term is not None
        self._tables, subject = tables, ranks(tables.owner, term.subject.codes)
        slot = ranks(tables.owner * (subject.max() + 1) + subject, np.arange(len(subject)))
        self._subject, self._slot = tables.spread(subject), tables.spread(slot)
        self._row = np.full((len(tables), subject.max() + 1, slot.max() + 1), -1)
        self._row[tables.owner, subject, slot] = np.arange(len(subject))
        real, row = self._row >= 0, self._row.clip(0)
        group = term.group.codes[row[..., 0]] if term.group else 0 * row[..., 0]
        sd, corr = _by_group(given, term, values)
        if term.visit is None:
            points = np.asarray(term.coordinates)[row]
            apart = np.linalg.norm(points[..., None, :] - points[..., None, :, :], axis=-1)
            matrix, sds = corr[group][..., None, None] ** apart, sd[group]
        else:
            visit = term.visit.codes[row]
            matrix = corr[group[..., None, None], visit[..., None], visit[..., None, :]]
            sds = sd[group[..., None], visit]
        sds = sds / np.sqrt(1.0 if design.weights is None else design.weights[row])
        self._covariance = _among(np.nan_to_num(sds[..., None] * matrix * sds[..., None, :]), real)

    def _by_subject(self, by_row: np.ndarray) -> np.ndarray:
        place = self._row - self._tables.starts[:, None, None]
        sets = np.arange(len(by_row))[:, None, None]
        return by_row[sets, place.clip(0)] * (self._row >= 0)

    def _by_row(self, by_subject: np.ndarray) -> np.ndarray:
        return by_subject[np.arange(len(by_subject))[:, None], self._subject, self._slot]

    def errors(self, standard: np.ndarray) -> np.ndarray:
        """From independent ones of variance 1, as [sets, rows]."""
        eigenvalues, vectors = np.linalg.eigh(self._covariance)
        roots = (vectors * np.sqrt(eigenvalues.clip(0))[..., None, :]) @ vectors.mT
        return self._by_row((roots @ self._by_subject(standard)[..., None])[..., 0])

    def innovations(self, errors: np.ndarray) -> np.ndarray:
        """Each error given those in the subject's earlier rows, with variance 1."""
        roots = np.linalg.cholesky(self._covariance)
        return self._by_row(np.linalg.solve(roots, self._by_subject(errors)[..., None])[..., 0])

    def expected(self, errors: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The best linear prediction of each error, from those that are `known`."""
        seen = self._by_subject(known).astype(bool)
        inverse = np.linalg.inv(_among(self._covariance, seen))
        weights = inverse @ (seen * self._by_subject(errors))[..., None]
        return self._by_row((self._covariance @ weights)[..., 0])


def _among(covariance: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """With the other rows independent, and of variance 1."""
    return np.where(kept[..., None] & kept[..., None, :], covariance, np.eye(kept.shape[-1]))


def _by_group(given: TrueValues, term: Repeated, values: Values) -> tuple[np.ndarray, np.ndarray]:
    """Standard deviations by visit, and correlations; for sp_exp, the one at distance 1."""
    subject = term.subject.name
    sd, corr = (of_factors(getattr(given, x), [subject], x, values) for x in ("sd", "corr"))
    if "residual_sd" in given.dispersion:
        values.problems += ["Give the errors' residual_sd or their sd, not both."] * bool(sd)
        sd = {subject: given.dispersion["residual_sd"]}
    if given.icc:
        values.problems.append(f"With {term.structure}(...), give corr in place of icc.")
    groups = term.group.levels if term.group else ("",)

    def each(found: Mapping[str, Any], what: str) -> list[Any]:
        if subject not in found:
            values.problems.append(f"{term.structure}(...) needs {what}={{'{subject}': ...}}.")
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
    return sds, np.array([_correlations(own, term, values) for own in each(corr, "corr")])


def _sds(given: Any, visits: int, values: Values) -> list[float]:
    listed = values.get(given) if is_list(values.get(given)) else [given] * visits
    if len(listed) != visits:
        values.problems.append(f"The errors' sd is one number, or one for each of {visits} visits.")
        return [np.nan] * visits
    return [values.number(each, "The errors' sd", 0) for each in listed]


def _correlations(given: Any, term: Repeated, values: Values) -> Any:
    what = f"corr of '{term.subject.name}'"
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
