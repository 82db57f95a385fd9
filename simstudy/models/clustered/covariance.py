"""The covariance of each cluster's responses, as something to multiply by and to solve with.

None is stored as a matrix of a cluster's size squared. Vectors are [sets, clusters, k, slots].
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray


def _joined(vectors: NDArray) -> NDArray:
    """[sets, k, all slots]. It copies nothing if the vectors are stored one after another."""
    return vectors.swapaxes(1, 2).reshape(len(vectors), vectors.shape[2], -1)


def _split(joined: NDArray, slots: int) -> NDArray:
    return joined.reshape(*joined.shape[:2], -1, slots).swapaxes(1, 2)


def cross_product(first: NDArray, second: NDArray) -> NDArray:
    """Over all the clusters: [sets, k of the first, k of the second]."""
    return _joined(first) @ _joined(second).mT


def combinations(weights: NDArray, vectors: NDArray) -> NDArray:
    """With the same weights, [sets, sums, k], in every cluster."""
    return _split(weights @ _joined(vectors), vectors.shape[3])


def scores_of(weighted: NDArray, residuals: NDArray) -> NDArray:
    """[sets, clusters, k], from V^-1 x."""
    return np.einsum("scpn,scn->scp", weighted, residuals[:, :, 0])


class Effects(NamedTuple):
    """They add scale * z z' within each of their levels.

    level: [clusters, slots], rising by 0 or 1 from slot to slot; None where a level is a cluster.
    scale: [sets, 1, 1, 1], or a number.
    """

    z: NDArray
    level: NDArray | None = None
    scale: NDArray | float = 1.0

    def products(self, first: NDArray, second: NDArray) -> NDArray:
        """Within each level: [sets, levels, k of the first, k of the second]."""
        if self.level is None:
            return self.scale * (first @ second.mT)
        each = np.einsum("scan,scbn->sabcn", first, second, order="C")
        starts = np.flatnonzero(np.diff(self.level.ravel(), prepend=-1))
        totals = np.add.reduceat(each.reshape(*each.shape[:3], -1), starts, axis=-1)
        return self.scale * np.moveaxis(totals, -1, 1)

    def combined(self, weights: NDArray, vectors: NDArray) -> NDArray:
        """Sums of the vectors, with the weights [sets, levels, vectors, sums] of each level."""
        if self.level is not None:
            return np.einsum("scnab,scan->scbn", weights[:, self.level], vectors)
        return weights.mT * vectors if vectors.shape[2] == 1 else weights.mT @ vectors


@dataclass(frozen=True, eq=False)
class Independent:
    variance: NDArray  # [sets, clusters, slots]
    serial: ClassVar[bool] = False

    def times(self, vectors: NDArray) -> NDArray:
        return vectors * self.variance[:, :, None]

    def solve(self, vectors: NDArray) -> NDArray:
        return vectors / self.variance[:, :, None]


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """Effects beside some errors. All that is correlated so far lies within each term's levels."""

    errors: "Independent | BySubject"
    terms: Sequence[Effects]

    @property
    def serial(self) -> bool:
        return self.errors.serial

    def times(self, vectors: NDArray) -> NDArray:
        found = self.errors.times(vectors)
        for term in self.terms:
            found = found + term.combined(term.products(term.z, vectors), term.z)
        return found

    @cached_property
    def _eliminated(self) -> list[tuple[Effects, NDArray]]:
        """By Woodbury's identity, each term takes u K u' off the inverse. These are u and K."""
        found: list[tuple[Effects, NDArray]] = []
        for term in self.terms:
            own = self._solved(term.z, found)
            inner = np.eye(own.shape[2]) + term.products(term.z, own)
            inverse = 1 / inner if own.shape[2] == 1 else np.linalg.inv(inner)
            found.append((term._replace(z=own), inverse))
        return found

    def _solved(self, vectors: NDArray, eliminated: list[tuple[Effects, NDArray]]) -> NDArray:
        found = self.errors.solve(vectors)
        for term, inverse in eliminated:
            found = found - term.combined(inverse @ term.products(term.z, vectors), term.z)
        return found

    def solve(self, vectors: NDArray) -> NDArray:
        return self._solved(vectors, self._eliminated)

    def lost_precision(self) -> NDArray:
        """[sets, clusters, slots]: what the effects take off the diagonal of the inverse."""
        parts = [
            (x.z * x.combined(x.scale * inverse, x.z)).sum(2) for x, inverse in self._eliminated
        ]
        return np.sum(parts, axis=0)


@dataclass(frozen=True, eq=False)
class BySubject:
    """Independent subjects, who fill a cluster's slots one after another."""

    matrices: NDArray  # [sets, clusters, subjects, visits, visits]
    serial: ClassVar[bool] = True

    @cached_property
    def _inverses(self) -> NDArray:
        return np.linalg.inv(self.matrices)

    def times(self, vectors: NDArray) -> NDArray:
        return _by_subject(self.matrices, vectors)

    def solve(self, vectors: NDArray) -> NDArray:
        return _by_subject(self._inverses, vectors)


def _by_subject(matrices: NDArray, vectors: NDArray) -> NDArray:
    split = vectors.reshape(*vectors.shape[:3], *matrices.shape[2:4]).swapaxes(2, 3)
    found = (split @ matrices).swapaxes(2, 3)
    return found.reshape(*found.shape[:3], -1)


@dataclass(frozen=True, eq=False)
class Autoregressive:
    """step: [sets, clusters, slots - 1], each slot's correlation with the next."""

    sd: NDArray
    step: NDArray
    serial: ClassVar[bool] = True

    def times(self, vectors: NDArray) -> NDArray:
        scaled, step = vectors * self.sd[:, :, None], self.step[:, :, None]
        earlier, later = scaled.copy(), scaled.copy()
        for slot in range(step.shape[-1]):
            earlier[..., slot + 1] += step[..., slot] * earlier[..., slot]
            later[..., -slot - 2] += step[..., -slot - 1] * later[..., -slot - 1]
        return (earlier + later - scaled) * self.sd[:, :, None]

    def solve(self, vectors: NDArray) -> NDArray:
        """The inverse is tridiagonal, so the clusters can stand end to end."""
        step = np.pad(self.step, [(0, 0), (0, 0), (0, 1)]).reshape(len(self.step), 1, -1)[..., :-1]
        sd, joined = self.sd.reshape(len(self.sd), 1, -1), _joined(vectors)
        beside = -step / (1 - step**2)
        diagonal = np.ones((len(step), 1, sd.shape[-1]))
        diagonal[..., 1:] -= step * beside
        diagonal[..., :-1] -= step * beside
        beside = beside / (sd[..., 1:] * sd[..., :-1])
        found = diagonal / sd**2 * joined
        found[..., 1:] += beside * joined[..., :-1]
        found[..., :-1] += beside * joined[..., 1:]
        return _split(found, vectors.shape[3])


Covariance = Independent | RandomEffects | BySubject | Autoregressive


class Equations(NamedTuple):
    """A panel's part in the estimating equations, the sum over clusters of x' V^-1 residuals = 0.

    x: [sets, clusters, p, slots], the slopes of the means. An unused slot has zeros.
    residuals: [sets, clusters, 1, slots].
    """

    x: NDArray
    residuals: NDArray
    covariance: Covariance
