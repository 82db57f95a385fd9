"""Cluster-robust covariances of coefficients, from any model's estimating equations. In NumPy.

With x a cluster's slopes, V its working covariance and M the inverse information, its residuals
are multiplied by:

    CR0  nothing (Liang and Zeger 1986);
    CR2  the symmetric A with A (V - x M x') A = V (Bell and McCaffrey 2002; Pustejovsky and Tipton
         2018), so that the covariance is unbiased if V is right;
    CR3  (I - x M x' V^-1)^-1 (Mancl and DeRouen 2001), which is the jackknife in a linear model.

Fay and Graubard (2001) divide each entry of its score by the root of 1 less a leverage.
Inside, the coefficients are in coordinates in which M is the identity.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simstudy.intervals.hypotheses import JointTest, f_test, inverse_root, safe_eigh, wald_f
from simstudy.models.arrays import times
from simstudy.models.clustered.covariance import (
    Covariance,
    Equations,
    combinations,
    cross_product,
    scores_of,
)

_LONE = 1e-8  # the least of the information that the other clusters must have, in any direction
_ROUNDING = 1e-9  # of the longest vector, what is left of one that adds nothing to a basis
_RIDGE = 1e-14
_MOST_LEVERAGE = 0.75  # Fay and Graubard's bound
_PRODUCTS = 4  # powers of V in a basis; with serial correlation, the next
_SERIAL_PRODUCTS = 12
_WHOLE_SERIES = 40  # slots, up to which a series needs no basis


class _Part(NamedTuple):
    """A panel's equations, with V^-1 x too."""

    x: NDArray
    weighted: NDArray
    residuals: NDArray
    covariance: Covariance

    @property
    def information(self) -> NDArray:
        """[sets, clusters, p, p]."""
        return self.weighted @ self.x.mT

    def lone(self) -> tuple[NDArray, NDArray]:
        """Which clusters may alone inform some directions, and their projections on those."""
        suspect = np.einsum("scpn,scpn->sc", self.weighted, self.x) > 1 - _LONE
        shares, directions = safe_eigh(self.weighted[suspect] @ self.x[suspect].mT)
        return suspect, (directions * (shares > 1 - _LONE)[:, None]) @ directions.mT


class _Loadings(NamedTuple):
    """With V = L L' and the adjustment A, `x` is L^-1 x and `adjusted` is L' A' V^-1 x.

    Each is transposed, [sets, clusters, p, rank], in any orthonormal basis that holds both.
    """

    x: NDArray
    adjusted: NDArray


class Sandwich:
    """Of some data sets, whose equations are in the columns X @ `whitener`.

    Contrasts are [sets or 1, q, p], in the columns X. A kind is cr0, cr2, cr3 or fay_graubard.
    model_based: where the equations only approximate the fit, its own covariance. The sandwich is
        then stretched by as much as M would have to be to equal that.
    """

    def __init__(
        self, equations: Sequence[Equations], whitener: NDArray, model_based: NDArray | None = None
    ) -> None:
        weighted = [each.covariance.solve(each.x) for each in equations]
        pairs = list(zip(weighted, equations, strict=True))
        root = inverse_root(np.sum([cross_product(own, each.x) for own, each in pairs], axis=0))
        self._to_coefficients = self._stretched = whitener @ root.mT
        if model_based is not None:
            back = np.linalg.inv(self._to_coefficients)
            values, vectors = safe_eigh(back @ model_based @ back.mT)
            self._stretched = self._stretched @ (vectors * np.sqrt(values)[:, None]) @ vectors.mT
        # The equations of a linearised model are not quite solved at its estimates.
        step = root @ np.sum([cross_product(own, each.residuals) for own, each in pairs], axis=0)
        self._parts = []
        for own, each in pairs:
            x = combinations(root, each.x)
            residuals = each.residuals - combinations(step.mT, x)
            self._parts.append(_Part(x, combinations(root, own), residuals, each.covariance))

    def rests_on_one_cluster(self, contrasts: NDArray) -> NDArray:
        """[sets, q]: no residual shows the error of such a contrast."""
        own, lone = contrasts @ self._to_coefficients, np.zeros(self._to_coefficients.shape)
        for part in self._parts:
            suspect, projections = part.lone()
            np.add.at(lone, np.nonzero(suspect)[0], projections)
        return (own @ lone * own).sum(-1) > _LONE * _squares(own)

    @cached_property
    def _bias_reduced(self) -> list[tuple[NDArray, _Loadings]]:
        return [_bias_reduced(part) for part in self._parts]

    def _multiplier(self, kind: str, part: _Part) -> NDArray:
        """Each kind but CR2 multiplies a cluster's score by a matrix."""
        identity = np.eye(part.x.shape[2])
        if kind == "cr0":
            return identity
        if kind == "cr3":
            others, (suspect, projections) = identity - part.information, part.lone()
            others[suspect] += projections
            return np.linalg.inv(others)
        out = self._to_coefficients[:, None].mT
        back = np.linalg.inv(out)
        leverage = np.minimum((back @ part.information * out.mT).sum(-1), _MOST_LEVERAGE)
        return out / np.sqrt(1 - leverage)[:, :, None] @ back

    def covariance(self, kind: str, contrasts: NDArray) -> NDArray:
        if kind == "cr2":
            scores = [own for own, _ in self._bias_reduced]
        else:
            scores = [
                times(self._multiplier(kind, part), scores_of(part.weighted, part.residuals))
                for part in self._parts
            ]
        influence = np.concatenate(scores, axis=1) @ (contrasts @ self._stretched).mT
        return influence.mT @ influence

    def _loadings(self, kind: str) -> list[_Loadings]:
        if kind == "cr2":
            return [own for _, own in self._bias_reduced]
        found = []
        for part in self._parts:
            shares, directions = safe_eigh(part.information)
            x = directions * np.sqrt(shares.clip(0))[:, :, None]
            found.append(_Loadings(x, self._multiplier(kind, part) @ x))
        return found

    def _moments(self, kind: str, contrasts: NDArray) -> tuple[list[NDArray], NDArray]:
        """If V is right, the influences of the clusters i and j have the covariance

            [i == j] own_i own_i' - shared_i shared_j'.

        `own` is by panel, [sets, clusters, q, rank], and `shared` is [sets, clusters, q, p].
        """
        turned, loadings = (contrasts @ self._stretched)[:, None], self._loadings(kind)
        own = [turned @ each.adjusted for each in loadings]
        shared = [first @ each.x.mT for first, each in zip(own, loadings, strict=True)]
        return own, np.concatenate(shared, axis=1)

    def satterthwaite_df(self, kind: str, contrasts: NDArray) -> NDArray:
        """[sets, q], for each contrast's variance."""
        by_panel, shared = self._moments(kind, contrasts)
        own = np.concatenate([_squares(each) for each in by_panel], axis=1)
        explained, by_contrast = _squares(shared), shared.swapaxes(1, 2)
        across = ((by_contrast.mT @ by_contrast) ** 2).sum((2, 3))
        return (own - explained).sum(1) ** 2 / ((own * (own - 2 * explained)).sum(1) + across)

    def wishart_df(self, kind: str, contrasts: NDArray) -> NDArray:
        """[sets], of the Wishart distribution with the total variance of their covariance."""
        by_panel, shared = self._moments(kind, contrasts)
        own = np.concatenate([each @ each.mT for each in by_panel], axis=1)
        white = inverse_root((own - shared @ shared.mT).sum(1))[:, None]
        own, shared = white @ own @ white.mT, white @ shared
        sets, clusters, q, p = shared.shape
        flat = shared.reshape(sets, clusters, q * p)
        products = (flat.mT @ flat).reshape(sets, q, p, q, p)
        across = (products * (products + products.swapaxes(2, 4))).sum((1, 2, 3, 4))
        explained = shared @ shared.mT
        total = (_variance(own - explained) - _variance(explained)).sum(1) + across
        return q * (q + 1) / total


def hotelling_f(estimate: NDArray, covariance: NDArray, wishart_df: NDArray) -> JointTest:
    """Pustejovsky and Tipton's (2018) approximation by Hotelling's T squared."""
    q = estimate.shape[-1]
    df = np.where(wishart_df > q - 1, wishart_df - q + 1, np.nan)
    return f_test(wald_f(estimate, covariance, np.inf).statistic * df / wishart_df, q, df)


def _squares(vectors: NDArray) -> NDArray:
    return np.einsum("...i,...i->...", vectors, vectors)


def _variance(covariance: NDArray) -> NDArray:
    """The summed variances of the entries of z z', for a normal z with this covariance."""
    return np.einsum("...ii->...", covariance) ** 2 + (covariance**2).sum((-2, -1))


def _bias_reduced(part: _Part) -> tuple[NDArray, _Loadings]:
    """CR2's scores and loadings.

    With V = L L' and F = L' L, A is L (F (I - H) F)^(-1/2) L', for the whitened hat matrix H.
    """
    weighted, residuals, covariance = _reduced(part)
    lower = _cholesky(covariance)
    x, square = weighted @ lower, lower.mT @ lower
    explained = x @ square
    values, vectors = safe_eigh(square @ square - explained.mT @ explained)
    turned = vectors.mT @ square
    informed_by_others = values > _LONE * _squares(turned)
    factor = (x @ vectors) / np.sqrt(np.where(informed_by_others, values, np.inf))[:, :, None]
    return scores_of(factor, residuals @ lower @ vectors), _Loadings(x, factor @ turned)


def _reduced(part: _Part) -> tuple[NDArray, NDArray, NDArray]:
    """V^-1 x, the residuals and V, in a basis outside which A changes nothing that counts."""
    p, slots = part.weighted.shape[2:]
    if slots <= max(p, _WHOLE_SERIES * part.covariance.serial):
        return part.weighted, part.residuals, part.covariance.times(np.eye(slots)[None, None])
    basis, multiplied = _basis(part.weighted, part.covariance)
    return part.weighted @ basis.mT, part.residuals @ basis.mT, multiplied @ basis.mT


def _basis(start: NDArray, covariance: Covariance) -> tuple[NDArray, NDArray]:
    """Orthonormal vectors that span V^-1 x, x, V x and so on; and V times them.

    With one grouping factor and equal variances the span soon ends, and A is exact. Otherwise the
    basis ends first, as in Lanczos's method, and A is very near.
    """
    sets, clusters, p, slots = start.shape
    powers = _SERIAL_PRODUCTS if covariance.serial else _PRODUCTS
    basis, size = np.empty((sets, clusters, p * powers, slots)), 0
    multiplied, candidates = [], start
    for _ in range(powers):
        before, least = size, _ROUNDING**2 * _squares(candidates).max(2)[..., None]
        left = _outside(candidates, basis[:, :, :size])
        while left.shape[2] and ((_squares(left) > least).any() or not size):
            vector, left = left[:, :, :1], left[:, :, 1:]
            adds = _squares(vector) > least
            if adds.any() or not size:
                vector = _outside(vector, basis[:, :, :size])  # again, for what rounding left
                length = np.sqrt(np.where(adds, _squares(vector), np.inf))
                basis[:, :, size] = vector[:, :, 0] / length
                left, size = _outside(left, basis[:, :, size : size + 1]), size + 1
        if size == before:
            break
        candidates = covariance.times(basis[:, :, before:size])
        multiplied.append(candidates)
    return basis[:, :, :size], np.concatenate(multiplied, axis=2)


def _outside(vector: NDArray, basis: NDArray) -> NDArray:
    return vector - (vector @ basis.mT) @ basis if basis.shape[2] else vector


def _cholesky(covariance: NDArray) -> NDArray:
    """A cluster with a shorter basis than others has rows of zeros, which get any variance."""
    identity = np.eye(covariance.shape[-1])
    finite = np.isfinite(covariance).all((-2, -1), keepdims=True)
    covariance = np.where(finite, covariance, identity)
    diagonal = np.einsum("...ii->...i", covariance)
    trace = np.einsum("...ii->...", covariance)[..., None]
    diagonal += np.where(trace > 0, trace, 1) * np.where(diagonal > 0, _RIDGE, 1)
    return np.where(finite, np.linalg.cholesky(covariance), np.nan)
