"""Errors that are correlated within subjects, at given parameters. In NumPy."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from simstudy.data.design import Design
from simstudy.models.arrays import SeriesCovariance
from simstudy.numerics.distinct import places_within


class Series:
    """Each subject's rows in their own order, on the axes [sets, subjects, rows of a subject].

    Arguments and results are [sets, rows]. The design's subjects and visits may differ between
    data sets, and so may the covariance. Rows that are not `used` are left out.
    """

    def __init__(self, design: Design, used: NDArray | None, given: SeriesCovariance) -> None:
        term = design.repeated
        assert term is not None
        group = np.zeros(design.n_rows, int) if term.group is None else term.group.codes
        weights = 1.0 if design.weights is None else design.weights
        real = np.ones((1, design.n_rows), bool) if used is None else used
        subject, group, weights, real, *times = np.broadcast_arrays(
            term.subject.codes, group, weights, real, *np.moveaxis(term.times, -1, 0)
        )
        sets, rows = np.nonzero(real)
        self._subject, self._slot = subject * real, np.zeros(real.shape, int)
        self._slot[real] = places_within(sets * (subject.max() + 1) + subject[real])
        self._row = np.full((len(real), self._subject.max() + 1, self._slot.max() + 1), -1)
        self._row[sets, subject[real], self._slot[real]] = rows

        sd, corr = given.sd, given.corr
        sd, corr = sd.reshape(-1, *sd.shape[-2:]), corr.reshape(-1, *corr.shape[-3:])
        which = np.arange(len(sd))[:, None, None]
        group = self._by_subject(group)[..., :1]
        if term.visit is None:
            points = np.stack([self._by_subject(each) for each in times], axis=-1)
            apart = np.linalg.norm(points[..., None, :] - points[..., None, :, :], axis=-1)
            steps = apart / np.reshape(given.unit, (-1, 1, 1, 1))
            matrix, sds = corr[which, group, 0, 0][..., None] ** steps, sd[which, group, 0]
        else:
            visit = self._by_subject(times[0])
            matrix = corr[which[..., None], group[..., None], visit[..., None], visit[..., None, :]]
            sds = sd[which, group, visit]
        present = self._row >= 0
        sds = sds / np.sqrt(np.where(present, self._by_subject(weights), 1.0))
        covariance = np.nan_to_num(sds[..., None] * matrix * sds[..., None, :])
        self._covariance = _among(covariance, present)

    def _by_subject(self, by_row: NDArray) -> NDArray:
        sets = np.arange(len(by_row))[:, None, None]
        return by_row[sets, self._row.clip(0)] * (self._row >= 0)

    def _by_row(self, by_subject: NDArray) -> NDArray:
        return by_subject[np.arange(len(by_subject))[:, None], self._subject, self._slot]

    def add_effects(self, scale: NDArray, terms: Sequence[tuple[NDArray, NDArray]]) -> None:
        """Multiply each row's error by `scale`, and add each term: its codes, and its Z Lambda."""
        sd = self._by_subject(scale)
        covariance = sd[..., None] * self._covariance * sd[..., None, :]
        for codes, loadings in terms:
            level = self._by_subject(codes[None])
            own = np.stack([self._by_subject(x) for x in np.moveaxis(loadings, -1, 0)], axis=-1)
            covariance = covariance + own @ own.mT * (level[..., None] == level[..., None, :])
        self._covariance = _among(covariance, self._row >= 0)

    def errors(self, standard: NDArray) -> NDArray:
        """From independent ones of variance 1."""
        eigenvalues, vectors = np.linalg.eigh(self._covariance)
        roots = (vectors * np.sqrt(eigenvalues.clip(0))[..., None, :]) @ vectors.mT
        return self._by_row((roots @ self._by_subject(standard)[..., None])[..., 0])

    def given_earlier(self, errors: NDArray) -> tuple[NDArray, NDArray]:
        """Each error's mean and variance, given those in the subject's earlier rows."""
        ridge = 1 + 1e-9 * np.eye(self._covariance.shape[-1])  # a boundary fit is singular
        roots = np.linalg.cholesky(self._covariance * ridge)
        innovations = np.linalg.solve(roots, self._by_subject(errors)[..., None])[..., 0]
        sd = np.einsum("...ii->...i", roots)
        return errors - self._by_row(sd * innovations), self._by_row(sd**2)

    def given(self, errors: NDArray, known: NDArray) -> tuple[NDArray, NDArray]:
        """Each error's mean and variance, given those that are `known`."""
        seen = self._by_subject(known).astype(bool)
        across = self._covariance * seen[..., None, :]
        weights = across @ np.linalg.inv(_among(self._covariance, seen))
        mean = (weights @ self._by_subject(np.where(known, errors, 0.0))[..., None])[..., 0]
        variance = np.einsum("...ii->...i", self._covariance) - (weights * across).sum(-1)
        return self._by_row(mean), self._by_row(np.maximum(variance, 0))


def _among(covariance: NDArray, kept: NDArray) -> NDArray:
    """With the other rows independent, and of variance 1."""
    return np.where(kept[..., None] & kept[..., None, :], covariance, np.eye(kept.shape[-1]))
